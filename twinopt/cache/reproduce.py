"""Making stored runs again, alone. A study's winner is repeated so before its result is called exact or repeatable."""

import dataclasses
import enum
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from twinopt.actors.backend import Trial, Until
from twinopt.engine.errors import ModelError, TwinoptError
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import ROUNDING, Failure, Record, disagreements
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.tracing.state_leaks import GENERATOR

# A vectorised model may compute in single precision, whose sums differ with the size of the batch.
BATCH_ROUNDING = 1e-5

# Two fresh runs of a count may agree by chance.
FRESH_RUNS = 3
_AGAIN = "A run of the best point came out differently when it was made again on the same seed"


class Simulator(Protocol):
    """All that a check of stored runs may ask for. `Backend` describes the methods."""

    def simulate(self, simulation: SimulationSpec, keys: Sequence[bytes], apart: bool, until: Until) -> Trial: ...

    def is_in_process(self, simulation: SimulationSpec) -> bool: ...


class Rerunner:
    """Repeats runs of one model. `dependencies` is what they used, and counts them."""

    def __init__(self, simulation: SimulationSpec, simulator: Simulator) -> None:
        self.dependencies = Dependencies()
        self.in_process = False
        # A repeat is one run, and no occasion to look for leaks.
        traits = dataclasses.replace(simulation.traits, leaks=bool(simulation.traits.leaks))
        self._simulation, self._simulator = dataclasses.replace(simulation, traits=traits), simulator

    def first_difference(
        self, runs: Mapping[bytes, Record], differences: Callable[[Record, Record], set[str]], apart: bool = False
    ) -> tuple[bytes, Record] | None:
        """Repeat `runs` in turn, in a newly loaded model, up to the first that differs. Returns that, made anew."""
        records = self._repeat(list(runs), apart, lambda key, record: bool(differences(runs[key], record)))
        key = list(runs)[len(records) - 1]
        return (key, records[-1]) if differences(runs[key], records[-1]) else None

    def alone(self, key: bytes, apart: bool = False) -> Record:
        return self._repeat([key], apart, lambda *_: True)[0]

    def _repeat(self, keys: list[bytes], apart: bool, until: Until) -> list[Record]:
        def count(key: bytes, record: Record) -> bool:
            self.dependencies.checked += 1
            if isinstance(record, Failure) and not record.attempts:
                raise ModelError(f"a stored run cannot be checked: {record.reason}; run the command again")
            return until(key, record)

        trial = self._simulator.simulate(self._simulation, keys, apart, count)
        self.in_process = trial.in_process
        self.dependencies.include(trial.dependencies)
        return trial.records


@dataclass(frozen=True)
class RunComparer:
    """Tells in which outputs two runs of a study's model differ."""

    problem: Problem
    batched: bool

    def any(self, one: Record, other: Record) -> set[str]:
        return disagreements(one, other, BATCH_ROUNDING if self.batched else ROUNDING)

    def used(self, one: Record, other: Record) -> set[str]:
        """Only among the outputs that the study uses."""
        names = self.any(*(self.problem.outputs.normalise([record])[0] for record in (one, other)))
        failed = isinstance(one, Failure) or isinstance(other, Failure)
        return names if failed else set(filter(self.problem.outputs.uses, names))


class Reproducibility(enum.StrEnum):
    REPEATS = "repeats"
    # Each run is a fair draw of the model, though not the draw of its seed.
    UNSEEDED = "unseeded"
    # One run may have changed the result of another, so that nothing can be said of their mean.
    DOUBTFUL = "doubtful"
    # One run has changed the result of a later one.
    LEAKS = "leaks"


@dataclass(frozen=True)
class ReproducibilityCheck:
    kind: Reproducibility = Reproducibility.REPEATS
    note: str = ""

    @property
    def unreliable(self) -> bool:
        """Whether the runs cannot be vouched for."""
        return self.kind in (Reproducibility.DOUBTFUL, Reproducibility.LEAKS)


def check_reproducibility(
    runs: dict[bytes, Record], rerunner: Rerunner, compare: RunComparer, left: Sequence[str], sets: bool
) -> ReproducibilityCheck:
    """`left` names what runs were seen to leave behind. `sets` says that the order of a set may matter here."""
    sets = sets and os.environ.get("PYTHONHASHSEED", "random") == "random"
    if sets:
        # Another process orders sets differently, and may well be unable to load the model.
        with suppress(TwinoptError):
            if rerunner.first_difference(runs, compare.used, apart=True) is None:
                return ReproducibilityCheck()
            if rerunner.first_difference(runs, compare.used) is None:
                cause = "the likely cause is a loop over a set of texts, whose order each Python process chooses anew"
                cure = "loop over sorted(...), or set PYTHONHASHSEED=0"
                return ReproducibilityCheck(Reproducibility.UNSEEDED, f"{_AGAIN} in another process; {cause}: {cure}.")
    if (found := rerunner.first_difference(runs, compare.used)) is None:
        return ReproducibilityCheck()
    key, record = found
    state = [name for name in left if not name.startswith(GENERATOR)]
    if left and not state:
        return ReproducibilityCheck(
            Reproducibility.UNSEEDED, f"{_AGAIN}, as {left[0]} runs on from run to run; make it anew from each seed."
        )
    steady = None
    with suppress(TwinoptError):
        first = rerunner.alone(key, apart=True) if rerunner.in_process else record
        steady = not any(compare.used(first, rerunner.alone(key, apart=True)) for _ in range(FRESH_RUNS - 1))
    if steady is False and not state:
        cause = "the model draws random numbers that do not come from its seed, or it reads the clock"
        return ReproducibilityCheck(
            Reproducibility.UNSEEDED, f"{_AGAIN}: {cause}. Draw them all from the seed, and it will need fewer runs."
        )
    cause = "state that earlier runs leave behind" + (f" in {state[0]}" if state else ", or a file that runs share")
    cure = "Start each run from a clean state"
    if compare.batched and not state:
        cause, cure = "that a run depends on the others in its batch", "Draw each run's numbers from its own seed"
    cure += ". The values are not to be trusted, so they have no intervals."
    return ReproducibilityCheck(
        Reproducibility.LEAKS if steady else Reproducibility.DOUBTFUL, f"{_AGAIN}; the likely cause is {cause}. {cure}"
    )
