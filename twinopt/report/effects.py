"""Which variables matter, and the response along each, from a surrogate that is tested on points it has not seen."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.report.runs import Runs
from twinopt.report.surrogate import Surrogate, fit
from twinopt.report.variables import Dimension, coordinates, dimensions, numbers, space_of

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
    log: bool = False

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
    space = space_of(result)
    targets, tables = scale.compress(raw), dimensions(space)
    unordered = np.array([table.labels is not None for table in tables])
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
    best = coordinates(space, numbers(space, space.encode(result["best"])[None]))[0]
    levels = [_levels(points[:, column], best[column], tables[column]) for column in kept]
    lines = [(places - low[column]) / span[column] for column, places in zip(kept, levels, strict=True)]
    responses = []
    for column, places, (means, deviations) in zip(
        kept, levels, _along(surrogate, ((best - low) / span)[kept], lines), strict=True
    ):
        table, chosen = tables[column], int(np.abs(places - best[column]).argmin())
        if table.variable not in result["best"]:
            continue
        labels = table.labels and [table.labels[int(place)] for place in places]
        middle, lows, highs = (scale.expand(means + reach * deviations) for reach in (0, -2, 2))
        responses.append(
            Response(table.name, 10**places if table.log else places, labels, middle, lows, highs, chosen, table.log)
        )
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


def _levels(tried: Floats, best: float, table: Dimension) -> Floats:
    """Values within the range that was tried: beyond it the surrogate knows nothing."""
    if table.labels:
        tally = np.bincount(tried.astype(int))
        places = np.argsort(-tally, kind="stable")[: min(LEVELS // 3, np.count_nonzero(tally))].astype(float)
    else:
        places = np.linspace(tried.min(), tried.max(), LEVELS)
        if step := table.step:
            places = best + np.rint((places - best) / step) * step
    return np.array(sorted({*places.tolist(), best}))


def _along(surrogate: Surrogate, centre: Floats, lines: list[Floats]) -> list[tuple[Floats, Floats]]:
    """Predictions on a line through `centre` for each input."""
    blocks = [np.where(np.arange(len(centre)) == place, line[:, None], centre) for place, line in enumerate(lines)]
    means, deviations = surrogate.predict(np.vstack(blocks))
    ends = np.cumsum([len(line) for line in lines])[:-1]
    return list(zip(np.split(means, ends), np.split(deviations, ends), strict=True))
