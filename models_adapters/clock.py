"""How a model's process tells its host which limit applies to the time that now passes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A run has `timeout`, starting has `start_timeout`, and waiting for another worker has no limit.
RUNNING, STARTING, WAITING = b"R", b"L", b"W"

# Whoever hosts the model listens here.
listeners: list[Callable[[bytes], object]] = []


@contextmanager
def phase(kind: bytes) -> Iterator[None]:
    """The time in this block is not the run's, whose own limit begins again afterwards."""
    for listener in listeners:
        listener(kind)
    try:
        yield
    finally:
        for listener in listeners:
            listener(RUNNING)
