"""Parts of `auto` whose work no whole search shows by itself. They change with its design."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import outcome_of
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods.auto import parallelism, restart
from twinopt.engine.methods.auto.acquisition import greedy_batch, log_expected_improvement
from twinopt.engine.methods.auto.candidates import axis_moves, optimise_acquisition
from twinopt.engine.methods.auto.data import SearchData
from twinopt.engine.methods.auto.method import Auto
from twinopt.engine.methods.auto.moves import SubBox
from twinopt.engine.methods.auto.replications import SeedBlocks
from twinopt.engine.methods.base import Prior, Task
from twinopt.engine.problem.problem import Problem
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.gp.mean import Regressor

CUBE = {"x": {"low": 0, "high": 20, "count": 3}}


def solve(variables, model, budget, **plan):
    """The outcome, and each run's point and replication."""
    experiment, runs = ExperimentLoop(Plan(Problem.of(Space.read(variables)), Auto(), budget, **plan)), []

    def simulate(points, replications):
        runs.extend(new := list(zip(points, replications, strict=True)))
        return [{"value": float(model(*run))} for run in new]

    experiment.complete(simulate)
    return outcome_of(experiment), runs


def bowl(x, replication=0):
    return ((x - np.array([3, 14, 7])) ** 2).sum()


def noise(x, replication):
    return np.random.default_rng([replication, *x]).normal()


def test_a_batch_is_spread_where_the_most_promising_points_are_alike():
    problem, rng = Problem.of(Space.read({"x": (0, 1000)})), np.random.default_rng(0)
    runs = SearchData(problem)
    block = runs.open(1)
    for x in (0, 250, 500, 750, 1000):
        table = problem.table([{"value": np.cos(x / 80)}])
        runs.fill(runs.add(np.array([x]), block), table[:, :1], table)
    models = restart.Restart(runs, 0, False, []).updated_models(6)
    ranked = optimise_acquisition(models, 1.0, 0.0, True, rng)
    assert np.ptp(greedy_batch(models, ranked, 6, 1.0, rng)) > 5 * np.ptp(ranked[:6])


@pytest.mark.parametrize(("share", "size"), [(0.9, 1), (0.01, 16)])
def test_blocks_of_seeds_grow_only_while_a_run_tells_little(share, size):
    seeds = SeedBlocks(SearchData(Problem.of(Space.read(CUBE))), 1)
    for spent in range(1000):
        seeds.note(share, spent)
    assert seeds.size == size


def test_a_demand_that_caps_many_points_alike_is_not_taken_for_a_rare_event():
    def capped(x, replication):
        return {"sold": min(100 + 5 * noise([], replication), 14 * x[0] * x[1] / (x[1] + 2))}

    problem = Problem.of(Space.read({"x": {"low": 1, "high": [12, 40], "count": 2}}), "sold", maximise=True)
    runs = SearchData(problem)
    blocks = [runs.open(1) for _ in range(2)]
    for point, block in [
        ([10, 30], 0),
        ([11, 20], 0),
        ([9, 35], 0),
        ([3, 9], 0),
        ([5, 5], 0),
        ([10, 30], 1),
        ([3, 9], 1),
    ]:
        record = capped(np.array(point) + 1, blocks[block])
        table = problem.table([record])
        runs.fill(runs.add(np.array(point), block), problem.score(np.array([point]), table), table)
    assert [type(mean) for mean in restart.Restart(runs, 0, True, []).updated_models(1).leader.means] == [Regressor]


def test_a_sidestep_moves_the_one_variable_that_recent_points_have_left_alone():
    problem, rng = Problem.of(Space.read(CUBE)), np.random.default_rng(0)
    space, runs = problem.space, SearchData(problem)
    block = runs.open(1)
    for point in [*space.sample(8, rng), *([a, 10, b] for a in (4, 9, 16) for b in (5, 11, 14))]:
        runs.add(np.array(point), block)
    models = SimpleNamespace(runs=runs, box=SubBox(space, 0 * space.top, space.top), leaders=np.array([[9, 10, 11]]))
    assert sorted(axis_moves(models, 2, rng).tolist()) == [[9, 5, 11], [9, 15, 11]]


def test_no_surrogate_outgrows_its_bound(monkeypatch):
    sizes, models = [], restart.ModelList
    monkeypatch.setattr(restart, "MOST_ROWS", 20)
    monkeypatch.setattr(restart, "ModelList", lambda *given: sizes.append(len(given[2])) or models(*given))
    solve(CUBE, lambda x, r: bowl(x) + noise(x, r), 60)
    assert max(sizes) == 20


def test_a_warm_start_learns_from_the_cache_but_not_from_the_seeds_of_a_confirmation():
    points = np.random.default_rng(0).integers(21, size=(60, 3))
    records = [{"value": float(bowl(x))} for x in points[:-1]] + [{"value": -1e3}]
    prior = Prior.of(Problem.of(Space.read(CUBE)), points, np.array([0] * 59 + [ESTIMATION]), records)
    outcome, runs = solve(CUBE, bowl, 8, deterministic=True, prior=prior)
    assert outcome.best == {"x": [3, 14, 7]}
    assert all(r == 0 for _, r in runs)


def test_a_warm_start_that_holds_repeats_of_a_point_knows_of_their_noise():
    points = np.vstack(
        [np.repeat([[3, 14, 7], [4, 14, 7]], 15, axis=0), np.random.default_rng(0).integers(21, size=(20, 3))]
    )
    replications = np.r_[np.arange(30) % 15, np.zeros(20, dtype=int)]
    records = [{"value": float(bowl(x) + 9 * noise(x, r))} for x, r in zip(points, replications, strict=True)]
    task = Task(
        Problem.of(Space.read(CUBE)),
        np.random.default_rng(0),
        20,
        4,
        prior=Prior.of(Problem.of(Space.read(CUBE)), points, replications, records),
    )
    searcher = Auto().start(task)
    searcher.ask()
    assert searcher.estimate() is not None


@pytest.mark.parametrize("lead", [-12.0, -1.0, 0.0, 3.0])
def test_the_expected_improvement_is_its_integral(lead):
    exact = integrate.quad(lambda x: x * stats.norm.pdf(x, lead, 2), 0, 30, epsabs=0)[0]
    assert log_expected_improvement(np.array([lead]), np.array([2.0]))[0] == pytest.approx(np.log(exact))


def test_a_search_along_a_limit_widens_later_and_catches_up():
    assert [parallelism.parallelism_after(rows, 10) for rows in (0, 10, 70, 700, 7000)] == [10, 4, 10, 100, 256]
    assert [parallelism.parallelism_after(rows, 10, stepwise=True) for rows in (0, 70, 700)] == [10, 4, 100]


def test_a_wide_search_keeps_its_large_batches_during_a_fresh_attempt(monkeypatch):
    batches = []

    def noted(models, ranked, size, *more):
        batches.append(size)
        return greedy_batch(models, ranked, size, *more)

    monkeypatch.setattr("twinopt.engine.methods.auto.search.greedy_batch", noted)
    solve(CUBE, bowl, 400, deterministic=True, in_flight=60)
    assert np.quantile(batches, 0.25) >= 50 // parallelism.FLYING_PER_PICK
