"""The ways by which Python tells what a model does: its audit events, and two that it has none for."""

import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

from twinopt.models_adapters.identity.paths import is_package, is_standard, is_twinopt

# Beside the audit events: a look at whether a file exists, and at one environment variable or at all of them.
STAT, GETENV, LISTENV = "os.stat", "os.getenv", "os.environ"

Caller: TypeAlias = Literal["user", "library", "importer", "nobody"]
Handlers: TypeAlias = Mapping[str, Callable[..., object]]

_handlers: Handlers = {}
_stat = os.stat
_Environ: Any = type(os.environ)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _handlers:
        _handlers[event](*arguments)


@functools.wraps(_stat)
def _watched_stat(path: Any, **options: Any) -> os.stat_result:
    if options.get("dir_fd") is None:
        _audit(STAT, (path,))
    return _stat(path, **options)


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
    for able in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks):
        if _stat in able:
            able.add(_watched_stat)


@contextmanager
def hooked(handlers: Handlers) -> Iterator[None]:
    global _handlers
    _install()
    environments = [env for name in ("environ", "environb") if type(env := getattr(os, name, None)) is _Environ]
    earlier = _handlers, os.stat
    _handlers, os.stat = handlers, _watched_stat
    for environment in environments:
        environment.__class__ = _WatchedEnviron
    try:
        yield
    finally:
        _handlers, os.stat = earlier
        for environment in environments:
            environment.__class__ = _Environ


def caller() -> Caller:
    """Whose code has caused the event that is being handled, the standard library aside."""
    frame: Any = sys._getframe()
    while frame and frame.f_code is not _audit.__code__:
        frame = frame.f_back
    while frame and frame.f_globals is globals():
        frame = frame.f_back
    while frame:
        if owner := _owner(frame.f_code.co_filename):
            return owner
        frame = frame.f_back
    return "library"


@functools.lru_cache(maxsize=4096)
def _owner(file: str) -> Caller | None:
    if file.startswith(("<frozen importlib", "<frozen zipimport")):
        return "importer"
    if file.startswith("<frozen") or is_standard(file):
        # Source is read to show a traceback, and a folder is opened to delete it or to find a place for scratch.
        return "nobody" if file.endswith(("linecache.py", "tempfile.py")) else None
    return "nobody" if is_twinopt(file) else "library" if is_package(file) else "user"
