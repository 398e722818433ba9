"""Simulating points that the user names."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from twinopt.actors.signals import Interrupted, ending_gently
from twinopt.engine.errors import InputError
from twinopt.engine.experiment.evidence import Evidence
from twinopt.engine.experiment.ledger import NOT_A_POINT, History, failure_of
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.files.writing import Place, write_csv, write_json
from twinopt.engine.methods.base import Method, Searcher, Stream, Task
from twinopt.engine.objective import Objective
from twinopt.engine.seeds import FRESH, SELECTION
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.space import Space
from twinopt.results.folder import EVALUATION, prepare
from twinopt.results.history import Columns
from twinopt.running.progress import Callback
from twinopt.running.run import perform
from twinopt.running.venue import Options
from twinopt.studies.points import points_of
from twinopt.studies.study import Study, as_study

DEFAULT_REPLICATIONS = 10
RUNS_IN_A_REQUEST = 1000
MOST_COMPARED = 100


class Listed(Method):
    """Asks for the given points on the given replications."""

    in_flight: ClassVar[int] = 100_000

    points: Any
    replications: range

    def start(self, task: Task) -> Searcher:
        size = max(1, RUNS_IN_A_REQUEST // len(self.replications))
        rows = range(0, len(self.points), size)
        return Stream((self.points[row : row + size] for row in rows), task, self.replications)


@ending_gently()
def evaluate(
    study: Study | Place,
    points: Iterable[Mapping[str, Any]] | Mapping[str, Any] | Place,
    *,
    replications: int | None = None,
    fresh: bool = False,
    workers: int | None = None,
    address: str | None = None,
    cache: Place | None = None,
    out: Place | None = None,
    progress: Callback | None = None,
    retry_failed: bool = False,
    verbose: bool = False,
) -> list[dict[str, Any]]:
    """Simulate `points`: dicts of values, a DataFrame or a CSV file. Returns one dict for each.

    replications: the runs for each point. By default the study's, or else 10.
    fresh: use seeds that no search and no confirmation uses: a second opinion on a point that a study picked.

    The other arguments are those of `run`.
    """
    study, options = as_study(study), Options(workers, address, cache, retry_failed, verbose)
    if replications is not None and not (isinstance(replications, int) and 1 <= replications <= SELECTION):
        raise InputError(f"replications: {replications!r} will not do; give a whole number from 1 to {SELECTION:,}")
    given, folder, plan = points_of(points, study.box, "points"), prepare(out, EVALUATION), study.plan
    each = 1 if plan.deterministic else replications or plan.replications or DEFAULT_REPLICATIONS
    wanted = distinct(given[study.goal.space.allows(given)])
    history = History(wanted[:0], np.empty(0, np.int64), np.empty((0, 1 + len(study.goal.limits))), [])
    if len(wanted):
        first = FRESH if fresh and not plan.deterministic else 0
        method = Listed(points=wanted, replications=range(first, first + each))
        listed = Plan(study.goal, method, len(wanted) * each, replications=each, give_up=False)
        result = perform(study, listed, options, progress)
        history = result._table.history
        if result.stopped == "interrupted":
            raise Interrupted(_rows(study.goal, given, history))
    rows = _rows(study.goal, given, history)
    if folder:
        write_json(folder / "evaluation.json", rows)
        write_csv(folder / "evaluation.csv", *tabulate(study.box, rows))
    return rows


def tabulate(space: Space, rows: list[dict[str, Any]]) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows of evaluation.csv."""
    outputs = list(dict.fromkeys(name for row in rows for name in row["outputs"]))
    columns = Columns.of(("objective", "low", "high", "feasible", "runs", "failed", "error"), space.names, outputs)
    own = list(columns.own.values())
    table = [
        [
            *space.flatten(row["point"]),
            row["objective"],
            *(row["interval"] or (None, None)),
            *map(row["outputs"].get, outputs),
            *(row[key] for key in ("feasible", "runs", "failed", "error")),
        ]
        for row in rows
    ]
    return [*space.headings, *own[:3], *columns.outputs.values(), *own[3:]], table


def _rows(goal: Objective, points: Points, history: History) -> list[dict[str, Any]]:
    places: dict[bytes, list[int]] = {}
    for run, point in enumerate(history.points):
        places.setdefault(point.tobytes(), []).append(run)
    # Among very many points, looking at each one's kin would take longer than the runs.
    rows, evidence = [], Evidence(goal, history, kin=len(places) <= MOST_COMPARED)
    for point, allowed in zip(points, goal.space.allows(points), strict=True):
        runs = places.get(point.tobytes(), [])
        scores, records = history.scores[runs], [history.records[run] for run in runs]
        failures = [
            failure_of(record, goal) for record, score in zip(records, scores, strict=True) if np.isnan(score[0])
        ]
        error = failures[0].reason if failures else None if allowed else NOT_A_POINT.reason
        counts = {"runs": len(runs), "failed": len(failures), "error": error}
        rows.append(Measurement(evidence, point, np.array(runs, dtype=np.int64)).describe() | counts)
    return rows
