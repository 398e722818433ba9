"""A study's answer under its scenarios: from runs made for that, or from those of a robust search."""

import dataclasses

import numpy as np

from twinopt.engine.errors import InputError, ModelError, shorten, warn
from twinopt.engine.experiment.confirmation.estimation import LEAST_PAIRS
from twinopt.engine.experiment.findings import FailureFinding, ScenarioFinding
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.scenarios import describe_scenario
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.points import distinct
from twinopt.running.experiments import ExperimentResult, run_experiment
from twinopt.running.fixed_points import fixed_points_plan
from twinopt.running.session import Session
from twinopt.studies.scenarios import MOST_SEEDS
from twinopt.studies.study import Study


@dataclasses.dataclass
class ScenarioResults:
    """The `scenarios` of the result, and the runs and the failures that the search's own history lacks."""

    scenarios: dict[str, ScenarioFinding] = dataclasses.field(default_factory=dict)
    histories: dict[str, History] = dataclasses.field(default_factory=dict)
    failures: list[FailureFinding] = dataclasses.field(default_factory=list)


def run_scenarios(session: Session, study: Study, search: ExperimentResult) -> ScenarioResults:
    """Run the chosen point and the start point under each scenario, on the seeds that confirmed them."""
    outcome, results = search.outcome, ScenarioResults()
    if outcome.best is None or session.halted:
        return results
    best, start = study.box.encode(outcome.best), study.problem.space.baseline
    points = distinct(np.array([best] if start is None else [best, start]))
    first = 0 if study.plan.deterministic else ESTIMATION
    seeds = range(first, first + _seeds(session, study, len(points) * len(study.scenarios), outcome.confirmed))
    session.monitor.searching, session.monitor.answer = False, (outcome.best, outcome.objective)
    usual = Measurement.on(NoiseProfile(study.problem, search.history), best, first)
    for scenario, under in study.scenarios:
        history, error = History.empty(under.problem), None
        try:
            if plan := fixed_points_plan(under.problem, points, seeds):
                result = run_experiment(session, [under], plan)
                history = results.histories[scenario.name] = result.history
                results.failures += [
                    {**f, "reason": f"in {scenario.name}: {f['reason']}"} for f in result.outcome.failures
                ]
        # The answer has been paid for, and must not be lost to a model that will not start with other parameters.
        except (ModelError, InputError) as fault:
            error = shorten(fault, 300)
            session.notes.append(f"The scenario {scenario.name} could not be run: {error}")
            warn(session.notes[-1])
        except KeyboardInterrupt:
            session.halted = "interrupted"
        noise = NoiseProfile(under.problem, history, reliable=not search.unreliable, exact=study.plan.deterministic)
        measured = Measurement.on(noise, best, first)
        if len(measured.rows) or not session.halted:
            entry = describe_scenario(
                measured, usual, first, not study.plan.deterministic, scenario.parameters, scenario.weight
            )
            results.scenarios[scenario.name] = {**entry, "error": error or entry["error"]}
        if session.halted:
            break
    return results


def _seeds(session: Session, study: Study, cases: int, confirmed: int) -> int:
    """As many as the budget has left for each case, and the time limit too, at the pace so far."""
    plan, sources, seconds = study.plan, session.monitor.sources, session.monitor.seconds
    seeds = min((session.monitor.budget - sources.total()) // cases, max(MOST_SEEDS, confirmed))
    if plan.time_limit and sources["simulated"]:
        seeds = min(seeds, max(LEAST_PAIRS, int((plan.time_limit - seconds) * sources["simulated"] / seconds / cases)))
    return 1 if plan.deterministic else seeds


def split_by_scenario(study: Study, search: ExperimentResult) -> ScenarioResults:
    """Say of each scenario what the runs of a robust search show."""
    problem, outcome, history = study.search_plan.problem, search.outcome, search.history
    noise = NoiseProfile(problem, history, reliable=not search.unreliable, exact=study.plan.deterministic)
    results = ScenarioResults(
        histories={c.name: own.history for c, own in zip(problem.cases[1:], noise.by_case[1:], strict=True)}
    )
    if outcome.best is None:
        return results
    point, block = study.box.encode(outcome.best), ESTIMATION if outcome.confirmed else 0
    best = Measurement.on(noise, point, block) if block else Measurement.of(noise, point)
    for (scenario, _), case, own in zip(study.scenarios, problem.cases, best.by_case, strict=True):
        results.scenarios[case.name] = describe_scenario(
            own, best.by_case[0], block if outcome.start else None, bool(block), scenario.parameters, case.weight
        )
    return results
