import numpy as np
import pytest
from scipy import stats

from twinopt.engine.statistics.means import Sample, difference, share

# The gains in sleep of Student's paper of 1908.
SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])
SYMMETRIC = stats.norm.ppf(np.linspace(0.03, 0.97, 15), loc=5)


def test_symmetric_runs_get_students_interval_and_his_one_sided_test():
    assert Sample(SYMMETRIC).interval() == pytest.approx(tuple(stats.ttest_1samp(SYMMETRIC, 0).confidence_interval()))
    expected = stats.ttest_1samp(SYMMETRIC, 5.3, alternative="greater").pvalue
    assert Sample(SYMMETRIC).chance_at_most(5.3) == pytest.approx(expected, abs=1e-6)


def test_only_the_side_of_the_tail_is_widened():
    low, high = stats.ttest_1samp(SLEEP, 0).confidence_interval()
    bounds = Sample(SLEEP).interval()
    assert bounds[0] == pytest.approx(low)
    assert bounds[1] > high + 1
    assert Sample(-SLEEP).interval() == (-bounds[1], -bounds[0])


@pytest.mark.parametrize(("events", "runs"), [(0, 5), (1, 8), (7, 20), (30, 30)])
def test_a_share_gets_the_exact_interval_of_clopper_and_pearson(events, runs):
    sample = share(events, runs)
    assert sample.interval() == pytest.approx(tuple(stats.binomtest(events, runs).proportion_ci()))
    assert sample.chance_at_most(0.05) == pytest.approx(stats.binom.sf(events, runs, 0.05), abs=1e-6)


def test_it_takes_59_runs_without_an_event_to_show_a_risk_below_a_twentieth():
    assert share(0, 8).runs_until(lambda sample: sample.upper(0.95) <= 0.05) in (59, 60)
    assert share(2, 8).runs_until(lambda sample: sample.upper(0.95) <= 0.05) is None


@pytest.mark.parametrize("runs", [12, 30])
@pytest.mark.parametrize(
    "noise",
    [stats.norm(), stats.expon(), stats.lognorm(1), stats.pareto(2.5), stats.t(3), stats.poisson(0.3)],
    ids=lambda noise: noise.dist.name,
)
def test_intervals_cover_whatever_the_shape(noise, runs):
    draws, mean = noise.rvs((500, runs), random_state=0).astype(float), noise.mean()
    stated = [bounds for values in draws if (bounds := Sample(values).interval())]
    assert len(stated) > 475
    assert np.mean([low <= mean <= high for low, high in stated]) >= 0.925


def test_counts_that_are_not_spread_out_get_the_exact_interval_of_garwood():
    counts = np.repeat([0.0, 1, 2, 3], [10, 18, 10, 2])
    exact = stats.chi2.ppf([0.025, 0.975], [88, 90]) / 2 / 40
    assert Sample(counts, counted=(0, 1)).interval() == pytest.approx(exact)
    assert Sample(7 - 3 * counts, counted=(7, -3)).interval() == pytest.approx(7 - 3 * exact[::-1])
    assert Sample(counts, possible=(40.0,), counted=(0, 1)).interval() == Sample(counts, possible=(40.0,)).interval()


@pytest.mark.parametrize(
    ("mean", "variance", "narrowing"),
    [(0.3, 0.3, 0.75), (1, 1, 0.95), (1, 2, 1), (1, 5, 1), (0.5, 2, 1), (5, 10, 1.05)],
)
def test_counts_are_covered_in_clumps_too_and_small_ones_more_narrowly(mean, variance, narrowing):
    noise = stats.nbinom(mean**2 / (variance - mean), mean / variance) if variance > mean else stats.poisson(mean)
    draws = [values for values in noise.rvs((400, 12), random_state=0).astype(float) if np.ptp(values)]
    plain, counted = (np.array([Sample(v, counted=line).interval() for v in draws]) for line in (None, (0, 1)))
    assert np.mean((counted[:, 0] <= mean) & (mean <= counted[:, 1])) >= 0.925
    assert np.diff(counted).mean() <= narrowing * np.diff(plain).mean()


@pytest.mark.parametrize("values", [SLEEP[:1], np.full(7, 0.1)])
def test_one_run_or_equal_runs_support_no_statement(values):
    sample = Sample(values)
    assert (sample.mean, sample.interval(), sample.chance_at_most(9)) == (values[0], None, None)


def test_a_loss_that_is_known_to_happen_widens_the_interval_and_leaves_the_mean():
    sample = Sample(SYMMETRIC, possible=(105.0,))
    assert sample.mean == pytest.approx(5)
    # None of 15 runs met it, so it may still come in a fifth of them.
    assert sample.interval()[1] == pytest.approx(5 + 100 * (1 - 0.025 ** (1 / 15)), rel=0.05)


def test_common_noise_cancels_exactly_but_equal_events_prove_nothing():
    assert difference(Sample(SYMMETRIC + 0.7), Sample(SYMMETRIC)).interval() == pytest.approx((0.7, 0.7))
    low, high = difference(share(1, 10), share(1, 10)).interval()
    assert low < -0.25 < 0.25 < high


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_the_unit_does_not_matter(unit):
    assert np.array(Sample(unit * SLEEP).interval()) / unit == pytest.approx(Sample(SLEEP).interval())
