import pytest

from twinopt.studies.measured import read_measured


@pytest.mark.parametrize("first", ["wait", "hours", "03a_wait(trauma)"])
def test_a_table_of_names_and_values_keeps_its_header_whatever_the_names(tmp_path, first):
    (tmp_path / "measured.csv").write_text(f"Measure;Value\n{first};38,5\nbusy;0,88\n")
    data, _ = read_measured("measured.csv", {"busy": 0.02}, tmp_path)
    assert [(each.name, *each.values, each.scale) for each in data] == [(first, 38.5, 1), ("busy", 0.88, 0.02)]
