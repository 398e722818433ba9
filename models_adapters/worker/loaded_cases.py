"""The cases that are open in one worker process, each as if it had the process to itself.

Installed packages are imported once. The user's own modules are imported for each case, since a global may hold what
was worked out from its parameters, or a file that only it reads.
"""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from twinopt.models_adapters.identity.paths import is_package, is_twinopt, users_modules
from twinopt.models_adapters.isolation.locks import ResourceLock
from twinopt.models_adapters.tracing.context import TraceConfig
from twinopt.models_adapters.worker.loaded_model import LoadedModel
from twinopt.models_adapters.worker.reentry import loading
from twinopt.models_adapters.worker_env import WORKER_VARIABLES

# Packages that hold no simulation in a global, and those that they import.
STATELESS_PACKAGES = frozenset({"numpy", "scipy", "simpy", "pandas", "dateutil", "pytz", "six"})


@dataclass(frozen=True)
class ProcessSetup:
    """What the cases have in common. `debuggable` says that the host can run a model that calls for a debugger."""

    paths: Sequence[str]
    folder: Path
    trace_config: TraceConfig
    has_peers: bool
    debuggable: bool


@dataclass(frozen=True)
class LoadRequest:
    """`adapter` is a pickle, and `leaks` is as in `ModelTraits`."""

    case: int
    adapter: bytes
    leaks: bool | None


@dataclass(frozen=True)
class ProcessState:
    """The parts of a process that a model takes for its own."""

    modules: dict[str, ModuleType]
    path: list[str]
    arguments: list[str]
    environment: dict[str, str]
    folder: str

    def restore(self) -> None:
        sys.modules.update(self.modules)
        sys.path[:], sys.argv = self.path, self.arguments
        for name in os.environ.keys() - self.environment.keys():
            del os.environ[name]
        os.environ.update(self.environment.items() - os.environ.items())
        os.chdir(self.folder)


class LoadedCases:
    """`report` takes the number of a case, followed by the arguments of `Dependencies.add`."""

    def __init__(self, setup: ProcessSetup, report: Callable[[int, str, str, Any], object]) -> None:
        # The user's path comes first, as it does in their own process.
        sys.path[:] = dict.fromkeys([*setup.paths, *sys.path])
        os.chdir(setup.folder)
        self._setup, self._report = setup, report
        self._resource_lock = ResourceLock(setup.trace_config.locks, setup.has_peers)
        self._models: dict[int, LoadedModel] = {}
        self._own_packages = _imported_packages()
        self._common_modules = set(sys.modules)
        self._clean = self._set_aside()
        self._states: dict[int, ProcessState] = {}
        self._current: int | None = None

    @property
    def has_room(self) -> bool:
        """Whether a further case could be loaded without changing the results of these.

        There is one copy of compiled code and of each package. A second case could overwrite what the first left there.
        """
        models = self._models.values()
        if any(model.uses_compiled_code for model in models):
            return False
        binding = any(model.adapter.binds_parameters for model in models)
        return not binding or _imported_packages() <= self._own_packages | STATELESS_PACKAGES

    def load(self, request: LoadRequest) -> None:
        case, setup, lock = request.case, self._setup, self._resource_lock

        def report(part: str, name: str, value: Any) -> None:
            self._report(case, part, name, value)

        self._switch_to(case)
        os.environ[WORKER_VARIABLES["port"]] = str(lock.free_port())
        with loading():
            model = LoadedModel(request.adapter, setup.folder, setup.trace_config, report, lock, True, request.leaks)
        self._models[case] = model

    def activate(self, case: int) -> LoadedModel:
        """The model of this case, with the process as that model left it."""
        self._switch_to(case)
        return self._models[case]

    def close(self) -> None:
        with ExitStack() as stack:
            for case in self._models:
                stack.callback(lambda case: self.activate(case).close(), case)

    def _switch_to(self, case: int) -> None:
        if self._current is not None and self._current != case:
            self._states[self._current] = self._set_aside()
            self._states.pop(case, self._clean).restore()
        self._current = case

    def _set_aside(self) -> ProcessState:
        """Take the user's modules out of the process. A model that came as an object has its own __main__ too."""
        unknown = sys.modules.keys() - self._common_modules
        modules = {name: sys.modules.pop(name) for name in users_modules(unknown)}
        self._common_modules |= unknown - modules.keys()
        modules["__main__"] = sys.modules["__main__"]
        return ProcessState(modules, list(sys.path), sys.argv, dict(os.environ), os.getcwd())


def _imported_packages() -> set[str]:
    """The installed packages that this process has imported, apart from twinopt."""
    packages = set()
    for name, module in list(sys.modules.items()):
        members = getattr(module, "__dict__", {})
        if isinstance(file := members.get("__file__"), str) and is_package(file) and not is_twinopt(file):
            # A compiled part of a package may also be listed under a short name, but its spec has the full one.
            packages.add(getattr(members.get("__spec__"), "name", name).partition(".")[0])
    # A script may be started by an installed program, as in `python -m pytest`.
    return packages - {"__main__"}
