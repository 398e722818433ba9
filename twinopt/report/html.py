"""Laying a summary out as HTML. The templates escape everything that they are given."""

import html
import importlib.util
import re
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from threadpoolctl import threadpool_limits

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.writing import replacing
from twinopt.report import values, wording
from twinopt.report.charts import estimates
from twinopt.report.charts import run as run_charts
from twinopt.report.charts import sweep as sweep_charts
from twinopt.report.charts.fit import fit_charts
from twinopt.report.charts.front import front_charts
from twinopt.report.charts.profiles import profile_charts
from twinopt.report.charts.tradeoffs import tradeoff_charts
from twinopt.report.data import read_result, read_runs
from twinopt.report.summary.drivers import drivers
from twinopt.report.summary.live import LiveSummary
from twinopt.report.summary.options import MOST_OPTIONS, MOST_QUANTITIES, OptionsSummary
from twinopt.report.summary.run import RunSummary
from twinopt.report.summary.scenarios import MOST_LISTED, summed_up
from twinopt.report.summary.sweep import SweepSummary
from twinopt.report.summary.tried import tried_designs

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

# What the reading of a document raises when a key is missing or holds the wrong kind of value.
MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError, jinja2.UndefinedError)
MOST_DESIGNS = 300
LONGEST_WORD = 24
RELOAD_SECONDS = 15
# The page of a study that is under way warns its reader when it is older than this.
SILENT_SECONDS = 300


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


def write_live(folder: Path, summary: LiveSummary, trail: Sequence[tuple[int, float]]) -> None:
    """Write report.html for a study that is under way. `trail` has the best value after various numbers of runs."""
    curve = run_charts.progress(trail) if len(trail) > 1 else None
    times = {"clock": time.strftime("%H:%M:%S on %d %B %Y"), "overdue": int(1000 * (time.time() + SILENT_SECONDS))}
    script = _plotly_script() if curve else ""
    _write(folder, _render("live.html", summary, result={}, curve=curve, reload=RELOAD_SECONDS, **times, plotly=script))


def _write(folder: Path, page: str) -> Path:
    with replacing(folder / "report.html") as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
    return folder / "report.html"


def notebook_html(kind: str, document: dict[str, Any]) -> str:
    """The answer as a fragment with no script, which takes its colours from the notebook."""
    return _render("notebook.html", RunSummary(document) if kind == "run" else SweepSummary(document), kind=kind)


def convergence_figure(folder: Path, document: dict[str, Any]) -> "Figure":
    return _figure(run_charts.convergence(read_runs(folder, document), RunSummary(document)).figure)


def score_figure(document: dict[str, Any]) -> "Figure":
    return _figure(sweep_charts.scores(document))


def sweep_convergence_figure(document: dict[str, Any], model: str | None) -> "Figure":
    charts = {each["model"]["model"]: each["convergence"] for each in sweep_charts.by_model(document)}
    if not (chart := charts.get(model or next(iter(charts), ""))):
        raise InputError(
            f"model: there are no feasible runs of {model or 'the model'} to plot; choose from {list(charts)}"
        )
    return _figure(chart)


def _figure(chart: dict[str, Any]) -> "Figure":
    from plotly.graph_objects import Figure

    return Figure(chart).update_layout(template="none", margin={"t": 40, "r": 30})


def _run_page(folder: Path, document: dict[str, Any]) -> str:
    runs, summary = read_runs(folder, document), RunSummary(document)
    result, space, front = summary.result, summary.space, summary.front
    convergence = run_charts.convergence(runs, summary)
    # On matrices this small, more threads only wait for one another.
    with threadpool_limits(1):
        driven = drivers(runs, result, space, summary.names)
    # One run says too little of each element of a series to tell which designs keep its limit.
    tried = (
        None
        if front or any(line.by_element for line in summary.limits.lines)
        else tried_designs(runs, result, space, summary.limits.lines)
    )
    designs = front.among(range(0, count := len(front.designs), -(-count // MOST_DESIGNS))) if front else []
    return _render(
        "run.html",
        summary,
        result=result,
        missing_runs=summary.missing_runs(runs.recorded),
        designs=designs,
        front_charts=front and front_charts(designs, summary),
        fit_charts=summary.fit and fit_charts(result["fit"]),
        curves=estimates.output_curves(summary),
        profiles=profile_charts(summary),
        scenario_charts=estimates.scenario_charts(summary),
        many_scenarios=len(summary.what_ifs) > MOST_LISTED and summed_up(summary.what_ifs),
        tradeoffs=tried,
        tradeoff_charts=tried and tradeoff_charts(tried, summary),
        convergence=convergence,
        finalists=run_charts.finalists(result),
        driven=[(each, run_charts.responses(each, result, convergence.view)) for each in driven],
        plotly=_plotly_script(),
    )


def _options_page(_folder: Path, result: dict[str, Any]) -> str:
    summary = OptionsSummary(result)
    return _render(
        "options.html",
        summary,
        result=result,
        options=summary.options[:MOST_OPTIONS],
        quantities=summary.quantities[:MOST_QUANTITIES],
        left_out=summary.options[MOST_OPTIONS:] or summary.quantities[MOST_QUANTITIES:] or summary.series,
        charts=estimates.option_charts(summary),
        curves=estimates.option_curves(summary),
        plotly=_plotly_script(),
    )


def _sweep_page(_folder: Path, result: dict[str, Any]) -> str:
    charts = {"scores": sweep_charts.scores(result), "models": sweep_charts.by_model(result)}
    return _render("sweep.html", SweepSummary(result), result=result, **charts, plotly=_plotly_script())


def _plotly_script() -> str:
    """Read as a file, since importing Plotly would cost more than the rest of the report."""
    package = importlib.util.find_spec("plotly")
    assert package
    assert package.origin
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def _render(template: str, summary: RunSummary | OptionsSummary | SweepSummary | LiveSummary, **more: Any) -> str:
    return _environment().get_template(template).render(more, summary=summary).strip()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    words: list[Any] = [
        wording.number,
        wording.counted,
        wording.assignments,
        wording.settings_of,
        wording.better,
        shorten,
    ]
    words += [wording.direction, values.objective_of, values.output_of, values.other_start]
    environment.globals.update({word.__name__: word for word in words})
    safe: Any = environment.filters["safe"]
    environment.filters |= {"grouped": "{:,}".format, "words": lambda text: safe(_words(text))}
    return environment


def _words(text: object) -> str:
    """HTML for a narrow column. Only a word that is too long for one may be broken, so that it cannot widen a table."""
    parts = enumerate(map(html.escape, re.split(rf"(\S{{{LONGEST_WORD + 1},}})", str(text))))
    return "".join(f'<span class="anywhere">{part}</span>' if place % 2 else part for place, part in parts)
