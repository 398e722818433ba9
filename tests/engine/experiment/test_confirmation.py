import random
from collections import Counter
from statistics import NormalDist, fmean
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats

import twinopt
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import method_class
from twinopt.engine.methods.base import Method, Stream
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure
from twinopt.engine.seeds import ESTIMATION, SELECTION
from twinopt.engine.space.space import Space
from twinopt.engine.statistics.means import Sample

TEN = {"a": (0, 9)}
WIDE = {"a": (0, 999)}


def solve(model, budget, variables=TEN, method="grid", objective="value", constraints=(), study=0, **keys):
    """`model` takes a point's values and a replication. Returns the outcome and each run made, as the same pair."""
    sense = "maximise" if keys.pop("maximise", False) else "minimise"
    keys |= {sense: objective, "constraints": list(constraints)}
    experiment, made = twinopt.Experiment(variables, method=method, budget=budget, seed=study, **keys), []
    while runs := experiment.ask():
        for run in runs:
            made.append((*run.x.values(), run.replication))
            outputs = model(*made[-1])
            experiment.fail(run, outputs.reason) if isinstance(outputs, Failure) else experiment.tell(run, outputs)
    return experiment.result(), made


def luck(*key):
    return random.Random(str(key))


def noise(*key):
    return luck(*key).gauss(0, 1)


class Favouring(Method):
    """Runs 3 and 4 on two seeds, and proposes them in that order."""

    def start(self, task):
        points = np.array([[3], [4]])
        searcher = Stream(iter([points]), task, range(2))
        searcher.finalists = lambda: points
        return searcher


@pytest.mark.parametrize("runs", [1, 2, 5, 9, 10, 13, 16, 30, 47, 100, 400])
@pytest.mark.parametrize("start", [{}, {"start": 9}])
def test_it_spends_the_runs_kept_back_and_estimates_on_seeds_that_chose_nothing(runs, start):
    variables = {"a": {"low": 0, "high": 9, **start}}
    outcome, made = solve(lambda a, r: a + noise(a, r), 10 + runs, variables, confirm=runs)
    fresh = [a + noise(a, r) for a, r in made if a == outcome.best["a"] and r >= ESTIMATION]
    assert sum(r >= SELECTION for _, r in made) == runs
    assert (outcome.objective, outcome.confirmed) == (pytest.approx(fmean(fresh)), len(fresh))


def test_paired_seeds_unmask_a_lucky_point_however_much_the_seeds_differ():
    outcome, _ = solve(lambda a, r: -99 if (a, r) == (7, 0) else 0.01 * a + 50 * noise(0, r), 70, confirm=60)
    assert [finalist["point"]["a"] for finalist in outcome.finalists] == [0, 1, 2, 7]


@pytest.mark.parametrize(("lead", "winner"), [(0.1, 3), (2.0, 4)])
def test_a_methods_favourite_is_overturned_only_by_a_clear_lead(lead, winner):
    outcome, _ = solve(lambda a, r: (a == 4) * ((-1) ** r - lead), 36, method=Favouring(), confirm=32)
    assert outcome.best == {"a": winner}


def test_a_few_runs_without_an_event_do_not_put_a_cheaper_rival_before_the_favourite():
    def model(a, r):
        return {"value": -a, "late": float(a == 4 and r == 0)}

    assert solve(model, 36, method=Favouring(), constraints=["late <= 0.05"], confirm=32)[0].best == {"a": 3}


def test_a_point_that_breaks_a_limit_on_new_seeds_loses():
    def model(a, r):
        return {"value": a, "wait": 0 if r == 0 else 5 - 4 * a + 0.1 * noise(a, r)}

    assert solve(model, 70, constraints=["wait <= 2"], confirm=60)[0].best == {"a": 1}


@pytest.mark.parametrize("common", [True, False])
def test_a_search_on_one_seed_still_ends_at_a_point_that_keeps_a_limit_on_rare_events(common):
    demand, risks = NormalDist(50, 12), []
    for study in range(20):

        def model(stock, r, study=study):
            return {"short": float(demand.inv_cdf(luck(study, r, common or stock).random()) > stock)}

        outcome, _ = solve(model, 300, {"stock": (30, 120)}, "random", "stock", ["short <= 0.05"], study)
        risks.append(1 - demand.cdf(outcome.best["stock"]))
        events = round(outcome.outputs["short"] * outcome.confirmed)
        assert events or outcome.constraints[0]["confidence"] == pytest.approx(1 - 0.95**outcome.confirmed)
    assert sum(risk <= 0.05 for risk in risks) >= 17
    assert np.median(risks) > 1e-4


