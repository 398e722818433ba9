"""A process that holds one version of twinopt, and searches for the benchmark through its public interface.

It knows nothing of the problems. It reads a study from standard input, writes each list of runs that it wants, and
reads their outputs. So any commit can be measured on today's problems, and its time is its own thinking alone.
"""

import contextlib
import os
import pickle
import sys
import tempfile
import time
import warnings
from typing import Any
from unittest import mock

import twinopt

# twinopt redirects the standard streams while a model runs.
INPUT, OUTPUT = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")


def send(kind: str, content: Any) -> None:
    pickle.dump((kind, content), OUTPUT)
    OUTPUT.flush()


def simulate(runs: list[tuple[dict[str, Any], int, dict[str, Any]]]) -> list[Any]:
    send("runs", runs)
    return pickle.load(INPUT)


def model(x: dict[str, Any], seed: int, **parameters: Any) -> Any:
    return simulate([(dict(x), seed, parameters)])[0]


def search(keys: dict[str, Any]) -> tuple[str, Any]:
    """The picks of one study, or why this version refuses it."""
    variables = keys.pop("variables")
    try:
        if "scenarios" in keys:
            study = twinopt.Study(model, variables, version=1, spot_checks=False, **keys)
        else:
            experiment = twinopt.Experiment(variables, **keys)
    except twinopt.InputError as error:
        return "refused", str(error)
    if "scenarios" in keys:
        # Ask and tell has no scenarios.
        with tempfile.TemporaryDirectory() as cache:
            return "picks", [twinopt.run(study, workers=0, cache=cache).best]
    while runs := experiment.ask():
        for run, outputs in zip(
            runs, simulate([(dict(run.x), run.seed, getattr(run, "parameters", {})) for run in runs]), strict=True
        ):
            experiment.fail(run) if outputs is None else experiment.tell(run, outputs)
    result = experiment.result()
    return "picks", [design["point"] for design in getattr(result, "front", None) or ()] or [result.best]


def main() -> None:
    if not twinopt.__file__.startswith(os.environ["PYTHONPATH"]):
        sys.exit(f"twinopt came from {twinopt.__file__}, which is not the version to be measured")
    sys.stdout = sys.stderr
    warnings.simplefilter("ignore")
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            keys, replacements = pickle.load(INPUT)
            with contextlib.ExitStack() as stack:
                try:
                    for name, text in replacements.items():
                        stack.enter_context(mock.patch(f"twinopt.{name}", eval(text)))
                except (AttributeError, ImportError, NameError, SyntaxError) as error:
                    send("refused", (f"{name}: {error}", 0.0))
                    continue
                began = time.process_time()
                kind, content = search(keys)
            send(kind, (content, time.process_time() - began))


if __name__ == "__main__":
    main()
