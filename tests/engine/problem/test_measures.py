import numpy as np
import pytest

from twinopt.engine.problem.measures import residuals_of

RNG = np.random.default_rng(1)
MEASURED = RNG.lognormal(size=30)
SIMULATED = MEASURED * RNG.lognormal(0.2, 0.4, (5, 30))


def misfits(measure, simulated=SIMULATED, measured=MEASURED):
    return np.sqrt((residuals_of(measure, simulated, measured) ** 2).sum(axis=1) / len(measured))


def test_the_misfits_are_those_of_the_textbook_formulas():
    nse = 1 - ((SIMULATED - MEASURED) ** 2).sum(axis=1) / ((MEASURED - MEASURED.mean()) ** 2).sum()
    parts = [(np.corrcoef(s, MEASURED)[0, 1], s.std() / MEASURED.std(), s.mean() / MEASURED.mean()) for s in SIMULATED]
    kge = 1 - np.linalg.norm(np.array(parts) - 1, axis=1)
    assert misfits("nse") ** 2 == pytest.approx(1 - nse)
    assert misfits("kge") == pytest.approx(1 - kge)
    assert misfits("log") ** 2 == pytest.approx((np.log(SIMULATED / MEASURED) ** 2).mean(axis=1))


def test_the_mean_of_the_measurements_has_the_kge_that_knoben_and_others_give():
    assert 1 - misfits("kge", np.full((1, 30), MEASURED.mean())) == pytest.approx(1 - 2**0.5)


def test_under_log_a_run_that_gives_zero_or_less_is_poor_and_has_not_failed():
    tiny, zero, negative = misfits("log", np.array([[1e-3, 2], [0, 2], [-1, 2]]), np.array([1.0, 2.0]))
    assert tiny < zero < negative < np.inf
    assert misfits("log", np.array([[0.0, 2.0]]), np.array([0.0, 2.0])) == 0
