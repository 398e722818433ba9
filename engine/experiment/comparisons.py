"""Points compared on the same seeds: the winner with its rivals, the start and its neighbours, or given options."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from twinopt.engine.experiment.findings import FinalistFinding, NeighbourFinding, StartFinding
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import LEVEL, Sample, highest_mean
from twinopt.engine.statistics.risks import Estimate, paired_difference

# With more variables than this, no share of a budget runs the neighbours, and none is looked for.
MOST_VARIABLES = 200


def compare_finalists(noise: NoiseProfile, points: Points) -> tuple[list[FinalistFinding], float | None]:
    """The finalists, and the shortfall: by how much, at most, any of them that may be feasible is better."""
    if len(points) < 2:
        return [], None
    measured = [Measurement.on(noise, point, SELECTION) for point in points]
    finalists: list[FinalistFinding] = []
    leads = []
    for finalist in measured:
        behind = finalist.minus(measured[0])
        interval = behind.interval() if behind else None
        broken = any((margin.interval() or (margin.mean,))[0] > 0 for margin in finalist.margins)
        tied = finalist.runs > 0 and not broken
        if behind and (interval or not isinstance(behind, Estimate)):
            # Equal runs give no interval, but a point that was worse in each is not level with the winner.
            tied &= (interval[0] if interval else behind.mean if len(behind.values) > 1 else 0) <= 0
        if behind and not broken and finalist is not measured[0]:
            leads.append(-behind)
        finalists.append(
            {
                "point": finalist.design,
                **finalist.value(),
                "runs": finalist.runs,
                "behind": behind.mean if behind else None,
                "behind_interval": interval if noise.reliable else None,
                "tied": tied,
            }
        )
    if any(isinstance(lead, Estimate) for lead in leads):
        bounds = [lead.upper(1 - (1 - LEVEL) / len(leads)) for lead in leads]
        bound = None if None in bounds else max(filter(None, bounds), default=0.0)
    else:
        bound = highest_mean(leads) if leads else 0.0
    return finalists, None if bound is None or not noise.reliable else max(0.0, bound)


def compare_start(best: Measurement, block: int) -> StartFinding | None:
    """`block` is the first of the replications that they share."""
    if (point := best.noise.problem.space.baseline) is None:
        return None
    start = Measurement.on(best.noise, point, block)
    if (gain := start.minus(best)) is None:
        return None
    return {
        "point": start.design,
        **start.describe(),
        "gain": gain.mean,
        "gain_interval": best.noise.interval(gain),
        "runs": len(gain.values),
        "output_changes": {
            name: {"mean": change.mean, "interval": best.noise.interval(change)}
            for name, change in output_changes(best, start).items()
        },
    }


def compare_neighbours(best: Measurement, block: int) -> list[NeighbourFinding]:
    """Those of the points one step away that have run on the replications from `block` on."""
    noise, space = best.noise, best.noise.problem.space
    neighbours: list[NeighbourFinding] = []
    for point in space.adjacent(best.point) if space.n <= MOST_VARIABLES else ():
        if len((neighbour := Measurement.on(noise, point, block)).rows):
            change = neighbour.change_from(best)
            neighbours.append(
                {
                    "point": neighbour.design,
                    **neighbour.describe(),
                    "change": change.mean if change else None,
                    "change_interval": noise.interval(change),
                    "runs": len(neighbour.rows),
                    "failed": len(neighbour.rows) - neighbour.runs,
                }
            )
    return neighbours


def differences_from_first(options: Sequence[Measurement], exact: bool) -> list[dict[str, Any] | None]:
    """The `difference` of each. With `exact`, the model has no noise.

    The objective's intervals hold all at once (Bonferroni), and so do those of the outputs.
    """
    objectives = [option.minus(options[0]) for option in options[1:]]
    outputs = [output_changes(option, options[0]) for option in options[1:]]
    # A difference that is known exactly cannot be a false finding.
    level, each = (
        1
        - (1 - LEVEL) / max(1, sum(sample is not None and sample.informative and not sample.exact for sample in family))
        for family in (objectives, [sample for changes in outputs for sample in changes.values()])
    )
    differences: list[dict[str, Any] | None] = [None] * min(1, len(options))
    for option, cost, changes in zip(options[1:], objectives, outputs, strict=True):
        if cost is None:
            differences.append(None)
            continue
        value = -cost if option.noise.problem.objective.maximise else cost
        stated = {name: _stated("mean", change, each, exact) for name, change in changes.items()}
        whole = _stated("objective", value, level, exact)
        unclear = not (whole["real"] or exact or value.constant)
        needed = value.runs_until(lambda sample: _stated("", sample, level, exact)["real"]) if unclear else None
        differences.append(whole | {"runs": len(cost.values), "runs_needed": needed, "outputs": stated})
    return differences


def output_changes(option: Measurement, first: Measurement) -> dict[str, Sample]:
    """Each output less that of `first`, on the seeds on which both gave it."""
    (own, own_seeds), (theirs, their_seeds) = _outputs(option), _outputs(first)
    changes = {}
    for name in (name for name in own if name in theirs):
        _, here, there = np.intersect1d(own_seeds[name], their_seeds[name], return_indices=True)
        if len(here):
            changes[name] = paired_difference(own[name], theirs[name], here, there)
    return changes


def _outputs(option: Measurement) -> tuple[dict[str, Sample], dict[str, Any]]:
    """A sample of each output, and the replications that it comes from."""
    history = option.noise.history
    records: list[Any] = history.records_at(option.scored)
    samples, replications = option.outputs, history.replications[option.scored]
    return samples, {name: replications[np.isfinite([run.get(name, np.nan) for run in records])] for name in samples}


def _stated(key: str, sample: Sample, level: float, exact: bool) -> dict[str, Any]:
    bounds = (sample.mean, sample.mean) if exact else sample.interval(level)
    return {key: sample.mean, "interval": bounds, "real": bounds is not None and not bounds[0] <= 0 <= bounds[1]}
