"""Bounds on percentiles, chances and standard deviations, against exact distributions."""

import numpy as np
import pytest
from scipy import stats

from twinopt.engine.statistics.means import Sample
from twinopt.engine.statistics.risks import Risk, Statistic, paired_difference
from twinopt.engine.terms import Term

TERMS = {
    "mean": Term("mean", "y", "mean"),
    "std": Term("std", "y", "std"),
    "p95": Term("p95", "y", "percentile", 0.95),
    "p50": Term("p50", "y", "percentile", 0.5),
    "tail": Term("tail", "y", "tail_mean", 0.9),
    "chance": Term("chance", "y", "chance"),
}


def risk(values, *names, function=None):
    statistics = [Statistic(TERMS[name], Sample(np.array(values, dtype=float))) for name in names]
    return Risk.of(statistics, function or (lambda table: table[:, 0]))


@pytest.mark.parametrize(("name", "share", "runs"), [("p95", 0.95, 72), ("p95", 0.95, 300), ("p50", 0.5, 20)])
def test_a_percentile_has_the_interval_of_its_order_statistics(name, share, runs):
    values = np.random.default_rng(runs).lognormal(size=runs)
    assert risk(values, name).interval() == tuple(stats.quantile_test(values, p=share).confidence_interval(0.95))


def test_too_few_runs_give_no_interval_and_say_how_many_would():
    few = risk(range(71), "p95")
    assert few.interval() is None
    assert few.runs_until(lambda more: more.interval() is not None) == 72
    assert 0.95**72 < 0.025 < 0.95**71


@pytest.mark.parametrize("beyond", [0, 1, 4, 9])
def test_a_limit_on_a_percentile_is_as_sure_as_that_on_its_chance(beyond):
    values, exact = np.arange(100), stats.binom.sf(beyond, 100, 0.05)
    assert risk(values, "p95").chance_at_most(99.5 - beyond) == pytest.approx(exact, abs=1e-4)
    assert risk(values >= 100 - beyond, "chance").chance_at_most(0.05) == pytest.approx(exact, abs=1e-4)


def test_a_function_with_its_least_value_inside_the_bounds_reaches_it():
    low, high = risk(range(101), "p50", function=lambda table: abs(table[:, 0] - 45)).interval()
    assert (low, high) == (pytest.approx(0, abs=0.2), 15)


@pytest.mark.parametrize("noise", [stats.norm(), stats.expon(), stats.lognorm(0.5)], ids=lambda noise: noise.dist.name)
def test_intervals_of_a_mean_and_deviation_and_of_its_change_cover(noise):
    def cautious(values):
        return risk(values, "mean", "std", function=lambda table: table @ [1, 2])

    truth, seeds, covered, found = noise.mean() + 2 * noise.std(), np.arange(80), np.zeros(2), 0
    for values in noise.rvs((60, 80), random_state=1):
        own = cautious(values)
        level, change = own.interval(), paired_difference(cautious(2 * values), own, seeds, seeds).interval()
        covered += [level[0] <= truth <= level[1], change[0] <= truth <= change[1]]
        found += change[0] > 0
    assert (covered >= 56).all()
    assert found >= 54


def test_the_interval_of_a_deviation_allows_for_a_tail_that_few_runs_hardly_show():
    noise = stats.lognorm(1)
    bounds = np.array([risk(values, "std").interval() for values in noise.rvs((300, 40), random_state=2)])
    assert ((bounds[:, 0] <= noise.std()) & (noise.std() <= bounds[:, 1])).mean() >= 0.92


def test_a_tail_that_ends_within_a_run_counts_that_run_in_part():
    # A tenth of 15 runs is the highest, and half of the next.
    assert risk(range(15), "tail").mean == pytest.approx((14 + 13 / 2) / 1.5)


@pytest.mark.parametrize("noise", [stats.norm(), stats.expon(), stats.lognorm(0.5)], ids=lambda noise: noise.dist.name)
def test_the_interval_of_a_tails_mean_covers_it_from_50_runs_on(noise):
    truth = noise.expect(lb=noise.ppf(0.9), conditional=True)
    assert risk(noise.rvs(49, random_state=0), "tail").interval() is None
    bounds = np.array([risk(values, "tail").interval() for values in noise.rvs((300, 50), random_state=3)])
    assert ((bounds[:, 0] <= truth) & (truth <= bounds[:, 1])).mean() >= 0.92
