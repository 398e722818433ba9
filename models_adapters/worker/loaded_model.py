"""A model while it is open: watched, and kept from carrying anything from one run into the next."""

import contextvars
import copy
import os
import pickle
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

from twinopt.engine.records import disagreements
from twinopt.models_adapters import clock
from twinopt.models_adapters.identity.dependencies import LEAKS
from twinopt.models_adapters.isolation.locks import ResourceLock
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import Adapter
from twinopt.models_adapters.tracing.context import TraceConfig
from twinopt.models_adapters.tracing.state_leaks import GENERATOR, StateLeaks
from twinopt.models_adapters.tracing.tracer import Tracer
from twinopt.models_adapters.worker.attempts import Calls, RerunRequired, VectorCall, attempt, attempt_vectorised

CHEAP_SECONDS = 0.25


class LoadedModel:
    """`folder` is where the model is opened. `report` takes the arguments of `Dependencies.add`.

    A run may leave something in the model's modules. If the model can be `reloaded`, the next run is made both with
    that and without, unless `leaks` says what would come of it. If they differ, each run gets a newly loaded model.
    """

    def __init__(
        self,
        adapter: Adapter | bytes,
        folder: Path,
        trace_config: TraceConfig,
        report: Callable[[str, str, Any], object],
        resource_lock: ResourceLock,
        reloaded: bool = False,
        leaks: bool | None = None,
    ) -> None:
        self._folder, self._scratch = folder, Path(tempfile.mkdtemp(prefix="model-", dir=trace_config.scratch))
        self._report, self._resource_lock = report, resource_lock
        self._reloaded, self._leaks = reloaded, leaks
        self._tracer = Tracer(trace_config, report, resource_lock, all_threads=reloaded)
        self._environment = dict(os.environ)
        self._stack = ExitStack()
        self._reported = False
        if isinstance(adapter, bytes):
            # Its parameters may be of the user's classes.
            with self._tracer.tracing():
                adapter = pickle.loads(adapter)
        self.adapter: Adapter = adapter
        with self._tracing():
            self._load()
        self._tracer.trace_path([*adapter.parameters.values(), *(value for _, value in adapter.memory())])
        self._tracer.trace_modules(adapter.modules_in_use())

    @property
    def uses_compiled_code(self) -> bool:
        return self._tracer.uses_compiled_code

    def attempt(self, calls: Calls, seconds: float, keep: Callable[..., object]) -> bool:
        """As `attempts.attempt`. It may end with no record, and the same calls are then to be made again."""
        if self.adapter.tidy and not isinstance(calls, VectorCall):
            return attempt(self._model, calls, seconds, keep)
        with self._resource_lock.batch(), self._tracing():
            if isinstance(calls, VectorCall):
                return attempt_vectorised(self._run, calls, keep)
            return attempt(self._run, calls, seconds, keep)

    def close(self) -> None:
        with self._tracing():
            self._stack.close()

    def _tracing(self) -> AbstractContextManager[None]:
        return nullcontext() if self.adapter.tidy else self._tracer.tracing()

    def _load(self) -> None:
        self._tracer.begin(loading=True)
        # NumPy's handling of errors and the precision of decimals live in the context, and so end with each run.
        self._context = contextvars.copy_context()
        self._model = self._context.run(self._stack.enter_context, self.adapter.open(self._folder, self._scratch))
        self._home = os.getcwd()
        self._state_leaks = StateLeaks(self.adapter.memory)
        self._used = False

    def _reload(self) -> None:
        with clock.phase(clock.STARTING):
            self._stack.close()
            os.chdir(self._folder)
            for name in os.environ.keys() - self._environment.keys():
                del os.environ[name]
            os.environ.update(self._environment)
            self._load()

    def _run(self, x: dict[str, Any], seed: int) -> object:
        if self._leaks and self._used and self._reloaded:
            self._reload()
        elif (left := self._state_leaks.names) and not self._reported:
            self._reported = True
            self._report("state_leaks", left[0], None)
            # A generator that runs on from one run to the next gives valid noise, which a reload would freeze.
            comparable = self._reloaded and not self.adapter.batched and not left[0].startswith(GENERATOR)
            if comparable and self._leaks is None:
                return self._compare(x, seed, left[0])
        return self._call(x, seed)

    def _compare(self, x: dict[str, Any], seed: int, left: str) -> object:
        after, self._state_leaks = None, StateLeaks(self.adapter.memory)
        began = time.perf_counter()
        with suppress(Exception):
            after = outputs_of(self._call(copy.deepcopy(x), seed))
        middle, restless = time.perf_counter(), any(not name.startswith(GENERATOR) for name in self._state_leaks.names)
        self._report("checked", "", 1)
        self._reload()
        try:
            returned = self._call(copy.deepcopy(x), seed)
        except Exception:
            self._reported = False
            raise
        fresh, plain = outputs_of(returned), middle - began
        affordable = time.perf_counter() - middle - plain < max(CHEAP_SECONDS, plain)
        if differing := disagreements(after or {}, fresh):
            # An output such as the time taken differs anyway.
            self._report("checked", "", 1)
            self._reload()
            differing -= disagreements(fresh, outputs_of(self._call(x, seed)))
        # One pair of runs may agree by chance, so state that goes on changing is cleared too, if that costs little.
        self._leaks = bool(differing) or (restless and affordable)
        self._report("habits", LEAKS, self._leaks)
        if differing:
            cure = "clear it at the start of each run to save that time"
            self._report("notes", f"Runs of the model change {left}, so it is loaded anew for each; {cure}.", None)
        return returned

    def _call(self, x: dict[str, Any], seed: int) -> object:
        self._tracer.begin()
        self._used, succeeded, began = True, False, time.time()
        try:
            returned, succeeded = self._context.copy().run(self._model, x, seed), True
            return returned
        finally:
            self._tracer.end(succeeded)
            for folder in (Path.cwd(), self._folder) if self.adapter.keeper.patterns else ():
                self.adapter.keeper.collect(folder, began)
            while self.adapter.keeper.files:
                self._report("kept", *self.adapter.keeper.files.popitem())
            if self._tracer.moved:
                os.chdir(self._home)
                self._tracer.moved = False
            if not self._leaks:
                self._state_leaks.after_run()
            if conflict := self._resource_lock.end_run():
                cure = "take `worker` or `port` as an argument, or use a relative name, to run them side by side"
                self._report("notes", f"All workers use {conflict}, so their runs take turns; {cure}.", None)
                self._report("checked", "", 1)
                raise RerunRequired
