"""A study's answer under its scenarios: from runs made for that, or from those of a robust search."""

import dataclasses
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, ModelError, shorten, warn
from twinopt.engine.experiment.comparisons import compare_start
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.outcome import Outcome
from twinopt.engine.experiment.plan import LEAST_PAIRS
from twinopt.engine.experiment.run_log import History
from twinopt.engine.problem.scenarios import RobustObjective
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.points import distinct
from twinopt.engine.statistics.means import Interval
from twinopt.engine.statistics.worst_case import worst_case, worst_case_difference
from twinopt.running.experiments import ExperimentResult, run_experiment
from twinopt.running.fixed_points import describe_with_failures, empty_history, fixed_points_plan
from twinopt.running.session import Session
from twinopt.studies.scenarios import MOST_SEEDS, Scenario
from twinopt.studies.study import Study


@dataclasses.dataclass
class ScenarioResults:
    """The search's `outcome` as the user is to see it, the `scenarios` of the result, and their runs."""

    outcome: Outcome
    scenarios: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    histories: dict[str, History] = dataclasses.field(default_factory=dict)


def run_scenarios(session: Session, study: Study, search: ExperimentResult) -> ScenarioResults:
    """Run the chosen point and the start point under each scenario, on the seeds that confirmed them."""
    outcome, results = search.outcome, ScenarioResults(search.outcome)
    if outcome.best is None or session.halted:
        return results
    best, start = study.box.encode(outcome.best), study.goal.space.baseline
    points = distinct(np.array([best] if start is None else [best, start]))
    first = 0 if study.plan.deterministic else ESTIMATION
    seeds = range(first, first + _seeds(session, study, len(points) * len(study.scenarios), outcome.confirmed))
    session.monitor.searching, session.monitor.answer = False, (outcome.best, outcome.objective)
    own, failures = Measurement.on(NoiseProfile(study.goal, search.history), best, first), list(outcome.failures)
    for scenario, under in study.scenarios:
        history, error = empty_history(under.goal), None
        try:
            if plan := fixed_points_plan(under.goal, points, seeds):
                result = run_experiment(session, [under], plan)
                history = results.histories[scenario.name] = result.history
                failures += [f | {"reason": f"in {scenario.name}: {f['reason']}"} for f in result.outcome.failures]
        # The answer has been paid for, and must not be lost to a model that will not start with other parameters.
        except (ModelError, InputError) as fault:
            error = shorten(fault, 300)
            session.notes.append(f"The scenario {scenario.name} could not be run: {error}")
            warn(session.notes[-1])
        except KeyboardInterrupt:
            session.halted = "interrupted"
        measured = Measurement.on(NoiseProfile(under.goal, history), best, first)
        if len(measured.rows) or not session.halted:
            entry = _entry(scenario, measured, own, first, unbiased=not study.plan.deterministic)
            results.scenarios[scenario.name] = entry | {"error": error or entry["error"]}
        if session.halted:
            break
    results.outcome = dataclasses.replace(outcome, failures=failures)
    return results


def _seeds(session: Session, study: Study, cases: int, confirmed: int) -> int:
    """As many as the budget has left for each case, and the time limit too, at the pace so far."""
    plan, sources, seconds = study.plan, session.monitor.sources, session.monitor.seconds
    seeds = min((plan.budget - sources.total()) // cases, max(MOST_SEEDS, confirmed))
    if plan.time_limit and sources["simulated"]:
        seeds = min(seeds, max(LEAST_PAIRS, int((plan.time_limit - seconds) * sources["simulated"] / seconds / cases)))
    return 1 if plan.deterministic else seeds


def split_by_scenario(study: Study, objective: RobustObjective, search: ExperimentResult) -> ScenarioResults:
    """Say of each scenario what the joint runs of a robust search show."""
    outcome, names = search.outcome, list(objective.weights)
    results = ScenarioResults(outcome, histories=dict(zip(names[1:], search.each[1:], strict=True)))
    if outcome.best is None:
        return results
    best, first = study.box.encode(outcome.best), ESTIMATION if outcome.confirmed else 0
    rows = np.intersect1d(search.history.rows_of(best), search.history.searched)
    noise = [NoiseProfile(study.goal, history) for history in search.each]
    measured = [Measurement.on(each, best, first) if first else Measurement(each, best, rows) for each in noise]
    for (scenario, _), own in zip(study.scenarios, measured, strict=True):
        entry = _entry(scenario, own, measured[0], first if outcome.start else None, unbiased=bool(first))
        results.scenarios[scenario.name] = entry | {"weight": objective.weights[scenario.name]}
    entries = results.scenarios
    changes: dict[str, Any] = _gathered(objective, entries)
    if outcome.start:
        starts = {name: entry["start"] for name, entry in entries.items() if entry["start"]}
        changes["start"] = outcome.start | _gathered(objective, starts)
        changes["start"]["output_changes"] = _own(objective, outcome.start["output_changes"])
    if objective.rule == "worst" and first:
        counted = [own for own, weight in zip(measured, objective.weights.values(), strict=True) if weight and own.runs]
        changes |= _worst_of(counted, first, changes.get("start")) if counted else {}
    changes["neighbours"] = [
        neighbour | {key: _own(objective, neighbour[key]) for key in ("outputs", "output_intervals")}
        for neighbour in outcome.neighbours
    ]
    results.outcome = dataclasses.replace(outcome, **changes)
    return results


def _entry(
    scenario: Scenario, best: Measurement, own: Measurement, block: int | None, unbiased: bool
) -> dict[str, Any]:
    """`own` is the same point with the study's own parameters. `block` is None if the start point has not run."""
    entry = {"parameters": scenario.parameters, "weight": scenario.weight, **describe_with_failures(best, unbiased)}
    change = best.minus(own)
    change = -change if change and best.noise.objective.maximise else change
    del entry["point"]
    return entry | {
        "change": change.mean if change else None,
        "change_interval": change.interval() if change and unbiased else None,
        "start": None if block is None else compare_start(best, block),
    }


def _gathered(objective: RobustObjective, entries: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The outputs in the first scenario, and the constraints in all of them."""
    own = entries.get(next(iter(objective.weights)), {})
    constraints = [each | {"scenario": name} for name, entry in entries.items() for each in entry["constraints"]]
    return {key: own.get(key, {}) for key in ("outputs", "output_intervals")} | {"constraints": constraints}


def _own(objective: RobustObjective, by_output: dict[str, Any]) -> dict[str, Any]:
    return {name: by_output[name] for name in objective.own(by_output)}


def _worst_of(best: list[Measurement], block: int, start: dict[str, Any] | None) -> dict[str, Any]:
    """The value in the worst scenario, and the same of the start point. `best` has each scenario that counts."""
    objective = best[0].noise.objective
    changes = _signed(worst_case([each.samples[0] for each in best]), objective.sign)
    if not start:
        return changes
    begun = [Measurement.on(each.noise, objective.space.encode(start["point"]), block) for each in best]
    if all(each.runs for each in begun):
        costs, own = ([each.samples[0] for each in side] for side in (begun, best))
        start = start | _signed(worst_case(costs), objective.sign)
        if gain := worst_case_difference(costs, own, lambda one, other: begun[one].minus(best[other])):
            start["gain"], start["gain_interval"] = gain
    return changes | {"start": start}


def _signed(cost: tuple[float, Interval | None], sign: float) -> dict[str, Any]:
    value, ends = cost
    return {
        "objective": sign * value + 0.0,
        "interval": ends if sign > 0 or not ends else (0.0 - ends[1], 0.0 - ends[0]),
    }
