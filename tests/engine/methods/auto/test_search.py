"""Whole searches by `auto`, through the public interface."""

import itertools
from collections import Counter

import numpy as np
import pytest

import twinopt
from twinopt.engine.seeds import SELECTION

TWELVE = {"x": {"low": 0, "high": 11, "count": 1}}
CUBE = {"x": {"low": 0, "high": 20, "count": 3}}


def solve(variables, model, budget, minimise=None, constraints=(), confirm=0, **keys):
    """The result, each run's point and replication, and why it stopped.

    `model` takes the list x and a replication, and returns None for a run that fails.
    """
    keys |= {"minimise": minimise, "constraints": list(constraints), "budget": budget, "confirm": confirm}
    experiment, made = twinopt.Experiment(variables, **keys), []
    while runs := experiment.ask():
        for run in runs:
            made.append((tuple(run.x["x"]), run.replication))
            outputs = model(np.array(run.x["x"]), run.replication)
            experiment.fail(run) if outputs is None else experiment.tell(run, outputs)
    result = experiment.result()
    return result, made, result.stopped


def mostly(succeeds):
    """Whether most of seven seeds succeed. Rounding steers a search, so one seed's luck depends on the processor."""
    return len(list(itertools.islice(filter(succeeds, range(7)), 4))) == 4


def bowl(x, replication=0):
    return ((x - np.array([3, 14, 7])) ** 2).sum()


def noise(x, replication):
    return np.random.default_rng([replication, *x]).normal()


def test_a_small_space_without_noise_is_tried_whole_and_then_left():
    outcome, runs, stopped = solve(TWELVE, lambda x, r: (x[0] - 4.2) ** 2, 1000)
    assert (outcome.best, stopped) == ({"x": [4]}, "exhausted")
    assert len({x for x, _ in runs}) == 12
    assert len(runs) <= 16


def test_where_a_seed_only_shifts_all_points_the_best_alone_is_tried_for_rare_events():
    outcome, runs, stopped = solve(TWELVE, lambda x, r: (x[0] - 4.2) ** 2 + noise([], r), 1000)
    assert (outcome.best, stopped) == ({"x": [4]}, "exhausted")
    assert sum(x == (4,) for x, _ in runs) > 50
    assert sum(x != (4,) for x, _ in runs) <= 20


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_is_a_shift_only_above_the_best_point_is_found(seed):
    """The first day's demand is the highest, and every order above it gains alike from another day's."""

    def loss(x, replication):
        return 6 * x[0] - 10 * min(x[0], 20 + replication % 7 if replication else 120)

    outcome, _, _ = solve({"x": {"low": 0, "high": 300, "count": 1}}, loss, 150, seed=seed)
    assert outcome.best["x"][0] < 40


def test_a_larger_budget_repeats_a_smaller_one_up_to_its_last_stretch():
    short, long = (solve(CUBE, lambda x, r: bowl(x) + 9 * noise(x, r), budget)[1] for budget in (40, 60))
    assert long[:28] == short[:28]


def test_the_points_in_flight_grow_with_the_runs_unless_the_study_says():
    def in_flight(budget, **keys):
        experiment, counts = twinopt.Experiment(CUBE, budget=budget, replications=1, confirm=0, **keys), []
        while experiment.ask() or experiment.pending:
            counts.append(len(experiment.pending))
            oldest = experiment.pending[0]
            experiment.tell(oldest, bowl(np.array(oldest.x["x"])))
        return counts

    # The manual promises a seventh of the runs made, and four at least.
    counts = in_flight(86)
    assert (counts[10], max(counts), max(in_flight(20, in_flight=7))) == (4, 12, 7)


@pytest.mark.slow
def test_a_rare_event_is_not_taken_for_no_noise():
    def stockout(x, replication):
        return {"stockout": float(100 + 20 * noise([], replication) > x[0])}

    def takes_many_seeds(seed):
        variables = {"x": {"low": 80, "high": 180, "count": 1}}
        outcome, runs, stopped = solve(variables, stockout, 150, "x[0]", ["stockout <= 0.05"], seed=seed)
        # The risk is 5% at 133, and 10% at 126.
        assert 126 <= outcome.best["x"][0] <= 160
        assert stopped == "budget"
        return len({r for _, r in runs}) > 75

    assert mostly(takes_many_seeds)


def test_a_point_that_fails_on_some_seeds_does_not_lead():
    def deadlocks(x, replication):
        fails = np.random.default_rng([7, replication]).random() < 0.2 * (3 - x[0])
        return None if fails else 10 * x[0] + noise([], replication)

    assert solve(TWELVE, deadlocks, 70)[0].best["x"][0] in (3, 4)


