"""Saying what twinopt is waiting for, while a model takes long to start."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from twinopt.engine.errors import shorten

FIRST_NOTICE_SECONDS, LOOK_SECONDS = 5.0, 0.5
LOGGER = logging.getLogger("twinopt")

# For how long a model has been starting, and its last line; or None if it is not starting.
StartupStatus: TypeAlias = tuple[float, str] | None


class StartupNotices:
    """They come ever further apart."""

    def __init__(self) -> None:
        self._due = FIRST_NOTICE_SECONDS

    def consider(self, waiting: StartupStatus) -> None:
        if waiting and waiting[0] >= self._due:
            seconds, line = waiting
            self._due = 3 * seconds
            said = f"its last line is {shorten(line, 200)!r}" if line else "it has printed nothing"
            LOGGER.warning(f"Still loading the model after {seconds:.0f} s; {said}. model.start_timeout sets a limit.")


@contextmanager
def reporting_slow_start(waiting: Callable[[], StartupStatus]) -> Iterator[None]:
    notices, done = StartupNotices(), threading.Event()

    def watch() -> None:
        while not done.wait(LOOK_SECONDS):
            notices.consider(waiting())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
