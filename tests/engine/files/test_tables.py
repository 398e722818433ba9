import csv
import io
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twinopt import InputError
from twinopt.engine.files.tables import read_table
from twinopt.engine.files.writing import write_table
from twinopt.engine.space.space import Space

SPACE = Space.read({"speed": (0.5, 2.0, 0.1), "rule": ["fifo", "délai"], "buffer": {"low": 1, "high": 15, "count": 2}})
POINTS = [{"speed": 0.7, "rule": "fifo", "buffer": [1, 2]}, {"speed": 1.5, "rule": "délai", "buffer": [15, 4]}]
CLEAN = "speed,rule,buffer[0],buffer[1],cost\n0.7,fifo,1,2,1234.5\n1.5,délai,15,4,-0.25\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path):
    def read(text, expected=(), saved_as="utf-8", **options):
        (tmp_path / "runs.csv").write_bytes(text.encode(saved_as))
        return read_table(tmp_path / "runs.csv", expected, **options)

    return read


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "cp1252", "mac-roman"])
@pytest.mark.parametrize("expected", [(), [*SPACE.names, "cost"]])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("speed,rule,buffer[0],buffer[1]", " Speed ,RULE,Buffer 0,buffer_1"),
        CLEAN.replace("\n", "\n\n,,,,\n"),
        "".join(f",{line},,\n" for line in CLEAN.splitlines()),
        "Line 3, night shift\nExported,2024\n\n" + CLEAN,
        CLEAN.replace("cost\n", "cost\n[m/s],-,pcs,pcs,EUR\n"),
        CLEAN.replace("1234.5", "$1234.5").replace("-0.25", "(0.25)"),
        EUROPEAN,
        EUROPEAN.replace("1234,5", "1234,50 €").replace("-0,25", "0,25-"),
        EUROPEAN.replace("1234,5", "1.234,5"),
        EUROPEAN.replace("1234,5", "1\u00a0234,5"),
        "sep=;\nRuns;;;;\n" + EUROPEAN,
        'speed,rule,buffer,cost\n"0,7",FIFO,"[1, 2]","1234,5"\n"1,5",délai,15 4,"-0,25"\n',
    ],
)
def test_files_as_people_save_them_give_the_clean_values(table, text, expected, saved_as):
    if ("\u00a0" in text or "€" in text) and saved_as == "mac-roman":
        saved_as = "utf-8"
    read = table(text, expected, saved_as)
    assert SPACE.decode(read.points(SPACE)) == POINTS
    assert read.numbers("cost").tolist() == [1234.5, -0.25]


def test_the_names_that_are_expected_reveal_the_code_page(table):
    read = table("Počet;řada\n1;žluťoučký\n", ["počet"], "cp1250")
    assert (read.columns, read.text("řada")) == (["počet", "řada"], ["žluťoučký"])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a,b\n1.234,1\n", 1.234),
        ("a;b\n1,234;1\n", 1.234),
        ("a;b\n1.234;0,5\n", 1234),
        ("a;b\n1.234;0.5\n", 1.234),
        ('a,b\n"1,234",0.5\n', 1234),
        ("a\tb\n1,234\t1\n1,234,567\t2\n", 1234),
        ("a\n1,5\n2,5\n", 1.5),
        ("a\tb\n0,234\t1\n", 0.234),
    ],
)
def test_the_rest_of_the_file_settles_an_ambiguous_number(table, text, value):
    assert table(text).numbers("a")[0] == value


@pytest.mark.parametrize("text", ["a;b\n1.234;1\n", 'a,b\n"1,234",1\n', "a\tb\tc\n1,234\t0.5\t0,5\n"])
def test_a_number_that_stays_ambiguous_is_refused_unless_the_mark_is_given(table, text):
    with pytest.raises(InputError, match=r"line 2 .*column a: '1.234' is ambiguous: it may be 1.234 or 1234"):
        table(text).numbers("a")
    assert sorted(table(text, decimal=mark).numbers("a")[0] for mark in ".,") == [1.234, 1234]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5,", "1.55,", r"runs.csv: line 3 \(row 2\), column speed: 1.55 is off the grid"),
        ("15,", "16,", r"line 3 .*column buffer\[0\]: 16 is outside 1 to 15"),
        ("fifo", "fifa", "line 2 .*did you mean 'fifo'"),
        ("0.7", "", "line 2 .*the cell is empty"),
        ("0.7", "70%", "'70%' is not a number"),
        ("0.7", "1e999999999", "is not a number"),
        ("0.7", "0,7", "line 2: '1234.5' stands in a column with no name"),
        ("fifo", '"fifo', "line 2: a quote is never closed"),
        ("speed", "pace", "no column 'speed'"),
        ("cost", "rule", "two columns are named 'rule'"),
        (CLEAN, "\n", "empty"),
        (CLEAN, "1,2\n3,4\n", "no row of column names"),
    ],
)
def test_a_fault_is_named_with_its_place(table, old, new, message):
    with pytest.raises(InputError, match=message):
        table(CLEAN.replace(old, new), SPACE.names).points(SPACE)


def test_rounding_a_continuous_value_is_reported(table):
    space = Space.read({"share": (0.0, 1.0)})
    read = table("share\n0.25\n0.12345678912345\n")
    assert space.decode(read.points(space)) == [{"share": 0.25}, {"share": 0.123456789}]
    assert len(read.notes) == 1
    assert "line 3" in read.notes[0]


def test_choices_are_found_by_number_and_by_truth(table):
    space = Space.read({"size": [0.5, 2, "auto"], "on": [True, False]})
    points = table("size;on\n0,50;WAHR\n2,0;0\nauto;False\n").points(space)
    assert points.tolist() == [[0, 0], [1, 1], [2, 1]]


def test_empty_cells_are_nan_only_when_allowed(table):
    assert [math.isnan(v) for v in table("a,b\n1,\n2,NA\n3,4\n").numbers("b", allow_empty=True)] == [True, True, False]


def test_text_is_no_formula_and_numbers_stay_numbers():
    stream = io.StringIO()
    assert write_table(stream, ["=a", "b"], [["=1+1", -2.5], ["@x", True], ["-v", None]]) == 3
    rows = list(csv.reader(io.StringIO(stream.getvalue())))
    assert rows == [["'=a", "b"], ["'=1+1", "-2.5"], ["'@x", "true"], ["'-v", ""]]


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(st.lists(st.tuples(st.text("'=+-@\t\r\n ,;\"é1.#"), st.floats(allow_nan=False, allow_infinity=False))))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round trip.csv"
    write_table(path, ["words", "number"], rows)
    read = read_table(path, ["words", "number"])
    assert list(zip(read.text("words"), read.numbers("number").tolist(), strict=True)) == rows
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_unit_in_a_header_is_passed_over_unless_it_tells_two_columns_apart(table):
    assert table("Speed (m/s),wait [min],wait [max]\n1,2,3\n", ["speed", "wait"]).columns == [
        *("speed", "wait [min]", "wait [max]")
    ]


def test_a_choice_may_have_the_name_of_its_column(table):
    assert table("rule\nrule\nother\n", ["rule"]).text("rule") == ["rule", "other"]