def test_without_noise_outputs_are_learnt_and_the_objective_is_applied_to_them():
    def two(x, replication):
        return {"a": float(x[0] + 2 * x[1]), "b": float(x[1] - x[2] + 3 * x[0])}

    variables = {"x": {"low": 0, "high": 200, "count": 3}}
    outcome, _, _ = solve(variables, two, 30, "abs(a - 301) + abs(b - 77)", deterministic=True)
    assert outcome.objective <= 1


def test_the_mean_of_a_score_that_bends_is_not_the_score_of_the_mean():
    def spread(x, replication):
        # On average the output is nearest to 0 at x = 0, but its size is least at x = 11.
        return {"error": 0.1 * x[0] + (12 - x[0]) * (-1.0) ** replication}

    assert solve(TWELVE, spread, 40, "abs(error)")[0].best == {"x": [11]}


def test_a_narrow_curved_valley_is_followed_to_its_end():
    def rosenbrock(x, replication):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    variables = {"x": {"low": -2.0, "high": 2.5, "count": 3}}
    assert any(
        solve(variables, rosenbrock, 110, seed=seed, deterministic=True, target=9e-4)[0].objective < 1e-3
        for seed in (0, 1)
    )


def test_replications_go_to_the_close_rivals_and_end_when_they_are_told_apart():
    outcome, runs, stopped = solve(TWELVE, lambda x, r: [0, 1, *range(20, 30)][x[0]] + noise(x, r), 1000)
    counts = Counter(x[0] for x, _ in runs)
    assert (outcome.best, stopped) == ({"x": [0]}, "exhausted")
    assert min(counts[0], counts[1]) > 3 * max(counts[a] for a in range(2, 12))


def test_it_does_not_settle_on_the_optimum_of_one_seed():
    def model(x, replication):
        # Each seed has a smooth bowl of its own, and the first one's is far from the mean's at (10, 10).
        centre = 10 + (4 if replication == 0 else np.random.default_rng(replication).normal(0, 2, 2))
        return ((x - centre) ** 2).sum()

    def succeeds(seed):
        outcome, _, _ = solve({"x": {"low": 0, "high": 30, "count": 2}}, model, 80, seed=seed)
        return np.abs(np.array(outcome.best["x"]) - 10).max() <= 1

    assert mostly(succeeds)


def test_a_smooth_continuous_valley_is_solved_closely_with_few_repeats():
    def valley(x, replication):
        return 30 * (x[0] + x[1] - 1) ** 2 + (x[0] - 0.3) ** 2

    outcome, runs, _ = solve({"x": {"low": -2.0, "high": 3.0, "count": 2}}, valley, 70)
    assert outcome.best["x"] == pytest.approx([0.3, 0.7], abs=0.01)
    assert sum(r > 0 for _, r in runs) <= 4


@pytest.mark.parametrize(("plan", "used"), [({"deterministic": True}, {0}), ({"replications": 3}, {0, 1, 2})])
def test_fixed_replications_are_kept(plan, used):
    _, runs, _ = solve(CUBE, lambda x, r: bowl(x) + noise(x, r), 36, **plan)
    assert {r for _, r in runs} == used
    assert set(Counter(x for x, _ in runs).values()) == {len(used)}


@pytest.mark.parametrize("beyond", [1e9, None], ids=["cliff", "failure"])
def test_it_finds_an_optimum_at_the_edge_of_a_bad_region(beyond):
    def succeeds(seed):
        outcome, _, _ = solve(
            CUBE, lambda x, r: beyond if x[0] < 5 else bowl(x), 70, seed=seed, deterministic=True, target=4
        )
        return outcome.best == {"x": [5, 14, 7]}

    assert mostly(succeeds)


@pytest.mark.slow
def test_it_resolves_a_limit_that_overloaded_queues_break_a_thousandfold():
    loads, prices = np.array([2.2, 4.5, 3.1, 6.3, 1.4]), np.array([3, 2, 4, 1, 5])

    def wait(x):
        return np.where(x > loads, loads / np.maximum(x - loads, 0.01) / x, 3000 * (1.01 - x / loads)).sum(axis=-1)

    def model(x, replication):
        return {"wait": wait(x) * (1 + 0.1 * noise(x, replication))}

    variables = {"x": {"low": 1, "high": 12, "count": 5}}
    every = np.array(list(itertools.product(range(1, 13), repeat=5)))
    cheapest = (every[wait(every) <= 2.5] @ prices).min()
    price = f"sum({prices.tolist()} * x)"
    outcomes = [solve(variables, model, 80, price, ["wait <= 2.5"], seed=seed, confirm=16)[0] for seed in range(5)]
    points = np.array([outcome.best["x"] for outcome in outcomes])
    # A search that the overloads mislead ends in one, or pays double to be safe.
    assert wait(points).max() <= 3
    assert (points @ prices).max() <= 1.2 * cheapest
    assert np.median(points @ prices) <= 1.06 * cheapest


