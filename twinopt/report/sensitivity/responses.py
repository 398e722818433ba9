"""The objective along one variable, drawn only where a simulated point vouches for it.

A surrogate is sure of itself in places that no run has seen. So each value on a curve needs a witness: a point that
was simulated with this value, and whose other differences from the chosen point matter little.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.expression import Expression
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.report.sensitivity.surrogate import Surrogate, TailCompression, commonest
from twinopt.report.variables import Dimension, coordinates, dimensions, numbers, space_of

LEVELS = 21
# A witness's other differences may move the objective by this share of the range of all the points' values.
CARRIED = 0.15
# With noise, a witness that lies this many median errors off the surrogate speaks against it.
DISSENT = 6


@dataclass(frozen=True)
class TriedPoints:
    """The distinct points of a search: the mean of each one's `counts` runs, and whether most of them were feasible."""

    points: Floats
    values: Floats
    counts: Floats
    feasible: Mask


@dataclass(frozen=True)
class ResponseCurve:
    """The estimate along one variable, with the others at the chosen point. It is NaN where no run supports it.

    labels: the names of the places, if they are choices.
    measured: the place, the value and the ends of its interval, for each neighbour that was simulated.
    unknown: the rows of the places that are allowed, and have neither an estimate nor a measurement.
    """

    name: str
    places: Floats
    labels: list[str] | None
    means: Floats
    lows: Floats
    highs: Floats
    chosen: int
    measured: list[tuple[float, float, float, float]]
    log: bool = False
    unknown: tuple[int, ...] = ()

    @property
    def values(self) -> Floats:
        return np.append(self.means[~np.isnan(self.means)], [value for _, value, _, _ in self.measured])

    @property
    def swing(self) -> float:
        return float(np.ptp(self.values))

    @property
    def unknown_nearby(self) -> bool:
        """Whether even the smallest change has an effect that is not known."""
        return any(self.labels or abs(row - self.chosen) == 1 for row in self.unknown)


