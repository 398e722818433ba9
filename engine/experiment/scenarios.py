"""What can be said of a point in each of several cases, and of all of them together."""

from collections.abc import Sequence
from typing import Any

from twinopt.engine.experiment.comparisons import compare_start
from twinopt.engine.experiment.findings import OutputFindings, ScenarioFinding, StartFinding, ValueFinding
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.statistics.worst_case import worst_case, worst_case_difference


def describe_best(best: Measurement, unbiased: bool) -> OutputFindings:
    """With several cases: the outputs in the first, and the constraints in each."""
    found, problem = best.describe(unbiased), best.noise.problem
    if not problem.cases[0].name:
        return found
    found = _gathered(
        found, {case.name: own.describe(unbiased) for case, own in zip(problem.cases, best.by_case, strict=True)}
    )
    return {**found, **_worst(counted)} if unbiased and (counted := _rivals_for_worst(best)) else found


def describe_start(best: Measurement, block: int) -> StartFinding | None:
    """The same of the start point, with the gain over it. `block` is the first of the replications that they share."""
    start, problem = compare_start(best, block), best.noise.problem
    if start is None or not problem.cases[0].name:
        return start
    each = {case.name: compare_start(own, block) for case, own in zip(problem.cases, best.by_case, strict=True)}
    start = {**start, **_gathered(start, {name: found for name, found in each.items() if found})}
    counted = _rivals_for_worst(best) if block == ESTIMATION else []
    begun = [Measurement.on(own.noise, problem.space.encode(start["point"]), block) for own in counted]
    if not begun or not all(own.runs for own in begun):
        return start
    start = {**start, **_worst(begun)}
    theirs, ours = ([own.samples[0] for own in side] for side in (begun, counted))
    if gain := worst_case_difference(theirs, ours, lambda one, other: begun[one].minus(counted[other])):
        start["gain"], start["gain_interval"] = gain[0], gain[1] if best.noise.reliable else None
    return start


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


def _gathered(together: OutputFindings, each: dict[str, Any]) -> OutputFindings:
    first = next(iter(each.values()))
    constraints = [found | {"scenario": name} for name, own in each.items() for found in own["constraints"]]
    return {
        **together,
        "outputs": first["outputs"],
        "output_intervals": first["output_intervals"],
        "constraints": constraints,
    }


def _rivals_for_worst(point: Measurement) -> list[Measurement]:
    """The point in each case that counts towards a worst case, if that is the rule."""
    problem = point.noise.problem
    pairs = zip(problem.cases, point.by_case, strict=True) if problem.rule == "worst" else ()
    return [own for case, own in pairs if case.weight and own.runs]


def _worst(each: Sequence[Measurement]) -> ValueFinding:
    (cost, ends), noise = worst_case([own.samples[0] for own in each]), each[0].noise
    if ends and noise.problem.objective.maximise:
        ends = (0.0 - ends[1], 0.0 - ends[0])
    return {"objective": noise.problem.objective.sign * cost + 0.0, "interval": ends if noise.reliable else None}
