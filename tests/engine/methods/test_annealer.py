import numpy as np

from twinopt.engine.methods.metamodel.annealer import Annealer, TrainingRegion
from twinopt.engine.space.space import Space


def annealer(space, cost):
    rng = np.random.default_rng(0)
    return Annealer(space, cost, TrainingRegion.of(space.sample(300, rng)), rng)


def test_it_finds_the_least_of_a_bowl_on_an_equation():
    target = np.array([9, 2, 7, 5, 3, 4, 6, 4])
    space = Space.read({"x": {"low": 0, "high": 40, "count": 8}}, ["sum(x) == 40"])
    found = annealer(space, lambda points: ((points - target) ** 2.0).sum(axis=1)).run(np.ones(5), 600)
    assert found[0].tolist() == target.tolist()


def test_it_homes_in_on_a_continuous_optimum():
    space = Space.read({"x": (0.0, 1.0), "y": (0.0, 1.0)})
    found = annealer(space, lambda points: np.abs(space.unit(points) - [0.3, 0.9]).sum(axis=1)).run(np.ones(10))
    assert np.abs(space.unit(found[0]) - [0.3, 0.9]).max() < 0.002


def test_only_an_unlimited_seed_follows_a_trend_into_a_far_corner():
    search = annealer(Space.read({"x": {"low": 0, "high": 14, "count": 15}}), lambda points: points.sum(axis=1) * 1.0)
    free, held = search.run(np.array([1, np.inf]))
    assert free.sum() == 0
    # The reach is 15 + √15, which is 1.12 standard deviations of 4.32 below a mean of 7 on each axis.
    assert 28 <= held.sum() <= 40


def test_a_small_space_gives_its_very_best_points():
    space = Space.read({"x": (0, 20), "rule": ["a", "b"]})
    found = annealer(space, lambda points: np.abs(points[:, 0] - 19.9) + 5 * points[:, 1]).run(np.ones(3))
    assert found.tolist() == [[20, 0], [19, 0], [18, 0]]
