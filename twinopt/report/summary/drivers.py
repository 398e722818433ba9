"""What drives the simulation's outputs. A price list in the objective is known to its author, and needs no chart."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.expression import Expression
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.space import Space
from twinopt.report.constraints import used_outputs
from twinopt.report.data import HistorySample
from twinopt.report.names import Name, Names
from twinopt.report.sensitivity.effects import LEAST_POINTS, Effects, estimate_effects
from twinopt.report.sensitivity.responses import ResponseCurve
from twinopt.report.wording import joined, number, rough

MOST_DRIVEN, MOST_NAMED = 3, 8
# A surrogate that explains less of the variation than this is only a rough guide.
ROUGH = 0.8


@dataclass(frozen=True)
class Bar:
    """How far a variable moves the output. The `text` says so if that is only a lower bound."""

    name: str
    size: float
    text: str


@dataclass(frozen=True)
class OutputSensitivity:
    """`output` is None for the objective as a whole. `values` are those that it had in the runs."""

    output: str | None
    values: Floats
    effects: Effects
    names: Names

    @property
    def name(self) -> Name:
        return self.names.output(self.output) if self.output else self.names.objective

    @property
    def obstacle(self) -> str:
        """Why no effects are shown, if none are."""
        if self.effects.points < LEAST_POINTS:
            return f"No estimate was made. That takes results from {LEAST_POINTS} designs, and there are too few."
        if not self.effects.tested:
            return "It was the same at all the designs looked at, so no variable shows an effect."
        cure = "That is too poor to trust, so no effects are shown. More runs may help."
        return "" if self.effects.trusted else f"{self.method} {cure}"

    @property
    def method(self) -> str:
        effects = self.effects
        fitted = f"A surrogate (a statistical stand-in for the simulation) was fitted to {effects.points} designs."
        test = (
            f"On {effects.tested} that it had not seen, it explained {int(100 * effects.explained)}% of the variation"
        )
        return f"{fitted} {test}, with a typical error of {self.name.amount(rough(effects.error, 2))}."

    @property
    def trust(self) -> str:
        return "Take these estimates as a rough guide only." if self.effects.explained < ROUGH else ""

    @property
    def bars(self) -> list[Bar]:
        sizes = [0, max((each.swing for each in self.effects.responses), default=0) / 5]
        return [
            Bar(
                self.names.variable(each.name).title,
                each.swing,
                number(each.swing, sizes) + " or more" * bool(each.unknown),
            )
            for each in self.effects.responses
            if not self._is_unknown(each)
        ]

    @property
    def unknown(self) -> str:
        """The variables that have no bar, and why."""
        effects, said = self.effects, []
        missing = [*(each.name for each in effects.responses if self._is_unknown(each)), *effects.unsupported]
        if listed := self._listed(missing):
            cause = "the runs do not cover every small change from the chosen settings"
            said.append(f"The effect of {listed} is not known, and may be large: {cause}.")
        if listed := self._listed(effects.tied):
            said.append(
                f"There is no effect to show for {listed}, which the constraints do not let change one at a time."
            )
        return " ".join(said)

    def _is_unknown(self, response: ResponseCurve) -> bool:
        """A short bar would pass for a small effect, where the steep part may be just what is missing."""
        return response.unknown_nearby and response.swing < self.effects.responses[0].swing / 2

    def _listed(self, variables: list[str]) -> str:
        return joined([self.names.variable(name).words for name in variables], most=MOST_NAMED)


def drivers(runs: HistorySample, result: dict[str, Any], space: Space, names: Names) -> list[OutputSensitivity]:
    # The elements of a profile were moved together, so the runs do not show the effect of any one.
    if result["best"] is None or space.profiles:
        return []
    study = result["study"]
    goal = Expression(study["objective"], space.shapes) if study["objective"] else None
    whole = goal is None or (bool(goal.outputs) and (not goal.variables or len(goal.outputs) > MOST_DRIVEN))
    used = [name for name in used_outputs(study, space) if not (whole and goal and name in goal.outputs)]
    subjects: list[str | None] = [None] * whole
    subjects += [name for name in used if name in runs.outputs and name in result["outputs"]]
    subjects = [name for name in subjects if not _is_a_price_list(runs, _values(runs, name))] or subjects
    found = []
    for name in subjects[:MOST_DRIVEN] or [None]:
        effects = estimate_effects(*(_as_objective(runs, result, name) if name else (runs, result)))
        found.append(OutputSensitivity(name, _values(runs, name), effects, names))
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
