"""Optuna's interface to a sampler."""

import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState
from threadpoolctl import ThreadpoolController

from twinopt.engine.errors import InputError
from twinopt.optuna.parameters import ParameterSpace, at_random, nearest
from twinopt.optuna.search import TrialSearch

FINISHED = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
# After so many complete trials, the best is repeated to see whether the objective is noisy.
BEFORE_A_REPEAT = 8


class Sampler(BaseSampler):
    """Chooses each trial with twinopt's `auto`: `optuna.create_study(sampler=twinopt.optuna.Sampler())`.

    seed: makes a study that runs one trial at a time repeat.
    deterministic: whether the objective is free of noise. By default one trial is repeated to find out.
    """

    def __init__(self, *, seed: int | None = None, deterministic: bool | None = None) -> None:
        self._rng, self._deterministic = np.random.default_rng(seed), deterministic
        self._lock = threading.Lock()
        self._study: object = None
        self._search: TrialSearch | None = None
        self._repeated = False

    def __getstate__(self) -> dict[str, Any]:
        """The search is left behind. The study's trials hold all that it knew."""
        return vars(self) | {"_lock": None, "_search": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in (state | {"_lock": threading.Lock()}).items():
            setattr(self, name, value)

    def reseed_rng(self) -> None:
        self._rng = np.random.default_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return ParameterSpace.of(_finished(study), {}).distributions

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock, _libraries().limit(limits=1):
            trials = _finished(study)
            parameters = ParameterSpace.of(trials, search_space)
            if not search_space or not parameters.distributions:
                return {}
            trials = list(filter(parameters.holds, trials))
            if self._study != (own := (study.study_name, study.direction)):
                self._study, self._search, self._repeated = own, None, False
            sign = -1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0
            complete = [each for each in trials if each.state == TrialState.COMPLETE]
            exact = _repeats(complete) if self._deterministic is None else self._deterministic
            if exact is None and len(complete) >= BEFORE_A_REPEAT and not self._repeated:
                self._repeated = True
                values = min(complete, key=lambda each: sign * (each.value or 0)).params
            else:
                search = self._search
                if not (
                    search and (search.parameters, search.exact) == (parameters, bool(exact)) and search.follows(trials)
                ):
                    self._search = search = TrialSearch(parameters, trials, sign, bool(exact), self._rng)
                values = search.propose(trial.number)
        return {name: value for name, value in values.items() if name in search_space}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """For a parameter that no trial has had yet, or whose range does not hold the value that was proposed."""
        _refuse_several_objectives(study)
        with self._lock:
            given = self._search.given.get(trial.number, {}) if self._search else {}
            if param_name not in given:
                return at_random(param_distribution, self._rng)
            given[param_name] = nearest(param_distribution, given[param_name])
            return given[param_name]


def _refuse_several_objectives(study: Study) -> None:
    if len(study.directions) > 1:
        raise InputError("twinopt.optuna.Sampler takes one objective; combine them, or use another sampler")


def _finished(study: Study) -> list[FrozenTrial]:
    _refuse_several_objectives(study)
    return study.get_trials(deepcopy=False, states=FINISHED)


def _repeats(trials: Sequence[FrozenTrial]) -> bool | None:
    """Whether trials with the same parameters all gave the same value; None if no two had the same."""
    values: dict[str, set[float | None]] = {}
    for trial in trials:
        values.setdefault(repr(sorted(trial.params.items())), set()).add(trial.value)
    return None if len(values) == len(trials) else all(len(same) == 1 for same in values.values())


@cache
def _libraries() -> ThreadpoolController:
    """More threads would only slow such small matrices, and change the last digits of sums."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
