"""The adaptive neural network: in the search of `auto`, or as Algorithms 1 to 3 of its paper (Raska et al.)."""

import functools
import importlib.util
import math
import re
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, field_validator, model_validator

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.methods.auto.parallelism import usual_parallelism
from twinopt.engine.methods.base import Method, Search, Searcher, Task, finite_costs
from twinopt.engine.methods.parts.moves import Moves
from twinopt.engine.methods.parts.population import Chance, check_batch
from twinopt.engine.methods.parts.visited import Unseen
from twinopt.engine.problem.problem import Problem
from twinopt.engine.settings import Size
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.networks.network import plain_inputs_of

if TYPE_CHECKING:
    from twinopt.engine.surrogates.networks.perceptron import Perceptron

# The settings that both forms have. Any other is of the paper's.
OF_THE_NETWORK = {"form", "neurons", "learning_rate", "epochs", "patience", "device"}
# The most points in one training, so that its time does not grow with the budget. Half are the latest.
MOST_TRAINING_POINTS = 256
# A search with this spread has converged, unless it is still finding better points.
NARROWEST = 1e-6


class AdaptiveNetwork(Method):
    """Adaptive network: a neural network learns from the runs, and so helps to choose the next points.

    The default form is the search of `auto`, whose surrogates see the last hidden layer of a PyTorch network. The form
    `"paper"` is the algorithm of Raska and others: it draws many points round the best one, and simulates those with
    good predictions. It has never run on a real GPU, and a seed repeats a search only on the same kind of device.
    """

    deliberate: ClassVar[bool] = True

    form: Literal["shared", "paper"] = Field(
        "shared",
        description="The search of `auto` on the network's features, or the paper's. Any setting from "
        "`initial_population` to `success_ratio`, or `normalise`, selects the paper's.",
    )
    initial_population: Size = Field(Size(20), description="Random points that the network first learns from.")
    candidates: Size = Field(Size(8), description="Points simulated in each generation.")
    candidate_multiple: int = Field(20, ge=1, description="Points drawn and predicted for each one simulated.")
    selection_sigmas: float = Field(
        15.0, gt=0, le=1e6, description="The chance of selection falls with rank, with σ = points drawn / this."
    )
    spread: float = Field(0.2, gt=0, le=1, description="First standard deviation, as a share of each range.")
    spread_multiplier: float = Field(0.82, gt=0, le=1, description="Factor that narrows the spread, or widens it.")
    success_ratio: Chance = Field(
        0.6, description="Share of points that must beat the last generation's, or it narrows."
    )
    neurons: int = Field(32, ge=1, le=4096, description="Width of the first and third layers; the second has twice it.")
    learning_rate: float = Field(0.01, gt=0, le=1, description="Adam's learning rate.")
    epochs: int = Field(40, ge=1, description="Most passes over the points in each training.")
    patience: int = Field(5, ge=1, description="Epochs without a lower error after which training stops.")
    normalise: bool = Field(True, description="Whether objective values are standardised for training.")
    device: str = Field("auto", description='"auto" (a CUDA GPU if there is one), "cpu", "cuda", "cuda:N" or "mps".')

    @model_validator(mode="before")
    @classmethod
    def _implied_form(cls, given: Any) -> Any:
        of_the_paper = isinstance(given, dict) and given.keys() & (cls.model_fields.keys() - OF_THE_NETWORK)
        return {"form": "paper", **given} if of_the_paper else given

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        for name, field in type(self).model_fields.items():
            if self.form == "shared" and name not in OF_THE_NETWORK and getattr(self, name) != field.default:
                raise ValueError(f'{name} has no effect with form = "shared"; remove it, or set form = "paper"')
        return self

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str) -> str:
        if not re.fullmatch(r"auto|cpu|mps|cuda(:(0|[1-9][0-9]?))?", device):
            raise ValueError(f'{shorten(device)!r} is no device; use "auto", "cpu", "cuda", "cuda:N" or "mps"')
        return device

    def wants_gpu(self) -> bool | None:
        return None if self.device == "auto" else self.device.startswith("cuda")

    def check(self, space: Space) -> None:
        if importlib.util.find_spec("torch") is None:
            raise InputError("the method ann needs PyTorch, which is not installed; install it, or use another method")
        check_batch("initial_population", self.initial_population.given(space.n), space)
        check_batch("candidate_multiple", self.candidates.given(space.n) * self.candidate_multiple, space)

    def start(self, task: Task) -> Searcher:
        if self.form == "paper":
            return super().start(task)
        from twinopt.engine.methods.auto.model.network_encoding import NetworkEncoder
        from twinopt.engine.methods.auto.search import AutoSearch

        seed = int(task.rng.integers(2**32))

        def train(inputs: Floats, targets: Floats) -> "Perceptron":
            network = self._network(inputs.shape[1], np.random.default_rng(seed))
            network.fit(inputs, targets, self.epochs, self.patience)
            return network

        return AutoSearch(task, functools.partial(NetworkEncoder, train, self.neurons))

    def usual_width(self, problem: Problem, deterministic: bool, requests: int) -> int:
        return self.in_flight if self.form == "paper" else usual_parallelism(problem, deterministic, requests)

    def search(self, space: Space, rng: Generator) -> Search:
        """Algorithm 1."""
        size, moves, unseen = self.candidates.given(space.n), Moves(space, rng, changes=Size(2)), Unseen(space)
        points = unseen.take(space.first(self.initial_population.given(space.n), rng))
        network = self._network(plain_inputs_of(space, points).shape[1], rng)
        costs = last = yield points
        spread = self.spread
        while spread > NARROWEST or len(costs) - costs.argmin() <= size * (5 + space.n):
            drawn = moves.normal(points[costs.argmin()], size * self.candidate_multiple, spread)
            drawn = drawn[unseen.rows(drawn)]
            if not len(drawn):
                return
            rows = _training_rows(len(points), rng)
            # A network that has seen many points has little to learn from one more generation.
            epochs = math.ceil(self.epochs * max(len(rows) / len(points), 0.2))
            network.fit(plain_inputs_of(space, points[rows]), self._targets(costs[rows]), epochs, self.patience)
            ranked = drawn[network.predict(plain_inputs_of(space, drawn)).argsort(kind="stable")]
            chosen = unseen.take(ranked[self.select(len(ranked), size, rng)])
            tried = yield chosen
            spread, last = self.adapt(spread, tried, last), tried
            points, costs = np.concatenate([points, chosen]), np.concatenate([costs, tried])

    def select(self, drawn: int, size: int, rng: Generator) -> Indices:
        """Algorithm 2, lines 6 to 14: `size` distinct ranks, with chances in proportion to exp(-rank² / 2σ²)."""
        logs = -0.5 * (np.arange(drawn) * self.selection_sigmas / drawn) ** 2
        # The largest after adding Gumbel noise are a draw without replacement, even where the chances underflow.
        return np.argsort(-logs - rng.gumbel(size=drawn), kind="stable")[:size]

    def adapt(self, spread: float, costs: Floats, last: Floats) -> float:
        """Algorithm 3: the next spread, from the share of points that beat their counterpart in the last generation."""
        improved = np.count_nonzero(costs < np.resize(last, len(costs))) / len(costs)
        if improved < self.success_ratio:
            return max(spread * self.spread_multiplier, NARROWEST)
        return min(spread / self.spread_multiplier, 1.0) if improved > self.success_ratio else spread

    def _network(self, inputs: int, rng: Generator) -> "Perceptron":
        from twinopt.engine.surrogates.networks.perceptron import Perceptron, device_named

        return Perceptron(inputs, self.neurons, self.learning_rate, device_named(self.device), rng)

    def _targets(self, costs: Floats) -> Floats:
        finite = finite_costs(costs)
        if not self.normalise:
            # Squared errors must fit a 32-bit float.
            return finite.clip(-1e15, 1e15)
        scaled = (finite - finite.min()) / (np.ptp(finite) or 1)
        return np.asarray((scaled - scaled.mean()) / (scaled.std() or 1))


def _training_rows(known: int, rng: Generator) -> Indices:
    if known <= MOST_TRAINING_POINTS:
        return np.arange(known)
    older = known - MOST_TRAINING_POINTS // 2
    return np.concatenate([rng.choice(older, MOST_TRAINING_POINTS // 2, replace=False), np.arange(older, known)])
