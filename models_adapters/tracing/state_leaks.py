"""Noticing what a run has left behind in the model's own code, where the next run would meet it."""

import itertools
import os
import random
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from twinopt.models_adapters.generators import name_of_global

GENERATOR = "the random generator "
MOST_ITEMS, MOST_DEPTH, MOST_NODES, LARGEST_ARRAY = 50, 4, 20_000, 100_000
# Looking takes no more than this share of the time, and comes after runs 1, 2, 4, 8 and so on in any case.
SHARE = 0.01
_PLAIN = (bool, int, float, str, bytes, type(None))
_IGNORED_MODULES = ("logging", "typing", "_io", "threading")


class StateLeaks:
    """`names` are the places of `memory` that are no longer as they were when this was made."""

    def __init__(self, memory: Callable[[], Iterable[tuple[str, object]]]) -> None:
        self.names: list[str] = []
        self._memory = memory
        self._runs, self._due, self._nodes = 0, 0.0, 0
        self._first = self._signatures()

    def after_run(self) -> None:
        self._runs += 1
        if not self.names and (not self._runs & (self._runs - 1) or time.perf_counter() > self._due):
            changed = [name for name, signature in self._signatures().items() if self._first.get(name) != signature]
            self.names = sorted(changed, key=lambda name: name.startswith(GENERATOR))

    def _signatures(self) -> dict[str, object]:
        began = time.perf_counter()
        signatures: dict[str, object] = {"os.environ": dict(getattr(os.environ, "_data", {}))}
        self._nodes = 0
        for name, value in self._memory():
            # Another thread of the model's may be changing it.
            with suppress(RuntimeError):
                signatures[GENERATOR * _is_generator(value) + name] = self._signature(value, 0)
        self._due = time.perf_counter() + (time.perf_counter() - began) / SHARE
        return signatures

    def _signature(self, value: Any, depth: int) -> object:
        """Something that is equal to an earlier sign of the value unless a change shows near its surface.

        It calls none of the value's own methods, which might read a file, talk to a server or fail.
        """
        self._nodes += 1
        kind = type(value)
        if kind in _PLAIN:
            return value if value == value else "nan"
        if kind is itertools.count or issubclass(kind, np.generic):
            return repr(value)
        if _is_generator(value):
            return None if _is_global(value) else _state_of(value)
        if kind is np.ndarray:
            return value.shape, hash(value.flat[:LARGEST_ARRAY].tobytes())
        if depth > MOST_DEPTH or (depth and self._nodes > MOST_NODES) or callable(value):
            return None
        base: Any = next((base for base in (dict, list, tuple, set, deque) if issubclass(kind, base)), None)
        if base:
            items = list(itertools.islice(dict.values(value) if base is dict else base.__iter__(value), MOST_ITEMS))
            return base.__len__(value), [self._signature(item, depth + 1) for item in items]
        if kind.__module__.startswith("pandas"):
            return getattr(value, "shape", None)
        members: dict[str, object] = {}
        with suppress(AttributeError):
            members = {} if kind.__module__.startswith(_IGNORED_MODULES) else object.__getattribute__(value, "__dict__")
        # What a library's object keeps to itself is most often a cache.
        shown = [item for name, item in list(members.items()) if type(item) in _PLAIN or not name.startswith("_")]
        return self._signature(shown, depth) if shown else None


def _is_generator(value: object) -> bool:
    return issubclass(type(value), random.Random | np.random.Generator | np.random.RandomState)


def _is_global(value: object) -> bool:
    """The global generators are seeded for each run, and the system's has no state."""
    return type(value) is random.SystemRandom or name_of_global(value) is not None


def _state_of(generator: object) -> object:
    if isinstance(generator, random.Random):
        return hash(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return repr(generator.get_state())
    return repr(generator.bit_generator.state)  # type: ignore[attr-defined]
