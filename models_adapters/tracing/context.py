"""What the tracers of a model share: where it stands, how its files are named, and what has been told."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinopt.models_adapters.identity import paths
from twinopt.models_adapters.identity.dependencies import (
    state_of,
)
from twinopt.models_adapters.tracing import hooks

# A model that makes up new names in every run must not fill the memory or its model version.
MOST_OBSERVATIONS, MOST_TRACES = 50_000, 4000
_NO_FILES = ("/dev/", "/proc/", "/sys/", "\\\\.\\")


@dataclass(frozen=True)
class TraceConfig:
    """Where a model stands.

    folder: the study's.
    environment: the user's, whose hashes are reported on whichever node this is.
    since: a time after the study began, and before the model was opened.
    workdir: the root under which this worker has its own copy of the folder, if it has.
    locks: as in `ModelTraits`.
    """

    folder: Path
    scratch: Path
    environment: Mapping[str, str]
    since: float
    workdir: Path | None = None
    locks: Path | None = None


@dataclass(frozen=True)
class TracedFile:
    """path: the real one. name: as `Dependencies` has it. private: whether it lies in this worker's own copy.

    alias: the name by which it was asked for, if that leads to it through a link, which may later lead elsewhere.
    """

    path: str
    name: str
    private: bool
    alias: str | None = None


class TraceContext:
    """It calls `report` once for each new observation, with the arguments of `Dependencies.add`.

    began, loading: when the present run began, and whether it is no run but the loading of the model.
    loaded: when the loading of the model ended.
    written: the names of the files that the model has written.
    avoids_other_workers: whether the model has asked for its worker's number or a free port, and so avoids the other
    workers.
    """

    def __init__(self, trace_config: TraceConfig, report: Callable[[str, str, Any], object]) -> None:
        self.trace_config, self._report = trace_config, report
        self.began, self.loading, self.avoids_other_workers = trace_config.since, True, False
        self.loaded = trace_config.since
        self.written: set[str] = set()
        self._workdir = os.path.join(os.path.realpath(trace_config.workdir), "") if trace_config.workdir else "\0"
        self._scratch = os.path.join(os.path.realpath(trace_config.scratch), "")
        self._reported: set[tuple[str, str, Any]] = set()
        self._traced: set[str] = set()
        self._temporary: set[str] = set()

    def observe(self, part: str, name: str, value: Any) -> None:
        if (part, name, value) not in self._reported and len(self._reported) < MOST_OBSERVATIONS:
            self._reported.add((part, name, value))
            self._report(part, name, value)

    def wrote(self, file: TracedFile, consulted: bool) -> None:
        for name in filter(None, (file.name, file.alias)):
            if len(self.written) < MOST_OBSERVATIONS:
                self.written.add(name)
            self.observe("written", name, consulted)

    def trace(self, kind: str, name: str) -> None:
        if (key := f"{kind}:{name}") not in self._traced and len(self._traced) < MOST_TRACES:
            self._traced.add(key)
            self._report("traces", key, state_of(key, self.trace_config.folder, self.trace_config.environment))

    def locate(self, given: Any, follow: bool = True) -> TracedFile | None:
        """None for what is nobody's data: a device, a scratch file, or a part of Python or of twinopt."""
        path = os.path.abspath(os.fsdecode(given))
        if path.startswith(_NO_FILES) or paths.is_standard(path):
            return None
        asked, (above, last) = path, os.path.split(path)
        path = os.path.realpath(path) if follow else os.path.join(os.path.realpath(above), last)
        private = path.startswith(self._workdir)
        if not private and (path.startswith(self._scratch) or paths.is_twinopt(path)):
            return None
        if self._temporary and not self._temporary.isdisjoint(map(str, (Path(path), *Path(path).parents))):
            return None
        folder = self.trace_config.folder
        name, alias = (paths.name_of(each, folder) for each in map(self._original_path, (path, asked)))
        return TracedFile(path, name, private, None if alias == name else alias)

    def _original_path(self, path: str) -> Path:
        return Path(self.trace_config.folder.anchor, path.removeprefix(self._workdir))

    def is_installed(self, file: TracedFile, caller: hooks.Caller) -> bool:
        """Whether it belongs to software: a package, the system, or a library's settings and caches."""
        if paths.is_package(file.path):
            return True
        near = not os.path.isabs(file.name) and not file.name.startswith("../")
        hidden = re.search(r"/(\.[^./]|AppData/|Library/)", f"/{file.name}")
        return caller == "library" and not near and bool(paths.is_system(file.path) or hidden)

    def note_temporary(self, path: Any) -> None:
        if len(self._temporary) > 1000:
            self._temporary = set(filter(os.path.exists, self._temporary))
        self._temporary.add(os.path.realpath(os.fsdecode(path)))
