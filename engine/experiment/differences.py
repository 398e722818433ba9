"""Options beside the first of them on the same seeds, with intervals that allow for the number of comparisons."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.statistics.means import LEVEL, Sample
from twinopt.engine.statistics.risks import paired_difference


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
        value = -cost if option.noise.objective.maximise else cost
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
