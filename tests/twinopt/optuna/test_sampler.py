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


def test_a_range_that_is_narrowed_in_mid_study_is_searched_as_it_is_now():
    def within(low, high):
        return lambda trial: (trial.suggest_float("x", low, high) - 3.3) ** 2

    study = optimised(within(-1000, 1000), 4, deterministic=True)
    study.optimize(within(2, 5), 10)
    late = [trial.params["x"] for trial in study.trials[4:]]
    assert (len(set(late)), min(abs(x - 3.3) for x in late) < 0.2) == (10, True)


@pytest.mark.parametrize(
    "distribution",
    [
        optuna.distributions.IntDistribution(0, 2**63 - 1),
        optuna.distributions.IntDistribution(1, 2**62, log=True),
        optuna.distributions.FloatDistribution(1e-300, 1, log=True),
        optuna.distributions.FloatDistribution(-1e308, 1e308),
        optuna.distributions.FloatDistribution(0, 1e9, step=1e-9),
    ],
    ids=str,
)
def test_any_range_that_optuna_allows_is_searched(distribution):
    study = optuna.create_study(sampler=twinopt.optuna.Sampler(seed=0, deterministic=True))
    for _ in range(5):
        trial = study.ask({"x": distribution})
        study.tell(trial, math.log1p(abs(trial.params["x"])))
    values = {trial.params["x"] for trial in study.trials}
    assert (len(values), distribution.low <= min(values), max(values) <= distribution.high) == (5, True, True)
