import pytest

from benchmarks.quality.comparison import describe
from benchmarks.quality.results import Key, Reference, Results, Study


@pytest.fixture
def results(tmp_path):
    results = Results([tmp_path])
    for family in ("desks", "roster"):
        for instance in range(3):
            results.add_reference(Reference(family, instance, "a", best=100, typical=200))
    return results


def gaps_of(folder, contender):
    return {key.number: gap.size for key, gap in Results([folder]).gaps()[contender].items()}


def test_a_gap_runs_from_the_best_feasible_value_of_anyone_to_a_typical_one(results, tmp_path):
    results.add_study("one", Study("desks", 200, 0, "a", value=110))
    results.add_study("one", Study("desks", 200, 1, "a", value=104))
    results.add_study("two x=1", Study("desks", 30, 1, "a", value=80))
    results.add_study("two x=1", Study("desks", 200, 0, "a", value=50, excess=0.02))
    assert gaps_of(tmp_path, "one") == pytest.approx({0: 0.1, 1: 0.2})
    assert gaps_of(tmp_path, "two x=1") == pytest.approx({0: 0.12, 1: 0})


def test_rows_of_a_changed_model_and_a_row_cut_short_are_left_out(results, tmp_path):
    results.add_study("one", Study("desks", 200, 0, "earlier", value=1))
    with (tmp_path / "one.csv").open("a") as file:
        file.write("desks,200,1,a,10")
    assert gaps_of(tmp_path, "one") == {}
    results.add_study("one", Study("desks", 200, 2, "a", value=150))
    assert gaps_of(tmp_path, "one") == {2: 0.5}


def test_a_comparison_shows_broken_limits_and_lost_and_refused_studies(results, tmp_path):
    for number, theirs in enumerate([{"value": 50, "excess": 0.3}, {"fault": "lost: a crash"}, {"value": 110}]):
        results.add_study("old", Study("desks", 200, number, "a", value=105))
        results.add_study("new", Study("desks", 200, number, "a", **theirs))
    results.add_study("old", Study("roster", 200, 0, "a", value=105))
    results.add_study("new", Study("roster", 200, 0, "a", fault="refused: no limits"))
    keys = [Key(family, 200, number) for family in ("desks", "roster") for number in range(3)]
    text = describe(Results([tmp_path]), ["old", "new"], ["old", "new"], keys)
    assert "| **all** | 3 | 5.0% | 50.0% (1 infeasible, 1 lost) | 10 (" in text
    assert "new does not take roster: no limits" in text
    assert "| desks | 1 | 5.0% | 100.0% (lost) |\n| desks | 0 | 5.0% | 40.0% (infeasible) |" in text


def test_no_single_study_of_a_held_out_family_is_shown(results, tmp_path):
    for contender, value in (("old", 101), ("new", 190)):
        results.add_study(contender, Study("roster", 200, 0, "a", value=value))
    text = describe(Results([tmp_path]), ["old", "new"], ["old", "new"], [Key("roster", 200, 0)])
    assert "| roster | 1 | 1.0% | 90.0% |" in text
    assert "| study |" not in text
