"""Taking turns with the other workers of this machine, for what cannot be made a worker's own.

A file that Python writes is held from then to the end of the run. What a child program uses is known only afterwards,
so such a run is made again, and from then on the worker's batches run while no other does.
"""

import random
import socket
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path

from twinopt.engine.store.locks import Locks
from twinopt.models_adapters import clock

LOCK_FILE = "turns.lock"
MOST_HELD = 64
# Above Ray's ports, and below those that systems give to outgoing connections.
PORTS = range(20_000, 32_000)
_EVERYTHING = b"everything"


class LockConflict(BaseException):
    """Ends a run that must be made again. It is no Exception, so that the model does not catch it."""


class ResourceLock:
    """`has_peers` says whether the study has other workers. `conflict` names what has spoilt the present run."""

    def __init__(self, folder: Path | None, has_peers: bool) -> None:
        self.conflict: str | None = None
        self._locks: Locks | None = None
        self._has_peers, self._exclusive = has_peers, False
        self._held: set[bytes] = set()
        self._ports: set[int] = set()
        self._holding = ExitStack()
        with suppress(OSError):
            self._locks = Locks(folder / LOCK_FILE) if folder else None

    def free_port(self) -> int:
        """A port that nothing listens on, and that no other worker or case is given."""
        for port in random.SystemRandom().sample(PORTS, 100):
            with suppress(OSError), socket.socket() as trial:
                trial.bind(("127.0.0.1", port))
                if port not in self._ports and (self._locks is None or self._locks.claim(b"port %d" % port)):
                    self._ports.add(port)
                    return port
        return 0

    def batch(self) -> AbstractContextManager[None]:
        return self._locks.holding(_EVERYTHING, not self._exclusive, _waiting) if self._locks else nullcontext()

    def hold(self, file: str) -> None:
        """Wait until no other worker's run is using this file."""
        key = file.encode(errors="surrogateescape")
        if self._locks is None or self._exclusive or key in self._held or len(self._held) >= MOST_HELD:
            return
        if self._locks.claim(key):
            self._holding.callback(self._locks.drop, key)
        elif self._held:
            # Two runs that each held a file and waited for the other's would wait for ever.
            self._exclusive, self.conflict = True, file
            raise LockConflict
        else:
            self._holding.enter_context(self._locks.holding(key, waiting=_waiting))
        self._held.add(key)

    def require_exclusive(self, shared: str) -> None:
        """This run has used something that another worker's may have used at the same time."""
        if self._has_peers and not self._exclusive:
            self._exclusive, self.conflict = True, shared

    def end_run(self) -> str | None:
        """Let go of the run's files. Returns what spoilt it, if anything did."""
        if self._held:
            self._holding.close()
            self._held.clear()
        conflict, self.conflict = self.conflict, None
        return conflict


def _waiting() -> AbstractContextManager[None]:
    return clock.phase(clock.WAITING)
