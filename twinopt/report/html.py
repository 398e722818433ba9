"""From a result to HTML. The templates escape everything that they are given."""

import importlib.util
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from threadpoolctl import threadpool_limits

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.writing import replacing
from twinopt.report import summary, wording
from twinopt.report.charts import run as run_charts
from twinopt.report.charts import sweep as sweep_charts
from twinopt.report.charts.base import label
from twinopt.report.constraints import constraint_lines
from twinopt.report.data import read_result, read_runs
from twinopt.report.sections import options, ranking
from twinopt.report.sections.drivers import drivers
from twinopt.report.sections.fit import fit_section
from twinopt.report.sections.front import front_section
from twinopt.report.sections.outputs import output_curves, output_rows
from twinopt.report.sections.scenarios import what_ifs
from twinopt.report.sections.tradeoffs import tradeoffs
from twinopt.report.variables import shown, space_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

# What the reading of a document raises when a key is missing or holds the wrong kind of value.
MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError, jinja2.UndefinedError)


def write_report(folder: Path) -> Path:
    """Write report.html from the folder's result.json and, for a run, its history.csv."""
    document = read_result(folder)
    try:
        # Values near the largest float overflow, and a chart leaves out what is not finite.
        with np.errstate(all="ignore"):
            page = {"run": _run_page, "sweep": _sweep_page, "evaluation": _options_page}[document["kind"]](
                folder, document
            )
    except MISSHAPEN as error:
        if isinstance(error, InputError) and str(error).startswith(str(folder / "history.csv")):
            raise
        cause = f"{folder / 'result.json'} is damaged ({shorten(repr(error), 60)})"
        raise InputError(f"{cause}; run the study again, which the cache makes quick") from error
    return _write(folder, page)


def write_live(folder: Path, subject: str, notes: list[str], facts: dict[str, Any]) -> None:
    """Write report.html for a study that is under way. `facts` are those of `live.summarise`."""
    script = _plotly_script() if facts["curve"] else ""
    _write(folder, _render("live.html", subject=subject, result={"notes": notes}, **facts, plotly=script))


def _write(folder: Path, page: str) -> Path:
    with replacing(folder / "report.html") as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
    return folder / "report.html"


def notebook_html(kind: str, document: dict[str, Any]) -> str:
    """The answer as a fragment with no script, which takes its colours from the notebook."""
    facts = summary.summarise(document) if kind == "run" else ranking.summarise(document)
    return _render("notebook.html", kind=kind, result=document, **facts)


def convergence_figure(folder: Path, document: dict[str, Any]) -> "Figure":
    chart = run_charts.convergence(read_runs(folder, document), document).figure
    chart["layout"]["yaxis"]["title"] = {"text": label(summary.objective_label(document), 40)}
    return _figure(chart)


def score_figure(document: dict[str, Any]) -> "Figure":
    return _figure(sweep_charts.scores(document))


def _figure(chart: dict[str, Any]) -> "Figure":
    from plotly.graph_objects import Figure

    return Figure(chart).update_layout(template="none", margin={"t": 40, "r": 30})


def _run_page(folder: Path, result: dict[str, Any]) -> str:
    runs, space, goal = read_runs(folder, result), space_of(result), summary.objective_label(result)
    convergence, bounds = run_charts.convergence(runs, result), constraint_lines(result["study"], space)
    outputs = output_rows(result, space)
    # On matrices this small, more threads only wait for one another.
    with threadpool_limits(1):
        driven = drivers(runs, result, space, convergence.view)
    return _render(
        "run.html",
        result=result,
        **summary.summarise(result),
        recorded=runs.recorded,
        front=front_section(result),
        fit=fit_section(result),
        outputs=[] if result.get("fit") else outputs,
        curves=output_curves(result),
        what_ifs=what_ifs(result, bounds, goal, [output.name for output in outputs]),
        tradeoffs=None if result.get("front") else tradeoffs(runs, result, space, bounds, goal),
        convergence=convergence,
        finalists=run_charts.finalists(result),
        driven=driven,
        savings=summary.savings(result),
        plotly=_plotly_script(),
    )


def _options_page(_folder: Path, result: dict[str, Any]) -> str:
    return _render("options.html", result=result, **options.summarise(result), plotly=_plotly_script())


def _sweep_page(_folder: Path, result: dict[str, Any]) -> str:
    return _render(
        "sweep.html",
        result=result,
        **ranking.summarise(result),
        scores=sweep_charts.scores(result),
        models=sweep_charts.by_model(result),
        effects=ranking.setting_effects(result),
        plotly=_plotly_script(),
    )


def _plotly_script() -> str:
    """Read as a file, since importing Plotly would cost more than the rest of the report."""
    package = importlib.util.find_spec("plotly")
    assert package
    assert package.origin
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def _render(template: str, **facts: Any) -> str:
    return _environment().get_template(template).render(facts).strip()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    words = (wording.number, wording.duration, wording.counted, wording.assignments, shorten)
    environment.globals.update({word.__name__: word for word in words}, STOPS=wording.STOPS, shown=shown)
    environment.filters["grouped"] = "{:,}".format
    return environment