def test_runs_without_an_event_give_the_binomial_confidence_and_say_how_many_would_do():
    def model(a, r):
        return {"value": a + noise(r), "late": 0.0}

    (constraint,) = solve(model, 18, constraints=["late <= 0.05"], confirm=8)[0].constraints
    assert constraint["confidence"] == pytest.approx(1 - 0.95**8)
    assert constraint["runs_needed"] in (59, 60)


def test_a_count_keeps_its_exact_interval_in_a_sum_and_in_a_limit_but_not_in_a_square():
    def model(a, r):
        return {"lost": float((0, 1, 1, 2, 0, 2, 2, 0)[r % 8])}

    straight, bent = (
        solve(model, 41, {"a": (3, 3)}, objective=text, constraints=["lost <= 2"], confirm=40)[0]
        for text in ("a + 5 * lost", "lost**2")
    )
    exact = stats.chi2.ppf([0.025, 0.975], [80, 82]) / 80
    assert straight.output_intervals["lost"] == pytest.approx(exact)
    assert straight.interval == pytest.approx(3 + 5 * exact)
    assert straight.constraints[0]["interval"] == pytest.approx(2 - exact[::-1])
    assert bent.interval == Sample(np.array([model(3, r)["lost"] ** 2 for r in range(40)])).interval()


def test_equal_values_get_no_interval_unless_the_objective_has_no_output_in_it():
    equal, known = (solve(lambda a, r: a, 40, objective=text)[0] for text in ("value", "2 * a"))
    assert (equal.interval, equal.output_intervals, equal.runs_needed) == (None, {"value": None}, 59)
    assert (known.interval, known.runs_needed) == ((0, 0), None)


@pytest.mark.parametrize(("seeds", "losses"), [(6, [3]), (17, [3, 9])])
def test_a_loss_that_only_the_search_met_widens_the_interval(seeds, losses):
    def model(a, r):
        return 0.1 * a + noise(r) + 100 * (r in losses)

    outcome, _ = solve(model, 10 * seeds + 12, replications=seeds, confirm=12)
    assert outcome.objective < 2 < 100 / 18 < outcome.interval[1]


def test_the_wild_noise_of_poor_points_does_not_widen_it():
    outcome, _ = solve(lambda a, r: (100 * a + 1) * (10 + noise(r)), 72, replications=6, confirm=12)
    assert outcome.interval[1] - outcome.interval[0] < 4


def test_a_long_tail_gets_more_of_the_budget():
    def seeds(draw):
        studies = (solve(lambda a, r, n=n: a / 100 + draw(luck(n, r)), 200, WIDE, "random", study=n) for n in range(9))
        return np.median([outcome.confirmed for outcome, _ in studies])

    assert seeds(lambda rng: rng.gauss(0, 1)) < 30 < 55 < seeds(lambda rng: rng.lognormvariate(0, 1))


def test_points_that_do_not_fail_are_preferred_and_a_winner_that_fails_is_known_for_it():
    winners = Counter()
    for study in range(20):

        def model(a, r, study=study):
            return Failure("deadlock") if luck(study, r).random() < 0.1 * (3 - a) else a + 0.1 * noise(r)

        outcome, made = solve(model, 100, study=study)
        own = [isinstance(model(*run), Failure) for run in made if run[0] == outcome.best["a"]]
        winners[outcome.best["a"]] += 1
        fails = outcome.best_fails or {"failed": 0, "runs": len(own)}
        assert (fails["failed"], fails["runs"]) == (sum(own), len(own))
    assert winners[3] + winners[4] >= 15


@pytest.mark.parametrize(("precision", "half"), [(0.15, 0.15), ("1%", 0.2)])
def test_it_confirms_until_the_interval_is_as_narrow_as_asked_and_no_longer(precision, half):
    outcome, made = solve(lambda a, r: 20 + a / 100 + noise(r), 900, WIDE, "random", precision=precision)
    assert 0.8 * half < (outcome.interval[1] - outcome.interval[0]) / 2 <= 1.01 * half
    assert outcome.runs_needed is None
    assert len(made) < 900


