"""What the built-in models have in common: declared inputs, random streams and late compilation."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, ParamSpec, TypeVar

import numpy as np
from numpy.random import Generator

from twinopt.engine.errors import shorten, suggest
from twinopt.engine.settings import Settings
from twinopt.engine.space.axes import Floats

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True)
class Input:
    """A variable that a model reads.

    table: its default in a study. With `optional` it is left out of the defaults.
    least, most: the values that the model can take, which a study may widen the bounds to. Whole unless `least` is
        a float.
    counted_by: the parameter that sets its count, if one does.
    """

    table: Mapping[str, Any]
    least: float = 1
    most: float = 100
    optional: bool = False
    counted_by: str | None = None

    def fault(self, given: Any) -> str | None:
        """Why the model cannot take this value, and the cure; None if it can."""
        count, choices = self.table.get("count"), self.table.get("choices")
        listed = isinstance(given, list | tuple)
        if count is None and listed:
            return "the model takes a single value, not a list; remove count"
        if count is not None and (not listed or len(given) != count):
            cure = f"set count = {count}" + (f", or the parameter {self.counted_by}" if self.counted_by else "")
            return f"the model takes a list of {count}, not {len(given) if listed else 'one value'}; {cure}"
        whole = isinstance(self.least, int)
        kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
        for value in given if listed else [given]:
            if choices is not None:
                if value not in choices:
                    return f"the model has no choice {shorten(repr(value))}; {suggest(value, choices)}"
            elif isinstance(value, bool) or not isinstance(value, kinds) or not self.least <= value <= self.most:
                numbers = f"{'whole ' if whole else ''}numbers from {self.least:g} to {self.most:g}"
                return f"the model cannot take {shorten(repr(value))}; keep to {numbers}"
        return None


class Simulation(Settings):
    """A built-in model. Its fields are its parameters."""

    description: ClassVar[str]
    objective: ClassVar[Mapping[str, object]]
    outputs: ClassVar[tuple[str, ...]]

    @abstractmethod
    def inputs(self) -> dict[str, Input]: ...

    @abstractmethod
    def __call__(self, x: Mapping[str, Any], seed: int) -> dict[str, float]:
        """One run. Compiled code checks no index, so `x` must have passed the `inputs`."""

    def deterministic(self) -> bool:
        return False

    def optimum(self) -> float | None:
        """The best expected value of the default study, if it is known exactly."""
        return None


def stream(seed: int, source: int) -> Generator:
    """The random numbers of one source of randomness.

    Models draw them beforehand, with a fixed place for each job and station. So a job meets the same luck at every
    point, in whatever order the events fall.
    """
    return np.random.default_rng([seed, source])


def erlang(rng: Generator, phases: int, *shape: int) -> Floats:
    """Erlang times of mean 1. More rows leave the first ones as they were."""
    return rng.standard_gamma(phases, shape) / phases


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with Numba at the first call, so that reading a study never pays for its import.

    The function may call no other of ours: Numba's disk cache would miss a change in another file.
    """

    @functools.cache
    def native() -> Any:
        import numba

        try:
            return numba.njit(cache=True)(function)
        except RuntimeError:
            # Neither the installed package nor the user's cache folder is writable.
            return numba.njit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        result: R = native()(*args, **kwargs)
        return result

    return call
