"""SIGTERM and SIGHUP, as a scheduler or a closed terminal sends them, end a study as Ctrl-C does."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

ENDING_SIGNALS = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best so far as `result`."""

    def __init__(self, result: Any) -> None:
        super().__init__("the finished runs are in the cache: run the same study again to go on")
        self.result = result


class Terminated(SystemExit, KeyboardInterrupt):
    """As `Interrupted`. If nobody catches it, Python ends quietly with `code`, which is 128 + the signal."""

    def __init__(self, code: int, result: Any) -> None:
        super().__init__(code)
        self.result = result


def _end_quietly_if_uncaught() -> None:
    """Later versions of Python treat what is both a SystemExit and a KeyboardInterrupt as the latter."""
    usual = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        if isinstance(error, Terminated):
            sys.exit(error.code)
        usual(kind, error, traceback)

    sys.excepthook = hook


@contextmanager
def graceful_shutdown() -> Iterator[None]:
    """A signal that the caller handles or ignores, as under nohup, is left to them."""
    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in ENDING_SIGNALS if in_main and signal.getsignal(number) is signal.SIG_DFL]
    received: list[int] = []

    def end(number: int, _: object) -> None:
        received.append(number)
        # A second one must not cut short the saving of the results.
        if len(received) == 1:
            raise KeyboardInterrupt

    for number in taken:
        signal.signal(number, end)
    try:
        yield
    except BaseException as error:
        if received:
            _end_quietly_if_uncaught()
            # This also stands in for the error of printing to a terminal that has gone.
            raise Terminated(128 + received[0], getattr(error, "result", None)) from None
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
