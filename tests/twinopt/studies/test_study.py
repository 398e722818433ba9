import subprocess
import sys

import pytest

import twinopt

GOOD = """[model]
python = "model.py:simulate"
[variables]
a = { low = 0, high = 9 }
b = { choices = [1, 2] }  # größe
[objective]
minimise = "cost"
[search]
method = "de"
budget = 20
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("budget", "budgte", "search: unknown key 'budgte'; did you mean 'budget'?"),
        ("[search]", "[serach]", "unknown table 'serach'; did you mean 'search'?"),
        ("[model]", "budget = 5\n[model]", "unknown key 'budget'; put it under [search]"),
        ("low = 0", "low = 10", "variables.a: low (10) is above high (9); swap them"),
        ('"cost"', '"cots + a"', "objective.minimise: unknown name 'cots'; did you mean 'cost'?"),
        ('minimise = "cost"', "", "objective: the model has several outputs (cost, load)"),
        ('"cost"', '"cost"\nmaximize = "load"', "the method de takes one objective"),
        ('"cost"', '"cost"\nconstraints = ["a + b > 99"]', "objective.constraints: "),
        ('"cost"', '"cost"\nconstraints = ["a + b"]', "compares nothing"),
        ("model.py", "modle.py", "model.python: there is no file modle.py"),
        (":simulate", ":simulat", "did you mean 'simulate'?"),
        ('python = "model.py:simulate"', "", "model: there is none"),
        ('python = "model.py:simulate"', 'builtin = "jobshop"', "did you mean 'job-shop'?"),
        ("[variables]", "parameters = { nois = 1 }\n[variables]", "takes no parameter 'nois'; did you mean 'noise'?"),
        ("[variables]", 'files = ["rates.csv"]\n[variables]', "model.files: nothing in"),
        ("[variables]", "timeout = -1\n[variables]", "model.timeout: should be greater than 0"),
        ("[variables]", "cpus = 4096\n[variables]", "model.cpus: a run needs 4096"),
        ('"de"', '"DE2"', "search.method: unknown method 'DE2'; did you mean 'de'?"),
        ("budget = 20", "budget = 0", "search.budget: 0 is no budget"),
        ("budget = 20", "budget = true", "search.budget: True is no budget"),
        ("budget = 20", "settings = { populaton = 9 }", "search.settings: unknown key 'populaton'"),
        ("budget = 20", "budget = 20\n[simulation]\nconfirm = 30", "search.budget: 20 is too small"),
        ("budget = 20", "warm_start = true", "search.warm_start: only"),
        ('"de"', "de", "not valid TOML: Invalid value (at line 9"),
        ('"de"', "“de”", "use plain quotes"),
        ("budget = 20", "budget = " + "[" * 5000, "nested too deeply"),
        ("budget = 20", "#" * 5_000_000, "limit"),
    ],
    ids=lambda text: text[:24],
)
def test_a_wrong_study_gets_one_line_and_exit_code_2_before_ray_starts(bench, cli, monkeypatch, old, new, words):
    monkeypatch.setattr("twinopt.actors.cluster.embedded", lambda *_, **__: pytest.fail("Ray was started"))
    study = bench.write("line.toml", GOOD.replace(old, new))
    done = cli("run", study)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert done.stderr.startswith(f"{study}: ")
    assert words in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_study_is_read_however_it_was_saved(bench, encoding):
    (bench.folder / "saved.toml").write_bytes(GOOD.replace("\n", "\r\n").encode(encoding))
    assert twinopt.load(bench.folder / "saved.toml").tables == twinopt.load(bench.write("clean.toml", GOOD)).tables


def test_a_file_tables_and_keywords_give_the_same_study(bench):
    variables = {"a": (0, 9), "b": [1, 2]}
    studies = [
        twinopt.load(bench.write("line.toml", GOOD)),
        twinopt.Study("model.py:simulate", variables, minimize="cost", method="de", budget=20, folder=bench.folder),
        twinopt.Study({"python": "model.py"}, variables, {"minimise": "cost"}, folder=bench.folder).replace(
            method="de", budget=20
        ),
    ]
    first, *others = (twinopt.run(study, workers=0) for study in studies)
    assert [result.history for result in others] == [first.history] * 2
    with pytest.raises(twinopt.InputError, match="unknown keyword 'budgte'; did you mean 'budget'"):
        studies[0].replace(budgte=5)


def test_a_built_in_model_brings_what_the_study_leaves_out():
    study = twinopt.Study({"builtin": "job-shop"}, {"saws": (1, 2)}, minimise="flow_time")
    assert (study.box.n, study.box.levels[-1]) == (5, 2)
    assert (study.problem.objective.text, len(study.problem.constraint_texts)) == ("flow_time", 1)


def test_help_imports_neither_ray_nor_pytorch():
    done = subprocess.run(
        [sys.executable, "-P", "-X", "importtime", "-m", "twinopt", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"ray", "torch", "numba", "scipy", "numpy"}
