from pathlib import Path

import numpy as np
import pytest

from twinopt import InputError
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import outcome_of
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import method_class
from twinopt.engine.methods.base import Method, Request, Searcher
from twinopt.engine.methods.filtering import Filter
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure
from twinopt.engine.space.space import Space

QUICK = {"warm_up": 10, "neurons": 3}
LINE = {"x": (0, 1000)}
PLANE = {"x": (0, 60), "y": (0, 60)}
DESIGN = list(range(0, 101, 10))


class Script(Method):
    """Asks for the given batches of one variable, one at a time, and keeps the answers."""

    batches: list
    answers: list
    replications: int = 1

    def start(self, task):
        return Scripted(self)


class Scripted(Searcher):
    def __init__(self, script):
        self.script, self.left = script, list(script.batches)

    def ask(self):
        return Request(np.array(self.left.pop(0))[:, None], range(self.script.replications)) if self.left else None

    def tell(self, request, answer):
        self.script.answers.append(answer)

    def finalists(self):
        return np.array(self.script.batches[-1])[:, None]


def search(method, variables, model, budget=1000, settings=QUICK, goal=(), **plan):
    method = method_class(method)() if isinstance(method, str) else method
    objective = Problem.of(Space.read(variables), *goal)
    experiment = ExperimentLoop(Plan(objective, method, budget, filter=settings and Filter(**settings), **plan))
    simulated = []

    def simulate(points, _):
        simulated.extend(values := objective.space.decode(points))
        return [result if isinstance(result := model(**x), dict | Failure) else {"value": result} for x in values]

    experiment.complete(simulate)
    return experiment, simulated


def bowl(x, y):
    return (x - 20) ** 2 + (y - 45) ** 2


def test_the_cut_off_on_the_published_runs_is_the_paper_s():
    file = Path(__file__).parents[3] / "benchmarks" / "data" / "jobshop_runs.csv"
    makespans = np.loadtxt(file, delimiter=",", skiprows=1)[:, -1]
    assert Filter().cut_off(makespans.min(), makespans) == pytest.approx(348.783, abs=0.002)


@pytest.mark.parametrize("trainer", ["gauss-newton", "scatter"])
@pytest.mark.parametrize(("multiplier", "below", "above"), [(2, 65, 68), (1, 32, 35)])
def test_it_discards_just_the_new_points_beyond_the_cut_off(trainer, multiplier, below, above):
    # The standard deviation of 0, 10, ..., 100 is 33.17.
    script = Script(batches=[DESIGN, [above, below, 100, above], [above], [above, 0]], answers=[], replications=2)
    settings = QUICK | {"multiplier": multiplier, "trainer": trainer, "evaluations": 2000}
    experiment, simulated = search(script, LINE, lambda x: -x, settings=settings, goal=("value", True))
    assert [point["x"] for point in simulated[::2]] == [*DESIGN, below]
    assert experiment.searcher.counts() == {"filtered": 2}
    assert script.answers[1].costs == pytest.approx([above, below, 100, above], abs=0.5)
    assert [isinstance(record, Failure) for record in script.answers[1].records[::2]] == [True, False, False, True]
    assert experiment.searcher.finalists().tolist() == [[0]]
    assert above not in experiment.run_log.history().points


def test_only_a_feasible_point_sets_the_cut_off():
    def simulated(limit):
        script = Script(batches=[DESIGN, [95]], answers=[])
        return search(script, LINE, lambda x: {"a": x, "b": x}, goal=("a", False, [f"b >= {limit}"]))[1][-1]["x"]

    assert [simulated(limit) for limit in (0, 50, 500)] == [100, 95, 95]


def test_a_filter_that_discards_nothing_changes_nothing():
    wide, plain = (search("de", PLANE, bowl, 80, settings)[1] for settings in (QUICK | {"multiplier": 1e6}, None))
    assert wide == plain


@pytest.mark.parametrize("method", ["random", "de", "annealing", "grid"])
def test_it_saves_runs_beside_failures_and_reports_a_simulated_point(method):
    def model(x, y):
        return Failure("jammed") if (x + y) % 7 == 0 else bowl(x, y)

    experiment, simulated = search(method, PLANE, model, 70, QUICK | {"multiplier": 0.2}, in_flight=8, confirm=4)
    outcome = outcome_of(experiment)
    assert experiment.stopped == "budget"
    assert experiment.searcher.counts()["filtered"] > 0
    assert outcome.best in simulated
    assert outcome.objective == bowl(**outcome.best)


def test_random_search_spends_its_runs_on_better_points_despite_a_wide_flight():
    filtered, plain = (search("random", PLANE, bowl, 100, s)[1] for s in (QUICK | {"multiplier": 0.5}, None))
    assert np.mean([bowl(**x) for x in filtered[50:]]) < np.mean([bowl(**x) for x in plain[50:]]) / 2


def test_a_network_that_discards_everything_still_lets_the_search_end_by_its_budget():
    def needle(x):
        return -1000.0 if x == 0 else 1.0

    variables = {"x": {"low": 0, "high": 10**9, "start": 0}}
    experiment, simulated = search("random", variables, needle, 60, QUICK | {"multiplier": 0, "neurons": 1})
    assert (experiment.stopped, len(simulated)) == ("budget", 60)
    assert experiment.searcher.counts()["filtered"] > 1000


def test_a_flat_objective_is_not_filtered():
    assert search("random", PLANE, lambda x, y: 0.1, 60)[0].searcher.counts() == {"filtered": 0}


def test_a_wrong_setting_is_named():
    with pytest.raises(InputError, match=r"search\.filter\.multiplier: .*0"):
        Filter.read({"multiplier": -1}, "search.filter")
