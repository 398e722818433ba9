"""What twinopt needs from a simulation: an Adapter describes it, and opens a Model that runs it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

from twinopt.engine.problem.uncertain import UncertainInputs
from twinopt.models_adapters.keeping import Keeper

# Takes a point's values and a seed. Returns a number or a dict of numbers. What it prints goes to the run's log.
Model: TypeAlias = Callable[[dict[str, Any], int], object]


class RunError(Exception):
    """A run failed for the reason given, and a Python traceback would add nothing."""


class WorkerError(RunError):
    """A run failed and left the model unusable. It is closed, and opened anew for the next run."""


@dataclass(frozen=True)
class Placeholder:
    """A place where a model is given an input as text.

    text: as it is written, such as {rate:10.3f}.
    place: where it stands, for a message.
    element: the place or the name of one element of a list, or None for all.
    format: Python's, or empty.
    values: those of an input that is no variable.
    in_file: whether it stands in a file, which may be read by columns.
    packed: whether it touches another field there, so that only their widths keep the two apart.
    """

    text: str
    place: str
    name: str
    element: int | str | None
    format: str
    values: Sequence[object] = ()
    in_file: bool = False
    packed: bool = False


@dataclass(frozen=True)
class Defaults:
    """What a model knows of itself. The tables have the form of a study's, and serve where the study has none.

    outputs: the names that a run returns, if they are known beforehand.
    nested: whether each of those may be a list or a table, whose parts are then named after it.
    unsure: those of them that may turn out to be text, and so no output.
    optimum: the exact best expected value of the default objective over the default variables, if it is known.
    placeholders: how its inputs are written, if it takes them as text.
    """

    variables: Mapping[str, object] = field(default_factory=dict)
    objective: Mapping[str, object] = field(default_factory=dict)
    outputs: Sequence[str] | None = None
    deterministic: bool = False
    optimum: float | None = None
    nested: bool = False
    unsure: Sequence[str] = ()
    placeholders: Sequence[Placeholder] = ()

    def possible(self, wanted: Iterable[str]) -> list[str]:
        """The known outputs, and those of the `wanted` names that may be a part of one."""
        known = list(self.outputs or ())
        stems = tuple(re.sub(r"\W+", "_", f"{name}_").lower() for name in known if self.nested)
        return list(dict.fromkeys([*known, *(name for name in wanted if name.lower().startswith(stems))]))


@dataclass(frozen=True)
class Sources:
    """All that decides a model's results, its parameters aside.

    facts: plain data, the same on any machine and wherever the study's folder lies.
    files: files and folders whose contents count. What Python code is seen to read counts without being named.
    doubt: why these may not be everything, if so. Runs are then reused only if the user gives a version.
    code: further files, which are read only when the model is loaded, so that an edit need not stop a study.
    likely: files that it will probably use. They are shipped to a cluster, as the others are.
    more: further facts, which version 0.1.0 did not know of.
    released: what version 0.1.0 took for its sources, if that was something else.
    installed: the files of installed modules whose contents count wherever they lie, by the modules' names.
    """

    facts: object
    files: Sequence[Path] = ()
    doubt: str | None = None
    code: Sequence[Path] = ()
    likely: Sequence[Path] = ()
    more: object = None
    released: "Sources | None" = None
    installed: Mapping[str, Path] = field(default_factory=dict)


class Adapter(ABC):
    """A picklable description of a model. Its paths are relative to `folder`, which differs on a cluster's nodes.

    An adapter keeps no time limit and makes no second try. It runs in a process of its own, which is ended with
    all its descendants when a run takes too long.
    """

    # When `workers = 0` runs the model in the caller's own process.
    in_process: ClassVar[Literal["always", "for a debugger", "never"]] = "never"
    # Whether each of several workers opens it in a copy of the study's folder.
    mirrored: ClassVar[bool] = False
    # Whether it is known to use no file or environment variable, to repeat itself, and to keep nothing between runs.
    tidy: ClassVar[bool] = False
    # Whether the open model may keep its parameters in an installed package's globals, where another case's would go.
    binds_parameters = False
    # The parameters of which each run has its own values. `parameters` holds their medians.
    uncertain = UncertainInputs({})
    # Takes the files of a run. A model that works in a folder of its own must offer it that one before it goes.
    keeper = Keeper()

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.parameters = dict(parameters)

    def parameters_for(self, seed: int) -> dict[str, Any]:
        """Those of one run."""
        return self.parameters | self.uncertain.values_for_seed(seed)

    @property
    def batched(self) -> bool:
        """Whether its Model takes a list of points and one of seeds, and returns a list of what each run gave."""
        return False

    @abstractmethod
    def sources(self, folder: Path) -> Sources:
        """Raises an InputError if the model cannot be found."""

    @abstractmethod
    def open(self, folder: Path, scratch: Path) -> AbstractContextManager[Model]:
        """Load the model, once for each worker and case. `scratch` is an empty folder that is removed afterwards."""

    def defaults(self, folder: Path) -> Defaults:
        return Defaults()

    def offers(self, folder: Path) -> dict[str, Any]:
        """The parameters that the model itself is known to take, each with its default or None."""
        return {}

    def modules_in_use(self) -> Iterable[str]:
        """The names of modules that the open model uses, and that may have been imported before it was watched."""
        return ()

    def memory(self) -> Iterable[tuple[str, object]]:
        """The places where the open model may keep things between runs, by name. Opening it again resets them."""
        return ()

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise an InputError if the model cannot take variables that run from `lowest` to `highest`."""
