import numpy as np
import pytest

from twinopt.engine.experiment.confirmation import confirm
from twinopt.engine.experiment.ledger import History
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import conclude
from twinopt.engine.experiment.plan import Plan, default_confirm
from twinopt.engine.methods import method_class
from twinopt.engine.methods.base import Answer, Request
from twinopt.engine.objective import Objective, costs_of
from twinopt.engine.records import Failure
from twinopt.engine.seeds import ESTIMATION, SELECTION
from twinopt.engine.space.space import Space

SPACE = Space.read({"a": (0, 9)})


def confirmed(model, runs, *, proposed=None, replications=1, constraints=(), space=SPACE):
    """The confirmation after a search of every point, and the (point, replication) of each run that it made."""
    objective = Objective(space, "value", constraints=constraints)
    made = {}

    def answer(request):
        pairs = [(int(a), r) for (a,) in request.points for r in request.replications]
        made.update(dict.fromkeys(pairs))
        results = [model(*pair) for pair in pairs]
        records = [given if isinstance(given, dict | Failure) else {"value": float(given)} for given in results]
        scores = objective.score(np.array(pairs)[:, :1], records).reshape(len(request.points), -1, 1 + len(constraints))
        return Answer(costs_of(scores.mean(axis=1)), scores, records)

    search = answer(Request(space.listed, range(replications)))
    searched = np.array(list(made))
    history = History(searched[:, :1], searched[:, 1], np.vstack(search.scores), search.records)
    made.clear()
    stages = confirm(history, proposed and np.array(proposed)[:, None], objective, runs)
    try:
        requests = next(stages)
        while True:
            requests = stages.send(list(map(answer, requests)))
    except StopIteration as end:
        return end.value, made


def noise(a, replication):
    return np.random.default_rng([a, replication]).normal()


@pytest.mark.parametrize("runs", [1, 2, 5, 9, 10, 13, 30, 47, 100, 400])
@pytest.mark.parametrize("start", [{}, {"start": 9}])
def test_it_spends_the_runs_kept_back_and_estimates_on_seeds_that_chose_nothing(runs, start):
    space = Space.read({"a": {"low": 0, "high": 9, **start}})
    confirmation, made = confirmed(lambda a, r: a + noise(a, r), runs, space=space)
    winner = confirmation.finalists[0, 0]
    fresh = [a + noise(a, r) for a, r in made if a == winner and r >= ESTIMATION]
    assert len(made) == runs
    assert min(r for _, r in made) >= SELECTION
    assert confirmation.estimation[:, 0].tolist() == fresh


def test_paired_seeds_unmask_a_lucky_point_however_much_the_seeds_differ():
    confirmation, _ = confirmed(lambda a, r: -99 if (a, r) == (7, 0) else 0.01 * a + 50 * noise(0, r), 30)
    assert confirmation.finalists[:, 0].tolist() == [0, 1, 7]


@pytest.mark.parametrize(("lead", "winner"), [(0.1, 3), (2.0, 4)])
def test_a_methods_favourite_is_overturned_only_by_a_clear_lead(lead, winner):
    def model(a, r):
        return (a == 4) * ((-1) ** r - lead)

    assert confirmed(model, 16, proposed=[3, 4])[0].finalists[0, 0] == winner


def test_a_finalist_that_breaks_a_limit_on_new_seeds_loses():
    def model(a, r):
        return {"value": a, "wait": 0 if r == 0 else 5 - 4 * a + 0.1 * noise(a, r)}

    assert confirmed(model, 30, constraints=["wait <= 2"])[0].finalists[0, 0] == 1


def test_a_finalist_whose_runs_fail_loses():
    def model(a, r):
        return Failure("jam") if a == 0 and r % 2 else a

    assert confirmed(model, 30)[0].finalists[0, 0] == 1


def test_a_model_without_noise_is_spared_most_runs():
    assert len(confirmed(lambda a, r: a, 100, replications=2)[1]) == 5


def test_noise_that_the_search_missed_gets_every_run():
    assert len(confirmed(lambda a, r: a + (r % 4 == 3), 100, replications=2)[1]) == 100


def test_the_interval_covers_the_truth_although_the_search_picked_by_luck():
    covered = 0
    for study in range(300):
        rng = np.random.default_rng(study)
        experiment = ExperimentLoop(Plan(Objective(SPACE), method_class("grid")(), 30, confirm=20))
        experiment.complete(lambda points, _, rng=rng: [{"value": value} for value in rng.normal(size=len(points))])
        low, high = conclude(experiment, experiment.ledger.history()).interval
        covered += low <= 0 <= high
    assert 0.92 <= covered / 300 <= 0.98


def test_the_default_leaves_four_fifths_to_the_search_and_never_keeps_a_single_run():
    for budget in range(1, 3000):
        assert default_confirm(budget) != 1
        assert default_confirm(budget - 1) <= default_confirm(budget) <= budget / 5
