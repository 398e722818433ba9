"""The runs that a release stored are found while the model is unchanged, and only then. Spot checks are allowed."""

import functools
import json
import sys

import pytest

# What twinopt says when spot checks are turned off.
pytestmark = pytest.mark.filterwarnings("ignore:.*used unchecked")


@pytest.fixture
def project(user, release, tmp_path):
    return user.restore(release.folder, tmp_path)


@pytest.fixture(scope="module")
def shared(user, tmp_path_factory):
    """One project for each release, so that a model is spot-checked once for all of its studies."""
    return functools.cache(lambda folder: user.restore(folder, tmp_path_factory.mktemp("shared")))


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


@pytest.mark.each("asked")
def test_the_runs_of_each_kind_of_study_are_found(user, release, entry, shared):
    stored = release.asked[entry]
    assert user.asked(shared(release.folder), **stored["case"]) == found(stored["answer"])


@pytest.mark.each("models")
def test_the_runs_of_each_kind_of_model_are_found(user, release, entry, project):
    # A spot check would have to load each model, which takes most of the time.
    stored = release.models[entry]
    assert user.asked(project, **stored["case"], spot_checks=False) == found(stored["answer"])


@pytest.mark.having("cached")
def test_the_cache_holds_as_many_runs_as_it_did(user, release, project):
    cache = ("--cache", project / ".twinopt")
    assert json.loads(user.command("cache", "info", *cache, "--json"))["runs"] == release.cached
    assert len(user.rows(user.command("cache", "export", *cache))) == release.cached


@pytest.mark.having("asked")
def test_a_comment_in_the_model_costs_no_runs(user, release, project):
    edit(project / "shop.py", "def simulate(", "# A day in the shop.\ndef simulate(")
    stored = release.asked["front"]
    assert user.asked(project, **stored["case"], spot_checks=False) == found(stored["answer"])


@pytest.mark.having("asked")
@pytest.mark.parametrize("changed", ["file", "module", "environment"])
def test_a_change_to_what_the_model_was_seen_to_read_gets_fresh_runs(user, release, project, monkeypatch, changed):
    if changed == "file":
        edit(project / "price.csv", "70", "75")
    elif changed == "module":
        edit(project / "rates.py", "14", "150")
    else:
        monkeypatch.setenv("SHOP_SURCHARGE", "5")
    stored = release.asked["front"]
    answer = user.asked(project, **stored["case"], spot_checks=False)
    assert answer["simulated"] == answer["runs"]
    assert answer["values"] != stored["answer"]["values"]


@pytest.mark.having("evaluated")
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


@pytest.mark.having("evaluated")
def test_a_built_in_model_with_another_parameter_gets_fresh_runs(user, release, project):
    case = release.evaluated["de-jong with parameters"]
    answer = user.evaluated(project, {"builtin": "de-jong", "parameters": {"dimension": 2, "noise": 2}}, case["row"])
    assert answer["simulated"] == answer["runs"]
    assert answer["values"] != case["answer"]["values"]


@pytest.mark.usefixtures("same_python")
def test_a_function_finds_its_runs_whatever_else_its_script_holds(user, release, project):
    edit(project / "script.py", '"budget": 8', '"budget": 9')
    assert user.scripted(project) == found(release.scripted)


@pytest.mark.having("evaluated")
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
