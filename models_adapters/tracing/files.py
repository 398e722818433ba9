"""Which files a model reads, looks for and writes."""

import glob
import importlib.util
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from twinopt.engine.files.ownership import is_written_by_twinopt
from twinopt.models_adapters import clock
from twinopt.models_adapters.identity import paths
from twinopt.models_adapters.identity.dependencies import (
    EXISTS,
    FILE,
    LISTING,
    LISTS,
    STAMP,
    UNSTEADY,
    state_of,
)
from twinopt.models_adapters.identity.hashes import (
    ABSENT,
    LARGEST_QUICK_HASHED,
    changed_at,
    content_hash,
)
from twinopt.models_adapters.identity.listings import SEPARATOR, Listing
from twinopt.models_adapters.isolation.locks import ResourceLock
from twinopt.models_adapters.isolation.sync import was_published
from twinopt.models_adapters.tracing import hooks
from twinopt.models_adapters.tracing.context import TraceContext, TracedFile


class FileTracer:
    def __init__(self, context: TraceContext, resource_lock: ResourceLock) -> None:
        self._context, self._resource_lock = context, resource_lock
        self.uses_compiled_code = False
        self._process = os.getpid()
        self._inputs: set[str] = set()
        # What the present run has written from Python, and has tried in vain to open.
        self._made: set[str] = set()
        self._missed: set[str] = set()
        self._looked: dict[TracedFile, str] = {}
        self._listed: dict[tuple[Listing, str], str] = {}
        self._met: set[str] = set()
        # What it looked for in vain while it was loaded, and may then have made with default values.
        self._sought: set[str] = set()
        self._databases: set[str] = set()
        self.handlers: hooks.Handlers = {
            "open": self._open,
            "os.rename": self._rename,
            "os.mkdir": self._make_folder,
            "sqlite3.connect": self._database,
            "glob.glob/2": self._glob,
            "pathlib.Path.glob": lambda folder, pattern: self._glob(pattern, True, folder),
            "pathlib.Path.rglob": lambda folder, pattern: self._glob(f"**/{pattern}", True, folder),
            hooks.STAT: self._probe,
            **dict.fromkeys(("os.remove", "os.rmdir", "os.truncate"), self._alter),
            **dict.fromkeys(("os.link", "os.symlink"), lambda _, target, *__: self._alter(target)),
            **dict.fromkeys(("os.listdir", "os.scandir"), self._list),
            **dict.fromkeys(("tempfile.mkstemp", "tempfile.mkdtemp"), context.note_temporary),
        }

    def end(self, succeeded: bool) -> None:
        """A file whose absence has failed a run has no bearing on the results of the others."""
        self._made.clear()
        # What has changed under the model's eyes is its own doing, or a signal that it was waiting for.
        while self._looked:
            file, state = self._looked.popitem()
            if _presence(file) != state:
                self._context.observe("written", file.name, True)
        while self._listed:
            (listing, place), found = self._listed.popitem()
            if (now := listing.found_in(Path(place))) != found:
                for name in listing.names(found) ^ listing.names(now):
                    self._context.observe("written", name, True)
        while self._missed:
            name = self._missed.pop()
            self._context.observe("inputs", f"{FILE}:{name}", ABSENT) if succeeded else self._context.trace(STAMP, name)

    def _open(self, given: Any, mode: str | None, flags: int) -> None:
        if isinstance(given, int) or (caller := hooks.caller()) == "nobody":
            return
        if not flags & (os.O_WRONLY | os.O_RDWR):
            self.read(given, caller)
        elif (
            caller != "importer"
            and (file := self._context.locate(given))
            and not self._context.is_installed(file, caller)
        ):
            if flags & os.O_APPEND and file.name not in self._context.written:
                self._context.observe("file_kinds", file.name, "log")
            kept = bool(flags & os.O_RDWR) and not flags & os.O_TRUNC
            if kept and not flags & os.O_APPEND and os.path.isfile(file.path):
                self.read(given, caller)
            self._write(file, consulted=kept, exclusive=not flags & os.O_APPEND)

    def read(self, given: Any, caller: hooks.Caller) -> None:
        path = os.fsdecode(given)
        compiled = path if caller == "importer" and "__pycache__" in path and path.endswith(".pyc") else None
        path = importlib.util.source_from_cache(compiled) if compiled else path
        if (file := self._context.locate(path)) is None or os.path.isdir(file.path):
            return
        if self._context.is_installed(file, caller):
            if paths.is_package(file.path) or paths.is_system(file.path):
                self._context.trace(STAMP, file.path)
            return
        file = self._fetched(file)
        status = os.stat(file.path) if os.path.exists(file.path) else None
        if status and not stat.S_ISREG(status.st_mode):
            return
        if compiled and status:
            # It passes for current if the source has its old size, and was saved again within the same second.
            with suppress(OSError):
                if os.stat(compiled).st_mtime - status.st_mtime < 2:
                    os.unlink(compiled)
        if file.name in self._context.written or (status and self._is_new(file, status)):
            self._read_back(file, status)
            return
        names = [name for name in (file.name, file.alias) if name]
        for name in names if caller == "importer" and not path.endswith((".zip", ".pyz")) else ():
            self._context.observe("file_kinds", name, "code")
            self.uses_compiled_code |= not path.endswith((".py", ".pyc"))
        self._sought.update([file.name] if status is None and self._context.loading else ())
        if status is None and not self._context.loading:
            self._missed.add(file.name)
            return
        if status and status.st_size > LARGEST_QUICK_HASHED and file.name not in self._inputs:
            # Reading a large file through is not the run's time.
            with clock.phase(clock.WAITING):
                content_hash(Path(file.path))
        self._inputs.update([file.name] if status else ())
        content = content_hash(Path(file.path))
        for name in names:
            self._context.observe("inputs", f"{FILE}:{name}", content)

    def trace_path(self, value: object) -> None:
        """A path that the model holds may be opened by native code. Those in the study's folder are covered anyway."""
        named = type(value) is str or issubclass(type(value), PurePath)
        file = self._context.locate(value) if named and os.path.isfile(str(value)) else None
        if file and (file.name.startswith("../") or os.path.isabs(file.name)) and file.name not in self._inputs:
            self._context.trace(STAMP, file.name)

    def _is_new(self, file: TracedFile, status: os.stat_result) -> bool:
        """Whether a child program or native code has made this file, since Python did not."""
        if file.private:
            return changed_at(status) > self._context.trace_config.since
        return file.name not in self._inputs and changed_at(status) > max(
            self._context.began, self._context.trace_config.since
        )

    def _is_from_loading(self, status: os.stat_result) -> bool:
        return self._context.trace_config.since < changed_at(status) <= self._context.loaded

    def _read_back(self, file: TracedFile, status: os.stat_result | None) -> None:
        self._context.wrote(file, consulted=True)
        fresh = status is not None and changed_at(status) > self._context.began
        if status and (file.name in self._sought or not (fresh or self._is_from_loading(status))):
            self._inputs.add(file.name)
            state = UNSTEADY if file.name in self._databases else content_hash(Path(file.path))
            self._context.observe("rewritten", file.name, state)
        apart = self._context.avoids_other_workers or str(self._process) in file.path
        if fresh and not (file.private or apart or self._context.loading or file.path in self._made):
            self._resource_lock.require_exclusive(file.name)

    def _write(self, file: TracedFile, consulted: bool = False, exclusive: bool = True) -> None:
        self._context.wrote(file, consulted)
        if file.name in self._inputs:
            self._context.observe("rewritten", file.name, UNSTEADY)
        if exclusive and not file.private and not self._context.loading and os.getpid() == self._process:
            self._made.add(file.path)
            self._resource_lock.hold(file.path)

    def _alter(self, given: Any, *rest: Any) -> None:
        # A name may be relative to an open folder, as in shutil.rmtree, and the event then gives that folder's number.
        if isinstance(given, int) or (rest and rest[-1] not in (-1, None, 0)):
            return
        caller = hooks.caller()
        file = None if caller in ("nobody", "importer") else self._context.locate(given, follow=False)
        if file and not self._context.is_installed(file, caller):
            self._write(file)

    def _rename(self, source: Any, target: Any, *_: Any) -> None:
        self._alter(source)
        self._alter(target)

    def _make_folder(self, given: Any, *_: Any) -> None:
        file = self._context.locate(given) if hooks.caller() == "user" else None
        if file and not os.path.exists(file.path):
            self._write(file, exclusive=False)

    def _database(self, given: Any) -> None:
        path = re.sub(r"^file:|\?.*", "", os.fsdecode(given))
        if path not in ("", ":memory:") and (file := self._context.locate(path)):
            for name in filter(None, (file.name, file.alias)):
                self._databases.add(name)
                self._context.observe("file_kinds", name, "database")
            self.read(path, hooks.caller())

    def _probe(self, given: Any) -> None:
        if isinstance(given, int) or hooks.caller() != "user" or (file := self._context.locate(given)) is None:
            return
        if file.name in self._context.written or hooks.is_globbing():
            return
        if not paths.is_package(file.path) and not is_written_by_twinopt(Path(file.path)):
            file = self._fetched(file)
            if os.path.exists(file.path) and not os.path.isdir(file.path) and self._is_new(file, os.stat(file.path)):
                self._context.observe("written", file.name, True)
            else:
                state = _presence(file)
                self._looked.setdefault(file, state)
                self._sought.update([file.name] if state == ABSENT and self._context.loading else ())
                self._context.observe("inputs", f"{EXISTS}:{file.name}", state)

    def _glob(self, pattern: Any, recursive: bool, root: Any, dir_fd: int | None = None) -> None:
        parts = PurePath(os.fsdecode(pattern)).parts
        if parts and dir_fd is None:
            fixed = next((place for place, part in enumerate(parts) if glob.has_magic(part)), len(parts) - 1)
            rest = "/".join(parts[fixed:])
            folder = os.path.join(os.fsdecode(root or "."), *parts[:fixed])
            self._list(folder, rest if recursive else rest.replace("**", "*"))

    def _list(self, given: Any, pattern: str = "") -> None:
        caller = hooks.caller()
        if isinstance(given, int) or caller in ("nobody", "importer") or (not pattern and hooks.is_globbing()):
            return
        if not (file := self._context.locate(given or ".")) or self._context.is_installed(file, caller):
            return
        listing = Listing(file.alias or file.name, pattern)
        if caller == "library" and not listing.is_selective and file.path in map(os.path.realpath, sys.path):
            return
        # The study's own folder and those above it hold much that is no concern of the model's.
        wide = set(file.name.split("/")) <= {".", ".."} and not listing.is_selective
        if wide or (os.path.isabs(file.name) and caller == "library"):
            self._context.observe("habits", LISTS, True)
            if file.name.startswith(".."):
                self._context.trace(LISTING, file.name)
            return
        found = listing.found_in(Path(file.path))
        self._listed.setdefault((listing, file.path), found)
        self._context.observe("listed", listing.key, found)
        for inner in set(found.split(SEPARATOR)) - {""}:
            path = os.path.join(file.path, inner)
            if path not in self._met:
                self._met.add(path)
                self._note_if_made(path)

    def _note_if_made(self, path: str) -> None:
        """A child program may have made a file that the model lists and never opens."""
        context = self._context
        with suppress(OSError):
            status = os.stat(path)
            if changed_at(status) > max(context.began, context.trace_config.since) and (file := context.locate(path)):
                context.observe("written", file.name, True)

    def _fetched(self, file: TracedFile) -> TracedFile:
        """Link in a file that has come into the study's folder since it was copied, unless a worker put it there."""
        trace_config = self._context.trace_config
        original = paths.path_of(file.name, trace_config.folder)
        missing = file.private and file.name not in self._context.written and not os.path.lexists(file.path)
        if (
            missing
            and original.is_file()
            and not is_written_by_twinopt(original)
            and not was_published(trace_config.locks, file.name)
        ):
            os.makedirs(os.path.dirname(file.path), exist_ok=True)
            os.symlink(original, file.path)
            return TracedFile(str(original), file.name, private=False)
        return file

    def load_library(self, name: Any) -> None:
        self.uses_compiled_code |= hooks.caller() == "user"
        if name and os.path.isfile(name):
            self.read(name, "importer")


def _presence(file: TracedFile) -> str:
    return state_of(f"{EXISTS}:{file.path}", Path(), {}) or ""
