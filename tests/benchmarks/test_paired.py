import numpy as np
import pytest
from scipy import stats

from benchmarks.quality.paired import mean_gap, ratio
from benchmarks.quality.results import Gap, Key


def gaps(**families):
    return {Key(name, 200, k): Gap(size) for name, sizes in families.items() for k, size in enumerate(sizes)}


def test_each_family_counts_alike_and_one_that_fails_counts_in_full():
    first = gaps(easy=[1e-9] * 6, hard=[0.02, 0.02])
    second = gaps(easy=[1e-12] * 6, hard=[0.5, 0.7])
    assert mean_gap(second, second) == pytest.approx(0.3)
    # A geometric mean would call the second six times better.
    assert ratio(first, second, first).value == pytest.approx(30)


def test_the_interval_of_one_family_is_tukeys_on_the_logarithm_of_the_ratio():
    a, b = np.array([1.0, 2, 4, 3, 5]), np.array([1.5, 2, 5, 5, 6.5])
    pseudo_values = [5 * np.log(4 / 3) - 4 * np.log(np.delete(b, k).sum() / np.delete(a, k).sum()) for k in range(5)]
    reach = stats.t.ppf(0.975, 4) * stats.sem(pseudo_values)
    found = ratio(gaps(one=a), gaps(one=b), gaps(one=a))
    assert (found.low, found.value, found.high) == pytest.approx(4 / 3 * np.exp([-reach, 0, reach]))


def test_pairing_finds_a_small_gain_among_instances_that_differ_widely():
    sizes = np.random.default_rng(0).lognormal(0, 2, 20)
    first, second = gaps(one=sizes), gaps(one=sizes * np.linspace(0.94, 0.96, 20))
    assert (ratio(first, second, first).verdict, ratio(second, first, first).verdict) == ("better", "worse")


@pytest.mark.parametrize("studies", [2, 4, 30])
def test_the_interval_holds_the_true_ratio_of_skewed_gaps(studies):
    rng, scales, held = np.random.default_rng(studies), np.geomspace(0.005, 0.2, 12), []
    for _ in range(200):
        sizes = scales[:, None] * rng.lognormal(0, 0.5, (12, studies)) * rng.exponential(size=(2, 12, studies))
        first, second = (gaps(**dict(zip("abcdefghijkl", own, strict=True))) for own in (sizes[0], 1.2 * sizes[1]))
        found = ratio(first, second, first)
        held.append(found.low <= 1.2 <= found.high)
    assert 0.9 <= np.mean(held) < 1


@pytest.mark.parametrize(
    ("first", "second", "shown"), [([0, 0], [0, 0], "1.00"), ([0, 0], [0, 1], "inf"), ([2], [1], "0.50")]
)
def test_no_verdict_is_given_where_there_is_no_interval(first, second, shown):
    found = ratio(gaps(one=first), gaps(one=second), gaps(one=first))
    assert (str(found), found.verdict) == (shown, "")
