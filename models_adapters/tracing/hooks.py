"""The ways by which Python tells what a model does: its audit events, and a few that it has none for."""

import functools
import itertools
import os
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from typing import Any, Literal, TypeAlias

from twinopt.models_adapters.identity.paths import is_package, is_standard, is_twinopt

# Beside the audit events: a look at whether a file exists, and at one environment variable or at all of them; and
# the start of a process of `multiprocessing`, which raises no event unless it forks.
STAT, GETENV, LISTENV, SPAWN = "os.stat", "os.getenv", "os.environ", "multiprocessing.start"

Caller: TypeAlias = Literal["user", "library", "importer", "nobody"]
Handlers: TypeAlias = Mapping[str, Callable[..., object]]

_handlers: Handlers = {}
_Environ: Any = type(os.environ)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _handlers:
        _handlers[event](*arguments)


@functools.cache
def _watched(function: Callable[..., Any], event: str) -> Callable[..., Any]:
    """The function, made to raise an event with its first argument."""

    @functools.wraps(function)
    def watched(*arguments: Any, **options: Any) -> Any:
        if arguments and options.get("dir_fd") is None:
            _audit(event, arguments[:1])
        return function(*arguments, **options)

    for able in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks, os.supports_effective_ids):
        if function in able:
            able.add(watched)
    return watched


def _silent_functions() -> list[tuple[object, str, str]]:
    """Where each function lies that raises no event, its name, and the event that it is given."""
    # On Windows these are native from Python 3.12. Elsewhere they call os.stat.
    native = [name for name in ("exists", "isfile", "isdir") if type(getattr(os.path, name)) is not types.FunctionType]
    probes = [(os, "stat"), (os, "access"), *((os.path, name) for name in ("lexists", *native))]
    return [*((owner, name, STAT) for owner, name in probes), (BaseProcess, "start", SPAWN)]


class _WatchedEnviron(_Environ):  # type: ignore[misc]
    def __getitem__(self, name: Any) -> str:
        _audit(GETENV, (os.fsdecode(name) if isinstance(name, bytes) else name,))
        return super().__getitem__(name)  # type: ignore[no-any-return]

    def __iter__(self) -> Iterator[str]:
        _audit(LISTENV, ())
        return super().__iter__()  # type: ignore[no-any-return]


@functools.cache
def _install() -> None:
    # An audit hook cannot be taken out again, so there is one, which does nothing while no model runs.
    sys.addaudithook(_audit)


@contextmanager
def hooked(handlers: Handlers) -> Iterator[None]:
    global _handlers
    _install()
    environments = [env for name in ("environ", "environb") if type(env := getattr(os, name, None)) is _Environ]
    functions = [] if _handlers else [(*place, getattr(*place[:2])) for place in _silent_functions()]
    earlier, _handlers = _handlers, handlers
    for owner, name, event, function in functions:
        setattr(owner, name, _watched(function, event))
    for environment in environments:
        environment.__class__ = _WatchedEnviron
    try:
        yield
    finally:
        _handlers = earlier
        for owner, name, _, function in functions:
            setattr(owner, name, function)
        for environment in environments:
            environment.__class__ = _Environ


def caller() -> Caller:
    """Whose code has caused the event that is being handled, the standard library aside."""
    return next((owner for code in _stack() if (owner := _owner(code.co_filename))), "library")


def is_globbing() -> bool:
    """Whether the event that is being handled is a step in the standard library's expansion of a pattern."""
    standard = itertools.takewhile(lambda code: _owner(code.co_filename) is None, _stack())
    return any(code.co_name in ("glob", "rglob") or code.co_filename.endswith("glob.py") for code in standard)


def _stack() -> Iterator[types.CodeType]:
    """The code that has caused the event, and its callers."""
    frame: Any = sys._getframe()
    while frame and frame.f_code is not _audit.__code__:
        frame = frame.f_back
    while frame:
        if frame.f_globals is not globals():
            yield frame.f_code
        frame = frame.f_back


@functools.lru_cache(maxsize=4096)
def _owner(file: str) -> Caller | None:
    if file.startswith(("<frozen importlib", "<frozen zipimport")):
        return "importer"
    if file.startswith("<frozen") or is_standard(file):
        # Source is read to show a traceback, and a folder is opened to delete it or to find a place for scratch.
        return "nobody" if file.endswith(("linecache.py", "tempfile.py")) else None
    return "nobody" if is_twinopt(file) else "library" if is_package(file) else "user"
