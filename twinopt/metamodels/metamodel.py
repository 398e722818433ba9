"""A stand-alone metamodel: a network for each output of a model, over the model's variables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.methods.metamodel.annealer import Annealer, TrainingRegion
from twinopt.engine.problem.objective import ONLY_OUTPUT
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.accuracy import errors_of, regress
from twinopt.engine.surrogates.networks.gauss_newton import train_validated
from twinopt.engine.surrogates.networks.network import Network, inputs_of, plain_inputs_of

LEAST_POINTS = 5
# A point beyond this share of the annealer's reach is at the edge of the fitted points, or past it.
EDGE = 0.9
# A fit's memory grows with the points times the weights.
MOST_POINTS = 20_000


@dataclass(frozen=True)
class MetamodelSpec:
    """What a study says of its variables and its objective, as plain data."""

    variables: Mapping[str, Any]
    objective: str | None = None
    maximise: bool = False
    constraints: Sequence[str] = ()

    def box(self) -> Space:
        """A saved network has an input for each choice, even if the choices are numbers."""
        return Space.read(self.variables, by_size=False)


@dataclass(frozen=True)
class Metamodel:
    """`accuracy` has an entry for each output that was tested; docs/guides/metamodels.md describes it."""

    spec: MetamodelSpec
    box: Space
    cloud: TrainingRegion
    networks: dict[str, Network]
    accuracy: list[dict[str, Any]]

    def predict(self, points: Points) -> dict[str, Floats]:
        inputs = inputs_of(self.box, points)
        return {name: network.predict(inputs) for name, network in self.networks.items()}

    def problem(self, text: str | None, maximise: bool, constraints: Sequence[str]) -> Problem:
        """A problem over the predicted outputs."""
        problem = Problem.of(self.box, text, maximise, constraints)
        for name in (name for name in problem.outputs.names if name not in problem.outputs.inputs):
            cure = "give it an objective and constraints on plain outputs"
            raise InputError(f"a metamodel predicts the mean of each output, and not {shorten(name)}; {cure}")
        problem.outputs.check(self.networks)
        return problem

    def scores(self, problem: Problem, points: Points) -> Floats:
        outputs = self.predict(points)
        outputs[ONLY_OUTPUT] = next(iter(outputs.values()))
        return problem.apply(points, np.array([outputs[quantity.output] for quantity in problem.quantities]).T)

    def annealer(
        self, text: str | None, maximise: bool, constraints: Sequence[str], fixed: Mapping[str, int], rng: Generator
    ) -> tuple[Problem, Annealer]:
        """A problem, and a search for its best points. `fixed` has the index of each dimension to hold."""
        pins = []
        for name, variable in self.box.variables.items():
            for place, (element, axis) in enumerate(zip(variable.names, variable.axes, strict=True)):
                if element in fixed:
                    (value,) = axis.values(np.array([fixed[element]]))
                    pins.append(f"{name}[{place}] == {value!r}" if variable.count else f"{name} == {value!r}")
        problem, held = self.problem(text, maximise, [*constraints, *pins]), np.isin(self.box.names, list(fixed))
        return problem, Annealer(
            problem.space, lambda points: costs_of(self.scores(problem, points)), self.cloud, rng, held
        )

    def optimise(
        self, problem: Problem, annealer: Annealer, seeds: int, steps: int | None, extrapolate: bool
    ) -> list[dict[str, Any]]:
        """The distinct points found, best first. Half of the seeds keep nearer to the fitted points than they must."""
        shares = np.linspace(1.4, 0.6, seeds) if seeds > 1 else np.ones(1)
        points = distinct(annealer.run(np.where(shares < 1, shares, np.inf if extrapolate else 1), steps))
        far = annealer.distance(points) > EDGE * annealer.reach
        return [row | {"at_edge": edge} for row, edge in zip(self.describe(problem, points), far.tolist(), strict=True)]

    def describe(self, problem: Problem | None, points: Points) -> list[dict[str, Any]]:
        """The predictions as plain data. Without a `problem`, every point is feasible."""
        outputs = self.predict(points)
        scores = self.scores(problem, points) if problem else np.full((len(points), 1), np.nan)
        allowed = (
            problem.space.allows(points) & np.isfinite(scores[:, 0]) if problem else np.ones(len(points), dtype=bool)
        )
        return [
            {
                "point": point,
                "objective": float(problem.objective.sign * scores[row, 0])
                if problem and np.isfinite(scores[row, 0])
                else None,
                "outputs": {name: float(values[row]) for name, values in outputs.items()},
                "feasible": bool(allowed[row] and (scores[row, 1:] <= 0).all()),
            }
            for row, point in enumerate(self.box.decode(points))
        ]


def fit(
    spec: MetamodelSpec,
    points: Points,
    outputs: Mapping[str, Floats],
    rng: Generator,
    test: float = 0.25,
    neurons: int = 15,
    networks: int = 5,
) -> Metamodel:
    """Fit to runs, one to a row, with NaN where a run lacks an output. A point's runs count as their mean.

    A share `test` of the points, with all their runs, is kept out of the fit and used to measure it.
    """
    box = spec.box()
    unique, groups = np.unique(points, axis=0, return_inverse=True)
    order, inputs, plain = rng.permutation(len(unique)), inputs_of(box, unique), plain_inputs_of(box, unique)
    fitted, accuracy = {}, []
    for name, values in outputs.items():
        good = np.isfinite(values)
        counts = np.bincount(groups[good], minlength=len(unique))
        means = np.bincount(groups[good], values[good], len(unique)) / np.maximum(counts, 1)
        rows = order[counts[order] > 0]
        unseen, known = np.split(rows, [round(test * len(rows))])
        known = known[:MOST_POINTS]
        with at(f"output {shorten(name)}"):
            if len(known) < LEAST_POINTS:
                cure = f"give runs at more points, so that {LEAST_POINTS} are left beside those kept for the test"
                raise InputError(f"only {len(known)} distinct points are there to fit to; {cure}")
            if np.abs(means).max() > 1e100:
                raise InputError("it has values beyond 1e100; rescale it")
        fitted[name] = train_validated(inputs[known], means[known], neurons, networks, rng)
        entry: dict[str, Any] = {"output": name, "fitted_points": len(known), "test_points": len(unseen)}
        entry |= {"network": None, "regression": None}
        if len(unseen):
            kind, regressed = regress(plain[known], means[known], plain[unseen])
            entry["network"] = asdict(errors_of(fitted[name].predict(inputs[unseen]), means[unseen]))
            entry["regression"] = {"kind": kind, **asdict(errors_of(regressed, means[unseen]))}
        accuracy.append(entry)
    return Metamodel(spec, box, TrainingRegion.of(unique), fitted, accuracy)
