"""The first screen of a run's report: what to change, what that gives, and how each constraint stands."""

import re

import pytest

import twinopt
from twinopt.report.summary.run import RunSummary
from twinopt.report.text import describe_run

STAFF = {"nurses": {"low": 1, "high": 6, "start": 3}, "doctors": {"low": 4, "high": 7, "start": 5}}
CHEAPEST = {"minimise": "45 * nurses + 110 * doctors", "constraints": ["wait <= 15"], "method": "grid", "budget": 200}


def clinic(x, rng):
    return {"wait": 8 + 20 * (x["nurses"] < 4) + 20 * (x["doctors"] < 6) + rng.gauss(0, 0.05)}


def test_it_says_what_to_change_what_that_costs_and_what_it_gains(reported):
    page = reported(clinic, STAFF, **CHEAPEST)
    said = r"Add one nurse and one doctor\.? That costs 155 more, and cuts the wait from 4[78]\S* to [78]\S*"
    assert re.match(f"Study of your own runs {said}, safely under the limit of 15", page.words)
    assert re.match(said, " ".join(str(page.result).split()))
    assert "Other finalists" not in str(page.result)


def test_labels_and_units_take_the_place_of_names(reported):
    variables = STAFF | {"nurses": STAFF["nurses"] | {"label": "Triage nurses"}}
    labels = {"label": "Cost per hour", "unit": "EUR", "outputs": {"wait": {"label": "Mean wait", "unit": "min"}}}
    page = reported(clinic, variables, **CHEAPEST, **labels)
    assert "Add one triage nurse and one doctor That raises the cost per hour from 685 to 840 EUR, and" in page.words
    assert re.search(r"cuts the mean wait from \S+ to \S+ min, .* Mean wait at most 15 min Met", page.words)
    assert "Mean wait (min)" in page.words


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"outputs": {"wait": "Mean wait"}}, r"outputs\.wait: .*label ="),
        ({"outputs": {"wait": {"lable": "Mean wait"}}}, r"outputs\.wait.*did you mean 'label'"),
        ({"minimise": ["nurses", "wait"], "label": "Cost"}, r"objective\.label: .*several"),
    ],
)
def test_a_wrong_label_is_refused(keys, cause):
    with pytest.raises(twinopt.InputError, match=cause):
        twinopt.Experiment(STAFF, **keys)


def test_a_label_for_no_output_gets_a_note_and_default_parameters_are_shown(tmp_path, page):
    def desk(x, demand=12, hours=8):
        return {"wait": demand / x["staff"] / hours}

    keys = {"parameters": {"hours": 6}, "outputs": {"wiat": {"unit": "min"}}, "deterministic": True, "method": "grid"}
    result = twinopt.optimise(desk, {"staff": (1, 3)}, folder=tmp_path, out=tmp_path, workers=0, **keys)
    assert "outputs.wiat: the model gave no such output; did you mean 'wait'?" in " ".join(result.notes)
    assert "parameters hours 6 demand 12 (default)" in page.words


@pytest.mark.parametrize(
    ("name", "table", "best", "headline"),
    [
        ("n_lorries", {"low": 1, "high": 9, "start": 3}, 2, "Remove one lorry"),
        ("boxes", {"low": 1, "high": 9, "start": 3}, 4, "Add one box"),
        ("AGVs", {"low": 1, "high": 9, "start": 3}, 5, "Add 2 AGVs"),
        ("buses", {"low": 1, "high": 9, "start": 3}, 4, "Raise buses from 3 to 4"),
        ("max_items", {"low": 1, "high": 9, "start": 3}, 4, "Raise max items from 3 to 4"),
        ("beltSpeed", {"values": [0.5, 1.5], "start": 1.5, "unit": "m/s"}, 0.5, "Lower belt speed from 1.5 to 0.5 m/s"),
        ("rule", {"choices": ["push", "pull"], "start": "push"}, "pull", "Change rule from push to pull"),
        ("desks", {"low": 1, "high": 9}, 4, "Use 4 desks"),
        ("desks", {"low": 1, "high": 9, "start": 4}, 4, "Keep the start point: nothing better was found"),
    ],
)
def test_a_change_is_put_in_words(name, table, best, headline, search):
    result = search(lambda x, seed: float(x[name] != best), {name: table}, method="grid", deterministic=True)
    assert f">{headline}<" in result._repr_html_()


