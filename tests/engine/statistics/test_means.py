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


def students_width(values):
    return np.diff(stats.t.interval(0.95, len(values) - 1, scale=stats.sem(values)))[0]


@pytest.mark.parametrize(
    ("mean", "variance", "times_students"),
    [(0.3, 0.3, 1.9), (1, 1, 1.6), (1, 2, 1.7), (1, 5, 1.7), (0.5, 2, 1.7), (5, 10, 1.5)],
)
def test_counts_are_covered_in_clumps_too_at_a_modest_width(mean, variance, times_students):
    noise = stats.nbinom(mean**2 / (variance - mean), mean / variance) if variance > mean else stats.poisson(mean)
    draws = [values for values in noise.rvs((400, 12), random_state=0).astype(float) if np.ptp(values)]
    counted = np.array([Sample(values, counted=(0, 1)).interval() for values in draws])
    assert np.mean((counted[:, 0] <= mean) & (mean <= counted[:, 1])) >= 0.925
    assert np.diff(counted).mean() <= times_students * np.mean(list(map(students_width, draws)))


@pytest.mark.parametrize(("runs", "usual"), [(5, 1.35), (7, 1.3), (12, 1.22), (30, 1.1)])
def test_normal_runs_never_get_an_interval_far_wider_than_students(runs, usual):
    draws = stats.norm(1630, 35).rvs((300, runs), random_state=0)
    ratios = [np.diff(Sample(values).interval())[0] / students_width(values) for values in draws]
    assert np.mean(ratios) < usual
    assert max(ratios) < 1.75


def test_the_many_runs_of_a_similar_point_show_that_a_skew_is_luck():
    few = np.array([1617.0, 1620, 1626, 1631, 1640, 1645, 1726])
    assert np.diff(Sample(few, shape=(0.0, 30)).interval())[0] == pytest.approx(students_width(few))


@pytest.mark.parametrize("values", [SLEEP[:1], np.full(7, 0.1)])
def test_one_run_or_equal_runs_support_no_statement(values):
    sample = Sample(values)
    assert (sample.mean, sample.interval(), sample.chance_at_most(9)) == (values[0], None, None)


def test_a_loss_that_is_known_to_happen_widens_the_interval_and_leaves_the_mean():
    sample = Sample(SYMMETRIC, possible=(105.0,))
    assert sample.mean == pytest.approx(5)
    # None of 15 runs met it, so it may still come in a fifth of them.
    assert sample.interval()[1] == pytest.approx(5 + 100 * (1 - 0.025 ** (1 / 15)), rel=0.05)


def test_equal_differences_and_equal_events_prove_nothing():
    low, high = difference(Sample(SYMMETRIC + 0.7), Sample(SYMMETRIC)).interval()
    # An event that 15 pairs have missed may still strike a fifth of them, and be as large as the runs' range.
    assert (0.7 - low, high - 0.7) == pytest.approx([np.ptp(SYMMETRIC) * (1 - 0.025 ** (1 / 15))] * 2, rel=0.05)
    assert difference(Sample(SYMMETRIC), Sample(SYMMETRIC)).interval() is None
    low, high = difference(share(1, 10), share(1, 10)).interval()
    assert low < -0.25 < 0.25 < high


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_the_unit_does_not_matter(unit):
    assert np.array(Sample(unit * SLEEP).interval()) / unit == pytest.approx(Sample(SLEEP).interval())
