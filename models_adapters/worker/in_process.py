"""Hosting a model in the caller's own process, where a debugger can reach it. A crash here is the caller's crash."""

import functools
import os
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest import mock

from twinopt.engine.records import Record
from twinopt.models_adapters.identity.hashes import TICK_SECONDS
from twinopt.models_adapters.isolation.locks import ResourceLock
from twinopt.models_adapters.tracing.context import TraceConfig
from twinopt.models_adapters.worker.attempts import Calls, loading_error
from twinopt.models_adapters.worker.case import WorkerCase
from twinopt.models_adapters.worker.loaded_model import LoadedModel
from twinopt.models_adapters.worker.log import LOG_BYTES, Log
from twinopt.models_adapters.worker.reentry import loading
from twinopt.models_adapters.worker_env import WORKER_VARIABLES

# The working folder, the streams and the global generators belong to the process, so its studies take turns.
_PROCESS_LOCK = threading.RLock()


def is_debugged() -> bool:
    return "pydevd" in sys.modules or ("bdb" in sys.modules and type(sys.gettrace()).__name__ == "method")


@functools.cache
def _streams() -> tuple[Any, Any]:
    """An empty input, and a real file to print to. They stay open, since a logger may hold on to one."""
    printed = tempfile.TemporaryFile("a+", 1, encoding="utf-8", errors="backslashreplace")  # noqa: SIM115
    return open(os.devnull, encoding="utf-8"), printed


class InProcessHost:
    """It holds one case, and has the attributes `usable` and `used` of a `SubprocessHost`."""

    def __init__(self, case: WorkerCase, log: Log) -> None:
        simulation = case.simulation
        self.usable, self.used = True, False
        self._folder, self._log = simulation.folder, log
        self._stack = ExitStack()
        scratch = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="twinopt-")))
        resource_lock = ResourceLock(None, has_peers=False)
        self._worker_variables = (
            {}
            if simulation.adapter.tidy
            else {WORKER_VARIABLES["worker"]: "0", WORKER_VARIABLES["port"]: str(resource_lock.free_port())}
        )
        self._environment, self._left = dict(os.environ), dict(os.environ)
        trace_config = TraceConfig(simulation.folder, scratch, self._environment, time.time())
        if not simulation.adapter.tidy:
            # What the model writes from now on must be seen to be newer than what was there.
            time.sleep(TICK_SECONDS)
        try:
            with self._in_study_folder(), loading():
                self._model = LoadedModel(
                    simulation.adapter, simulation.folder, trace_config, case.dependencies.add, resource_lock
                )
        except BaseException as error:
            self._stack.close()
            raise error if isinstance(error, KeyboardInterrupt) else loading_error(error, log.take()) from None

    def attempt(self, case: WorkerCase, calls: Calls, seconds: float, records: list[Record]) -> None:
        self.used = True
        with self._in_study_folder():
            self.usable = self._model.attempt(calls, seconds, lambda *made: records.extend(made))

    def close(self) -> None:
        with self._in_study_folder(), suppress(Exception), self._stack:
            self._model.close()

    @contextmanager
    def _in_study_folder(self) -> Iterator[None]:
        """Work in the study's folder and print to the log, until a breakpoint needs the terminal."""
        with _PROCESS_LOCK, chdir(self._folder), warnings.catch_warnings(), ExitStack() as stack:
            streams, hook = (sys.stdin, sys.stdout, sys.stderr), sys.breakpointhook

            def restore() -> None:
                sys.stdin, sys.stdout, sys.stderr = streams

            def stop(*arguments: Any, **options: Any) -> Any:
                restore()
                return hook(*arguments, **options)

            stack.enter_context(mock.patch.object(sys, "breakpointhook", stop))
            self._follow_environment()
            stack.callback(lambda: setattr(self, "_left", dict(os.environ)))
            for name in self._worker_variables.keys() - os.environ.keys():
                os.environ[name] = self._worker_variables[name]
                stack.callback(os.environ.pop, name, None)
            if not is_debugged():
                stack.callback(self._take_printed)
                stack.callback(restore)
                sys.stdin, sys.stdout = _streams()
                sys.stderr = sys.stdout
            yield

    def _follow_environment(self) -> None:
        """What the caller has set between two batches is the user's environment too. What the model set is not."""
        now = dict(os.environ)
        for name in self._left.keys() - now.keys():
            self._environment.pop(name, None)
        self._environment.update(now.items() - self._left.items())

    def _take_printed(self) -> None:
        printed = _streams()[1]
        if printed.closed:
            _streams.cache_clear()
            return
        with suppress(OSError):
            printed.flush()
        if size := os.fstat(printed.fileno()).st_size:
            os.lseek(printed.fileno(), max(0, size - LOG_BYTES), os.SEEK_SET)
            self._log.add(os.read(printed.fileno(), LOG_BYTES))
            os.ftruncate(printed.fileno(), 0)
