"""The trial runs of `twinopt check`: in turn, and then side by side and in another order."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field

from twinopt.cache.repeats import RunComparer
from twinopt.engine.records import Record
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.runner import Runner
from twinopt.models_adapters.worker.startup import reporting_slow_start
from twinopt.models_adapters.worker.subprocess_host import WorkerConfig


@dataclass
class WorkerRuns:
    """What one worker made of some runs, and the time that each took."""

    records: list[Record] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    loading: float = 0.0
    dependencies: Dependencies = field(default_factory=Dependencies)


def run_in_sequence(simulation: SimulationSpec, keys: list[bytes]) -> WorkerRuns:
    with closing(Runner(simulation, WorkerConfig())) as runner, reporting_slow_start(runner.waiting):
        began = time.perf_counter()
        runner.load()
        return _run_keys(runner, keys, WorkerRuns(loading=time.perf_counter() - began))


def run_in_parallel(simulation: SimulationSpec, shares: list[list[bytes]]) -> list[WorkerRuns]:
    """Each share has a worker, and all begin at the same moment."""
    runners = [Runner(simulation, WorkerConfig(number=number, has_peers=True)) for number in range(len(shares))]
    with ThreadPoolExecutor(len(runners)) as pool:
        try:
            list(pool.map(Runner.load, runners))
            return list(pool.map(_run_keys, runners, shares, [WorkerRuns() for _ in shares]))
        finally:
            for runner in runners:
                runner.close()


def agrees(compare: RunComparer, known: dict[bytes, Record], keys: list[bytes], trial: WorkerRuns) -> bool:
    return not any(compare.used(known[key], record) for key, record in zip(keys, trial.records, strict=True))


def _run_keys(runner: Runner, keys: list[bytes], trial: WorkerRuns) -> WorkerRuns:
    for key in keys:
        batch = runner.run([key], 0)
        trial.records += batch.records
        trial.seconds.append(batch.seconds)
        trial.dependencies.include(batch.dependencies or Dependencies())
    return trial
