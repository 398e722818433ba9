import collections
import dataclasses
import datetime
from types import SimpleNamespace

import msgpack
import numpy as np
import pandas as pd
import pytest

import twinopt
from twinopt.engine.records import series_of, without_metadata
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import RunError


@dataclasses.dataclass
class Figures:
    cost: float
    use: object = None


class Estimate(float):
    def to_dict(self):
        return {"mean": float(self)}


CIRCLE = {"cost": 1}
CIRCLE["left"] = CIRCLE["right"] = [CIRCLE] * 900


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (np.float32(2), {"value": 2}),
        (True, {"value": 1}),
        ({"a": np.int64(3), "b": float("inf")}, {"a": 3, "b": float("inf")}),
        ({"cost": 1, "status": "ok", "note": None, "day": datetime.date.today(), "env": object()}, {"cost": 1}),
        ({"use": {"lathe": 0.5, "mill": {"idle": 2}}}, {"use_lathe": 0.5, "use_mill_idle": 2}),
        ({"level": [1, None, 3], "one": [4], "none": []}, {"level_0": 1, "level_2": 3, "one_0": 4}),
        ({"flow": np.array([[1, 2], [3, 4]])}, {"flow_0_0": 1, "flow_0_1": 2, "flow_1_0": 3, "flow_1_1": 4}),
        ({"a": {"b": 1}, "a_b": 2}, {"a_b": 2}),
        ({"cost": 1, "trace": np.zeros(10**6), "waits": [0] * 1001}, {"cost": 1}),
        ({"cost": np.array([[5.0]])}, {"cost": 5}),
        ({"cost": Estimate(5)}, {"cost": 5}),
        ({"wait": SimpleNamespace(magnitude=5, units="minute")}, {"wait": 5}),
        (np.array([5]), {"value": 5}),
        ((5,), {"value": 5}),
        ((5, 6), {"value_0": 5, "value_1": 6}),
        (collections.namedtuple("Pair", "cost wait")(5, 6), {"cost": 5, "wait": 6}),
        (Figures(1, Figures(2)), {"cost": 1, "use_cost": 2}),
        (SimpleNamespace(cost=1), {"cost": 1}),
        (datetime.timedelta(minutes=2), {"value": 120}),
        ({"a": np.timedelta64(2, "m"), "b": pd.Timedelta("1500ms")}, {"a": 120, "b": 1.5}),
        (pd.Series({"cost": 1, "rule": "fifo", "late": pd.NA}), {"cost": 1}),
        (pd.DataFrame([{"cost": 1, "rule": "fifo", "wait": pd.Timedelta("1min")}], index=[7]), {"cost": 1, "wait": 60}),
        (pd.DataFrame({"level": [1, 2]}), {"level_0": 1, "level_1": 2}),
    ],
)
def test_what_a_model_returns_becomes_numbers(returned, expected):
    assert without_metadata(outputs_of(returned)) == expected


def test_a_long_series_is_stored_exactly_and_compactly_with_its_times():
    hours = pd.date_range("2015-01-01", periods=87_660, freq="h")
    level = np.sin(np.arange(len(hours)) / 50)
    record = outputs_of(pd.DataFrame({"level": level, "on": level > 0}, hours))
    series = series_of(record)
    assert (series["level"].values == level).all()
    assert series["on"].times.shown(series["on"].times.values[-1]) == "2024-12-31 11:00"
    # Two columns and their times, in little more than the eight bytes for each value of one.
    assert len(msgpack.packb(record)) < 1.2 * 8 * len(hours)


def test_a_structure_that_holds_itself_comes_to_an_end():
    assert outputs_of(CIRCLE)["cost"] == 1


@pytest.mark.parametrize(
    ("returned", "reason"),
    [
        ("3", "a str"),
        (None, "returned None"),
        ({}, "returned {}"),
        ({"cost": "N/A"}, "N/A"),
        (float("inf"), "inf"),
        (np.full(5000, np.nan), "ndarray"),
        (dict.fromkeys(range(10_001), 1), "more than 10,000"),
    ],
)
def test_a_run_without_a_number_fails_with_the_reason(returned, reason):
    with pytest.raises(RunError, match=reason):
        outputs_of(returned)


def optimised(bench, returned, **keys):
    bench.write("model.py", f"def simulate(x):\n    a = x['a']\n    return {returned}\n")
    keys |= {"deterministic": True, "method": "grid", "workers": 0}
    return twinopt.optimise("model.py", {"a": (0, 9)}, folder=bench.folder, **keys)


def test_what_is_not_a_number_is_left_out_and_costs_no_run(bench, cli):
    result = optimised(bench, "{'cost': abs(a - 3), 'mode': str(a), 'wait': None}")
    assert (result.best, result.failed, list(result.outputs)) == ({"a": 3}, 0, ["cost"])
    assert cli("cache", "export", bench.folder / ".twinopt", bench.folder / "runs.csv").returncode == 0
    assert (bench.folder / "runs.csv").read_text("utf-8-sig").startswith("a,cost,model,")


@pytest.mark.parametrize("gap", ["None", "'N/A'"])
def test_an_output_that_the_objective_needs_fails_only_the_runs_that_lack_it(bench, gap):
    result = optimised(bench, f"dict(cost=1, Wait={gap} if a < 5 else a)", minimise="wait")
    assert (result.best, result.failed) == ({"a": 5}, 5)
    with pytest.raises(twinopt.ModelError, match="the output wait is nan"):
        optimised(bench, f"dict(cost=1, wait={gap})", minimise="wait")
    with pytest.raises(twinopt.InputError, match=r"several outputs \(cost, wait\)"):
        optimised(bench, f"dict(cost=1, wait={gap} if a < 5 else a)")


def test_the_objective_may_name_a_part_of_an_output_and_a_typo_is_still_caught(bench):
    returned = "{'level': [0, abs(a - 4)], 'use': {'lathe': 1}}"
    assert optimised(bench, returned, minimise="level_1 + use_lathe").best == {"a": 4}
    with pytest.raises(twinopt.InputError, match="unknown name 'levl_1'"):
        optimised(bench, returned, minimise="levl_1")
    assert optimised(bench, "{'cost': abs(a - 2), 'trace': [0] * 365}").best == {"a": 2}
