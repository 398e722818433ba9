"""`auto` with one heuristic taken out, and the problems on which that should show."""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

PREFIX = "auto-without-"


@dataclass(frozen=True)
class Ablation:
    """`patches` maps names in twinopt.engine.methods.auto to what takes their place."""

    patches: dict
    problems: tuple
    budget: int = 200


def _none(view, *_):
    return view.leaders[:0]


ABLATIONS = {
    "blends": Ablation({"candidates.blends": lambda _, good, *__: good[:0]}, ("line-20", "de-jong", "ackley")),
    "sweeps": Ablation({"candidates.SWEEPS": ()}, ("line-20", "links-8")),
    "scouts": Ablation({"search.scouts": _none}, ("ackley", "michalewicz")),
    "spacing": Ablation({"search.SPACING": 0}, ("ackley", "michalewicz")),
    "repeats": Ablation({"search.LEAST_REPEATS": 0}, ("inventory", "ackley")),
    "near views": Ablation({"attempt.Attempt._near_rows": 10**9}, ("michalewicz", "spring")),
    "valleys": Ablation({"valley.MOST_VARIABLES": 0}, ("spring",)),
    "varied batches": Ablation({"search.varied": lambda _, ranked, *__: ranked}, ("line-20", "ackley")),
    "sidesteps": Ablation({"search.sidesteps": _none}, ("queues",), 80),
    "bottlenecks": Ablation({"response.MOST_BOTTLENECKS": 0}, ("queues",), 80),
    "plateaus": Ablation({"ties.COMMON": 2}, ("transport",)),
    "fresh attempts": Ablation({"attempt.STEADY": -1, "search.FIRST_CHALLENGE": 10**9}, ("michalewicz",), 500),
}


@contextmanager
def applied(method):
    """Yields the name of the method to run."""
    with ExitStack() as stack:
        if method.startswith(PREFIX):
            for name, value in ABLATIONS[method.removeprefix(PREFIX)].patches.items():
                stack.enter_context(mock.patch(f"twinopt.engine.methods.auto.{name}", value))
        yield base_of(method)


def base_of(method):
    return "auto" if method.startswith(PREFIX) else method
