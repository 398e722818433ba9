"""The winner beside other points on the same seeds: its rivals, the start point and its neighbours."""

from typing import Any

from twinopt.engine.experiment.differences import output_changes
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import LEVEL, highest_mean
from twinopt.engine.statistics.risks import Estimate

# With more variables than this, no share of a budget runs the neighbours, and none is looked for.
MOST_VARIABLES = 200


def compare_finalists(noise: NoiseProfile, points: Points) -> dict[str, Any]:
    """`finalists`, and the `shortfall`: by how much, at most, any of them that may be feasible is better."""
    if len(points) < 2:
        return {}
    measured = [Measurement.on(noise, point, SELECTION) for point in points]
    finalists, leads = [], []
    for finalist in measured:
        behind = finalist.minus(measured[0])
        interval = behind.interval() if behind else None
        broken = any((margin.interval() or (margin.mean,))[0] > 0 for margin in finalist.samples[1:])
        tied = finalist.runs > 0 and not broken
        if behind and (interval or not isinstance(behind, Estimate)):
            # Equal runs give no interval, but a point that was worse in each is not level with the winner.
            tied &= (interval[0] if interval else behind.mean if len(behind.values) > 1 else 0) <= 0
        if behind and not broken and finalist is not measured[0]:
            leads.append(-behind)
        lead = {"behind": behind.mean if behind else None, "behind_interval": interval}
        finalists.append(finalist.value() | {"runs": finalist.runs, **lead, "tied": tied})
    if any(isinstance(lead, Estimate) for lead in leads):
        bounds = [lead.upper(1 - (1 - LEVEL) / len(leads)) for lead in leads]
        bound = None if None in bounds else max(filter(None, bounds), default=0.0)
    else:
        bound = highest_mean(leads) if leads else 0.0
    return {"finalists": finalists, "shortfall": None if bound is None else max(0.0, bound)}


def compare_start(best: Measurement, block: int) -> dict[str, Any] | None:
    """`block` is the first of the replications that they share."""
    if (point := best.noise.objective.space.baseline) is None:
        return None
    start = Measurement.on(best.noise, point, block)
    if (gain := start.minus(best)) is None:
        return None
    return start.describe() | {
        "gain": gain.mean,
        "gain_interval": gain.interval(),
        "runs": len(gain.values),
        "output_changes": {
            name: {"mean": change.mean, "interval": change.interval()}
            for name, change in output_changes(best, start).items()
        },
    }


def compare_neighbours(best: Measurement, block: int) -> list[dict[str, Any]]:
    """Those of the points one step away that have run on the replications from `block` on."""
    noise, objective = best.noise, best.noise.objective
    if objective.space.n > MOST_VARIABLES:
        return []
    neighbours = []
    for point in objective.space.adjacent(best.point):
        neighbour = Measurement.on(noise, point, block)
        if len(neighbour.rows):
            change = neighbour.minus(best)
            change = -change if change and objective.maximise else change
            neighbours.append(
                neighbour.describe()
                | {"change": change.mean if change else None, "change_interval": change.interval() if change else None}
                | {"runs": len(neighbour.rows), "failed": len(neighbour.rows) - neighbour.runs}
            )
    return neighbours
