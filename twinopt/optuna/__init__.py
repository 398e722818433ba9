"""The method `auto` as an Optuna sampler."""

import importlib.util

if importlib.util.find_spec("optuna") is None:
    raise ModuleNotFoundError("twinopt.optuna needs Optuna; install it with: pip install 'optuna>=5'", name="optuna")

from twinopt.optuna.sampler import Sampler

__all__ = ["Sampler"]
