"""Points compared on the same seeds: the winner with its rivals, the start and its neighbours, or given options."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from twinopt.engine.experiment.findings import (
    LEAST_SHOWN,
    FinalistFinding,
    NeighbourFinding,
    OutputChange,
    StartFinding,
)
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.near_misses import nearest_misses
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
        constraints = Measurement.of(noise, finalist.point).describe()["constraints"] if finalist.margins else []
        broken = any(constraint["verdict"] == "broken" for constraint in constraints)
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
                "constraints": constraints,
            }
        )
    if any(isinstance(lead, Estimate) for lead in leads):
        bounds = [lead.upper(1 - (1 - LEVEL) / len(leads)) for lead in leads]
        bound = None if None in bounds else max(filter(None, bounds), default=0.0)
    else:
        bound = highest_mean(leads) if leads else 0.0
    # An objective that follows from the variables leaves nothing to be more or less sure of.
    return finalists, None if bound is None or not noise.reliable or noise.problem.objective.known else max(0.0, bound)


def compare_start(best: Measurement, block: int) -> StartFinding | None:
    """Its own figures come from all its runs, and the changes from the replications from `block` on."""
    noise = best.noise
    if (point := noise.problem.space.baseline) is None:
        return None
    paired = Measurement.on(noise, point, block)
    if (gain := paired.minus(best)) is None:
        return None
    # If it is the winner or may be on the front, its other runs are those that picked it.
    picked = noise.problem.has_front or (point == best.point).all()
    start = paired if picked else Measurement.of(noise, point)
    in_doubt = noise.reliable and gain.mean > 0 and gain.informative and not _is_real(gain)
    return {
        "point": start.design,
        **start.describe(),
        "gain": gain.mean,
        "gain_interval": noise.interval(gain),
        "runs": len(gain.values),
        "all_runs": start.runs,
        "runs_needed": gain.runs_until(_is_real) if in_doubt else None,
        "output_changes": _changes(best, paired),
    }


def compare_neighbours(best: Measurement, block: int) -> list[NeighbourFinding]:
    """Those of the points one step away that have runs enough."""
    noise, space = best.noise, best.noise.problem.space
    points = space.adjacent(best.point) if space.n <= MOST_VARIABLES else ()
    return [found for point in points if (found := _beside(best, Measurement.of(noise, point), block))]


def compare_near_misses(best: Measurement, block: int) -> list[NeighbourFinding]:
    misses = nearest_misses(best, _least_shown(best.noise))
    return [found for miss in misses if (found := _beside(best, miss, block))]


def _least_shown(noise: NoiseProfile) -> int:
    return 1 if noise.exact else max(LEAST_SHOWN, noise.problem.runs_for_value)


def _beside(best: Measurement, design: Measurement, block: int) -> NeighbourFinding | None:
    """A design on all its runs, and its changes from the winner on the seeds that both met from `block` on.

    The other seeds picked the winner, and would flatter it. An objective that is known needs no pairs.
    """
    noise, least = best.noise, _least_shown(best.noise)
    if len(design.rows) < least:
        return None
    paired = Measurement.on(noise, design.point, block)
    change, pairs = paired.change_from(best), min(paired.runs, best.runs)
    if noise.problem.objective.known and design.runs:
        step = noise.problem.objective.sign * (design.samples[0].mean - best.samples[0].mean)
        change = Sample(np.full(1 if noise.exact else 2, step), exact=True)
    elif len(paired.rows) < least:
        return None
    return {
        "point": design.design,
        **design.describe(),
        "change": change.mean if change else None,
        "change_interval": noise.interval(change),
        "runs": len(design.rows),
        "failed": len(design.rows) - design.runs,
        "pairs": pairs,
        "output_changes": _changes(paired, best) if pairs >= least else {},
    }


def _changes(option: Measurement, first: Measurement) -> dict[str, OutputChange]:
    changes = output_changes(option, first).items()
    return {name: {"mean": change.mean, "interval": first.noise.interval(change)} for name, change in changes}


def _is_real(difference: Sample) -> bool:
    bounds = difference.interval()
    return bounds is not None and not bounds[0] <= 0 <= bounds[1]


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
