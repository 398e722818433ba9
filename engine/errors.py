"""The errors a user can meet. Each message is one line that names the place, the cause and the cure."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager


class TwinoptError(Exception):
    """Something went wrong that is no fault in twinopt."""


class InputError(TwinoptError, ValueError):
    """A study, a file or an argument is wrong."""


class OptionError(InputError):
    """An option of the command is wrong, for which no file is to blame."""


class ModelError(TwinoptError):
    """The model gives no results. Its own traceback or log follows the first line."""


class StoreError(TwinoptError):
    """The cache cannot be read or written."""


class SeriesFoundError(InputError):
    """The first run has shown that constraints are on series, so the problem must be read again.

    series: for each of their names, the outputs that are its elements.
    """

    def __init__(self, series: dict[str, list[str]]) -> None:
        super().__init__(series)
        self.series = series

    def __str__(self) -> str:
        name = next(iter(self.series))
        return f"{name} is a series, and this command cannot limit each element; write max({name}) or {name}[0]"


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except (OptionError, SeriesFoundError):
        raise
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn(note: str) -> None:
    """Issue a warning that points at the caller's own line, however deep inside twinopt it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("twinopt."):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)


def suggest(word: object, known: Iterable[object], spelt: Callable[[str], str] = str) -> str:
    """The cure for an unknown word: the nearest known one, or else a list of them, `spelt` as it is to be typed."""
    names = {str(name).lower(): spelt(str(name)) for name in known}
    if nearest := difflib.get_close_matches(str(word)[:200].lower(), names, n=1):
        return f"did you mean {names[nearest[0]]!r}?"
    if not names:
        return "remove it"
    return f"use one of {', '.join(list(names.values())[:20])}{', ...' if len(names) > 20 else ''}"


def shorten(text: object, width: int = 80) -> str:
    """A user's text on one line, cut to fit in a message."""
    line = " ".join(str(text)[: 4 * width].split())
    return line if len(line) <= width else line[: width - 3] + "..."
