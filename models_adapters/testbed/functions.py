"""Four classic test functions on grids.

The bounds are off centre, so that a method which tries the middle of the space is not handed the optimum.
"""

import hashlib
from abc import abstractmethod
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from twinopt.engine.space.axes import Floats
from twinopt.engine.space.variables import MOST_VARIABLES, read_variables
from twinopt.models_adapters.testbed.base import Input, Simulation


class Function(Simulation):
    objective: ClassVar = {"minimise": "value"}
    outputs = ("value",)
    grid: ClassVar[Mapping[str, float]]

    dimension: int = Field(5, ge=1, le=MOST_VARIABLES, description="The length of x.")
    noise: float = Field(0, ge=0, le=1e100, description="The standard deviation of the normal noise in each run.")

    @abstractmethod
    def value(self, x: Floats) -> Any: ...

    def inputs(self) -> dict[str, Input]:
        return {"x": Input({**self.grid, "count": self.dimension}, least=-1e9, most=1e9, counted_by="dimension")}

    def deterministic(self) -> bool:
        return self.noise == 0

    def optimum(self) -> float:
        return 0.0

    def __call__(self, x: Mapping[str, Any], seed: int) -> dict[str, float]:
        point = np.array(x["x"], dtype="<f8")
        value = float(self.value(point))
        if self.noise:
            # Noise from the seed alone would be the same at every point, and cancel in every comparison.
            bits = int.from_bytes(hashlib.blake2b(b"%d:" % seed + point.tobytes(), digest_size=6).digest())
            value += self.noise * NormalDist().inv_cdf((bits + 0.5) / 2**48)
        return {"value": value}


class DeJong(Function):
    description = "De Jong's first function, the sum of squares: one smooth bowl."
    grid: ClassVar = {"low": -4.0, "high": 6.0, "step": 0.05}

    def value(self, x: Floats) -> Any:
        return (x * x).sum()


class Rosenbrock(Function):
    description = "Rosenbrock's function: a narrow, curved valley."
    grid: ClassVar = {"low": -2.0, "high": 2.5, "step": 0.05}

    dimension: int = Field(5, ge=2, le=MOST_VARIABLES, description="The length of x.")

    def value(self, x: Floats) -> Any:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


class Ackley(Function):
    description = "Ackley's function: a funnel covered in local minima."
    grid: ClassVar = {"low": -25.0, "high": 40.0, "step": 0.1}

    def value(self, x: Floats) -> Any:
        funnel, ripple = np.sqrt((x * x).sum() / len(x)), np.cos(2 * np.pi * x).sum() / len(x)
        # Grouped so that the origin gives exactly 0.
        return -20 * np.expm1(-0.2 * funnel) - np.e * np.expm1(ripple - 1)


class Michalewicz(Function):
    description = "Michalewicz's function: steep, narrow valleys in a plain."
    grid: ClassVar = {"low": 0.0, "high": 3.14, "step": 0.01}

    def value(self, x: Floats) -> Any:
        return self._terms(x).sum()

    def optimum(self) -> float:
        # Each term has a variable to itself.
        axis = read_variables({"x": self.grid})[0].axis
        return float(self._terms(axis.array(np.arange(axis.levels))[:, None]).min(axis=0).sum())

    def _terms(self, x: Floats) -> Floats:
        return np.asarray(-np.sin(x) * np.sin(np.arange(1, self.dimension + 1) * x * x / np.pi) ** 20)
