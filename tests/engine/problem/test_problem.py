"""The kinds of goal are independent parts of one problem. Each expected value is worked out by hand."""

import numpy as np
import pytest

from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.run_log import score_runs
from twinopt.engine.methods.base import Method, Request, Searcher
from twinopt.engine.problem.cases import Case
from twinopt.engine.problem.fit import Fit, Measured
from twinopt.engine.problem.objective import MISFIT, Objective
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure
from twinopt.engine.space.space import Space

BOX = Space.read({"staff": (0, 9)})
CASES = [Case("usual", 0.75, cost=0.25), Case("peak", 0.25, cost=0.75)]


def history_of(problem, staff, *by_case):
    points = np.full((len(by_case[0]), 1), staff)
    records = [problem.outputs.normalise(list(own), points) for own in by_case]
    return History.of(problem, points, np.arange(len(points)), *records)


def runs(**outputs):
    return [dict(zip(outputs, map(float, values), strict=True)) for values in zip(*outputs.values(), strict=True)]


def test_each_objective_has_a_column_of_the_scores_before_those_of_the_constraints():
    objectives = [Objective.read(BOX, "10 * staff"), Objective.read(BOX, "served", maximise=True)]
    history = history_of(Problem(BOX, objectives, ["wait <= 4"]), 3, runs(served=[80, 90], wait=[6, 1]))
    assert history.scores == pytest.approx(np.array([[30, -80, 2], [30, -90, -3]]))
    assert history.feasible.tolist() == [False, True]


@pytest.mark.parametrize(("rule", "expected"), [("mean", [5.25, -7.5]), ("worst", [6, -7])])
def test_each_objective_of_a_front_has_its_own_worst_case_by_the_means(rule, expected):
    objectives = [Objective.read(BOX, "wait"), Objective.read(BOX, "served", maximise=True)]
    problem = Problem(BOX, objectives).over(CASES, rule)
    history = history_of(problem, 1, runs(wait=[9, 1], served=[4, 10]), runs(wait=[5, 7], served=[10, 8]))
    assert history.scores.mean(axis=0) == pytest.approx(expected)


def test_a_risk_is_taken_over_the_runs_of_each_case_and_limited_in_each():
    problem = Problem.of(BOX, "std(wait)", constraints=["chance(wait > 4) <= 0.5"]).over(CASES, "worst")
    history = history_of(problem, 1, runs(wait=[1, 3, 5]), runs(wait=[5, 6, 7]))
    assert history.scores[0] == pytest.approx([2, 1 / 3 - 0.5, 0.5])
    assert [each.text for each in problem.constraints] == [f"chance(wait > 4) <= 0.5 in {case.name}" for case in CASES]


def test_a_fit_scores_the_misfit_of_the_mean_beside_a_limit_on_a_risk():
    problem = Problem(BOX, [MISFIT], ["percentile(level, 50) <= 3"], Fit([Measured("level", np.array([5.0]))], None))
    assert history_of(problem, 1, runs(level=[0, 4, 8])).scores.mean(axis=0) == pytest.approx([1, 1])


def test_a_failure_in_one_case_fails_the_replication_and_names_the_case():
    problem = Problem.of(BOX, "wait").over(CASES)
    history = history_of(problem, 1, runs(wait=[1, 1, 1]), [{"wait": 5.0}, Failure("jammed"), {"other": 1.0}])
    assert history.failed.tolist() == [False, True, True]
    reasons = [history.failure(problem, row).reason for row in (1, 2)]
    assert reasons == ["in peak: jammed", "in peak: the output wait is missing"]
    assert not history.in_case(problem, 0).failed.any()


class Screening(Method):
    """Tries each point in the cheap case, and then the best of them in both."""

    def start(self, task):
        return _Screening()


class _Screening(Searcher):
    def __init__(self):
        self.requests, self.answers = [Request(np.arange(8)[:, None], range(1), cases=(0,))], []

    def ask(self):
        return self.requests.pop() if self.requests else None

    def tell(self, request, answer):
        self.answers.append(answer)
        if request.cases:
            self.requests.append(Request(request.points[answer.table[:, 0, 0].argsort()], range(1)))


def test_a_request_may_name_its_case_and_is_charged_that_cases_cost():
    problem = Problem.of(BOX, "wait").over(CASES)
    experiment, made = ExperimentLoop(Plan(problem, Screening(), budget=4)), []
    while not experiment.finished:
        for key in experiment.advance():
            made.append((staff := int(BOX.layout.unpack([key])[0, 0]), case := key[-1]))
            experiment.supply(score_runs(problem, {key: {"wait": (staff - 5.2) ** 2 + 4.0 * case}}))
    # Eight runs at a quarter leave enough for two at three quarters, and those in the first case are not paid twice.
    assert made == [*((staff, 0) for staff in range(8)), (5, 1), (6, 1)]
    assert np.isnan(experiment.searcher.answers[0].scores).all()
    history = experiment.run_log.history()
    assert (history.points[:, 0].tolist(), experiment.stopped) == ([5, 6], "budget")
    assert history.scores[:, 0] == pytest.approx([1.04, 1.64])
