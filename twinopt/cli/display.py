"""Progress on standard error: a live bar in a terminal, and an occasional plain line anywhere else."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from twinopt.report.wording import assignments, duration, number
from twinopt.running.progress import Progress

# Plain lines come further apart as a study goes on, within these bounds.
LEAST_LINE_SECONDS, MOST_LINE_SECONDS = 5, 300


class Display:
    def __init__(self, console: Console, live: Live | None) -> None:
        self._console, self._live = console, live
        self._told: set[str] = set()
        self._next_line = 1.0

    def __call__(self, progress: Progress) -> None:
        self.tell(progress.notes)
        if self._live:
            self._live.update(_panel(progress))
        elif progress.seconds >= self._next_line and progress.runs:
            self._next_line = progress.seconds + min(max(LEAST_LINE_SECONDS, progress.seconds / 5), MOST_LINE_SECONDS)
            self._console.print(" | ".join(filter(None, (_counts(progress), _state(progress)))))

    def tell(self, notes: tuple[str, ...] | list[str]) -> None:
        for note in notes:
            if note not in self._told:
                self._told.add(note)
                self._console.print(f"Note: {note}")


class _NoteHandler(logging.Handler):
    """Puts notices above the live bar."""

    def __init__(self, display: Display) -> None:
        super().__init__()
        self._display = display

    def emit(self, record: logging.LogRecord) -> None:
        self._display.tell([record.getMessage()])


@contextmanager
def displayed(animated: bool = True) -> Iterator[Display]:
    """Meanwhile standard output leads to standard error, so that nothing but the result can reach it."""
    # Its own handle, since a model that runs in this process has sys.stderr led to its log.
    console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
    with ExitStack() as stack:
        stack.enter_context(_output_aside())
        live = None
        if animated and console.is_terminal and not console.is_dumb_terminal:
            waiting = Text("Starting…")
            live = Live(waiting, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
            stack.enter_context(live)
        display = Display(console, live)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: display.tell([str(message)])
        handler = _NoteHandler(display)
        logging.getLogger("twinopt").addHandler(handler)
        stack.callback(logging.getLogger("twinopt").removeHandler, handler)
        yield display


@contextmanager
def _output_aside() -> Iterator[None]:
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        _flush_c_streams()
        os.dup2(kept, 1)
        os.close(kept)


def _flush_c_streams() -> None:
    """What a compiled model has printed may still be in the C library's buffer."""
    if sys.platform != "win32":
        import ctypes

        ctypes.CDLL(None).fflush(None)


def _counts(progress: Progress) -> str:
    runs = f"{progress.runs:,}/{progress.budget:,} runs"
    if progress.experiments > 1:
        runs = f"{progress.finished:,}/{progress.experiments:,} experiments, {progress.runs:,} runs"
    return f"{runs}, {progress.cache_hits:,} cached, {progress.failed:,} failed"


def _state(progress: Progress) -> str:
    parts = [] if progress.objective is None else [f"best {number(progress.objective)}"]
    # A worker in this process is heard from only between its runs.
    if progress.workers != 1:
        parts.append(f"{progress.busy}/{progress.workers} workers busy" if progress.workers else "no workers yet")
    if progress.remaining is not None:
        parts.append(f"{duration(max(1, progress.remaining))} left")
    return " | ".join(parts)


def _panel(progress: Progress) -> Group:
    done, total = (
        (progress.finished, progress.experiments) if progress.experiments > 1 else (progress.runs, progress.budget)
    )
    top = Table.grid(padding=(0, 1))
    top.add_row(ProgressBar(total=total, completed=done, width=24), Text(_counts(progress)))
    best = [Text(assignments(progress.best), style="dim")] if progress.best else []
    for line in best:
        line.truncate(240, overflow="ellipsis")
    return Group(top, Text(_state(progress)), *best)
