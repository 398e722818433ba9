"""What drives the simulation's outputs. A price list in the objective is known to its author, and needs no chart."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.errors import shorten
from twinopt.engine.expression import Expression
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.space import Space
from twinopt.report.constraints import used_outputs
from twinopt.report.data import HistorySample
from twinopt.report.sensitivity.effects import LEAST_POINTS, Effects, estimate_effects
from twinopt.report.wording import number

MOST_DRIVEN = 3
# A surrogate that explains less of the variation than this is only a rough guide.
ROUGH = 0.8


@dataclass(frozen=True)
class OutputSensitivity:
    """`output` is None for the objective as a whole. `values` are those that it had in the runs."""

    output: str | None
    values: Floats
    effects: Effects

    @property
    def subject(self) -> str:
        return shorten(self.output, 60) if self.output else "the objective"

    @property
    def obstacle(self) -> str:
        """Why no surrogate was fitted, if none was."""
        if self.effects.points < LEAST_POINTS:
            why = f"That takes results from at least {LEAST_POINTS} different settings, and there are too few"
        else:
            why = "The objective was the same at all the settings looked at, so no variable shows an effect"
        return "" if self.effects.tested else f"No estimate was made. {why}."

    @property
    def method(self) -> str:
        fitted = f"was fitted to {self.effects.points} of the settings tried"
        return f"A surrogate (a statistical stand-in for the simulation) {fitted}."

    @property
    def explained(self) -> str:
        return f"{int(100 * self.effects.explained)}%"

    @property
    def accuracy(self) -> str:
        test = f"In a test on {self.effects.tested} of them, each hidden from the fit"
        error = number(float(f"{self.effects.error:.2g}"))
        return f"{test}, it explained {self.explained} of the variation, with a typical error of {error}."

    @property
    def trust(self) -> str:
        if not self.effects.trusted:
            return (
                "That is too poor to trust, so no effects are shown. More runs, or more replications of each, may help."
            )
        return "Take what follows as a rough guide only." if self.effects.explained < ROUGH else ""

    @property
    def unsupported(self) -> str:
        names = shorten(", ".join(self.effects.unsupported), 400)
        return names and f"No run supports an estimate for {names}."


def drivers(runs: HistorySample, result: dict[str, Any], space: Space) -> list[OutputSensitivity]:
    if result["best"] is None:
        return []
    study = result["study"]
    goal = Expression(study["objective"], space.shapes) if study["objective"] else None
    whole = goal is None or (bool(goal.outputs) and (not goal.variables or len(goal.outputs) > MOST_DRIVEN))
    names = [name for name in used_outputs(study, space) if not (whole and goal and name in goal.outputs)]
    subjects: list[str | None] = [None] * whole
    subjects += [name for name in names if name in runs.outputs and name in result["outputs"]]
    subjects = [name for name in subjects if not _is_a_price_list(runs, _values(runs, name))] or subjects
    found = []
    for name in subjects[:MOST_DRIVEN] or [None]:
        effects = estimate_effects(*(_as_objective(runs, result, name) if name else (runs, result)))
        found.append(OutputSensitivity(name, _values(runs, name), effects))
    return found


def _values(runs: HistorySample, name: str | None) -> Floats:
    return runs.outputs[name][0] if name else runs.values[runs.sampled]


def _is_a_price_list(runs: HistorySample, values: Floats) -> bool:
    """Whether the values are a sum of a price for each variable, to the last digits."""
    good = np.isfinite(values)
    terms = np.column_stack([np.ones(good.sum()), runs.points[good]])
    if not terms.shape[1] < min(len(np.unique(terms, axis=0)) - 1, 200):
        return False
    errors = terms @ np.linalg.lstsq(terms, values[good])[0] - values[good]
    return bool(np.abs(errors).max() <= 1e-9 * np.abs(values[good]).max())


def _as_objective(runs: HistorySample, result: dict[str, Any], name: str) -> tuple[HistorySample, dict[str, Any]]:
    """The runs and the result of a study whose objective is this output, and which has no limits on outputs."""
    values, value = np.full(len(runs.values), np.nan), result["outputs"][name]
    values[runs.sampled] = runs.outputs[name][0]
    neighbours = [
        neighbour
        | {"feasible": True, "change": neighbour["outputs"][name] - value}
        | {"change_interval": [end - value for end in neighbour["output_intervals"][name] or ()]}
        for neighbour in result.get("neighbours", ())
        if name in neighbour["outputs"]
    ]
    own = {"objective": value, "interval": result.get("output_intervals", {}).get(name), "neighbours": neighbours}
    return dataclasses.replace(runs, values=values, feasible=np.ones_like(runs.feasible)), result | own
