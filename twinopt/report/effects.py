"""Which variables matter, and the response along each, from a surrogate that is tested on points it has not seen."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.variables import flattened
from twinopt.report.answer import shown
from twinopt.report.runs import Runs, dimensions
from twinopt.report.surrogate import Surrogate, fit

LEAST_POINTS = 12
MOST_POINTS = 400
MOST_INPUTS = 24
FOLDS = 4
ENOUGH_TESTED = 40
TRUSTED = 0.5
LEVELS = 21


@dataclass(frozen=True)
class Response:
    """The estimate along one variable, with the others at the best point. `labels` name the places of choices."""

    name: str
    places: Floats
    labels: list[str] | None
    means: Floats
    lows: Floats
    highs: Floats
    chosen: int

    @property
    def swing(self) -> float:
        return float(np.ptp(self.means))


@dataclass(frozen=True)
class Effects:
    """`obstacle` says why nothing was fitted. There are responses only if the surrogate can be trusted.

    explained, error: R² on the surrogate's scale, and the median error in the objective's, on the `tested` points.
    capped: how many of the `points` had their extreme values drawn in.
    """

    obstacle: str | None = None
    points: int = 0
    tested: int = 0
    explained: float = 0.0
    error: float = 0.0
    capped: int = 0
    screened_out: int = 0
    responses: list[Response] = field(default_factory=list)


@dataclass(frozen=True)
class Scale:
    """Nearly linear for the bulk of the values, logarithmic in a long tail, and capped at `low` and `high`.

    Without it, a few dreadful points would decide both the fit and its test, and the good ones would all look alike.
    """

    centre: float
    width: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Scale":
        low, centre, high = np.quantile(values, [0.1, 0.5, 0.9]).tolist()
        if low == high:
            low, high = float(values.min()), float(values.max())
        spread = high - low
        width = max(4 * float(np.median(np.abs(values - centre))), spread / 30)
        return cls(centre, width, low - 2 * spread, high + 2 * spread)

    def compress(self, values: Floats) -> Floats:
        return np.asarray(np.nan_to_num(np.arcsinh((values.clip(self.low, self.high) - self.centre) / self.width)))

    def expand(self, targets: Floats) -> Floats:
        return np.asarray((self.centre + self.width * np.sinh(targets)).clip(self.low, self.high))


def estimate_effects(runs: Runs, result: dict[str, Any]) -> Effects:
    points, raw, counts = _point_means(runs)
    if result["best"] is None or len(points) < LEAST_POINTS:
        return Effects(f"That takes results from at least {LEAST_POINTS} different settings, and there are too few.")
    if raw.min() == raw.max():
        return Effects("The objective was the same at all the settings looked at, so no variable shows an effect.")
    scale = Scale.of(raw)
    targets, tables = scale.compress(raw), dimensions(result)
    unordered = np.array(["choices" in table for table in tables])
    low = np.where(unordered, 0, points.min(axis=0))
    span = np.where(unordered | (np.ptp(points, axis=0) == 0), 1, np.ptp(points, axis=0))
    inputs = (points - low) / span

    guesses: list[float] = []
    actual: list[float] = []
    for fold in range(FOLDS):
        unseen = np.arange(len(points)) % FOLDS == fold
        kept = _screen(inputs[~unseen], targets[~unseen], unordered)
        surrogate = fit(inputs[~unseen][:, kept], targets[~unseen], counts[~unseen], unordered[kept])
        guesses.extend(surrogate.predict(inputs[unseen][:, kept])[0])
        actual.extend(targets[unseen])
        if len(actual) >= ENOUGH_TESTED:
            break
    pairs, variance = np.array([guesses, actual]), float(np.var(actual))
    effects = Effects(
        points=len(points),
        tested=len(actual),
        explained=max(0.0, 1 - float(np.mean(np.diff(pairs, axis=0) ** 2)) / variance) if variance else 0.0,
        error=float(np.median(np.ptp(scale.expand(pairs), axis=0))),
        capped=int(((raw < scale.low) | (raw > scale.high)).sum()),
        screened_out=int((np.ptp(points, axis=0) > 0).sum()) - len(kept),
    )
    if effects.explained < TRUSTED:
        return effects

    surrogate = dataclasses.replace(surrogate, inputs=inputs[:, kept], targets=targets, counts=counts)
    best = np.array([_place(value, table) for value, table in zip(flattened(result["best"]), tables, strict=True)])
    levels = [_levels(points[:, column], best[column], tables[column]) for column in kept]
    lines = [(places - low[column]) / span[column] for column, places in zip(kept, levels, strict=True)]
    responses = []
    for column, places, (means, deviations) in zip(
        kept, levels, _along(surrogate, ((best - low) / span)[kept], lines), strict=True
    ):
        labels = [shown(tables[column]["choices"][int(place)]) for place in places] if unordered[column] else None
        name, chosen = result["columns"]["variables"][column], int(np.abs(places - best[column]).argmin())
        middle, lows, highs = (scale.expand(means + reach * deviations) for reach in (0, -2, 2))
        responses.append(Response(name, places, labels, middle, lows, highs, chosen))
    return dataclasses.replace(effects, responses=sorted(responses, key=lambda response: -response.swing))


def _point_means(runs: Runs) -> tuple[Floats, Floats, Floats]:
    """Distinct points in a random order, so that no run of a tested point is also fitted."""
    groups: dict[bytes, list[int]] = {}
    values = runs.values[runs.sampled]
    for row in np.flatnonzero(np.isfinite(values)).tolist():
        groups.setdefault(runs.points[row].tobytes(), []).append(row)
    every = list(groups.values())
    chosen = [every[place] for place in np.random.default_rng(0).permutation(len(every))[:MOST_POINTS]]
    means = [values[rows[0]] + (values[rows] - values[rows[0]]).mean() for rows in chosen]
    return runs.points[[rows[0] for rows in chosen]], np.nan_to_num(means), np.array([len(rows) for rows in chosen])


def _screen(inputs: Floats, targets: Floats, unordered: Mask) -> Indices:
    """The inputs that vary or, of too many, those whose quarters (or choices) differ most in the target."""
    varying = np.flatnonzero(np.ptp(inputs, axis=0) > 0)
    if len(varying) <= MOST_INPUTS:
        return varying
    centred, strengths = targets - targets.mean(), []
    for column in varying:
        groups = (inputs[:, column] * (1 if unordered[column] else 3.999)).astype(int)
        sizes = np.bincount(groups)
        between = (np.bincount(groups, centred) ** 2 / sizes.clip(min=1)).sum()
        strengths.append(between - np.count_nonzero(sizes) * centred.var())
    return np.sort(varying[np.argsort(strengths)[-MOST_INPUTS:]])


def _place(value: Any, table: dict[str, Any]) -> float:
    # By repr, as Python holds True equal to 1.
    return list(map(repr, table["choices"])).index(repr(value)) if "choices" in table else float(value)


def _levels(tried: Floats, best: float, table: dict[str, Any]) -> Floats:
    """Values within the range that was tried: beyond it the surrogate knows nothing."""
    if "choices" in table:
        tally = np.bincount(tried.astype(int))
        places = np.argsort(-tally, kind="stable")[: min(LEVELS // 3, np.count_nonzero(tally))].astype(float)
    else:
        places = np.linspace(tried.min(), tried.max(), LEVELS)
        if step := table.get("step"):
            places = best + np.rint((places - best) / step) * step
    return np.array(sorted({*places.tolist(), best}))


def _along(surrogate: Surrogate, centre: Floats, lines: list[Floats]) -> list[tuple[Floats, Floats]]:
    """Predictions on a line through `centre` for each input."""
    blocks = [np.where(np.arange(len(centre)) == place, line[:, None], centre) for place, line in enumerate(lines)]
    means, deviations = surrogate.predict(np.vstack(blocks))
    ends = np.cumsum([len(line) for line in lines])[:-1]
    return list(zip(np.split(means, ends), np.split(deviations, ends), strict=True))
