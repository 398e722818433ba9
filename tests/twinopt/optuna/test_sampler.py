import math
import pickle
import random

import optuna
import pytest
from optuna.testing import pytest_samplers

import twinopt

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestAsOptunaAsks(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: twinopt.optuna.Sampler(seed=0)


def optimised(objective, trials, direction="minimize", **keys):
    study = optuna.create_study(direction=direction, sampler=twinopt.optuna.Sampler(seed=0, **keys))
    study.optimize(objective, n_trials=trials)
    return study


def bowl(trial):
    return (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 4) ** 2 + (
        trial.suggest_int("n", 1, 40) / 10 - 3
    ) ** 2


def test_it_maximises_repeats_under_a_seed_and_spends_one_trial_on_testing_for_noise():
    first, again = (optimised(lambda trial: -bowl(trial), 25, "maximize") for _ in range(2))
    assert first.best_value > -0.02
    assert [trial.params for trial in first.trials] == [trial.params for trial in again.trials]
    assert len({repr(trial.params) for trial in first.trials}) == 24


def test_a_new_or_unpickled_sampler_goes_on_from_the_trials_of_a_study():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(bowl, n_trials=25)
    before, study.sampler = study.best_value, twinopt.optuna.Sampler(seed=0, deterministic=True)
    study.optimize(bowl, n_trials=3)
    study = pickle.loads(pickle.dumps(study))
    study.optimize(bowl, n_trials=3)
    assert study.best_value < before / 5


def test_it_learns_which_choice_a_parameter_belongs_to():
    def objective(trial):
        rule = trial.suggest_categorical("rule", ["push", None, "kanban"])
        if rule == "kanban":
            return abs(trial.suggest_int("cards", 1, 6) - 5)
        return 1.5 + (trial.suggest_int("cap", 1, 3) if rule else 0)

    study = optimised(objective, 14, deterministic=True)
    assert len({repr(trial.params) for trial in study.trials}) == 10


def test_it_keeps_to_constraints_and_survives_pruning_failure_noise_and_ranges_that_move():
    noise = random.Random(0)

    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        trial.suggest_float("y", 0, x + 0.01)
        trial.set_constraint("room", 0.6 - x)
        if x > 0.9:
            raise optuna.TrialPruned
        return math.nan if x < 0.1 else x + noise.gauss(0, 0.001)

    assert 0.6 <= optimised(objective, 30).best_params["x"] < 0.64
