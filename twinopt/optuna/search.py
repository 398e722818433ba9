"""An `auto` search that begins from the finished trials of a study, and is told of those that it proposed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from optuna.trial import FrozenTrial

from twinopt.engine.methods.auto.method import Auto
from twinopt.engine.methods.base import Answer, Prior, Request, Task
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.points import Points
from twinopt.optuna.parameters import ParameterSpace

# The search begins afresh when this share of the trials came from elsewhere since it began.
MOST_FOREIGN_TRIALS = 0.1


class TrialSearch:
    """given: for each trial that it proposed and that is still running, the values that the trial was given."""

    def __init__(
        self, parameters: ParameterSpace, trials: Sequence[FrozenTrial], sign: float, exact: bool, rng: Generator
    ) -> None:
        self.parameters, self.exact, self._sign, self._rng = parameters, exact, sign, rng
        self._limits = _limits(trials)
        constraints = [f"limit_{number} <= 0" for number in range(len(self._limits))]
        self._problem = Problem.of(parameters.space, "value", False, constraints)
        self._seen = {trial.number for trial in trials}
        self._out: dict[int, Request] = {}
        self.given: dict[int, dict[str, Any]] = {}
        self._records = {
            parameters.point(trial.params).tobytes(): self._record(trial, trials) for trial in trials if trial.params
        }
        points = np.frombuffer(b"".join(self._records), dtype=np.int64).reshape(-1, parameters.space.n)
        prior = Prior.of(self._problem, points, np.zeros(len(points), dtype=np.int64), list(self._records.values()))
        self._searcher = Auto.read({}).start(Task(self._problem, rng, 10**9, 1, 1, exact, prior))

    def follows(self, trials: Sequence[FrozenTrial]) -> bool:
        """Learn from the trials that have finished. False if too many are not those that it proposed."""
        new = [trial for trial in trials if trial.number not in self._seen]
        if new and _limits(trials) != self._limits:
            return False
        for trial in new:
            given = self.given.pop(trial.number, None)
            if given is None:
                continue
            if any(trial.params.get(name, value) != value for name, value in given.items() if value == value):
                return False
            self._seen.add(trial.number)
            if request := self._out.pop(trial.number, None):
                self._records[request.points.tobytes()] = self._record(trial, trials)
                self._tell(request)
        return len(trials) - len(self._seen) < max(1, MOST_FOREIGN_TRIALS * len(trials))

    def propose(self, number: int) -> dict[str, Any]:
        """Values for the trial of this number. Once there is no new point, they are those of any."""
        point: Points = self.parameters.space.sample(1, self._rng)[0]
        for _ in range(len(self._records) + 1):
            if (request := self._searcher.ask()) is None:
                break
            if request.points.tobytes() not in self._records:
                self._out[number], point = request, request.points[0]
                break
            self._tell(request)
        self.given[number] = self.parameters.values(point)
        return dict(self.given[number])

    def _tell(self, request: Request) -> None:
        records = [self._records[request.points.tobytes()]]
        scores = self._problem.score(request.points, table := self._problem.table(records))
        self._searcher.tell(request, Answer(costs_of(scores), scores[:, None], records, table[:, None]))

    def _record(self, trial: FrozenTrial, trials: Sequence[FrozenTrial]) -> Record:
        """A pruned trial counts as its last report, but as no better than the median of the complete ones."""
        given = trial.intermediate_values.get(trial.last_step or 0) if trial.state.name == "PRUNED" else trial.value
        value = math.nan if given is None else self._sign * given
        if trial.state.name == "PRUNED" and math.isfinite(value):
            values = [self._sign * t.value for t in trials if t.state.name == "COMPLETE" and t.value is not None]
            value = max(value, float(np.median(values))) if values else value
        margins: Mapping[str, float] = trial.constraints
        limits = {f"limit_{number}": margins.get(key, 0.0) for number, key in enumerate(self._limits)}
        return {"value": value, **limits} if math.isfinite(value) else Failure("the trial gave no value")


def _limits(trials: Sequence[FrozenTrial]) -> list[str]:
    return sorted({key for trial in trials for key in trial.constraints})