def test_a_precision_beyond_the_budget_says_what_it_would_take():
    outcome, made = solve(lambda a, r: a / 100 + noise(r), 300, WIDE, "random", precision=0.02)
    assert len(made) == 300
    assert outcome.runs_needed == pytest.approx((1.96 / 0.02) ** 2, rel=0.3)


def test_in_a_small_space_the_budget_goes_into_the_choice_and_the_estimate():
    variables = {"a": {"low": 0, "high": 2, "start": 2}, "b": {"low": 0, "high": 2, "start": 2}}
    outcome, made = solve(lambda a, b, r: 10 * (a + b) + 30 * noise(a, b, r), 400, variables)
    low, high = outcome.start["gain_interval"]
    assert len(made) == 400
    assert 0 < low < 40 - 10 * sum(outcome.best.values()) < high < low + 40


@pytest.mark.parametrize("confirm", [27, 120])
def test_no_finalist_is_better_by_more_than_the_shortfall(confirm):
    wrong, stated = 0, []
    for study in range(100):
        outcome, _ = solve(lambda a, r, study=study: a / 8 + luck(study, a, r).expovariate(1), 130, confirm=confirm)
        wrong += (outcome.best["a"] - min(each["point"]["a"] for each in outcome.finalists)) / 8 > outcome.shortfall
        stated.append(outcome.shortfall)
    assert wrong <= 5
    assert 0 < np.median(stated) < 2


def test_neighbours_are_measured_on_the_winners_seeds_in_the_objectives_own_sign():
    def model(a, b, r):
        return {"value": 50 * noise(r) - 3 * abs(a - 2) + b, "load": b}

    variables = {"a": (0, 4), "b": (0, 4)}
    outcome, _ = solve(model, 200, variables, constraints=["load <= 3", "a + b >= 5"], maximise=True)
    found = {tuple(each["point"].values()): (round(each["change"], 9), each["feasible"]) for each in outcome.neighbours}
    assert outcome.best == {"a": 2, "b": 3}
    assert found == {(3, 3): (-3, True), (2, 4): (1, False)}


class Polished(method_class("random")):
    polished: ClassVar[bool] = True


def test_without_noise_a_method_keeps_its_whole_budget_unless_it_asks_for_the_neighbours():
    outcome, made = solve(lambda a, r: -a, 30, WIDE, "random", deterministic=True)
    assert (outcome.best, len(made)) == ({"a": max(made)[0]}, 30)
    assert not outcome.neighbours


def test_without_noise_the_last_runs_go_to_the_neighbours_and_a_better_one_wins():
    outcome, made = solve(lambda a, r: -a, 30, WIDE, Polished(), deterministic=True)
    searched = max(made[:28])[0]
    assert (outcome.best, len(made)) == ({"a": searched + 1}, 30)
    assert [(each["point"], each["change"]) for each in outcome.neighbours] == [({"a": searched}, 1)]


def test_a_larger_budget_repeats_all_of_the_search_and_the_seeds_of_its_confirmation():
    small, large = (solve(lambda a, r: max(a, 50) + noise(r), budget, WIDE, "random")[1] for budget in (200, 400))
    assert {run for run in small if run[1] == 0} <= set(large)
    assert len(set(large) - set(small)) <= 215


def test_the_live_best_is_not_the_luckiest_run():
    objective = Problem.of(Space.read(WIDE), "value")
    experiment = ExperimentLoop(Plan(objective, method_class("random")(), 200))
    experiment.complete(lambda points, _: [{"value": a + 200 * luck(a).expovariate(1) ** 0.1} for (a,) in points])
    point, value = experiment.incumbent()
    assert value > experiment.best_cost
    assert value == pytest.approx(point[0] + 190, abs=30)


def reserve(budget, count=2):
    problem = Problem.of(Space.read({"a": {"low": 0, "high": 99, "count": count}}))
    return Plan(problem, method_class("random")(), budget, confirm=None).reserve


