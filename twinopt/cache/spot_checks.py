"""Repeating a few stored runs, to see whether a change in a model's surroundings has reached it."""

import enum
import itertools
import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass

from twinopt.cache.repeats import Rerunner, RunComparer
from twinopt.cache.stored_runs import imported_in, model_runs_of
from twinopt.engine.errors import InputError
from twinopt.engine.experiment.run_log import score_runs
from twinopt.engine.problem.objective import Objective
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.keys import REPLICATION_BYTES
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Store
from twinopt.models_adapters.simulation import SimulationSpec

SPOT_CHECKS = 4
# The sample is drawn from no more than this many stored runs.
MOST_READ = 100_000


class SpotCheckResult(enum.Enum):
    SAME = enum.auto()
    DIFFERENT = enum.auto()
    # The model differs from itself on one seed.
    INCONCLUSIVE = enum.auto()


@dataclass(frozen=True)
class SpotCheckSample:
    """Stored runs with outputs, the best first, and one that failed."""

    runs: dict[bytes, Record]
    failed: bytes | None


def spot_check_sample(store: Store, simulation: SimulationSpec, objective: Objective) -> SpotCheckSample:
    """The best point's run, and others from there to the worst. Imported runs cannot be made again."""
    stored = dict(itertools.islice(_simulated(store, simulation), MOST_READ))
    failed = next((key for key, run in stored.items() if isinstance(run, Failure) and run.timeout is None), None)
    stored = {key: run for key, run in stored.items() if not isinstance(run, Failure)}
    costs = dict.fromkeys(stored, math.inf)
    # A wrong objective is for the search to report.
    with suppress(InputError):
        costs = {key: cost for key, (_, cost) in score_runs(objective, stored).items()} if stored else {}
    points: dict[bytes, list[bytes]] = {}
    for key in stored:
        points.setdefault(key[:-REPLICATION_BYTES], []).append(key)
    ranked = sorted(points.values(), key=lambda keys: sum(costs[key] for key in keys) / len(keys))
    places = [(len(ranked) - 1) * step // (SPOT_CHECKS - 1) for step in range(SPOT_CHECKS)] if ranked else []
    keys = [ranked[place][step % len(ranked[place])] for step, place in enumerate(places)]
    return SpotCheckSample({key: stored[key] for key in keys}, failed)


def spot_check(sample: SpotCheckSample, rerunner: Rerunner, compare: RunComparer) -> SpotCheckResult:
    waiting, unsteady = list(sample.runs), set[str]()
    while waiting:
        with closing(rerunner.together(list(waiting))) as records:
            for record in records:
                key = waiting.pop(0)
                if changed := compare.any(sample.runs[key], record) - unsteady:
                    break
            else:
                return SpotCheckResult.SAME
        # An output such as the time taken differs anyway.
        again = rerunner.alone(key)
        unsteady |= compare.any(record, again)
        if changed - unsteady:
            return SpotCheckResult.DIFFERENT
        if compare.used(record, again):
            return SpotCheckResult.INCONCLUSIVE
    return SpotCheckResult.SAME


def _simulated(store: Store, simulation: SimulationSpec) -> Iterator[tuple[bytes, Record]]:
    imported = {}
    for table, there, records in model_runs_of(store, simulation).scan(RetryPolicy()):
        if table.id not in imported:
            imported[table.id] = imported_in(store, table)
        yield from ((key, record) for key, record in records.items() if not imported[table.id](there[key]))
