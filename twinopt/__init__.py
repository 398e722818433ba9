"""Finds the best settings of a slow, noisy simulation.

The names below, and `optuna.Sampler`, are the whole public interface. Each is imported when it is first used, so that
the command line and the worker processes start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from twinopt.engine.errors import InputError, ModelError, StoreError, TwinoptError
    from twinopt.engine.methods.base import Method
    from twinopt.results.result import Result
    from twinopt.running.ask_tell import Experiment
    from twinopt.running.evaluate import evaluate
    from twinopt.running.progress import Progress
    from twinopt.running.run import optimise, run
    from twinopt.studies.study import Study, load
    from twinopt.sweeps.result import SweepResult
    from twinopt.sweeps.run import sweep

__version__ = "0.3.0"
__all__ = [
    "Experiment",
    "InputError",
    "Method",
    "ModelError",
    "Progress",
    "Result",
    "StoreError",
    "Study",
    "SweepResult",
    "TwinoptError",
    "evaluate",
    "load",
    "optimise",
    "run",
    "sweep",
]

_HOMES = {
    "running.ask_tell": ("Experiment",),
    "engine.errors": ("InputError", "ModelError", "StoreError", "TwinoptError"),
    "engine.methods.base": ("Method",),
    "running.evaluate": ("evaluate",),
    "running.progress": ("Progress",),
    "results.result": ("Result",),
    "running.run": ("optimise", "run"),
    "studies.study": ("Study", "load"),
    "sweeps.result": ("SweepResult",),
    "sweeps.run": ("sweep",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "optuna":
            return importlib.import_module("twinopt.optuna")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"twinopt.{home}"), name)
        raise AttributeError(
            f"module 'twinopt' has no attribute {name!r}", name=name, obj=importlib.import_module(__name__)
        )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
