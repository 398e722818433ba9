"""What twinopt needs from a simulation: an Adapter describes it, and opens a Model that runs it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

# Takes a point's values and a seed. Returns a number or a dict of numbers. What it prints goes to the run's log.
Model: TypeAlias = Callable[[dict[str, Any], int], object]


class RunError(Exception):
    """A run failed for the reason given, and a Python traceback would add nothing."""


class WorkerError(RunError):
    """A run failed and left the model unusable. It is closed, and opened anew for the next run."""


@dataclass(frozen=True)
class Defaults:
    """What a model knows of itself. The tables have the form of a study's, and serve where the study has none.

    outputs: the names that a run returns, if they are known beforehand.
    nested: whether each of those may be a list or a table, whose parts are then named after it.
    unsure: those of them that may turn out to be text, and so no output.
    optimum: the exact best expected value of the default objective over the default variables, if it is known.
    """

    variables: Mapping[str, object] = field(default_factory=dict)
    objective: Mapping[str, object] = field(default_factory=dict)
    outputs: Sequence[str] | None = None
    deterministic: bool = False
    optimum: float | None = None
    nested: bool = False
    unsure: Sequence[str] = ()

    def possible(self, wanted: Iterable[str]) -> list[str]:
        """The known outputs, and those of the `wanted` names that may be a part of one."""
        known = list(self.outputs or ())
        stems = tuple(re.sub(r"\W+", "_", f"{name}_").lower() for name in known if self.nested)
        return list(dict.fromkeys([*known, *(name for name in wanted if name.lower().startswith(stems))]))


@dataclass(frozen=True)
class Sources:
    """All that decides a model's results, its parameters aside.

    facts: plain data, the same on any machine and wherever the study's folder lies.
    files: files and folders whose contents count. Those inside the study's folder are shipped to a cluster.
    doubt: why these may not be everything, if so. Runs are then reused only if the user gives a version.
    """

    facts: object
    files: Sequence[Path] = ()
    doubt: str | None = None


class Adapter(ABC):
    """A picklable description of a model. Its paths are relative to `folder`, which differs on a cluster's nodes.

    An adapter keeps no time limit and makes no second try. It runs in a process of its own, which is ended with
    all its descendants when a run takes too long.
    """

    # Whether `workers = 0` may run the model in the caller's own process.
    in_process: ClassVar[bool] = False

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.parameters = dict(parameters)

    @abstractmethod
    def sources(self, folder: Path) -> Sources:
        """Raises an InputError if the model cannot be found."""

    @abstractmethod
    def open(self, folder: Path, scratch: Path) -> AbstractContextManager[Model]:
        """Load the model, once for each worker. `scratch` is an empty folder that is removed afterwards."""

    def defaults(self, folder: Path) -> Defaults:
        return Defaults()

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise an InputError if the model cannot take variables that run from `lowest` to `highest`."""
