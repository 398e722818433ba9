import pytest

import twinopt
from twinopt.studies.measured import read_measured


@pytest.mark.parametrize("first", ["wait", "hours", "03a_wait(trauma)"])
def test_a_table_of_names_and_values_keeps_its_header_whatever_the_names(tmp_path, first):
    (tmp_path / "measured.csv").write_text(f"Measure;Value\n{first};38,5\nbusy;0,88\n")
    data, _ = read_measured("measured.csv", {"busy": 0.02}, tmp_path)
    assert [(each.name, *each.values, each.scale) for each in data] == [(first, 38.5, 1), ("busy", 0.88, 0.02)]


@pytest.mark.parametrize("measured", ["level", "use_lathe"])
def test_any_output_of_a_model_file_can_be_fitted_though_only_a_run_shows_what_it_holds(bench, measured):
    bench.write("model.py", "def simulate(x):\n    return {'level': [x['a']] * 3, 'use': dict(lathe=1), 'cost': 2 * 3}")
    keys = {"model": "model.py:simulate", "variables": {"a": (0, 1)}, "folder": bench.folder}
    assert twinopt.Study(**keys, fit={measured: 1}).problem.objective.text == "misfit"
    with pytest.raises(twinopt.InputError, match="did you mean 'level'"):
        twinopt.Study(**keys, fit={"levle": 1})
