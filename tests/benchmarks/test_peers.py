import numpy as np
import pytest

from benchmarks.peers.catalogue import PEERS
from benchmarks.peers.parallel import AskTell
from benchmarks.peers.trial import SpentError, Trial
from benchmarks.problems.catalogue import FAMILIES


class Counting(FAMILIES["desks-robust"]):
    runs = 0

    def run(self, x, seed, **parameters):
        self.runs += 1
        return super().run(x, seed, **parameters)


def test_a_peer_pays_for_each_scenario_and_not_for_a_repeated_point():
    problem = Counting(0)
    trial = Trial(problem, budget=17, seed=0)
    for share in (0.2, 0.2, 0.5, 0.9):
        trial.scores(problem.box.at(share))
    with pytest.raises(SpentError):
        trial.scores(problem.box.at(0.7))
    assert problem.runs == 15


def test_a_peers_pick_is_the_cheapest_point_that_seemed_feasible():
    problem = FAMILIES["desks"](0)
    trial = Trial(problem, budget=10, seed=0)
    excesses = [trial.scores(np.full(problem.box.n, staff))[1] for staff in (2, 14, 12)]
    assert excesses[0] > 0 > max(excesses[1:])
    assert (trial.picks() == 12).all()


def test_a_peer_has_as_many_points_in_flight_as_it_is_allowed():
    class Noting(AskTell):
        events = ""

        def ask(self):
            self.events += "a"
            return None, box.at(len(self.events) / 100)

        def tell(self, ticket, scores):
            self.events += "t"

    problem, peer = FAMILIES["reactor"](0), Noting()
    box = problem.box
    peer.minimise(Trial(problem, budget=4, seed=0, in_flight=3))
    assert peer.events == "aaatatatat"


def test_optuna_is_told_of_conditions_and_beats_most_random_points():
    problem = FAMILIES["tuning"](0)
    trial = Trial(problem, budget=40, seed=0)
    asked = [PEERS["optuna-tpe"].start(Trial(problem, 40, seed)).ask()[0].params for seed in range(8)]
    assert {(params["x2"], len(params)) for params in asked} == {(0, 3), (1, 4), (2, 5)}
    random = problem.box.values(problem.box.at(np.random.default_rng(0).random((200, problem.box.n))))
    assert problem.judge(PEERS["optuna-tpe"].picks(trial))[0] < np.quantile(problem.true_scores(random), 0.1)
