import pytest

from benchmarks.clock import race, report


def test_runs_queue_for_a_worker_and_go_on_while_the_method_thinks(monkeypatch):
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
        ([(40, True), (50, True), (60, False)], "50 (2 of 3) | 5.0 ×"),
        ([(20, True), (25, True), (60, False)], "25 (2 of 3) | 2.5 ×"),
        ([(5, False), (25, True), (60, True)], "> 25 (2 of 3) | > 2.5 ×"),
    ],
)
def test_a_study_that_was_given_up_gives_only_a_lower_bound(peer, shown):
    found = {"auto": [(10, True)], "optuna-tpe": [(900, False)], "pysot": [(900, False)], "cma-es": peer}
    lines = [
        {"problem": "line-20 on 4", "method": method, "seconds": seconds, "good": good}
        for method, studies in found.items()
        for seconds, good in studies
    ]
    assert report.times(lines).endswith(f"| {shown} |")


@pytest.mark.parametrize("method", [race.FAST, "optuna-tpe"])
def test_a_race_ends_when_the_answer_is_good(method, monkeypatch):
    monkeypatch.setitem(race.GOOD, "line-20", 0.55)
    study = race.Race("line-20", workers=4, repeat=0)
    found = study.until_good(study.steps(method))
    assert found["good"]
    assert 0 < found["gap"] <= 0.55
    # Four workers make runs of a second on average.
    assert found["runs"] / 8 < found["seconds"] - found["thought"] < max(found["runs"] / 2, 2)
