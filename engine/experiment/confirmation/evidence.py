"""The one table of an experiment's runs, as the confirmation adds to it and reads it."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.run_log import RunLog
from twinopt.engine.methods.base import Answer, Request
from twinopt.engine.space.points import Points

T = TypeVar("T")
Stage: TypeAlias = Generator[list[Request], list[Answer], T]


class Evidence:
    def __init__(self, run_log: RunLog) -> None:
        self.problem, self._run_log, self._before = run_log.problem, run_log, run_log.spent
        self._noise: NoiseProfile | None = None

    @property
    def spent(self) -> int:
        """How much of the budget has gone since it began. A run that is asked for twice counts once."""
        return self._run_log.spent - self._before

    @property
    def noise(self) -> NoiseProfile:
        self._noise = self._noise or NoiseProfile(self.problem, self._run_log.history())
        return self._noise

    def run(self, *requests: Request) -> Stage[list[Answer]]:
        """Answers those of the requests that ask for anything."""
        if not (wanted := [request for request in requests if len(request.points) and request.replications]):
            return []
        answers = yield wanted
        self._noise = None
        return answers

    def on(self, point: Points, replications: range) -> Measurement:
        return Measurement.within(self.noise, point, replications)
