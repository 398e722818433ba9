"""Drawing a report from a result folder that is old, resaved, damaged or very large."""

import csv
import json
import re
import subprocess
import sys

import pytest


def rows_of(folder):
    with (folder / "history.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("kind", ["run", "sweep"])
def test_a_folder_of_format_1_opens(kind, stored):
    headings = {
        "run": "Settings|Constraints|Outputs|What the constraints cost|What drives the profit|"
        "Variables that ended on a bound|How the search went|The finalists|Failed runs|Time",
        "sweep": "The ranking|The leading setting, ready to paste|The series of each method|"
        "Quality|Speed|Convergence|Objective values|The effect of each setting",
    }[kind].split("|")
    found = [heading.strip() for heading in re.findall(r"<h[23]>([^<]*)", stored(kind).redraw().markup)]
    assert [heading for heading in dict.fromkeys(found) if heading in headings] == headings


def test_the_report_imports_nothing_heavy(stored):
    script = (
        "import contextlib, sys, twinopt.cli\n"
        "for folder in sys.argv[1:]:\n"
        "    sys.argv[1:] = ['report', folder]\n"
        "    with contextlib.suppress(SystemExit): twinopt.cli.main()\n"
        "print(sorted({'torch', 'numba', 'pandas', 'plotly', 'ray'} & set(sys.modules)))"
    )
    folders = [stored(kind).folder for kind in ("run", "sweep")]
    printed = subprocess.check_output([sys.executable, "-P", "-c", script, *folders], text=True)
    assert printed.splitlines() == [*(str(folder / "report.html") for folder in folders), "[]"]


def test_the_terminals_text_needs_none_of_the_pages_libraries(stored):
    script = (
        "import json, sys, twinopt.report.text\n"
        "twinopt.report.text.describe_run(json.load(sys.stdin))\n"
        "print(sorted({'jinja2', 'plotly', 'scipy'} & set(sys.modules)))"
    )
    document = json.dumps(stored("run").document)
    assert subprocess.check_output([sys.executable, "-P", "-c", script], input=document, text=True).strip() == "[]"


def test_a_long_history_is_thinned_without_losing_its_best_run(stored, trace_of):
    page, count = stored("run"), 60_000
    folder = page.folder
    header, first = rows_of(folder)[:2]
    with (folder / "history.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, header)
        table.writeheader()
        row = dict(zip(header, first, strict=True), feasible="true")
        table.writerows(row | {"run": run, "objective": run if run <= 43_211 else 0} for run in range(1, count + 1))
    page.redraw(runs=count)
    assert len(page.markup) < 150_000
    assert trace_of(page.charts[0], "Best run so far")["y"][-1] == 43_211


@pytest.mark.parametrize(
    ("delimiter", "mark", "truth", "encoding"),
    [(",", ".", ("TRUE", "FALSE"), "utf-8"), (";", ",", ("WAHR", "FALSCH"), "cp1252"), ("\t", ".", "10", "utf-16")],
)
def test_a_history_sorted_and_saved_by_a_spreadsheet_gives_the_same_report(delimiter, mark, truth, encoding, stored):
    page = stored("run").redraw()
    folder = page.folder
    before, (header, *rows) = page.markup, rows_of(folder)
    words = dict(zip(("true", "false"), truth, strict=True))
    with (folder / "history.csv").open("w", encoding=encoding, newline="") as file:
        cells = [[words.get(cell, cell.replace(".", mark)) for cell in row] for row in rows[::-1]]
        csv.writer(file, delimiter=delimiter).writerows([header, *cells])
    assert page.redraw().markup == before


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("history.csv", None),
        ("history.csv", lambda data: b""),
        ("history.csv", lambda data: b"PK\x03\x04" + data),
        ("history.csv", lambda data: data.replace(b"objective", b"other")),
        ("history.csv", lambda data: data[: data.rindex(b"estimation") + 12]),
        ("result.json", None),
        ("result.json", lambda data: data[:200]),
        ("result.json", lambda data: data.replace(b'"finalists"', b'"other"')),
        ("result.json", lambda data: data.replace(b'"budget": ', b'"budget": null, "other": ')),
        ("result.json", lambda data: data.replace(b'"low"', b'"other"')),
        ("result.json", lambda data: b'{"format": 1, "kind": "other"}'),
    ],
)
def test_a_missing_or_damaged_file_is_named_in_one_line(name, damage, stored, cli):
    file = stored("run").folder / name
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    done = cli("report", file.parent)
    assert done.returncode == 2
    assert re.fullmatch(rf"[^\n]*{name}[^\n]*\n", done.stderr)


def test_a_history_that_lacks_rows_is_pointed_out(stored):
    page = stored("run")
    file = page.folder / "history.csv"
    file.write_bytes(b"".join(file.read_bytes().splitlines(keepends=True)[:31]))
    assert "history.csv holds 30 runs where the result counts 100" in page.redraw().words
