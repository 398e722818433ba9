"""Noticing what a run has left behind in the model's own code, where the next run would meet it."""

import itertools
import os
import random
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping

import numpy as np

GENERATOR = "the random generator "
MOST_ITEMS, MOST_DEPTH, MOST_NODES, LARGEST_ARRAY = 50, 4, 20_000, 100_000
# Looking takes no more than this share of the time, and comes after runs 1, 2, 4, 8 and so on in any case.
SHARE = 0.01
_PLAIN = (bool, int, float, str, bytes, type(None))


class Leftovers:
    """`names` are the places of `memory` that are no longer as they were when this was made."""

    def __init__(self, memory: Callable[[], Iterable[tuple[str, object]]]) -> None:
        self.names: list[str] = []
        self._memory = memory
        self._runs, self._due, self._nodes = 0, 0.0, 0
        self._first = self._look()

    def after_run(self) -> None:
        self._runs += 1
        if not self.names and (not self._runs & (self._runs - 1) or time.perf_counter() > self._due):
            changed = [name for name, sign in self._look().items() if self._first.get(name) != sign]
            self.names = sorted(changed, key=lambda name: name.startswith(GENERATOR))

    def _look(self) -> dict[str, object]:
        began = time.perf_counter()
        signs: dict[str, object] = {"os.environ": dict(getattr(os.environ, "_data", {}))}
        self._nodes = 0
        for name, value in self._memory():
            if not _is_global(value):
                signs[GENERATOR * _is_generator(value) + name] = self._sign(value, 0)
        self._due = time.perf_counter() + (time.perf_counter() - began) / SHARE
        return signs

    def _sign(self, value: object, depth: int) -> object:
        """Something that is equal to an earlier sign of the value unless a change shows near its surface."""
        self._nodes += 1
        if isinstance(value, _PLAIN):
            return value if value == value else "nan"
        if isinstance(value, itertools.count | np.generic):
            return repr(value)
        if _is_generator(value):
            return None if _is_global(value) else _state_of(value)
        if isinstance(value, np.ndarray):
            return value.shape, hash(value.flat[:LARGEST_ARRAY].tobytes())
        if depth > MOST_DEPTH or (depth and self._nodes > MOST_NODES) or callable(value):
            return None
        if isinstance(value, Mapping | list | tuple | set | deque):
            items = value.values() if isinstance(value, Mapping) else value
            return len(value), [self._sign(item, depth + 1) for item in itertools.islice(items, MOST_ITEMS)]
        members = getattr(value, "__dict__", {})
        # What a library's object keeps to itself is most often a cache.
        shown = [item for name, item in members.items() if isinstance(item, _PLAIN) or not name.startswith("_")]
        foreign = type(value).__module__.partition(".")[0] in ("logging", "typing", "_io", "threading")
        return getattr(value, "shape", None) if foreign or not shown else self._sign(shown, depth)


def _is_generator(value: object) -> bool:
    return isinstance(value, random.Random | np.random.Generator | np.random.RandomState)


def _is_global(value: object) -> bool:
    """The global generators are seeded for each run, and the system's has no state."""
    globals_ = (random.seed.__self__, np.random.rand.__self__)  # type: ignore[attr-defined]
    return isinstance(value, random.SystemRandom) or any(value is known for known in globals_)


def _state_of(generator: object) -> object:
    if isinstance(generator, random.Random):
        return hash(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return repr(generator.get_state())
    return repr(generator.bit_generator.state)  # type: ignore[attr-defined]
