"""From measurements as people have them, and a run as a model gives it, to pairs of measured and simulated values."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import twinopt
from twinopt.engine.records import Failure
from twinopt.models_adapters.outputs import outputs_of

# Each value is ten times its place, so a pair shows which one was matched.
LIST = {"x": [0, 10, 20, 30, 40, 50, 60]}
DAYS = pd.date_range("2024-03-01", periods=7)
HOURS = pd.date_range("2024-03-01", periods=7, freq="h")


def model(x, dose=1.0):
    raise NotImplementedError


@pytest.fixture
def study(tmp_path):
    def load(data, model_time=None, study=(), **table):
        if isinstance(data, str):
            (tmp_path / "data.csv").write_text(data.replace("|", "\n") + "\n", encoding="utf-8")
        measured = [{"file": "data.csv" if isinstance(data, str) else data, **table}]
        with warnings.catch_warnings(record=True, action="always") as load.notes:
            keys = {"measured": measured, "time": model_time, **dict(study)}
            return twinopt.Study(model, {"k": (0.0, 1.0)}, folder=tmp_path, **keys)

    return load


@pytest.fixture
def run(study):
    def normalise(data, returned=LIST, **keys):
        problem = study(data, **keys).problem
        [record] = problem.outputs.normalise([outputs_of(returned)])
        if isinstance(record, Failure):
            raise twinopt.InputError(record.reason)
        problem.outputs.check_runs([record])
        return problem.fit, record

    return normalise


@pytest.fixture
def pairs(run):
    def match(*arguments, **keys):
        fit, record = run(*arguments, **keys)
        found = (zip(fit.data[place].targets, values, strict=True) for place, values in record.simulated.items())
        return " ".join(f"{measured:g}:{simulated:g}" for each in found for measured, simulated in each)

    return match


@pytest.mark.parametrize(
    "text",
    [
        "time,x|0,1|1,2|3,4",
        "Time (s);x (mg/l)|0;1,0|1;2,0|3;4,0",
        "time x|0 1|1 2|3 4",
        "# time x|0 1|1 2|3 4",
        "We read x by hand and by eye, at each time|Data: 3 readings||Data:  x  time|  1E0  0E0|  2E0  1E0|  4E0  3E0",
        "# t,x|0,1|1,2|3,4",
        "x,t|1,0|2,1|4,3",
        "Logger 4|Exported 2024-03-01,by,Ann||time,x|0,1|1,2|3,4",
        "time,x|s,mg/l|0,1|1,2|3,4",
        "time,x|#,mg/l|0,1|# cleaned, and put back|1,2|3,4|End of data",
        "time,x|0,1|1,2|2,|3,4",
        "time,x|0,1|1,2|#2,9|3,4",
        "time,x|0,1|1,2|2,NA|,|3,4|Total,7",
        "time,x|0,1|1,2|3,4|,7",
        "time,x|0,1|1,2|3,4|Mean,2.33|Max,4",
        ",time,x|0,0,1|1,1,2|2,3,4",
        ",x|0,1|1,2|3,4",
        "time,rain,x,remark|0,5,1,ok|1,0,2,|3,<0.1,4,windy",
        "time,variable,value|0,x,1|0,rain,5|1,x,2|3,x,4",
        "date,x|,mg/l|2024-03-01,1|2024-03-02,2|2024-03-04,4",
        "Datum;x|28.02.2023;1|01.03.2023;2|03.03.2023;4",
        "date,x|45352,1|45353,2|45355,4",
        "date,x|20240301,1|20240302,2|20240304,4",
        "year,month,day,x|2024,3,1,1|2024,3,2,2|2024,3,4,4",
        "x|1|2||4",
        "x|1|2|NaN|4",
        'x|1|2|""|4',
        "x,rain|1,5|2,5|,|4,5",
        ",x|0,1|1,2|2,|3,4",
        "x|mg/l|1|2|-|4",
    ],
)
def test_no_measurement_is_shifted_or_invented(pairs, text):
    assert pairs(text) == "1:0 2:10 4:30"


def test_a_last_row_that_sums_up_the_others_is_no_reading_and_the_user_is_told(pairs, study):
    assert pairs("x|3|5|2|7|17") == "3:0 5:10 2:20 7:30"
    assert "is the sum of the rows above it" in str(study.notes[0].message)


SECONDS = LIST | {"time": [0, 30, 60, 90, 120, 150, 180]}
STAMPS = "time,x|2024-03-01 01:00,1|2024-03-01 02:00,2|2024-03-01 04:00,4"
DATES = "date,x|2024-03-02,1|2024-03-03,2|2024-03-05,4"


@pytest.mark.parametrize(
    ("data", "returned", "keys"),
    [
        ("time,x|30,1|60,2|120,4", SECONDS, {}),
        ("Zeit,x|30,1|60,2|120,4", SECONDS, {}),
        ("elapsed,x|30,1|60,2|120,4", LIST | {"elapsed": SECONDS["time"]}, {}),
        ("depth,x|30,1|60,2|120,4", LIST | {"depth": SECONDS["time"]}, {"time": "depth"}),
        ("time (min),x|0.5,1|1,2|2,4", LIST | {"time_s": SECONDS["time"]}, {}),
        ("time,x|min,m|0.5,1|1,2|2,4", LIST | {"time_s": SECONDS["time"]}, {}),
        ("time,x|30,1|60,2|120,4", pd.DataFrame(SECONDS), {}),
        ("time,x|30,1|60,2|120,4", pd.DataFrame(SECONDS).set_index("time"), {}),
        ("time,x|30,1|60,2|120,4", pd.DataFrame(SECONDS).to_dict("records"), {}),
        ("time,x|30,1|60,2|120,4", pd.DataFrame(SECONDS).to_records(index=False), {}),
        ("time,x|30,1|60,2|120,4", pd.Series(LIST["x"], SECONDS["time"]), {}),
        ("time,x|30,1|60,2|120,4", {"x": dict(zip(SECONDS["time"], LIST["x"], strict=True))}, {}),
        ("time,x|30,1|60,2|120,4", {"time": [0, 180], "x": [0, 60]}, {}),
        ("time,x|9,1|3,2|9,4", {"time": [9, 3, 9], "x": [10, 20, 40]}, {}),
        ("time,x|30,1|60,2|120,4", LIST, {"model_time": {"step": 30}}),
        ("time,x|130,1|160,2|220,4", LIST, {"model_time": {"step": 30, "start": 100}}),
        ("hours,x|0.5,1|1,2|2,4", LIST, {"model_time": {"step": "30 min"}}),
        ("time,x|01:00,1|02:00,2|04:00,4", LIST, {"model_time": {"step": "1 h"}}),
        ("time,x|00:00:30,1|00:01:00,2|00:02:00,4", LIST | {"time_s": SECONDS["time"]}, {}),
        (STAMPS, LIST, {"model_time": {"step": "1 h", "start": "2024-03-01"}}),
        (STAMPS, LIST, {"model_time": {"step": "1 h", "start": datetime.date(2024, 3, 1)}}),
        (STAMPS, LIST | {"time": HOURS}, {}),
        (STAMPS, {"x": pd.Series(LIST["x"], HOURS)}, {}),
        ("date;time;x|01.03.2024;01:00;1|01.03.2024;02:00;2|01.03.2024;04:00;4", LIST | {"time": HOURS}, {}),
        (
            "time,x|2024-03-01T02:00+01:00,1|2024-03-01T02:00Z,2|2024-03-01T04:00Z,4",
            LIST | {"t": HOURS.tz_localize("UTC")},
            {},
        ),
        (DATES, pd.DataFrame(LIST | {"when": DAYS}), {}),
        ("date,x|45353,1|45354,2|45356,4", pd.DataFrame(LIST, DAYS), {}),
        (DATES, LIST | {"date": [day.date() for day in DAYS]}, {}),
        (DATES, LIST | {"date": [day.isoformat() for day in DAYS]}, {}),
        (DATES, pd.DataFrame(LIST, DAYS.to_period()), {}),
        ("month,x|2024-02,1|2024-03,2|2024-05,4", LIST, {"model_time": {"step": "1 month", "start": "2024-01-01"}}),
        (pd.DataFrame({"x": [1, 2, 4]}, DAYS[[1, 2, 4]]), pd.DataFrame(LIST, DAYS), {}),
        (pd.DataFrame({"time": [1, 2, 4], "x": [1, 2, 4]}).set_index("time"), LIST, {}),
        (pd.Series([1, 2, 4], [30, 60, 120], name="x"), SECONDS, {}),
        ({"date": DAYS[[1, 2, 4]], "x": [1, 2, 4]}, LIST | {"date": DAYS.to_numpy()}, {}),
        ("When,H (m),x|1,1,9|2,2,9|4,4,9", LIST, {"time": "When", "columns": {"x": "H (m)"}}),
        ("time,x|0,9|1,1|2,2|4,4", LIST, {"from": 1}),
        ("date,x|2024-03-01,9|2024-03-02,1|2024-03-03,2|2024-03-05,4", LIST, {"from": "2024-03-02"}),
        ("x|9|1|2||4", LIST, {"from": 1}),
        ("time,x|0,-9999|1,1|2,2|3,ERR|4,4", LIST, {"missing": [-9999, "ERR"]}),
    ],
)
def test_a_series_is_matched_by_its_times(pairs, data, returned, keys):
    assert pairs(data, returned, **keys) == "1:10 2:20 4:40"


@pytest.mark.parametrize(
    ("data", "returned", "assumed", "words"),
    [
        ("time,x|0,1|1,2|3,4", LIST, True, "by place"),
        (DATES, LIST, True, "one value a day from 2024-03-02"),
        ("time,x|30,1|60,2|120,4", SECONDS, False, "by the model's time"),
        (DATES, pd.DataFrame(LIST, DAYS), False, "by the model's time"),
        ("time,x|0,1|1,2|3,4", {"x": 3}, True, "the model's one number"),
    ],
)
def test_the_way_of_matching_is_stated_and_so_is_whether_it_is_assumed(run, data, returned, assumed, words):
    [matching] = run(data, returned)[1].matching.values()
    assert matching.assumed == assumed
    assert words in matching.text


@pytest.mark.parametrize(
    ("data", "returned", "keys", "message"),
    [
        ("time,x|0,1|0.5,2|1.5,4", LIST, {}, r"model.time = \{ step = 0.5"),
        (STAMPS, LIST, {}, r'model.time = \{ step = "1 h", start = "2024-03-01 01:00"'),
        (STAMPS, LIST | {"time": list(range(7))}, {}, "has no unit"),
        (STAMPS, LIST, {"model_time": {"step": 1}}, "needs a unit"),
        (STAMPS, LIST, {"model_time": {"step": "1 fortnight"}}, "model.time.step"),
        (
            "date,x|2024-02-29,1|2024-03-02,2",
            pd.DataFrame(LIST, DAYS),
            {},
            "from 2024-03-01 to 2024-03-07, and none for",
        ),
        ("date,x|01/03/2024,1|02/03/2024,2", LIST, {}, "may be 2024-03-01"),
        ("time,x|0,1|1,2|2,-9999|3,4", LIST, {}, "line 4.*-9999.*missing = -9999"),
        ("time,x|0,1|1,2|2,oops|3,4", LIST, {}, "line 4.*oops"),
        ("time,x|0,1|,2|3,4", LIST, {}, "has a value for x but no time"),
        ("time,levl,x|0,1,1|1,2,2", LIST | {"level": LIST["x"]}, {}, "did you mean 'level'"),
        ("time,x|0,1|1,2", LIST, {"columns": {"x": "H"}}, "has no column 'H'"),
        ("time,x,sd|0,1,0.1|1,2,0", LIST, {"errors": {"x": "sd"}}, "line 3.*no error above 0"),
        ("time,x|0,1|1,2", LIST, {"from": "2024-03-01"}, "is not like the times"),
        ("time,x|0,1|1,2", LIST, {"form": 1}, "did you mean 'from'"),
        ("time,x|0,-1|1,2", LIST, {"study": {"measure": "log"}}, "has no logarithm"),
        ("time,x|0,1|1,2", LIST, {"study": {"fit": "data.csv"}}, "keep one"),
        ("well,time,x|a,0,1|a,1,2|b,0,3|b,1,6", LIST, {}, "as several experiments would"),
        ("time,x|0,1|1,2", {"x": np.zeros(250_001)}, {}, "250,001 values, and a series may have 250,000"),
    ],
)
def test_what_cannot_be_known_is_refused_with_its_cure(pairs, data, returned, keys, message):
    with pytest.raises(twinopt.InputError, match=message):
        pairs(data, returned, **keys)


def test_runs_that_an_earlier_release_stored_without_times_are_not_mixed_with_whole_ones(study):
    outputs, frame = study("time,x|1,1|2,2").problem.outputs, pd.DataFrame(LIST, np.arange(7) / 2)
    with pytest.raises(twinopt.InputError, match="--resimulate"):
        outputs.normalise([outputs_of(LIST), outputs_of(frame)])
    outputs.forget()
    old, new = outputs.normalise([outputs_of(SECONDS), outputs_of(pd.DataFrame(SECONDS))])
    assert old.simulated[0].tolist() == new.simulated[0].tolist()


def test_a_code_for_a_gap_can_be_declared_a_reading(pairs):
    assert pairs("time,x|0,1|1,2|2,-9999|3,4", missing=[]) == "1:0 2:10 -9999:20 4:30"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,x,x_std|1,8,2|2,8,4", {}),
        ("time,x,sigma|1,8,2|2,8,4", {}),
        ("time,H,dH,other|1,8,2,0|2,8,4,0", {"columns": {"x": "H"}, "errors": {"x": "dH"}}),
        ("time,output,value,sd|1,x,8,2|2,x,8,4", {}),
    ],
)
def test_each_residual_is_divided_by_its_own_error(run, text, keys):
    fit, record = run(text, **keys)
    assert (fit.residuals([record]) ** 2).mean() == pytest.approx((1**2 + 3**2) / 2)


def test_a_column_that_looks_like_errors_is_fitted_if_the_model_has_such_an_output(pairs):
    assert pairs("time,x,x_std|1,8,2|2,8,4", LIST | {"x_std": LIST["x"]}) == "8:10 8:20 2:10 4:20"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("dose,time,x|1,0,1|1,1,2|3,0,3|3,1,6", {}),
        ("time,x,dose|0,1,1|0,3,3|1,2,1|1,6,3", {}),
        (
            "group,time,x|low,0,1|low,1,2|high,0,3|high,1,6",
            {"scenarios": {"low": {}, "high": {"parameters": {"dose": 3}}}},
        ),
    ],
)
def test_a_column_of_parameters_or_scenarios_tells_experiments_apart(study, text, keys):
    found = study(text, study=keys)
    assert [case.model.parameters.get("dose", 1) for case in found.cases] == [1, 3]
    assert [(each.case, *each.targets) for each in found.problem.fit.data] == [(0, 1, 2), (1, 3, 6)]


def test_repeats_of_one_experiment_are_each_compared_with_the_same_run(pairs):
    assert pairs("replicate,time,x|1,0,1|1,1,2|2,0,3|2,1,6") == "1:0 2:10 3:0 6:10"


@pytest.mark.parametrize("first", ["wait", "hours", "03a_wait(trauma)"])
def test_a_table_of_names_and_values_keeps_its_header_whatever_the_names(study, first):
    data = study(f"Measure;Value|{first};38,5|busy;0,88", study={"scale": {"busy": 0.02}}).problem.fit.data
    assert [(each.name, *each.values, each.scale) for each in data] == [(first, 38.5, 1), ("busy", 0.88, 0.02)]


@pytest.mark.parametrize("measured", ["level", "use_lathe"])
def test_any_output_of_a_model_file_can_be_fitted_though_only_a_run_shows_what_it_holds(bench, measured):
    bench.write("model.py", "def simulate(x):\n    return {'level': [x['a']] * 3, 'use': dict(lathe=1), 'cost': 2 * 3}")
    keys = {"model": "model.py:simulate", "variables": {"a": (0, 1)}, "folder": bench.folder}
    assert twinopt.Study(**keys, fit={measured: 1}).problem.objective.text == "misfit"
    with pytest.raises(twinopt.InputError, match="did you mean 'level'"):
        twinopt.Study(**keys, fit={"levle": 1})
