"""Calling a model, and turning whatever comes of it into a record."""

import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from twinopt.engine.errors import shorten
from twinopt.engine.records import Failure, Record
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import Model, RunError, WorkerError

Call: TypeAlias = tuple[dict[str, Any], int]


def attempt(model: Model, calls: Sequence[Call], seconds: float, keep: Callable[[Record], object]) -> bool:
    """Make the calls in turn, until one fails or `seconds` have passed. Returns whether the model is still usable."""
    deadline = time.perf_counter() + seconds
    for x, seed in calls:
        try:
            outputs = outputs_of(model(x, seed))
        except RunError as error:
            keep(Failure(shorten(error, 300)))
            return not isinstance(error, WorkerError)
        except (Exception, SystemExit) as error:
            keep(Failure(shorten(f"{type(error).__name__}: {error}".rstrip(": "), 300), trace(error)))
            break
        keep(outputs)
        if time.perf_counter() > deadline:
            break
    return True


def trace(error: BaseException) -> str:
    """The traceback from where the user's code begins."""
    frame = error.__traceback__
    while frame and frame.tb_next and _is_ours(frame.tb_frame.f_code.co_filename):
        frame = frame.tb_next
    return "".join(traceback.format_exception(type(error), error, frame))


def _is_ours(file: str) -> bool:
    ours = Path(file).is_relative_to(Path(__file__).parents[1]) and Path(file).parent.name != "testbed"
    return ours or file.startswith("<frozen") or file.endswith("contextlib.py")
