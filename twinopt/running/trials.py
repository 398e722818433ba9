"""The trial runs of `twinopt check`: in turn, and then side by side and in another order."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field

from twinopt.engine.records import Record
from twinopt.models_adapters.hosting.notices import noticing
from twinopt.models_adapters.hosting.own_process import Surroundings
from twinopt.models_adapters.hosting.runner import Runner
from twinopt.models_adapters.identity.seen import Seen
from twinopt.models_adapters.simulation import Simulation
from twinopt.running.repeats import Comparison


@dataclass
class Trial:
    """What one worker made of some runs, and the time that each took."""

    records: list[Record] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    loading: float = 0.0
    seen: Seen = field(default_factory=Seen)


def in_turn(simulation: Simulation, keys: list[bytes]) -> Trial:
    with closing(Runner(simulation, Surroundings())) as runner, noticing(runner.waiting):
        began = time.perf_counter()
        runner.load()
        return _run(runner, keys, Trial(loading=time.perf_counter() - began))


def side_by_side(simulation: Simulation, shares: list[list[bytes]]) -> list[Trial]:
    """Each share has a worker, and all begin at the same moment."""
    runners = [Runner(simulation, Surroundings(number=number, company=True)) for number in range(len(shares))]
    with ThreadPoolExecutor(len(runners)) as pool:
        try:
            list(pool.map(Runner.load, runners))
            return list(pool.map(_run, runners, shares, [Trial() for _ in shares]))
        finally:
            for runner in runners:
                runner.close()


def agrees(compare: Comparison, known: dict[bytes, Record], keys: list[bytes], trial: Trial) -> bool:
    return not any(compare.used(known[key], record) for key, record in zip(keys, trial.records, strict=True))


def _run(runner: Runner, keys: list[bytes], trial: Trial) -> Trial:
    for key in keys:
        batch = runner.run([key], 0)
        trial.records += batch.records
        trial.seconds.append(batch.seconds)
        trial.seen.include(batch.seen or Seen())
    return trial
