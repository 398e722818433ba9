"""Making a stored run again, alone, to see whether it comes out the same."""

import dataclasses
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol

from twinopt.engine.errors import ModelError
from twinopt.engine.problem.objective import Objective
from twinopt.engine.records import ROUNDING, Failure, Record, disagreements
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.runner import Batch

# A vectorised model may compute in single precision, whose sums differ with the size of the batch.
BATCH_ROUNDING = 1e-5


class BatchRunner(Protocol):
    in_process: bool

    def run(self, keys: list[bytes], seconds: float) -> Batch: ...

    def close(self) -> Dependencies | None: ...


# Gives a runner where the study's own would be, or if told so, one that is sure to have a process of its own.
RunnerFactory = Callable[[SimulationSpec, bool], BatchRunner]


class Rerunner:
    """`dependencies` is what the repeated runs used, and counts them."""

    def __init__(self, simulation: SimulationSpec, make_runner: RunnerFactory) -> None:
        self.dependencies = Dependencies()
        self.in_process = False
        # A repeat is one run, and no occasion to look for leaks.
        traits = dataclasses.replace(simulation.traits, leaks=bool(simulation.traits.leaks))
        self._simulation, self._make_runner = dataclasses.replace(simulation, traits=traits), make_runner

    def together(self, keys: list[bytes], apart: bool = False) -> Generator[Record, None, None]:
        """One after the other, in a newly loaded model. It is closed when the iterator is."""
        runner = self._make_runner(self._simulation, apart)
        try:
            for key in keys:
                batch = runner.run([key], 0)
                self.in_process = runner.in_process
                self.dependencies.include(batch.dependencies or Dependencies())
                self.dependencies.checked += 1
                (record,) = batch.records
                if isinstance(record, Failure) and not record.attempts:
                    raise ModelError(f"a stored run cannot be checked: {record.reason}; run the command again")
                yield record
        finally:
            self.dependencies.include(runner.close() or Dependencies())

    def alone(self, key: bytes, apart: bool = False) -> Record:
        with closing(self.together([key], apart)) as records:
            return next(records)


@dataclass(frozen=True)
class RunComparer:
    """Tells in which outputs two runs of a study's model differ."""

    objective: Objective
    batched: bool

    def any(self, one: Record, other: Record) -> set[str]:
        return disagreements(one, other, BATCH_ROUNDING if self.batched else ROUNDING)

    def used(self, one: Record, other: Record) -> set[str]:
        """Only among the outputs that the study uses."""
        names = self.any(*(self.objective.normalise_records([record])[0] for record in (one, other)))
        failed = isinstance(one, Failure) or isinstance(other, Failure)
        return set(filter(self.objective.reads, names)) if self.objective.expression and not failed else names
