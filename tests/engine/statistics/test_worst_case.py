import numpy as np
import pytest

from twinopt.engine.statistics.means import Sample, difference
from twinopt.engine.statistics.worst_case import WorstCase, cost_difference

TRIALS, RUNS = 300, 30
# The true mean of each scenario. The worst is always 0.
LEVEL, ONE_WORST, CLOSE = [0] * 6, [0, -3, -3], [0, -0.2, -0.2, -0.4]


def draw(means, rng):
    return [Sample(rng.normal(mean, 1, RUNS)) for mean in means]


def holds_0(estimate):
    low, high = estimate.interval()
    return low <= 0 <= high


def gain(first, second):
    return cost_difference(WorstCase.of(first), WorstCase.of(second), np.arange(RUNS), np.arange(RUNS))


# With one clearly the worst, the interval has nothing to spare, and it takes more trials to tell 95% from 93%.
@pytest.mark.parametrize(("means", "trials"), [(LEVEL, TRIALS), (CLOSE, TRIALS), (ONE_WORST, 4 * TRIALS)])
def test_the_interval_of_the_worst_mean_covers_it(means, trials):
    rng = np.random.default_rng(0)
    assert sum(holds_0(WorstCase.of(draw(means, rng))) for _ in range(trials)) >= 0.93 * trials


@pytest.mark.parametrize("sides", [(ONE_WORST, LEVEL), (LEVEL, ONE_WORST)])
def test_the_interval_of_a_gain_covers_it_though_only_one_point_is_level_in_all_scenarios(sides):
    rng = np.random.default_rng(0)
    assert sum(holds_0(gain(*(draw(means, rng) for means in sides))) for _ in range(TRIALS)) >= 0.93 * TRIALS


def test_scenarios_that_are_clearly_milder_widen_nothing():
    rng = np.random.default_rng(0)
    first, second = draw(ONE_WORST, rng), draw(ONE_WORST[::-1], rng)
    assert WorstCase.of(first).interval() == first[0].interval()
    assert gain(first, second).interval() == difference(first[0], second[2]).interval()