def test_it_finds_the_cheapest_point_that_keeps_a_noisy_limit():
    def model(x, replication):
        return {"wait": (10 / x).sum() + 0.1 * noise(x, replication) + 0.1 * noise([], replication)}

    # The least waits for 13, 14 and 15 in all are 3.10, 2.86 and 2.68.
    outcome, _, _ = solve({"x": {"low": 1, "high": 20, "count": 2}}, model, 90, "sum(x)", ["wait <= 3"], confirm=20)
    assert outcome.feasible
    assert outcome.objective == 14


@pytest.mark.slow
def test_a_limit_that_can_be_met_but_not_beaten_does_not_distract_it_from_the_objective():
    def model(x, replication):
        return {"late": float((np.array([4, 15, 9]) - x).clip(0).sum()), "cost": x.sum() + 0.1 * noise(x, replication)}

    def succeeds(seed):
        outcome, *_ = solve(CUBE, model, 70, "cost", ["late <= 0"], seed=seed, confirm=10)
        return outcome.feasible and outcome.best == {"x": [4, 15, 9]}

    assert mostly(succeeds)


def test_known_terms_of_the_objective_need_no_learning():
    rugged = "value + 50 * sum((x * 7) % 5)"
    outcome, _, _ = solve(CUBE, bowl, 35, rugged, deterministic=True)
    assert outcome.best == {"x": [5, 15, 5]}


def test_a_noisy_search_repeats_under_a_seed_with_many_in_flight():
    first, second = (solve(CUBE, lambda x, r: bowl(x) + 9 * noise(x, r), 80, in_flight=64)[1] for _ in range(2))
    assert first == second
    assert len(first) == 80


def test_a_narrow_valley_is_found_beside_a_broad_one():
    def two_valleys(x, replication):
        return min(((x - 50) ** 2).sum() / 100, ((x - 8) ** 2).sum() / 10 - 5)

    outcome, _, _ = solve({"x": {"low": 0, "high": 100, "count": 2}}, two_valleys, 200, deterministic=True, target=-5)
    assert outcome.best == {"x": [8, 8]}


@pytest.mark.slow
def test_priorities_are_searched_as_an_order_and_not_as_numbers():
    times = np.array([7, 2, 9, 4, 1, 8, 5])

    def flow_time(x, replication):
        return times[x.argsort(kind="stable")].cumsum().sum()

    def succeeds(seed):
        outcome, runs, _ = solve(
            {"x": {"low": 1, "high": 50, "count": 7}}, flow_time, 120, seed=seed, deterministic=True
        )
        orders = {tuple(np.argsort(x, kind="stable")) for x, _ in runs}
        # Shortest job first is optimal.
        return outcome.objective == np.sort(times).cumsum().sum() and len(orders) > 0.6 * len(runs)

    assert mostly(succeeds)


def test_it_learns_which_jobs_belong_on_one_machine():
    families = np.arange(14) % 4

    def clashes(x, replication):
        return sum((x[a] == x[b]) != (families[a] == families[b]) for a, b in itertools.combinations(range(14), 2))

    jobs = {"x": {"choices": list("abcd"), "count": 14}}
    assert mostly(lambda seed: solve(jobs, clashes, 56, seed=seed, deterministic=True, target=0)[0].objective == 0)


def test_points_that_were_seen_to_tie_are_not_both_finalists():
    def one_matters(x, replication):
        return (x[0] - 8) ** 2 / 20 + noise(x[:1], replication)

    outcome, runs, _ = solve(CUBE, one_matters, 124, confirm=64)
    finalists = {tuple(finalist["point"]["x"]) for finalist in outcome.finalists}
    seen = [(x[0], r) for x, r in runs if x in finalists and r < SELECTION]
    assert len(finalists) == 4
    assert len(set(seen)) == len(seen)


@pytest.mark.parametrize(
    "usual", [lambda x, r: 5 / (1 + x[1]) + 0.1 * noise(x, r), lambda x, r: 1.0 * (noise(x, r) > 1)]
)
def test_a_known_saving_does_not_outweigh_a_penalty_that_was_cut_off(usual):
    def model(x, replication):
        return {"fine": usual(x, replication) + 5000.0 * (x[0] < 6)}

    outcome, _, _ = solve(CUBE, model, 45, "fine + 20 * x[0]")
    assert 6 <= outcome.best["x"][0] <= 8
