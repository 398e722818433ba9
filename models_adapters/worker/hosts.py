"""Where each of a worker's cases is loaded. All share one process, unless the model cannot bear that."""

import time
from contextlib import suppress

from twinopt.engine.errors import InputError, ModelError
from twinopt.models_adapters.worker.case import WorkerCase
from twinopt.models_adapters.worker.in_process import InProcessHost
from twinopt.models_adapters.worker.log import Log
from twinopt.models_adapters.worker.startup import StartupStatus
from twinopt.models_adapters.worker.subprocess_host import BreakpointReached, SubprocessHost, WorkerConfig

# The waits before each try at loading a model that has loaded before: its licence may not be free yet.
RELOAD_WAITS = (0, 1, 5, 15)

Host = InProcessHost | SubprocessHost


class Hosts:
    """`sharing` says whether a case joins the process that is there. Otherwise it gets one of its own."""

    def __init__(self, config: WorkerConfig, log: Log) -> None:
        self.sharing = True
        self._config, self._log = config, log
        self._hosts: dict[WorkerCase, Host] = {}
        self._loaded_before: set[WorkerCase] = set()
        self._latest: WorkerCase | None = None
        self._loading_since: float | None = None
        self._closed = False

    def load(self, case: WorkerCase) -> Host:
        """The host that has this case loaded. If none has, or its process has ended, it is loaded now."""
        if self._latest and self._latest is not case and self._latest.exclusive:
            self.unload(self._latest)
        self._latest = case
        if (host := self._hosts.get(case)) and host.usable:
            return host
        self.unload(case)
        waits = list(RELOAD_WAITS if case in self._loaded_before else RELOAD_WAITS[:1])
        while True:
            time.sleep(waits.pop(0))
            if self._closed:
                raise ModelError("the study has ended")
            self._loading_since = time.monotonic()
            try:
                host = self._hosts[case] = self._join(case) or self._start(case)
            except BreakpointReached:
                case.in_process, waits = True, [0, *waits]
            except ModelError:
                if not waits:
                    raise
            else:
                self._loaded_before.add(case)
                return host
            finally:
                self._loading_since = None

    def unload(self, case: WorkerCase) -> None:
        """End the host of this case. Any other case in it is loaded again when it is next needed."""
        if host := self._hosts.pop(case, None):
            host.close()

    def is_used(self, case: WorkerCase) -> bool:
        """Whether the host of this case has made a run."""
        return bool((host := self._hosts.get(case)) and host.used)

    def waiting(self) -> StartupStatus:
        """For how long the model has been starting, and its last line. Another thread may ask."""
        since = self._loading_since or getattr(self._latest and self._hosts.get(self._latest), "starting", None)
        return None if since is None else (time.monotonic() - since, self._log.last_line)

    def close(self) -> None:
        self._closed = True
        for case in reversed(list(self._hosts)):
            self.unload(case)

    def _join(self, case: WorkerCase) -> SubprocessHost | None:
        if self.sharing and not (case.in_process or case.exclusive):
            for host in list(self._hosts.values()):
                if isinstance(host, SubprocessHost) and host.usable:
                    # The process may refuse, or the model may do something at loading that works only once.
                    with suppress(InputError, ModelError):
                        host.load(case)
                        return host
                    self.sharing = False
                    break
        return None

    def _start(self, case: WorkerCase) -> Host:
        if case.in_process:
            return InProcessHost(case, self._log)
        # It is listed before it loads, so that another thread can close it meanwhile.
        host = self._hosts[case] = SubprocessHost(case.simulation, self._log, self._config)
        try:
            host.load(case)
        except BaseException:
            self.unload(case)
            raise
        return host
