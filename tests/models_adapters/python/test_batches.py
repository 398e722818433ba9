import numpy as np
import pandas
import pytest

import twinopt
from twinopt.engine.space.space import Space
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.python.batches import rows_of, stacked

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VARIABLES = {"a": (0, 50), "b": {"low": 0, "high": 9, "count": 2}, "rule": ["fifo", "edd"]}
SIZES = []


def one(x, seed):
    return {"cost": (x["a"] - 7) ** 2 + sum(x["b"]) + (x["rule"] == "edd") + seed % 5, "level": x["b"]}


def many(x, seeds):
    SIZES.append(len(seeds))
    return {"cost": (x["a"] - 7) ** 2 + x["b"].sum(axis=1) + (x["rule"] == "edd") + seeds % 5, "level": x["b"]}


def spread(a, b, rule, seeds):
    return many({"a": a, "b": b, "rule": rule}, seeds)


@pytest.mark.parametrize("model", [many, spread])
def test_a_vectorised_model_gets_a_generation_at_once_and_gives_the_same_history(model, tmp_path):
    keys = {"minimise": "cost", "method": "de", "settings": {"population": 40}, "budget": 200, "folder": tmp_path}
    SIZES.clear()
    together = twinopt.optimise(model, VARIABLES, batch=True, workers=0, **keys)
    assert together.history == twinopt.optimise(one, VARIABLES, workers=0, **keys).history
    assert (max(SIZES) >= 35, sum(SIZES), together.repeatable) == (True, 200 + together.checked, True)


def test_the_runs_at_fault_are_found_when_a_batch_fails(bench):
    text = """
        import os, numpy
        def simulate(x, seeds):
            if 5 in x["a"]:
                raise ValueError("no such size")
            if 20 in x["a"]:
                os._exit(3)
            return numpy.where(x["a"] == 11, numpy.nan, x["a"])
    """
    bench.write("model.py", text)
    study = twinopt.Study("model.py", {"a": (0, 23)}, batch=True, retries=0, folder=bench.folder)
    rows = twinopt.evaluate(study, [{"a": a} for a in range(24)], replications=1, workers=0)
    assert [row["objective"] for row in rows] == [None if a in (5, 11, 20) else a for a in range(24)]
    assert ("no such size" in rows[5]["error"], "exit code 3" in rows[20]["error"]) == (True, True)


def sharing(x, seeds):
    return x["a"] + np.random.default_rng(seeds[0]).random(len(seeds))[::-1] * 0.1 + 0.01 * len(seeds)


def test_runs_that_depend_on_their_batch_are_found_out(tmp_path):
    keys = {"method": "grid", "budget": 30, "batch": True, "folder": tmp_path}
    result = twinopt.optimise(sharing, {"a": (0, 9)}, workers=0, **keys)
    assert (result.repeatable, result.interval, "others in its batch" in result.notes[0]) == (False, None, True)


def test_only_a_python_model_can_be_vectorised():
    with pytest.raises(twinopt.InputError, match=r"model\.batch"):
        twinopt.Study({"builtin": "de-jong"}, batch=True)


def test_a_variable_that_is_left_out_is_nan_or_none():
    columns = stacked([{"cards": 3, "rule": "a", "sizes": [1, 2]}, {}], ["cards", "rule", "sizes"])
    np.testing.assert_equal(columns, {"cards": [3, np.nan], "rule": ["a", None], "sizes": [[1, 2], [np.nan] * 2]})


def test_a_table_or_nested_arrays_become_rows_and_a_wrong_length_is_named():
    assert rows_of(pandas.DataFrame({"cost": [1, 2]}), 2) == [{"cost": 1}, {"cost": 2}]
    assert rows_of({"use": {"saw": np.array([3])}, "note": "ok"}, 1) == [{"use": {"saw": 3}, "note": "ok"}]
    with pytest.raises(RunError, match="the output cost is one value"):
        rows_of({"cost": np.float64(1)}, 2)


def test_plain_numbers_are_stacked_straight_from_the_grid_to_the_same_arrays():
    variables = {
        "whole": (-5, 50),
        "rate": {"low": 0.1, "high": 0.9, "step": 0.1},
        "one": {"low": 0.0, "high": 1.0, "count": 1},
        "each": {"names": ["saw", "drill"], "low": [1, 2], "high": [4, 9]},
    }
    space = Space.read(variables)
    points = space.sample(9, np.random.default_rng(0))
    for name, column in stacked(space.decode(points), variables).items():
        np.testing.assert_array_equal(space.stacked(points)[name], column, strict=True)
    for other in ({"rule": ["a", "b"]}, {"cards": {"low": 1, "high": 3, "when": "whole > 0"}}):
        space = Space.read(variables | other)
        assert space.stacked(space.sample(2, np.random.default_rng(0))) is None
