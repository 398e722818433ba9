"""What can be said of a point in one of several scenarios."""

from typing import Any

from twinopt.engine.experiment.comparisons import compare_start
from twinopt.engine.experiment.findings import ScenarioFinding
from twinopt.engine.experiment.measurement import Measurement


def describe_scenario(
    best: Measurement, usual: Measurement, block: int | None, unbiased: bool, parameters: dict[str, Any], weight: float
) -> ScenarioFinding:
    """`usual` is the same point with the study's own parameters. `block` is None if the start point has not run."""
    change = best.change_from(usual)
    return {
        "parameters": parameters,
        "weight": weight,
        **best.describe(unbiased),
        **best.counts(),
        "change": change.mean if change else None,
        "change_interval": best.noise.interval(change) if unbiased else None,
        "start": None if block is None else compare_start(best, block),
    }
