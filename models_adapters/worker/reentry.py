"""Stopping a model's file from starting its own study again, without end, each time that it is loaded."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from twinopt.engine.errors import InputError

_state = threading.local()


@contextmanager
def loading() -> Iterator[None]:
    _state.loading = True
    try:
        yield
    finally:
        _state.loading = False


def refuse_reentry() -> None:
    if getattr(_state, "loading", False):
        cure = 'put the lines that run the study under `if __name__ == "__main__":`'
        raise InputError(f"loading it starts a study, which would load it again; {cure}")