def test_the_answer_gives_the_gain_and_how_each_constraint_stands(reported):
    variables = {"a": {"low": 1, "high": 9, "start": 2}}
    keys = {"maximise": "gain", "constraints": ["1 <= load <= 7.5", "a >= 2"], "deterministic": True}
    words = reported(lambda x, _: {"gain": 10 + x["a"], "load": x["a"]}, variables, **keys).words
    assert "Raise a from 2 to 7 That raises the gain from 12 to 17" in words
    assert "Gain over the start point 5 (42%)" in words
    assert "Load at most 7.5 Met 7, under the limit of 7.5" in words
    assert "Load at least 1 Met 7, over the minimum of 1" in words
    assert "a >= 2 Met By all the settings tried" in words


@pytest.mark.parametrize(
    ("slack", "state", "headline"),
    [
        (3, "Met", "Change"),
        (0.5, "Undecided", "Change"),
        (-0.5, "Undecided", "may break a constraint"),
        (-3, "Broken", "the settings that the search chose do not"),
    ],
)
def test_a_constraint_is_met_broken_or_undecided(slack, state, headline, stored):
    document = stored("run").document
    document["feasible"] = slack > 0
    document["constraints"][0] |= {"met": slack > 0, "slack": slack, "interval": [slack - 1, slack + 1]}
    summary = RunSummary(document)
    assert summary.constraints[0].figure == state
    assert headline in summary.headline
    assert bool(summary.cautions) == (state != "Met")
    assert "sure that" not in describe_run(document)


def test_an_interrupted_study_confirms_nothing(reported):
    page = reported(clinic, STAFF, stop=20, **CHEAPEST)
    assert "Wait at most 15 Undecided" in page.words
    assert "state good" not in page.markup.partition("<main>")[2]
    assert not re.search("its confirmation|to confirm|retested|Confirmed value", page.markup)


def test_a_gain_within_the_noise_is_not_claimed(stored):
    document = stored("run").document
    document["start"] |= {"gain": 1.0, "gain_interval": [-0.5, 2.5], "feasible": True}
    summary = RunSummary(document)
    assert "not clearly better" in summary.headline
    assert "could be noise" in summary.lead


def test_a_cheaper_neighbour_that_breaks_the_limit_is_not_called_better(reported):
    page = reported(clinic, STAFF, **CHEAPEST)
    assert re.search(r"One step away .* nurses = 3 Breaks the constraint \d+ runs -45 2[78]", page.words)
    assert "Better" not in page.words.partition("One step away")[2].partition("What drives")[0]


def test_many_scenarios_take_one_line_and_a_failing_one_is_not_drawn_like_the_others(tmp_path, page):
    def desk(x, demand=10):
        return {"wait": demand / x["staff"]}

    scenarios = {f"d{demand}": {"parameters": {"demand": demand}} for demand in range(3, 15)}
    keys = {"minimise": "staff", "constraints": ["wait <= 5"], "deterministic": True, "method": "grid", "workers": 0}
    keys |= {"scenarios": scenarios, "folder": tmp_path, "spot_checks": False}
    result = twinopt.optimise(desk, {"staff": (1, 4)}, out=tmp_path, **keys)
    said = "Of 12 scenarios, the answer does not hold in 4 (d11, d12, d13 and 1 more) and holds in 8."
    assert said in page.words
    assert re.findall("Scenarios +(.*)", str(result)) == [said]
    dots = [sorted(trace["x"]) for trace in page.charts[0]["data"] if trace["mode"] == "markers"]
    assert [(own[0], own[-1]) for own in dots] == [(1.5, 5), (5.5, 7)]
    robust = twinopt.optimise(desk, {"staff": (1, 4)}, robust="worst", **keys)
    [line] = re.findall("Constraint +(.*)", str(robust))
    assert line.startswith("wait <= 5: met in all 13 scenarios. At worst it is 4.66667 in the scenario d14")


@pytest.mark.parametrize(
    ("seconds", "each", "saved"),
    [
        (20, 1.5, ["about 15 s", "about 70 s"]),
        (100, 1.5, ["about 15 s", "Nothing"]),
        (20, None, ["10 runs"]),
    ],
)
def test_no_more_time_is_claimed_than_the_figures_show(seconds, each, saved, stored):
    figures = {"runs": 70, "simulated": 60, "cache_hits": 10, "workers": 8, "filtered": 0}
    summary = RunSummary(stored("run").document | figures | {"seconds": seconds, "run_seconds": each})
    assert [finding.figure for finding in summary.effort.of_run[1:]] == saved
