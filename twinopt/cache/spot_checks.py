"""Repeating a few stored runs, to see whether a change around the model has reached it."""

import enum
import itertools
import math
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass

from twinopt.cache.reproduce import Rerunner, RunComparer, Simulator
from twinopt.cache.snapshot import Snapshot
from twinopt.cache.stored_runs import imported_in, model_runs_of
from twinopt.engine.errors import InputError
from twinopt.engine.experiment.run_log import score_runs
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.keys import REPLICATION_BYTES
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity import versions
from twinopt.models_adapters.identity.dependencies import FILE, describe_key
from twinopt.models_adapters.identity.hashes import ABSENT
from twinopt.models_adapters.identity.versions import ChangedError, ModelVersion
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

    def best_only(self) -> "SpotCheckSample":
        return SpotCheckSample(dict(itertools.islice(self.runs.items(), 1)), None)


def spot_check_sample(store: Store, simulation: SimulationSpec, problem: Problem) -> SpotCheckSample:
    """The best point's run, and others from there to the worst. Imported runs cannot be made again."""
    stored = dict(itertools.islice(_simulated(store, simulation), MOST_READ))
    failed = next((key for key, run in stored.items() if isinstance(run, Failure) and run.timeout is None), None)
    stored = {key: run for key, run in stored.items() if not isinstance(run, Failure)}
    costs = dict.fromkeys(stored, math.inf)
    # A wrong objective is for the search to report.
    with suppress(InputError):
        costs = {key: cost for key, (_, cost) in score_runs(problem, stored).items()} if stored else {}
    points: dict[bytes, list[bytes]] = {}
    for key in stored:
        points.setdefault(key[:-REPLICATION_BYTES], []).append(key)
    ranked = sorted(points.values(), key=lambda keys: sum(costs[key] for key in keys) / len(keys))
    places = [(len(ranked) - 1) * step // (SPOT_CHECKS - 1) for step in range(SPOT_CHECKS)] if ranked else []
    keys = [ranked[place][step % len(ranked[place])] for step, place in enumerate(places)]
    return SpotCheckSample({key: stored[key] for key in keys}, failed)


def spot_check(sample: SpotCheckSample, rerunner: Rerunner, compare: RunComparer) -> SpotCheckResult:
    waiting, unsteady = dict(sample.runs), set[str]()

    def differences(stored: Record, repeated: Record) -> set[str]:
        return compare.any(stored, repeated) - unsteady

    while waiting and (found := rerunner.first_difference(waiting, differences)):
        key, record = found
        waiting = dict(list(waiting.items())[list(waiting).index(key) + 1 :])
        # An output such as the time taken differs anyway.
        again = rerunner.alone(key)
        unsteady |= compare.any(record, again)
        if differences(sample.runs[key], record):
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


class SpotChecker:
    """It checks the versions of one study's model.

    repeated: the runs that it has made.
    culprit: the input that made the last check differ, if the runs showed which.
    """

    def __init__(self, store: Store, snapshot: Snapshot, simulator: Simulator, compare: RunComparer) -> None:
        self.repeated, self.culprit = 0, ""
        self._store, self._snapshot, self._simulator, self._compare = store, snapshot, simulator, compare

    def sample(self, version: ModelVersion) -> SpotCheckSample:
        return spot_check_sample(self._store, self._snapshot.under(version), self._compare.problem)

    def check(self, version: ModelVersion, sample: SpotCheckSample, changed: Collection[str] = ()) -> SpotCheckResult:
        """A run that now reads one of the `changed` files, which it did not before, differs whatever it gives."""
        rerunner = Rerunner(self._snapshot.under(version, self._store.folder), self._simulator)
        self.culprit = ""
        try:
            outcome = spot_check(sample, rerunner, self._compare)
            for name in changed:
                if rerunner.dependencies.inputs.get(f"{FILE}:{name}", ABSENT) != ABSENT and not version.reads(name):
                    raise ChangedError.of(f"{FILE}:{name}")
            same = outcome is SpotCheckResult.SAME
            mended = same and sample.failed and not isinstance(rerunner.alone(sample.failed), Failure)

            def note(version: ModelVersion) -> None:
                version.add_dependencies(rerunner.dependencies)
                version.unseen = version.blind_spots
                version.unrepeatable |= outcome is SpotCheckResult.INCONCLUSIVE
                version.retry_since = time.time() if mended else version.retry_since

            if outcome is not SpotCheckResult.DIFFERENT:
                versions.amend(self._store, version, note)
            return outcome
        except ChangedError as error:
            self.culprit = describe_key(error.key)
            return SpotCheckResult.DIFFERENT
        finally:
            self.repeated += rerunner.dependencies.checked
