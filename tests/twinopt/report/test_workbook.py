import zipfile

import pytest
import xlsxwriter
from python_calamine import CalamineWorkbook

import twinopt


def plant(x, demand=6):
    return {"=wait": demand / x["staff"], "cost": 10 * x["staff"] + (x["rule"] == "007")}


VARIABLES = {
    "staff": {"low": 1, "high": 6, "start": 1, "unit": "people"},
    "rule": {"choices": ["=1+1", "007"], "start": "007"},
}


@pytest.fixture
def study(tmp_path):
    aim = {"minimise": "cost", "constraints": ['outputs["=wait"] <= 2'], "method": "grid", "deterministic": True}
    return twinopt.Study(
        plant, VARIABLES, title="=Line 3", scenarios={"peak": {"parameters": {"demand": 9}}}, folder=tmp_path, **aim
    )


def sheets_of(file):
    book = CalamineWorkbook.from_path(file)
    return {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}


def test_a_result_is_one_workbook_in_which_text_stays_text(study, tmp_path):
    result, file = twinopt.run(study, workers=0), tmp_path / "new" / "Line.XLSX"
    result.save(file)
    result.save(file)
    sheets = sheets_of(file)
    assert list(sheets) == ["Answer", "Outputs", "Scenarios", "History", "Study"]
    answer = {row[0]: row[1:] for row in sheets["Answer"]}
    assert next(iter(answer)) == "=Line 3"
    assert [(answer[name][0], answer[name][3]) for name in ("staff", "rule", "objective")] == [
        (3, 1),
        ("=1+1", "007"),
        (30, 11),
    ]
    assert [row[:2] for row in sheets["Outputs"][1:]] == [["=wait", 2], ["cost", 30]]
    assert sheets["Scenarios"][1][:5] == ["peak", "chosen", 9, 1, False]
    assert len(sheets["History"]) == 1 + result.runs
    with zipfile.ZipFile(file) as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())
    with pytest.warns(UserWarning, match="is not used"):
        rows = twinopt.evaluate(study, f"{file}#History", workers=0, out=tmp_path / "options.xlsx")
    assert [row["objective"] for row in rows] == [run["objective"] for run in result.history]
    assert list(sheets_of(tmp_path / "options.xlsx")) == ["Options", "Outputs", "Study"]


def test_a_workbook_of_the_users_is_never_replaced(study, tmp_path):
    xlsxwriter.Workbook(tmp_path / "mine.xlsx").close()
    with pytest.raises(twinopt.InputError, match="is not twinopt's"):
        twinopt.run(study, workers=0, out=tmp_path / "mine.xlsx")
    with pytest.raises(twinopt.InputError, match=r"name it old\.xlsx"):
        twinopt.run(study, workers=0, out=tmp_path / "old.xls")
