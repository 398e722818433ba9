"""The runs that a release stored are found while the model is unchanged, and only then. Spot checks are allowed."""

import shutil
import sys

import pytest


@pytest.fixture
def project(project, release):
    (project / ".twinopt").mkdir()
    shutil.copyfile(release.folder / "data.mdb", project / ".twinopt" / "data.mdb")
    return project


@pytest.fixture
def same_python(release):
    if list(sys.version_info[:2]) != release.python:
        pytest.skip("the identity of a function includes its bytecode")


def found(answer):
    return answer | {"simulated": 0}


def edit(file, old, new):
    text = file.read_text("utf-8")
    assert old in text
    file.write_text(text.replace(old, new), encoding="utf-8")


@pytest.mark.each("evaluated")
def test_the_runs_of_a_point_are_found(user, release, entry, project):
    case = release.evaluated[entry]
    assert user.evaluated(project, case["study"], case["row"]) == found(case["answer"])


@pytest.mark.each("searched")
def test_a_search_finds_the_runs(user, release, entry, project):
    assert user.searched(project, entry) == found(release.searched[entry])


@pytest.mark.parametrize(
    ("study", "file", "old", "new"),
    [
        ("file.toml", "line.py", "shift * rate", "2 * shift * rate"),
        ("file.toml", "rates.py", "14", "150"),
        ("file.toml", "price.csv", "70", "75"),
        ("file.toml", "file.toml", "shift = 6", "shift = 7"),
        ("class.toml", "line.py", "sum(", "max("),
        ("python-command.toml", "program.py", "8 *", "9 *"),
        ("python-command.toml", "rates.py", "14", "150"),
        ("persistent-command.toml", "program.py", "8 *", "9 *"),
        ("shell-command.toml", "program.sh", "14", "15"),
        ("shell-command.toml", "machines.template", "{machines}", "1{machines}"),
    ],
)
def test_an_edited_model_gets_fresh_runs(user, release, project, study, file, old, new):
    edit(project / file, old, new)
    case = release.evaluated[study]
    answer = user.evaluated(project, study, case["row"])
    assert answer["simulated"] == answer["runs"]
    assert answer["values"] != case["answer"]["values"]


def test_a_built_in_model_with_another_parameter_gets_fresh_runs(user, release, project):
    case = release.evaluated["de-jong with parameters"]
    answer = user.evaluated(project, {"builtin": "de-jong", "parameters": {"dimension": 2, "noise": 2}}, case["row"])
    assert answer["simulated"] == answer["runs"]
    assert answer["values"] != case["answer"]["values"]


@pytest.mark.usefixtures("same_python")
def test_a_function_finds_its_runs_whatever_else_its_script_holds(user, release, project):
    edit(project / "script.py", '"budget": 8', '"budget": 9')
    assert user.scripted(project) == found(release.scripted)


@pytest.mark.usefixtures("same_python")
@pytest.mark.parametrize(("file", "old", "new"), [("script.py", "SHIFT = 8", "SHIFT = 9"), ("rates.py", "14", "150")])
def test_an_edited_function_gets_fresh_runs(user, release, project, file, old, new):
    edit(project / file, old, new)
    answer = user.scripted(project)
    assert answer["simulated"] == answer["runs"]
    assert answer["values"] != release.scripted["values"]


def test_an_experiment_finds_its_runs_by_its_name(user, release, project):
    assert user.told(project) == found(release.told)
    assert user.told(project, name="shop-2")["simulated"] == release.told["runs"]
