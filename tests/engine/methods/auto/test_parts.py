"""Parts of `auto` whose work no whole search shows by itself. They change with its design."""

import numpy as np
import pytest
from scipy import stats

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import outcome_of
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods.auto import parallelism, restart, tuning
from twinopt.engine.methods.auto.acquisition import NO_GAIN, Acquisition
from twinopt.engine.methods.auto.data.rows import SearchData
from twinopt.engine.methods.auto.method import Auto
from twinopt.engine.methods.auto.model.encoding import InputEncoder
from twinopt.engine.methods.auto.region import TrustRegion
from twinopt.engine.methods.auto.region_state import TrustRegionState
from twinopt.engine.methods.base import Answer, Prior, Task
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


def models_of(runs, noisy):
    return restart.Attempt(runs, InputEncoder, 0, noisy, [], runs.points[:0]).fitted(False, 1, np.random.default_rng(0))


def waves(out=()):
    """Surrogates of five runs on a line, with some more runs under way."""
    problem = Problem.of(Space.read({"x": (0, 1000)}))
    runs = SearchData(problem)
    block = runs.open(1)
    for x in (0, 250, 500, 750, 1000):
        runs.fill(runs.add(np.array([x]), block), problem.table([{"value": np.cos(x / 80)}]))
    for x in out:
        runs.add(np.array([x]), block)
    return models_of(runs, noisy=False)


LINE = np.arange(5, 1000, 10)[:, None]


def test_the_acquisition_of_one_exact_objective_is_its_expected_improvement():
    models = waves()
    mean, prediction = models.outputs[0].mean, models.predict(LINE)
    posterior, quantiles = prediction.posteriors[0], stats.norm.ppf((np.arange(9999) + 0.5) / 9999)[:, None]
    outcomes = mean.scale.back(posterior.mean + quantiles * posterior.variance**0.5)
    expected = (np.cos(250 / 80) - outcomes).clip(0).mean(axis=0)
    found = np.exp(Acquisition(models, 1.0, 1, 1, np.random.default_rng(0))(LINE))
    assert found == pytest.approx(expected, abs=0.1 * expected.max())


def test_a_point_gains_nothing_by_being_like_one_that_is_out():
    before = Acquisition(waves(), 1.0, 1, 1, np.random.default_rng(0))(LINE)
    best = LINE[before.argmax()]
    after = Acquisition(waves(out=best + 1), 1.0, 1, 1, np.random.default_rng(0))(best[None])
    assert after[0] < before.max() - np.log(5)


def test_a_batch_is_spread_where_the_most_promising_points_are_alike():
    acquisition = Acquisition(waves(), 1.0, 1, 4, np.random.default_rng(0))
    alone = LINE[np.argsort(-acquisition(LINE))[:4]]
    assert np.ptp(LINE[acquisition.batch(LINE, np.zeros(len(LINE)), 4)]) > 3 * np.ptp(alone)


@pytest.mark.parametrize(("spread", "grows"), [(0.1, False), (3000, True)])
def test_blocks_of_seeds_grow_only_while_a_run_tells_little(spread, grows):
    problem, sizes = Problem.of(Space.read({"x": (0, 5)})), [1]
    searcher = Auto().start(Task(problem, np.random.default_rng(0), 1000))
    while max(sizes) == 1 and len(sizes) < 300 and (request := searcher.ask()):
        point = request.points[0]
        records = [{"value": point[0] + spread * noise(point, r)} for r in request.replications]
        searcher.tell(request, Answer(np.empty(0), np.empty(0), records, problem.table(records)[None]))
        sizes.append(len(records))
    assert (max(sizes) > 1) == grows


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
        runs.fill(runs.add(np.array(point), block), problem.table([capped(np.array(point) + 1, blocks[block])]))
    assert [type(output.mean) for output in models_of(runs, noisy=True).outputs] == [Regressor]


def test_no_surrogate_outgrows_its_bound(monkeypatch):
    sizes, models = [], restart.ModelList
    monkeypatch.setattr(tuning, "MOST_ROWS", 20)
    monkeypatch.setattr(restart, "ModelList", lambda *given: sizes.append(len(given[3])) or models(*given))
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


def test_a_search_along_a_limit_widens_later_and_catches_up():
    assert [parallelism.parallelism_after(rows, 10) for rows in (0, 10, 70, 700, 7000)] == [10, 4, 10, 100, 256]
    assert [parallelism.parallelism_after(rows, 10, stepwise=True) for rows in (0, 70, 700)] == [10, 4, 100]


