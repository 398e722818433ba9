"""A model while it is open: watched, and kept from carrying anything from one run into the next."""

import contextvars
import copy
import os
import pickle
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

from twinopt.engine.records import disagreements
from twinopt.models_adapters import clock
from twinopt.models_adapters.hosting.attempts import Calls, Stack, Void, attempt, attempt_together
from twinopt.models_adapters.hosting.leftovers import GENERATOR, Leftovers
from twinopt.models_adapters.hosting.scene import Ground
from twinopt.models_adapters.hosting.turns import Turns
from twinopt.models_adapters.hosting.watcher import Watcher
from twinopt.models_adapters.identity.seen import LEAKS
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import Adapter

CHEAP_SECONDS = 0.25


class OpenModel:
    """`folder` is where the model is opened. `report` takes the arguments of `Seen.add`.

    A run may leave something in the model's modules. If the model can be `reloaded`, the next run is made both with
    that and without, unless `leaks` says what would come of it. If they differ, each run gets a newly loaded model.
    """

    def __init__(
        self,
        adapter: Adapter | bytes,
        folder: Path,
        ground: Ground,
        report: Callable[[str, str, Any], object],
        turns: Turns,
        reloaded: bool = False,
        leaks: bool | None = None,
    ) -> None:
        self._folder, self._scratch = folder, ground.scratch
        self._report, self._turns = report, turns
        self._reloaded, self._leaks = reloaded, leaks
        self._watcher = Watcher(ground, report, turns)
        self._environment = dict(os.environ)
        self._stack = ExitStack()
        self._told = False
        if isinstance(adapter, bytes):
            # Its parameters may be of the user's classes.
            with self._watcher.watching():
                adapter = pickle.loads(adapter)
        self._adapter: Adapter = adapter
        with self._watching():
            self._load()
        self._watcher.suspect([*adapter.parameters.values(), *(value for _, value in adapter.memory())])

    def attempt(self, calls: Calls, seconds: float, keep: Callable[..., object]) -> bool:
        """As `attempts.attempt`. It may end with no record, and the same calls are then to be made again."""
        if self._adapter.tidy and not isinstance(calls, Stack):
            return attempt(self._model, calls, seconds, keep)
        with self._turns.batch(), self._watching():
            if isinstance(calls, Stack):
                return attempt_together(self._run, calls, keep)
            return attempt(self._run, calls, seconds, keep)

    def close(self) -> None:
        with self._watching():
            self._stack.close()

    def _watching(self) -> AbstractContextManager[None]:
        return nullcontext() if self._adapter.tidy else self._watcher.watching()

    def _load(self) -> None:
        self._watcher.begin(loading=True)
        # NumPy's handling of errors and the precision of decimals live in the context, and so end with each run.
        self._context = contextvars.copy_context()
        self._model = self._context.run(self._stack.enter_context, self._adapter.open(self._folder, self._scratch))
        self._home = os.getcwd()
        self._leftovers = Leftovers(self._adapter.memory)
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
        elif (left := self._leftovers.names) and not self._told:
            self._told = True
            self._report("leftovers", left[0], None)
            # A generator that runs on from one run to the next gives honest noise, which a reload would freeze.
            comparable = self._reloaded and not self._adapter.batched and not left[0].startswith(GENERATOR)
            if comparable and self._leaks is None:
                return self._compare(x, seed, left[0])
        return self._call(x, seed)

    def _compare(self, x: dict[str, Any], seed: int, left: str) -> object:
        after, self._leftovers = None, Leftovers(self._adapter.memory)
        began = time.perf_counter()
        with suppress(Exception):
            after = outputs_of(self._call(copy.deepcopy(x), seed))
        middle, restless = time.perf_counter(), any(not name.startswith(GENERATOR) for name in self._leftovers.names)
        self._report("checked", "", 1)
        self._reload()
        try:
            returned = self._call(copy.deepcopy(x), seed)
        except Exception:
            self._told = False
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
            self._report("remarks", f"Runs of the model change {left}, so it is loaded anew for each; {cure}.", None)
        return returned

    def _call(self, x: dict[str, Any], seed: int) -> object:
        self._watcher.begin()
        self._used, succeeded = True, False
        try:
            returned, succeeded = self._context.copy().run(self._model, x, seed), True
            return returned
        finally:
            self._watcher.end(succeeded)
            if self._watcher.moved:
                os.chdir(self._home)
                self._watcher.moved = False
            if not self._leaks:
                self._leftovers.after_run()
            if clash := self._turns.end_run():
                cure = "take `worker` or `port` as an argument, or use a relative name, to run them side by side"
                self._report("remarks", f"All workers use {clash}, so their runs take turns; {cure}.", None)
                self._report("checked", "", 1)
                raise Void
