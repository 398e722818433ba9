"""Learning what a model uses, by watching it load and run: its files, modules, environment and child programs."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from twinopt.models_adapters.identity import paths
from twinopt.models_adapters.identity.dependencies import (
    CHILDREN,
    EXISTS,
    MODULE,
    OPAQUE,
    VARIABLE,
)
from twinopt.models_adapters.identity.environment import hash_of, is_incidental
from twinopt.models_adapters.identity.hashes import (
    ABSENT,
    TICK_SECONDS,
)
from twinopt.models_adapters.identity.imports import imported_names
from twinopt.models_adapters.isolation.locks import ResourceLock
from twinopt.models_adapters.tracing import hooks, packages
from twinopt.models_adapters.tracing.children import trace_command
from twinopt.models_adapters.tracing.context import TraceConfig, TraceContext
from twinopt.models_adapters.tracing.files import FileTracer
from twinopt.models_adapters.worker_env import WORKER_VARIABLES

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
# An object of these may stand for a library, a process or a connection that was opened before the study.
_UNSEEN_MODULES = ("ctypes", "multiprocessing", "socket")


class Tracer:
    """`report` takes the arguments of `Dependencies.add`. `moved` says that the working folder has been changed.

    all_threads: whether the threads that are there already may work for the model, as they may in a worker process.
    """

    def __init__(
        self,
        trace_config: TraceConfig,
        report: Callable[[str, str, Any], object],
        resource_lock: ResourceLock,
        all_threads: bool,
    ) -> None:
        self.moved = False
        self._context, self._resource_lock = TraceContext(trace_config, report), resource_lock
        self._files = FileTracer(self._context, resource_lock)
        self._listed: set[str] = set()
        self._wanted: dict[str, list[str]] = {}
        self._modules = set(sys.modules)
        # Compiled packages that came in with a transparent one, as pyarrow does with pandas; and the user's imports.
        self._incidental, self._imported = set[str](), set[str]()
        self._has_child = False
        others = () if all_threads else threading.enumerate()
        self._other_threads = {thread.ident for thread in others} - {threading.get_ident()}
        self._busy = threading.local()
        handlers: hooks.Handlers = {
            **self._files.handlers,
            "import": self._import,
            "subprocess.Popen": lambda program, arguments, folder, _: self._start(program, arguments, folder),
            "os.system": lambda command: self._start(None, command),
            "os.spawn": lambda _, program, arguments, *__: self._start(program, arguments),
            **dict.fromkeys(("os.exec", "os.posix_spawn"), lambda program, words, _: self._start(program, words)),
            **dict.fromkeys(("os.fork", "os.forkpty", "os.startfile", hooks.SPAWN), self._child),
            "ctypes.dlopen": self._library,
            "os.chdir": lambda _: setattr(self, "moved", True),
            "socket.bind": self._bind,
            "socket.connect": self._connect,
            hooks.GETENV: self._variable,
            hooks.LISTENV: self._all_variables,
        }
        self._handlers = {event: self._guarded(handler) for event, handler in handlers.items()}

    @property
    def uses_compiled_code(self) -> bool:
        """Whether the model has loaded a compiled library, other than by importing an installed package."""
        return self._files.uses_compiled_code

    @contextmanager
    def tracing(self) -> Iterator[None]:
        try:
            with hooks.hooked(self._handlers):
                yield
        finally:
            if self._wanted or len(sys.modules) != len(self._modules):
                self._note_modules()

    def begin(self, loading: bool = False) -> None:
        """A run begins, or the loading of the model."""
        if self._context.loading:
            self._context.loaded = time.time()
        self._context.began, self._context.loading, self._has_child = time.time() - TICK_SECONDS, loading, False

    def trace_path(self, values: Iterable[object]) -> None:
        """Look for the paths of files among what the model holds."""
        suspect = self._guarded(self._files.trace_path)
        for value in values:
            suspect(value)

    def trace_modules(self, names: Iterable[str]) -> None:
        """The model uses these modules, whose loading may not have been seen."""
        for name in names:
            top = name.partition(".")[0]
            if packages.is_opaque(name) or top in _UNSEEN_MODULES:
                self._context.observe("unseen", f"the package {top}", None)

    def end(self, succeeded: bool) -> None:
        self._files.end(succeeded)

    def _guarded(self, handler: Callable[..., object]) -> Callable[..., None]:
        """Our own looks at a file are no events, and nor is what the caller's other threads do."""

        def handle(*arguments: Any) -> None:
            if getattr(self._busy, "now", False) or threading.get_ident() in self._other_threads:
                return
            self._busy.now = True
            try:
                # The model's own call is about to fail in the same way, and says so better.
                with suppress(OSError, ValueError, TypeError):
                    handler(*arguments)
            finally:
                self._busy.now = False

        return handle

    def _import(self, name: str, native: str | None, roots: list[str] | None, *_: Any) -> None:
        if native:
            self._files.read(native, "importer")
            if not paths.is_standard(native):
                self._native(name.partition(".")[0] if paths.is_package(native) else None)
        elif "." not in name and roots and name not in sys.stdlib_module_names and hooks.caller() != "library":
            self._wanted[name] = [os.path.abspath(root) for root in roots]

    def _library(self, name: Any) -> None:
        self._files.load_library(name)
        # Importing ctypes opens Python itself.
        if hooks.caller() != "importer":
            self._native(packages.calling_package())

    def _native(self, package: str | None) -> None:
        """Compiled code is loaded, for an installed package or for the user's own."""
        if package in packages.TRANSPARENT_PACKAGES:
            return
        if packages.is_part_of_transparent_import():
            self._incidental.update([package] if package else ())
        else:
            self._context.observe("unseen", f"the package {package}" if package else "its compiled code", None)

    def _note_modules(self) -> None:
        """Which file each of the user's modules came from, and the places that would have come before it."""
        loaded = dict(sys.modules)
        for name in loaded.keys() - self._modules:
            found = None if name.startswith("__") else paths.users_file(loaded[name])
            self._imported |= imported_names(Path(found)) if found and found.endswith(".py") else set()
            file = self._context.locate(found) if found and "." not in name else None
            if file and file.name not in self._context.written:
                # By place and not by content, which is an input of its own.
                self._context.observe("inputs", f"{MODULE}:{name}", file.name)
        for name, roots in self._wanted.items():
            source = getattr(loaded.get(name), "__file__", None) or ""
            for root in roots if name not in loaded or paths.users_file(loaded[name]) else ():
                if source.startswith(os.path.join(root, name)):
                    break
                file = self._context.locate(os.path.join(root, f"{name}.py"))
                if file and not file.name.startswith(("/", "../")) and not os.path.exists(file.path):
                    self._context.observe("inputs", f"{EXISTS}:{file.name}", ABSENT)
        self.trace_modules(self._incidental & self._imported)
        self._modules, self._wanted = set(loaded), {}

    def _variable(self, name: str) -> None:
        # Copying the environment lists its names and then looks each one up, which is no use of any.
        if name in self._listed:
            self._listed.remove(name)
        elif (caller := hooks.caller()) == "user" and not is_incidental(name):
            self._context.observe("inputs", f"{VARIABLE}:{name}", hash_of(name, self._context.trace_config.environment))
        elif name in WORKER_VARIABLES.values():
            self._context.avoids_other_workers |= caller == "user"
        elif caller == "user" or (caller == "library" and not is_incidental(name)):
            self._context.trace(VARIABLE, name)

    def _all_variables(self) -> None:
        self._listed = set(os.environ)
        if hooks.caller() == "user":
            self._context.observe("habits", OPAQUE, True)

    def _start(self, program: Any, arguments: Any, folder: Any = None) -> None:
        self._has_child = True
        if self._context.loading and hooks.caller() in ("library", "importer"):
            # Libraries ask `uname` or `ldconfig` as they are imported.
            return
        self._child()
        listed = [arguments] if isinstance(arguments, str | bytes | os.PathLike) else arguments
        words = [os.fsdecode(word) for word in (*filter(None, [program]), *listed)]
        shell = listed is not arguments or "-c" in words[:4]
        trace_command(self._context, words, os.fsdecode(folder or ""), shell)

    def _child(self, *_: Any) -> None:
        self._context.observe("habits", OPAQUE, True)
        self._context.observe("unseen", CHILDREN, None)

    def _bind(self, _: Any, address: Any) -> None:
        # A model that asks the system for a free port has one of its own.
        self._context.avoids_other_workers |= isinstance(address, tuple) and not address[1]

    def _connect(self, _: Any, address: Any) -> None:
        """A child that is spoken to on a fixed port may be another worker's."""
        self._context.observe("unseen", "the servers that it connects to", None)
        local = isinstance(address, tuple) and address[0] in _LOOPBACK
        fixed = (
            local
            and not self._context.avoids_other_workers
            and str(address[1]) != os.environ.get(WORKER_VARIABLES["port"])
        )
        if fixed and self._has_child and not self._context.loading:
            self._resource_lock.require_exclusive(f"port {address[1]}")