def test_the_default_leaves_four_fifths_to_the_search_and_never_keeps_a_single_run():
    for budget in [*range(2, 300), 1000, 3000]:
        assert reserve(budget) != 1
        assert reserve(budget - 1) <= reserve(budget) <= max(12, budget / 5)


def test_a_small_budget_for_many_variables_goes_to_the_search():
    assert (reserve(50, 2), reserve(50, 8)) == (12, 6)


def test_a_point_that_did_far_better_than_the_favourite_gets_a_hearing():
    class Blinkered(Method):
        def start(self, task):
            searcher = Stream(iter([task.space.listed]), task, range(3))
            searcher.finalists = lambda: np.array([[3], [4]])
            return searcher

    outcome, _ = solve(lambda a, r: noise(a, r) - 50 * (a == 8), 50, method=Blinkered(), confirm=20)
    assert outcome.best == {"a": 8}


def test_a_tail_that_the_search_has_shown_is_allowed_for_where_the_fresh_runs_lack_it():
    def model(a, r):
        return a + (luck(r).expovariate(1) if r < SELECTION else 0.6 + 0.1 * (r % 12 - 5.5))

    outcome, _ = solve(model, 132, {"a": (0, 1)}, replications=60, confirm=12)
    assert outcome.objective == pytest.approx(0.6)
    assert 1.3 < outcome.interval[1] < 3


def test_three_lucky_seeds_do_not_put_a_cheaper_rival_before_a_favourite_that_is_itself_in_doubt():
    def model(a, r):
        return {"value": -a, "wait": 0.1 * a + (0.1 * noise(r) if r >= SELECTION else 5 * (r == 0 and a == 3))}

    assert solve(model, 22, method=Favouring(), constraints=["wait <= 1"], confirm=18)[0].best == {"a": 3}


@pytest.mark.parametrize("by_luck", [True, False])
def test_a_second_run_tells_a_rare_loss_in_the_search_from_a_bad_place(by_luck):
    tried = [a for a, r in solve(lambda a, r: a, 60, WIDE, "random")[1] if r == 0]
    struck = sorted(tried)[5]

    def model(a, r):
        return a / 200 + noise(a, r) + 60 * (a == struck and (r == 0 or not by_luck))

    outcome, made = solve(model, 60, WIDE, "random")
    assert len(made) == 60
    assert (outcome.interval[1] > outcome.objective + 10) == by_luck


def test_the_live_best_is_rid_of_the_luck_of_the_searchs_seed():
    objective, shown = Problem.of(Space.read(WIDE), "value"), []
    experiment = ExperimentLoop(Plan(objective, method_class("random")(), 200, confirm=None))

    def simulate(points, replications):
        if SELECTION in replications:
            shown.append(experiment.incumbent()[1])
        return [{"value": a / 100 + (185 + noise(r) if r else 3)} for (a,), r in zip(points, replications, strict=True)]

    experiment.complete(simulate)
    assert [shown[0], experiment.incumbent()[1]] == pytest.approx([185, 185], abs=1)


def test_a_gain_of_8_in_noise_of_6_is_settled_in_16_studies_of_20():
    variables, settled = {"a": {"low": 0, "high": 999, "start": 0}}, 0
    for study in range(20):

        def model(a, r, study=study):
            return 8 * (a < 100) + 6 * noise(study, a, r)

        outcome, _ = solve(model, 300, variables, "random", study=study)
        settled += outcome.start["gain_interval"][0] > 0
    assert settled >= 16


def test_a_neighbour_is_judged_on_all_its_runs_and_a_near_miss_on_enough():
    def model(a, r):
        return {"wait": 44 * 0.7 ** (a - 5) + 3 * noise(r)}

    outcome, made = solve(model, 200, objective="a", constraints=["wait <= 40"], replications=4)
    assert outcome.best == {"a": 6}
    (below,) = (each for each in outcome.neighbours if each["point"] == {"a": 5})
    waits = [model(a, r)["wait"] for a, r in made if a == 5]
    assert (below["runs"], below["outputs"]["wait"]) == (len(waits), pytest.approx(fmean(waits)))
    assert below["constraints"][0]["verdict"] == "broken"
    assert outcome.near_misses[0]["point"] == {"a": 5}
    assert min(each["runs"] for each in outcome.near_misses) >= 5
