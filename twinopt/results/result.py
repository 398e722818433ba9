"""The result of one experiment."""

import dataclasses
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from twinopt.engine.experiment.findings import FidelityFinding, Outcome, ScenarioFinding
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.files.writing import write_csv
from twinopt.engine.files.xlsx import Tab
from twinopt.engine.space.space import Space
from twinopt.report.text import describe_run
from twinopt.report.workbook import run_tabs
from twinopt.results.history import RunTable
from twinopt.results.saving import RUN, SavedResult
from twinopt.studies.fidelity import Fidelity
from twinopt.studies.parameters import flattened, stated
from twinopt.studies.planning import name_of
from twinopt.studies.study import Study

if TYPE_CHECKING:
    import pandas
    from plotly.graph_objects import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Outcome, SavedResult):
    """What a study found. Its attributes are also the keys of `twinopt run --json`, and it displays in a notebook."""

    _kind, _files = "run", RUN

    runs: int
    """`simulated` + `cache_hits`."""
    simulated: int
    """The runs that were made now."""
    cache_hits: int
    """The runs that came from the cache."""
    checked: int = 0
    """Further runs that were made as spot checks. They are not part of the budget."""
    repeatable: bool | None = None
    """Whether a run of `best` came out the same again, or null if that was not tried."""
    filtered: int
    """The runs that the network filter saved."""
    stopped: str
    """Why it ended: `budget`, `target`, `precision`, `time_limit`, `exhausted` (every point was tried), `stalled` (the
    method proposed nothing new), `callback`, `interrupted`, or `unfinished` (in ask and tell)."""
    seconds: float
    """The time that the study took."""
    run_seconds: float | None
    """The model's mean time for a run."""
    workers: int
    """The number of workers that were used."""
    notes: list[str]
    """Warnings and advice. The command line prints them to standard error."""
    scenarios: dict[str, ScenarioFinding] = field(default_factory=dict)
    """`best` in each scenario, by name."""
    fidelity: FidelityFinding | None = None
    """How the runs were shared between the levels of fidelity."""
    _study: dict[str, Any] = field(compare=False)
    _table: RunTable = field(compare=False)

    def __repr__(self) -> str:
        return describe_run(self._document())

    @cached_property
    def history(self) -> list[dict[str, Any]]:
        """One dict for each run, in the order asked: the rows of history.csv."""
        header = self._table.keys
        return [dict(zip(header, row, strict=True)) for row in self._table.rows()]

    def to_pandas(self) -> "pandas.DataFrame":
        """The history as a DataFrame. It needs pandas."""
        import pandas

        return pandas.DataFrame(self._table.rows(), columns=self._table.keys)

    def plot(self) -> "Figure":
        """The search's convergence, as a Plotly figure."""
        from twinopt.report.html import convergence_figure

        with tempfile.TemporaryDirectory() as folder:
            write_csv(Path(folder, "history.csv"), *self._rows())
            return convergence_figure(Path(folder), self._document())

    def _rows(self) -> tuple[list[str], Iterator[list[Any]]]:
        return self._table.header, self._table.rows()

    def _tabs(self) -> Iterator[Tab]:
        return run_tabs(self._document(), Tab("History", *self._rows()))

    def _document(self) -> dict[str, Any]:
        return {**self.to_dict(), "study": self._study, "columns": dataclasses.asdict(self._table.columns)}


def describe_study(plan: Plan, model: str, file: Path | None, simulation_seed: int) -> dict[str, Any]:
    """What a report needs to know of a study, defaults filled in."""
    return {
        "file": file and file.name,
        "model": model,
        "title": None,
        "parameters": {},
        "robust": None,
        "variables": describe_variables(plan.problem.space),
        **plan.problem.describe(),
        "method": name_of(plan.method),
        "settings": plan.method.model_dump(exclude_unset=True),
        "budget": plan.budget,
        "confirm": plan.reserve,
        "precision": plan.precision,
        "replications": plan.replications,
        "deterministic": plan.deterministic,
        "seed": plan.seed,
        "simulation_seed": simulation_seed,
    }


def describe_whole(study: Study) -> dict[str, Any]:
    """The same, with what its plan does not hold. `joint` is the number of runs that one of the search stands for."""
    joint = len(study.search_plan.problem.cases)
    given = flattened(study.model.parameters)
    defaults = {name: stated(own) for name, own in study.parameters.items() if name not in given and own is not None}
    return describe_study(study.plan, study.label, study.file, study.simulation_seed) | {
        "title": study.title,
        **study.labels,
        "parameters": study.stated_parameters,
        "default_parameters": defaults,
        "robust": study.robust,
        "joint": joint,
        "confirm": joint * study.search_plan.reserve,
    }


def histories_by_case(
    fidelity: Fidelity | None, plan: Plan, history: History, partial: Sequence[History]
) -> list[tuple[str, History]]:
    """The runs that the search's history does not show, under the name of their scenario, experiment or level."""
    cases, levels = plan.problem.cases, range(len(plan.problem.level_costs))
    names = [fidelity.name_of(level) if fidelity and level else "" for level in levels]
    names = [", ".join(filter(None, [case.name, level])) for level in names for case in cases]
    further = [(name, own) for name, own in zip(names, partial, strict=False) if own.records]
    if plan.problem.fit:
        further[:0] = [(cases[case].name, history.in_case(plan.problem, case)) for case in range(1, len(cases))]
    return further


def fidelity_finding(
    fidelity: Fidelity | None, plan: Plan, history: History, partial: Sequence[History], counts: Mapping[str, int]
) -> FidelityFinding | None:
    """A result's `fidelity`."""
    cases, levels = plan.problem.cases, range(len(plan.problem.level_costs))
    if fidelity is None or len(levels) == 1:
        return None
    runs = np.reshape([len(own.records) for own in partial], (len(levels), -1)).sum(axis=1).tolist()
    runs[0] += len(cases) * len(history.records)
    return fidelity.finding(runs, [level for level in levels if counts.get(f"level {level} ignored")])


def describe_variables(space: Space) -> dict[str, dict[str, Any]]:
    """A [variables] table that gives this space again."""
    return {name: dict(variable.table) for name, variable in space.variables.items()}