class ResponseCurves:
    """Draws the curves of one result."""

    def __init__(
        self, surrogate: Surrogate, scale: TailCompression, tried: TriedPoints, result: dict[str, Any]
    ) -> None:
        self._surrogate, self._scale, self._tried, self._result = surrogate, scale, tried, result
        self._space = space = space_of(result)
        self._dimensions, self._best = dimensions(space), self._coordinates(result["best"])
        self._neighbours = [(self._coordinates(each["point"]), each) for each in result.get("neighbours", ())]
        self._centre = surrogate.predict(self._best[None])[0][0]
        targets = scale.compress(tried.values)
        self._fitted = surrogate.predict(tried.points)[0]
        self._errors = np.abs(targets - self._fitted)
        self._tolerance = CARRIED * float(np.ptp(targets))
        # What the surrogate gives if the chosen point takes just one of a tried point's values.
        self._alone = {column: self._line(column, tried.points[:, column])[0] for column in surrogate.kept}

    def every(self) -> list[ResponseCurve]:
        """The strongest first. One with a single value has nothing to show."""
        used = [column for column in self._alone if self._dimensions[column].variable in self._result["best"]]
        return sorted(map(self._along, used), key=lambda response: -response.swing)

    def _along(self, column: int) -> ResponseCurve:
        table, best, scale = self._dimensions[column], self._best[column], self._scale
        measured = self._measured(column)
        places = _levels(self._tried.points[:, column], [best, *(place for place, *_ in measured)], table)
        means, deviations = self._line(column, places)
        doubt = 2 * deviations + self._carried(column, places, table)
        chosen = int(np.abs(places - best).argmin())
        allowed = self._allowed(column, places)
        doubt[~allowed], doubt[chosen] = np.nan, 2 * deviations[chosen]
        # The search's own seeds flatter the chosen point and all around it, so the curve is hung on the reported value.
        value = self._result["objective"]
        low, high = self._result["interval"] or (value, value)
        centre = scale.expand(self._centre)
        middle, lows, highs = (
            scale.expand(means + side * doubt) - centre + anchor for side, anchor in ((0, value), (-1, low), (1, high))
        )
        unknown = allowed & np.isnan(middle)
        for place, _, least, most in measured:
            unknown[at := np.abs(places - place).argmin()] = False
            if most < lows[at] or least > highs[at]:
                middle[at] = lows[at] = highs[at] = np.nan
        if table.log:
            places, measured = 10**places, [(10**place, value, low, high) for place, value, low, high in measured]
        labels = table.labels and [table.labels[int(place)] for place in places]
        gaps = tuple(np.flatnonzero(unknown).tolist())
        return ResponseCurve(table.name, places, labels, middle, lows, highs, chosen, measured, table.log, gaps)

    def _carried(self, column: int, places: Floats, table: Dimension) -> Floats:
        """For each place, how far its best witness is from settling the value there; NaN without a good one."""
        tried, exact = self._tried, self._result["study"]["deterministic"]
        others = sum(np.abs(alone - self._centre) for other, alone in self._alone.items() if other != column)
        # Effects that cancel in one point may not in another, so they count in full.
        carried = np.maximum(others, np.abs(self._fitted - self._alone[column])) + exact * self._errors
        dissents = self._scale.caps(tried.values) | (not exact) & (self._errors > DISSENT * np.median(self._errors))
        nearest: Indices = np.abs(tried.points[:, [column]] - places).argmin(axis=1)
        if table.labels or (table.step and len(places) < LEVELS):
            nearest[np.abs(tried.points[:, column] - places[nearest]) > 1e-6 * (table.step or 1)] = -1
        doubt = np.full(len(places), np.nan)
        for place in np.unique(nearest[nearest >= 0]):
            rows = np.flatnonzero(nearest == place)
            witness = rows[carried[rows].argmin()]
            if carried[witness] <= self._tolerance and tried.feasible[witness] and not dissents[witness]:
                doubt[place] = carried[witness]
        return doubt

    def _allowed(self, column: int, places: Floats) -> Mask:
        """Whether the chosen point keeps the constraints on variables with each of these values."""
        space, table = self._space, self._dimensions[column]
        variable, allowed = space.variables[table.variable], np.ones(len(places), dtype=bool)
        constraints = [Expression(text, space.shapes) for text in self._result["study"]["constraints"]]
        if variable.arrangement or not (constraints := [each for each in constraints if not each.outputs]):
            return allowed
        element = column - [each.variable for each in self._dimensions].index(table.variable)
        points = np.tile(space.encode(self._result["best"]), (len(places), 1))
        axis = variable.axes[element]
        values = axis.array(places.astype(np.int64)) if table.labels else 10**places if table.log else places
        columns = space.columns(points, space.variables)
        (columns[table.variable][element] if variable.count else columns[table.variable])[:] = values
        for constraint in constraints:
            met = np.asarray(constraint(columns)) > 0
            allowed &= met.all(axis=0) if constraint.count else met
        return allowed

    def _measured(self, column: int) -> list[tuple[float, float, float, float]]:
        value, measured = self._result["objective"], []
        for point, neighbour in self._neighbours:
            change, moved = neighbour["change"], np.flatnonzero(point != self._best).tolist()
            if moved == [column] and change is not None and neighbour["feasible"]:
                low, high = neighbour["change_interval"] or (change, change)
                measured.append((float(point[column]), value + change, value + low, value + high))
        return measured

    def _line(self, column: int, places: Floats) -> tuple[Floats, Floats]:
        distinct, each = np.unique(places, return_inverse=True)
        points = np.where(np.arange(len(self._best)) == column, distinct[:, None], self._best)
        means, deviations = self._surrogate.predict(points)
        return means[each], deviations[each]

    def _coordinates(self, point: dict[str, Any]) -> Floats:
        space = self._space
        return np.asarray(coordinates(space, numbers(space, space.encode(point)[None]))[0])


def _levels(tried: Floats, known: list[float], table: Dimension) -> Floats:
    """Values within the range that was tried, and the `known` ones, of which the first is the chosen."""
    places = commonest(tried) if table.labels else np.linspace(tried.min(), tried.max(), LEVELS)
    if not table.labels and (step := table.step):
        places = known[0] + np.rint((places - known[0]) / step) * step
    apart = np.abs(places[:, None] - known).min(axis=1) > 1e-9 * np.ptp(tried)
    return np.unique([*places[apart], *known])
