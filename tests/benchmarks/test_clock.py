import importlib
from pathlib import Path

import pytest


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return lambda name: importlib.import_module(f"benchmarks.clock.{name}")


def test_runs_queue_for_a_worker_and_go_on_while_the_method_thinks(module, monkeypatch):
    race = module("race")
    clock = race.Clock(2)
    for job, seconds in (("a", 3), ("b", 1), ("c", 4)):
        clock.submit(job, seconds)
    with monkeypatch.context() as patch:
        patch.setattr(race.time, "process_time", iter([10, 13.5]).__next__)
        with clock.thinking():
            pass
    assert (clock.finished(wait=False), clock.now) == (["b", "a"], 3.5)
    assert (clock.finished(wait=True), clock.now) == (["c"], 5)


@pytest.mark.parametrize(
    ("peer", "shown"),
    [
        ([(40, True), (50, True), (60, False)], "50 (2 of 3) | 5.0 ×, met"),
        ([(20, True), (25, True), (60, False)], "25 (2 of 3) | 2.5 ×, **missed**"),
        ([(5, False), (25, True), (60, True)], "> 25 (2 of 3) | > 2.5 ×, open"),
    ],
)
def test_a_study_that_was_given_up_gives_only_a_lower_bound(module, peer, shown):
    found = {"auto": [(10, True)], "TPE": [(900, False)], "DYCORS": [(900, False)], "CMA-ES": peer}
    lines = [
        {"problem": "line-20 on 4", "method": method, "seconds": seconds, "good": good}
        for method, studies in found.items()
        for seconds, good in studies
    ]
    assert module("report").times(lines).endswith(f"| {shown} |")
