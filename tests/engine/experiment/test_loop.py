import random

import numpy as np
import pytest

from twinopt import InputError, ModelError
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import outcome_of
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.run_log import score_runs
from twinopt.engine.methods import method_class
from twinopt.engine.methods.base import Method, Request, Searcher
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.keys import replication_of
from twinopt.engine.space.space import Space

SPACE = Space.read({"a": (0, 40), "b": (0, 40)})


def bowl(points, replications):
    return [{"value": float(((point - 9) ** 2).sum() + r % 3)} for point, r in zip(points, replications, strict=True)]


def solve(method, simulate=bowl, space=SPACE, budget=100, **keys):
    method = method_class(method)() if isinstance(method, str) else method
    experiment = ExperimentLoop(Plan(Problem.of(space, "value"), method, budget, **keys))
    experiment.complete(simulate)
    return experiment


def shuffled(experiment, seed):
    """Run to the end with the results coming one at a time, in any order."""
    out, rng = [], random.Random(seed)
    while not experiment.finished:
        out += experiment.advance()
        if experiment.waiting:
            key = out.pop(rng.randrange(len(out)))
            (record,) = bowl(SPACE.layout.unpack([key]), [replication_of(key)])
            experiment.supply(score_runs(experiment.plan.problem, {key: record}))
    return list(experiment.run_log.runs)


@pytest.mark.parametrize("keys", [{"confirm": 20}, {"confirm": None}, {"confirm": None, "precision": 0.3}])
def test_the_order_of_arrival_changes_nothing(keys):
    plan = Plan(Problem.of(SPACE, "value"), method_class("annealing")(), 120, in_flight=4, replications=2, **keys)
    assert shuffled(ExperimentLoop(plan), 1) == shuffled(ExperimentLoop(plan), 2)


class OftenIdle(Method):
    """Draws a random number whenever it is asked, and then has nothing to ask if runs are out."""

    in_flight = 4

    def start(self, task):
        class Searching(Searcher):
            out = 0

            def ask(self):
                if task.rng.random() < 0.5 and self.out:
                    return None
                self.out += 1
                return Request(task.space.sample(1, task.rng), range(1))

            def tell(self, request, answer):
                self.out -= 1

        return Searching()


def test_the_order_of_arrival_changes_nothing_for_a_method_that_is_sometimes_idle():
    plan = Plan(Problem.of(SPACE, "value"), OftenIdle(), 60, confirm=0)
    assert shuffled(ExperimentLoop(plan), 1) == shuffled(ExperimentLoop(plan), 2)


def test_a_journal_replays_a_search_that_went_by_arrival():
    plan = Plan(Problem.of(SPACE, "value"), method_class("annealing")(), 120, in_flight=4, order="arrival")
    history = shuffled(first := ExperimentLoop(plan), 1)
    assert shuffled(ExperimentLoop(plan), 2) != history
    assert shuffled(ExperimentLoop(plan, first.order.told), 2) == history


def test_the_budget_counts_distinct_runs_and_the_confirmation():
    experiment = solve("de", budget=101, replications=3, confirm=20)
    assert (experiment.stopped, len(experiment.run_log.runs)) == ("budget", 101)


@pytest.mark.parametrize("method", ["de", "random", "grid", "local-search"])
def test_a_12_point_space_ends_after_12_points(method):
    experiment = solve(method, space=Space.read({"a": (1, 4), "b": (1, 3)}), budget=1000)
    assert (experiment.stopped, len(experiment.run_log.runs)) == ("exhausted", 12)


def test_a_target_ends_the_search_within_its_tolerance():
    experiment = solve("local-search", budget=1000, target=0, tolerance=25)
    values = [record["value"] for record in experiment.run_log.history().records]
    assert experiment.stopped == "target"
    assert values[-1] <= 25 < min(values[:-1])


def test_a_time_limit_ends_the_search(monkeypatch):
    runs = []

    def a_second_each(points, replications):
        runs.extend(replications)
        return bowl(points, replications)

    monkeypatch.setattr("time.monotonic", lambda: len(runs))
    experiment = solve("local-search", a_second_each, budget=1000, time_limit=100, confirm=20)
    assert experiment.stopped == "time_limit"
    assert 90 <= len(experiment.run_log.runs) <= 101
    assert experiment.confirmation


class Stuck(Method):
    def search(self, space, rng):
        while True:
            yield np.zeros((1, space.n), dtype=np.int64)


class Astray(Method):
    def search(self, space, rng):
        yield np.full((1, space.n), -1)


def test_a_method_that_repeats_itself_stalls():
    experiment = solve(Stuck())
    assert (experiment.stopped, len(experiment.run_log.runs)) == ("stalled", 1)


def test_a_method_that_leaves_the_grid_is_told_so():
    with pytest.raises(InputError, match="Astray left the grid"):
        solve(Astray())


def test_a_point_that_breaks_a_constraint_is_never_simulated():
    assert not solve(Stuck(), space=Space.read({"a": (0, 4), "b": (0, 4)}, ["a >= 1"])).run_log.runs


def test_a_model_that_always_fails_is_given_up_early():
    asked = []
    with pytest.raises(ModelError, match=r"(?s)runs all failed.*no licence.*its log"):
        solve(
            "local-search", lambda points, _: asked.extend(points) or [Failure("no licence", "its log")] * len(points)
        )
    # Ten of the method's, ten at random, and two of them on two other seeds.
    assert len(asked) <= 24


@pytest.mark.parametrize(
    ("method", "replications", "top"),
    [("local-search", None, 40), ("random", None, 40), ("de", 3, 40), ("auto", None, 40), ("grid", None, 1)],
)
def test_a_seed_that_fails_at_every_point_gives_way_to_another(method, replications, top):
    def failing(points, replications):
        return [bowl([p], [r])[0] if r else Failure("deadlock") for p, r in zip(points, replications, strict=True)]

    space, budget = Space.read({"a": (0, top), "b": (0, top)}), 60 if method == "auto" else 400
    experiment = solve(method, failing, space, budget, replications=replications, confirm=12)
    history = experiment.run_log.history()
    outcome = outcome_of(experiment)
    assert len(history.records) <= budget
    assert not np.isnan(history.scores[history.searched]).any()
    assert list(outcome.best.values()) == pytest.approx([min(9, top)] * 2, abs=top // 8)
    assert outcome.confirmed >= 6


def test_a_search_that_begins_where_the_model_fails_goes_on():
    class Corner(Method):
        def search(self, space, rng):
            yield np.array([[0, b] for b in range(30)])

    def failing(points, replications):
        return [Failure("no") if p[0] < 5 else r for p, r in zip(points, bowl(points, replications), strict=True)]

    experiment = solve(Corner(), failing)
    assert outcome_of(experiment).best["a"] >= 5


def test_the_reported_value_comes_from_seeds_that_chose_nothing():
    def lucky(points, replications):
        rows = zip(points, replications, strict=True)
        return [{"value": (100 + r % 2 if r >= ESTIMATION else 0) + float(point.sum())} for point, r in rows]

    experiment = solve("random", lucky, space=Space.read({"a": (0, 0)}), confirm=10)
    outcome = outcome_of(experiment)
    assert (outcome.objective, outcome.confirmed) == (100.5, 10)
