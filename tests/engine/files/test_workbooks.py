import re
import zipfile
from pathlib import Path

import pytest
import xlsxwriter
from python_calamine import CalamineWorkbook

from twinopt import InputError
from twinopt.engine.files import xlsx
from twinopt.engine.files.tables import read_table
from twinopt.engine.files.xlsx import Tab, is_as_written, write_tabs
from twinopt.engine.space.space import Space
from twinopt.models_adapters.command.settings import CommandSettings

SPACE = Space.read({"machines": (1, 9), "speed": {"low": 0, "high": 2000, "step": 0.001}, "rule": ["fifo", "größte"]})
HEADER = ["machines", "speed", "rule"]
POINTS = [{"machines": 2, "speed": 1.234, "rule": "fifo"}, {"machines": 3, "speed": 0.5, "rule": "größte"}]


def points_in(path):
    return SPACE.decode(read_table(path, SPACE.known_names).points(SPACE))


def workbook(folder, sheets, edit=lambda book: None):
    with xlsxwriter.Workbook(folder / "plans.xlsx") as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for place, row in enumerate(rows):
                sheet.write_row(place, 0, row)
        edit(book)
    return folder / "plans.xlsx"


@pytest.mark.parametrize("name", ["plans.xls", "plans.ods", "plans.ods#plans"])
def test_the_other_formats_are_read_under_a_title_on_the_sheet_that_fits(name):
    assert points_in(Path(__file__).with_name("data") / name) == POINTS


def test_stored_values_are_read_whatever_stands_round_them(tmp_path):
    rows = [["Line 3"], [], [None, *HEADER], [None, 2, 1.234, "fifo", None, 77], [], [None, 0, "0,5", "größte"]]
    edit = lambda book: book.worksheets()[1].write_formula("B6", "=B4+1", None, 0.1 * 3 * 10)  # noqa: E731
    assert points_in(workbook(tmp_path, {"Notes": [["speed", "is in m/s"]], "Plans": rows}, edit)) == POINTS


def test_merged_cells_share_their_value(tmp_path):
    edit = lambda book: book.worksheets()[0].merge_range("C2:C3", "fifo")  # noqa: E731
    file = workbook(tmp_path, {"Plans": [HEADER, [2, 1], [3, 1]]}, edit)
    assert [point["rule"] for point in points_in(file)] == ["fifo", "fifo"]


def test_of_two_sheets_that_fit_one_must_be_named(tmp_path):
    file = workbook(tmp_path, {"Today": [HEADER, [2, 1, "fifo"]], "Next year": [HEADER, [7, 1, "fifo"]]})
    with pytest.raises(InputError, match="'Today', 'Next year' may be meant"):
        points_in(file)
    assert points_in(f"{file}#next year")[0]["machines"] == 7
    with pytest.raises(InputError, match="no sheet 'Next yaer'; did you mean 'Next year'"):
        points_in(f"{file}#Next yaer")


def test_a_cell_without_a_usable_value_is_not_taken_for_an_empty_one(tmp_path):
    edit = lambda book: book.worksheets()[0].write_formula("B2", "=1/0", None, "#DIV/0!")  # noqa: E731
    file = workbook(tmp_path, {"Runs": [["a", "cost"], [1]]}, edit)
    with pytest.raises(InputError, match="#Runs: row 2, column cost: '#DIV/0!' is not a number"):
        read_table(file, ["a"]).numbers("cost", allow_empty=True)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(tmp_path / "script.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb' t="e"|#DIV/0!', b"", old.read(name)))
    with pytest.raises(InputError, match="row 2, column cost: its formula has no stored value"):
        read_table(tmp_path / "script.xlsx", ["a"]).numbers("cost", allow_empty=True)


@pytest.mark.parametrize(("formula", "mode"), [("=A2*2", "auto"), ("=A2*2", "manual"), ("{=A2:A3*2}", "auto")])
def test_the_zero_that_a_library_stores_for_a_formula_is_not_its_value(tmp_path, formula, mode):
    def edit(book):
        book.set_calc_mode(mode)
        sheet = book.worksheets()[0]
        sheet.write_array_formula("B2:B3", formula) if "{" in formula else sheet.write_column("B2", [formula] * 2)

    table = read_table(workbook(tmp_path, {"Runs": [["a", "cost"], [0], [2]]}, edit), ["a"])
    assert (table.numbers("a"), table.text("cost")) == (pytest.approx([0, 2]), ["#UNCALCULATED"] * 2)


def rewritten(file, change, dated=False):
    """A copy of a workbook, in which each part has been through `change`."""
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(copy := file.with_stem(f"{file.stem} 2"), "w") as new:
        for part in old.infolist():
            new.writestr(part.filename if dated else part, change(old.read(part)))
    return copy


def test_a_zero_that_a_spreadsheet_has_calculated_is_a_value(tmp_path):
    file = workbook(tmp_path, {"Runs": [["a", "cost"], [0, "=A2*2"]]})
    saved = rewritten(file, lambda xml: xml.replace(b'fullCalcOnLoad="1"', b""))
    assert list(read_table(saved, ["a"]).numbers("cost")) == [0]


def test_a_workbook_is_twinopts_only_until_a_cell_is_changed_whoever_is_named_as_its_author(tmp_path):
    write_tabs(file := tmp_path / "result.xlsx", [Tab("Runs", ["cost"], [[41]])])
    assert is_as_written(file)
    assert not is_as_written(rewritten(file, lambda xml: xml.replace(b"<v>41<", b"<v>42<")))
    # As release 0.2.0 wrote it, and as openpyxl saves that again.
    released = workbook(tmp_path, {"Runs": [["cost"]]}, lambda book: book.set_properties({"author": "twinopt"}))
    assert (is_as_written(released), is_as_written(rewritten(released, bytes, dated=True))) == (True, False)


def test_a_damaged_or_boundless_workbook_is_refused(tmp_path):
    file = workbook(tmp_path, {"Plans": [HEADER]}, lambda book: book.worksheets()[0].write("XFD1048576", 1))
    with pytest.raises(InputError, match="reach row 1,048,576 and column XFD"):
        points_in(file)
    file.write_bytes(file.read_bytes()[:900])
    with pytest.raises(InputError, match="no workbook, or a damaged one"):
        points_in(file)


def test_a_program_may_write_its_outputs_as_a_workbook(tmp_path):
    file = workbook(tmp_path, {"Results": [["Report"], [], ["cost", "wait", "late"], [1.234, 7, 0]]})
    reader = CommandSettings.read({"command": ["model"]}).reader
    assert reader.read(reader.file_text(file.read_bytes()), {}, table=True) == {"cost": 1.234, "wait": 7, "late": 0}


def test_written_text_stays_text_and_a_long_table_goes_on_in_another_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(xlsx, "MOST_ROWS", 5)
    values = ["=1+1", "007", "http://a.example", "{=A1}", 1.5, True, float("inf"), 2**60]
    write_tabs(tmp_path / "out.xlsx", [Tab("Runs", ["=value"], ([value] for value in values))])
    book = CalamineWorkbook.from_path(tmp_path / "out.xlsx")
    assert {name: [cell for (cell,) in book.get_sheet_by_name(name).to_python()] for name in book.sheet_names} == {
        "Runs": ["=value", *values[:4]],
        "Runs 2": ["=value", 1.5, True, "inf", str(2**60)],
    }
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "out.xlsx").read("xl/worksheets/sheet1.xml")