def test_a_wide_search_keeps_its_large_batches_during_a_fresh_attempt(monkeypatch):
    batches, batch = [], Acquisition.batch
    monkeypatch.setattr(Acquisition, "batch", lambda *given: batches.append(given[3]) or batch(*given))
    solve(CUBE, bowl, 400, deterministic=True, in_flight=60)
    assert np.quantile(batches, 0.25) >= 50 // tuning.FLYING_PER_PICK


def test_failures_shorten_the_steps_of_a_trust_region_and_a_gain_restores_them():
    space = Space.read({"x": {"low": 0, "high": 1000, "count": 2}})
    runs, centre = SearchData(Problem.of(space)), np.array([500, 500])
    progress, block = TrustRegionState(runs, 0), runs.open(1)
    corners = np.array([[0, 0], [0, 1000], [1000, 0], [1000, 1000]])

    def reach_after(point, value, local):
        """The longest step that is then allowed, in steps of the grid."""
        point = np.array(point)
        runs.fill(row := runs.add(point, block), runs.problem.table([{"value": value}]))
        progress.chosen.update([point.tobytes()] * local)
        progress.note(row, TrustRegion(space, centre, corners, 4, None, np.inf))
        region = TrustRegion(space, centre, corners, 4, None, progress.radius)
        return np.linalg.norm(region.projected(corners) - centre, axis=1).max()

    first = reach_after(centre, 0.0, local=False)
    assert first == pytest.approx(1000 * tuning.MOST_RADIUS, abs=1)
    assert reach_after([0, 0], 1.0, local=False) == first
    reaches = [reach_after([501 + step, 500], 1.0, local=True) for step in range(60)]
    assert reaches[0] == pytest.approx(first * tuning.SHRINKAGE, abs=1)
    assert 1 <= reaches[-1] <= 2
    assert reach_after([500, 540], -1.0, local=False) == pytest.approx(40 * tuning.GROWTH, abs=1)


def test_a_stuck_search_begins_anew_without_its_runs_and_ends_with_them_all(monkeypatch):
    seen, fitted = [], restart.Attempt.fitted

    def noting(attempt, *given):
        models = fitted(attempt, *given)
        seen.append((attempt.first, models.scores[0, 0]))
        return models

    monkeypatch.setattr(restart.Attempt, "fitted", noting)
    solve(CUBE, bowl, 130, deterministic=True)
    fresh = next(place for place, (first, _) in enumerate(seen) if first)
    before, after, last = seen[fresh - 1], seen[fresh], seen[-1]
    assert before == last == (0, 0)
    assert after[1] > 0


def test_a_point_that_breaks_a_limit_in_every_draw_promises_nothing_however_long_the_tail(monkeypatch):
    problem = Problem.of(Space.read({"x": (0, 20)}), "x", constraints=["wait <= 1"])
    runs = SearchData(problem)
    block = runs.open(1)
    for x in (5, 10, 15, 20):
        runs.fill(runs.add(np.array([x]), block), problem.table([{"wait": 12 / x}]))
    models = restart.Attempt(runs, InputEncoder, 0, False, [], runs.points[:0]).fitted(False, 1, None)
    acquisition = Acquisition(models, 1.0, 1, 1, np.random.default_rng(0))
    # Two points that are both cheaper than the leader. The second keeps the limit in its luckiest draw.
    margins = np.exp(1 + np.linspace(0, 10, tuning.DRAWS))[:, None] - [0, 2.8]
    scores = np.array([0 * margins, margins])
    monkeypatch.setattr("twinopt.engine.methods.auto.acquisition._Draws.scores", lambda _, run: scores)
    hopeless, hopeful = acquisition(np.array([[0], [1]]))
    assert hopeless < NO_GAIN < hopeful


@pytest.mark.parametrize("cost", ["x", "x + 0.01 * wait"])
def test_the_noise_of_overloaded_designs_casts_no_doubt_on_one_far_inside_the_limit(cost):
    problem = Problem.of(Space.read({"x": (0, 40)}), cost, constraints=["wait <= 15"])
    runs, rng = SearchData(problem), np.random.default_rng(0)
    for block in (runs.open(1), runs.open(1)):
        for x in range(0, 41, 2):
            wait = rng.normal(5, 0.5) if x >= 34 else rng.normal(5 + 15 * (34 - x), 10)
            runs.fill(runs.add(np.array([x]), block), problem.table([{"wait": wait}]))
    models = models_of(runs, noisy=True)
    assert (models.leaders[0, 0], models.members) == (34, 1)
