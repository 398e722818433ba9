"""Each kind of variable from a study to its result folder, through the cache and the commands."""

import csv
import json
import math
import random
import sys

import pytest

import twinopt

VARIABLES = {
    "order": {"permutation": ["A", "B", "C", "D"]},
    "sites": {"choices": ["north", "east", "south"], "pick": 2},
    "rate": {"low": 1e-9, "high": 1e-3, "log": True, "unit": "1/s"},
    "pipe": {"values": [80, 100, 150]},
    "rule": ["push", "kanban"],
    "cards": {"low": 1, "high": 900, "log": True, "when": 'rule == "kanban"'},
    "machines": {"names": ["drill", "weld"], "low": [1, 2], "high": 8, "unit": "pcs"},
}
POINT = {
    "order": ["D", "A", "C", "B"],
    "sites": ["north", "south"],
    "rate": 2.5e-7,
    "pipe": 100,
    "rule": "push",
    "machines": [1, 5],
}


def plant(x):
    assert ("cards" in x) == (x["rule"] == "kanban")
    assert x["machines"]["weld"] == x["machines"][1]
    return x["order"].index("C") + ("east" in x["sites"]) + abs(math.log10(x["rate"]) + 6) + sum(x["machines"])


def text_of(x):
    return {"value": len(repr(x))}


@pytest.fixture
def how(tmp_path):
    return {"workers": 0, "cache": tmp_path / "cache"}


def search(model, variables, how, **keys):
    return twinopt.optimise(
        model, variables, **{"method": "random", "deterministic": True, "version": 1, **how, **keys}
    )


