import random

import pytest

import twinopt
from twinopt.running.check import check_study, describe


def shop(x, seed, spread):
    return {"profit": 5 * min(x["stock"], max(0, random.Random(seed).gauss(50, spread))) - 3 * x["stock"]}


@pytest.mark.parametrize(("spread", "advised"), [(20, False), (0, True)])
def test_deterministic_is_advised_only_if_other_points_have_no_noise_either(spread, advised, tmp_path):
    variables = {"stock": {"low": 0, "high": 100, "start": 0}}
    study = twinopt.Study(shop, variables, parameters={"spread": spread}, folder=tmp_path)
    found = check_study(study, 3, 1, None)
    assert found["outputs"]["profit"]["deviation"] == 0
    assert (found["noisy"], "set deterministic = true" in describe(found)) == (not advised, advised)
