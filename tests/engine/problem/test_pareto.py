"""The geometry of a front."""

import moocore
import numpy as np
import pytest

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.utility import Hypervolume
from twinopt.engine.methods.nsga2 import ranking
from twinopt.engine.problem.pareto import REFERENCE, Normalisation, spread_designs

FREE = np.zeros(2, dtype=bool)
STEPS = np.arange(1.0, 21)
# Three overloaded designs, and then a queue that is served.
QUEUE = np.column_stack([STEPS, np.concatenate([[9000, 5000, 2000], 20 / (STEPS[3:] - 3)])])


def test_an_overloaded_queue_is_extreme_unless_a_constraint_allows_it():
    assert np.flatnonzero(Normalisation.of(QUEUE, FREE).extreme(QUEUE)).tolist() == [0, 1, 2]
    assert not Normalisation.of(QUEUE, np.array([False, True])).extreme(QUEUE).any()


def test_the_compromise_does_not_depend_on_how_overloaded_the_queue_is():
    worse = QUEUE * np.where(QUEUE > 100, 1000, 1)
    assert [spread_designs(front, Normalisation.of(front, FREE), 3).tolist() for front in (QUEUE, worse)] == [
        [6, 19, 3]
    ] * 2


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_a_front_without_a_tail_has_no_extreme_design(power):
    front = np.column_stack([STEPS / 20, 1 - (STEPS / 20) ** power])
    assert not Normalisation.of(front, FREE).extreme(front).any()


def test_designs_that_share_the_best_of_a_third_objective_do_not_make_the_others_extreme():
    """Slow machines spoil least, whatever their number. Fast ones shorten the wait of a dear design."""
    slow = np.column_stack([QUEUE + np.array([0, 4]), 1.3 + 1e-4 * STEPS[::-1]])
    fast = np.array([[20, 4.5, 2], [20, 4, 3], [20, 3.5, 5], [20, 3, 8]])
    front = np.vstack([slow, fast])
    assert np.flatnonzero(Normalisation.of(front, np.zeros(3, dtype=bool)).extreme(front)).tolist() == [0, 1, 2]


@pytest.mark.parametrize("aims", [2, 3, 4])
def test_the_gain_along_rays_follows_the_exact_hypervolume(aims):
    rng, bounded = np.random.default_rng(0), np.ones(aims, dtype=bool)
    front, candidates = np.eye(aims), rng.uniform(0, 1, (30, aims))
    volumes = [moocore.hypervolume(np.vstack([front, each]), ref=[REFERENCE] * aims) for each in candidates]
    utility = Hypervolume(front, bounded, rng)
    reached, each = (utility(np.repeat(costs.T[:, None], tuning.DRAWS, axis=1)) for costs in (front, candidates))
    gains = (each - reached.max(axis=1, keepdims=True)).clip(0).mean(axis=(0, 2))
    assert np.corrcoef(gains, volumes)[0, 1] > 0.98


def test_nsga2_ranks_by_feasibility_then_front_then_room():
    aims = np.array([[0, 9], [1, 8], [5, 4], [9, 0], [6, 6], [0, 0], [0, 0]], dtype=float)
    assert ranking(aims, np.array([0, 1, 5, 9, 6, np.inf, 2e100])).tolist() == [0, 3, 2, 1, 4, 6, 5]