def test_names_and_units_reach_the_terminal_the_history_and_the_report(how, tmp_path):
    result = search(plant, VARIABLES, how, budget=60, out=tmp_path / "out")
    drill, weld = result.best["machines"]
    assert f"{{ drill = {drill}, weld = {weld} }} pcs" in repr(result)
    with open(tmp_path / "out" / "history.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {"rate (1/s)", "machines[weld] (pcs)", "order[3]"} < rows[0].keys()
    assert {(row["rule"], row["cards"] == "") for row in rows} == {("push", True), ("kanban", False)}
    assert [run["rate"] for run in result.history] == [float(row["rate (1/s)"]) for row in rows]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for words in ("Machines (weld)</td>", f">{weld} pcs<", " → ".join(result.best["order"]), "place of C in order"):
        assert words in page

    study = twinopt.Study(plant, VARIABLES, deterministic=True, version=1)
    with pytest.warns(UserWarning, match="not used"):
        again = twinopt.evaluate(study, tmp_path / "out" / "history.csv", **how)
    assert [row["objective"] for row in again] == [run["objective"] for run in result.history]


def test_a_table_may_hold_whole_lists_but_not_another_unit_or_a_repeated_item(how, tmp_path):
    study, file = twinopt.Study(plant, VARIABLES, deterministic=True, version=1), tmp_path / "plans.csv"
    text = 'order,sites,rate,pipe,rule,machines[0],machines[weld]\n"D, A, C, B",south north,2.5e-7,100,push,1,5\n'
    file.write_text(text)
    assert [row["point"] for row in twinopt.evaluate(study, file, **how)] == [POINT]
    file.write_text(text.replace("machines[0],machines[weld]", "Drill,weld"))
    assert [row["point"] for row in twinopt.evaluate(study, file, **how)] == [POINT]
    for old, new, message in (("rate", "rate (1/h)", "is in 1/h"), ("A, C", "A, A", "line 2.*'A' twice")):
        file.write_text(text.replace(old, new))
        with pytest.raises(twinopt.InputError, match=message):
            twinopt.evaluate(study, file, **how)


RULE = {"rule": ["a", "b"], "n": {"low": 1, "high": 3, "when": "rule == 'b'"}}


@pytest.mark.parametrize(
    ("before", "after", "found"),
    [
        ({"v": {"permutation": ["A", "B", "C"]}}, {"v": {"permutation": ["C", "A", "B"]}}, 6),
        ({"v": {"choices": [0, 1, 2], "count": 3}}, {"v": {"permutation": 3}}, 6),
        ({"v": {"choices": list("abd"), "pick": 2}}, {"v": {"choices": list("abcde"), "pick": 2}}, 3),
        ({"v": {"choices": list("abc"), "pick": 2}}, {"v": {"choices": list("bac"), "pick": 2}}, 2),
        ({"v": (1, 9)}, {"v": {"low": 1, "high": 30, "log": True}}, 9),
        ({"v": [8, 2, 4]}, {"v": {"values": [16, 8, 4, 2]}}, 3),
        (RULE, {"rule": ["c", "a", "b"], "n": RULE["n"] | {"high": 5}}, 4),
        (RULE, RULE | {"rule": ["a", "b", "c"], "m": {"choices": ["x", "y"], "when": "rule == 'c'"}}, 4),
        (RULE | {"n": (1, 3)}, RULE, 3),
        (RULE, RULE | {"n": RULE["n"] | {"when": "rule == 'a'"}}, 0),
        ({"v": {"low": 1, "high": 2, "count": 2}}, {"v": {"low": 1, "high": [2, 3], "names": ["a", "b"]}}, 4),
        ({"v": {"low": 1, "high": 2, "names": ["b", "a"]}}, {"v": {"low": 1, "high": 2, "names": ["a", "b"]}}, 0),
    ],
)
def test_after_a_change_just_the_runs_that_gave_the_model_the_same_values_are_found(how, before, after, found):
    from twinopt.cache.stored_runs import stored_runs

    search(text_of, before, how)
    study = twinopt.Study(text_of, after, deterministic=True, version=1)
    assert len(stored_runs(study, how["cache"]).points) == found
    result = search(text_of, after, how)
    assert (result.cache_hits, result.stopped) == (found, "exhausted")


def test_runs_on_a_log_scale_are_found_in_a_wider_range(how):
    tried = [{"k": run["k"]} for run in search(text_of, {"k": VARIABLES["rate"]}, how, budget=9).history]
    wider = search(text_of, {"k": {"low": 3e-12, "high": 7.0, "log": True}}, how, starts=tried, budget=12)
    assert wider.cache_hits == 9


def test_a_command_gets_lists_named_elements_and_no_text_for_an_absent_variable(how, tmp_path):
    (tmp_path / "in.txt.template").write_text("{order}|{sites[1]}|{machines[weld]}|{cards:03d}|{order[i]}")
    (tmp_path / "echo.py").write_text(
        "import json, sys\n"
        "seen = [open('in.txt').read(), sys.argv[2:], 'cards' in json.load(sys.stdin)]\n"
        "print(json.dumps(seen), file=open(sys.argv[1], 'a'))\n"
        "print(1)\n"
    )
    command = [sys.executable, "echo.py", str(tmp_path / "seen"), "{sites}", "{cards}", "{machines[drill]}"]
    model = {"command": command, "template": "in.txt.template", "deterministic": True}
    points = [POINT, POINT | {"rule": "kanban", "cards": 7}]
    twinopt.evaluate(twinopt.Study(model, VARIABLES, folder=tmp_path), points, **how)
    assert sorted(map(json.loads, (tmp_path / "seen").read_text().splitlines())) == [
        ["D,A,C,B|south|5|007|{order[i]}", ["north", "south", "7", "1"], True],
        ["D,A,C,B|south|5||{order[i]}", ["north", "south", "", "1"], False],
    ]
    with pytest.raises(twinopt.InputError, match="did you mean 'weld'"):
        twinopt.Study(model | {"command": [*command, "{machines[wled]}"]}, VARIABLES, folder=tmp_path)


def test_starts_come_from_a_file_beside_the_study_and_must_be_allowed_and_affordable(how, tmp_path):
    (tmp_path / "plans.csv").write_text("a;b\n3;4\n9;1\n")
    keys = {"starts": "plans.csv", "folder": tmp_path, "budget": 5}
    result = search(text_of, {"a": (0, 99), "b": (0, 99)}, how, **keys)
    assert [(run["a"], run["b"]) for run in result.history[:2]] == [(3, 4), (9, 1)]
    for wrong, message in (
        ({"constraints": ["a < b"]}, "point 2 breaks a constraint"),
        ({"budget": 1}, "they take 2 runs"),
        ({"starts": [{"a": 1}]}, r"search.starts\[0\]: b: it has no value"),
        ({"starts": 3}, "no list of points"),
    ):
        with pytest.raises(twinopt.InputError, match=message):
            search(text_of, {"a": (0, 99), "b": (0, 99)}, how, **keys | wrong)


def rates(x, seed):
    return (math.log10(x["k"]) + 7.3) ** 2 + (math.log10(x["d"]) + 4.2) ** 2 + random.gauss(0, 0.02)


def test_auto_finds_rates_on_a_log_scale_and_without_one_there_is_a_note(how):
    scaled = twinopt.optimise(rates, dict.fromkeys("kd", VARIABLES["rate"]), budget=40, version=1, **how)
    assert math.log10(scaled.best["k"]) == pytest.approx(-7.3, abs=0.3)
    assert not any("log = true" in note for note in scaled.notes)
    assert "log = true" in search(rates, dict.fromkeys("kd", (1e-9, 1e-3)), how, budget=2).notes[0]


def rules(x):
    if x["rule"] == "kanban":
        return 6 * math.hypot((x["cards"] - 23) / 30, x["size"] - 0.2)
    return 1 + abs(x.get("cap", 20) - 12) / 15


def test_auto_finds_a_rule_that_is_good_only_at_narrow_settings_of_its_own(how):
    variables = {
        "rule": ["push", "conwip", "kanban"],
        "cap": {"low": 1, "high": 30, "when": "rule == 'conwip'"},
        "cards": {"low": 1, "high": 30, "when": "rule == 'kanban'"},
        "size": {"low": 0.0, "high": 1.0, "when": "rule == 'kanban'"},
    }
    assert search(rules, variables, how, method="auto", budget=50).objective < 0.5


def batches(x):
    return sum((math.log2(x[name]) - best) ** 2 for name, best in zip("abc", (2, 7, 9), strict=True))


def test_auto_searches_a_catalogue_of_sizes_in_its_order(how):
    sizes = sorted({2**power * factor for power in range(10) for factor in (2, 3)}, key=str)
    result = search(batches, dict.fromkeys("abc", sizes), how, method="auto", budget=45)
    assert result.best == {"a": 4, "b": 128, "c": 512}


def test_exported_runs_have_their_units_and_are_refused_by_a_study_in_others(bench, cli):
    variables = 'a = { low = 0, high = 2, unit = "m/s" }\nb = { low = 0, high = 1 }'
    file, runs = bench.study('method = "grid"\nbudget = 6\n', variables=variables), bench.folder / "runs.csv"
    made = twinopt.run(file, workers=0).simulated
    cli("cache", "export", file, runs)
    assert runs.read_text("utf-8-sig").startswith("a (m/s),b,cost,load,")
    assert f"Imported {made} runs" in cli("cache", "import", file, runs, "--cache", bench.folder / "new").stdout
    other = bench.study(variables=variables.replace("m/s", "km/h"))
    assert "is in m/s, and a in km/h" in cli("cache", "import", other, runs).stderr
