"""Trying a model a few times before a study is spent on it."""

import dataclasses
import math
from typing import Any

import numpy as np

from twinopt.actors.backend import Backend, Trial
from twinopt.actors.cluster import cores
from twinopt.cache.validate import CacheValidator
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.recovery import raise_all_failed
from twinopt.engine.files.text import PathLike
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.keys import suffix
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space
from twinopt.engine.space.variables import scale_notes
from twinopt.engine.store.store import Additions
from twinopt.models_adapters.identity import versions
from twinopt.report.advice import too_few
from twinopt.report.wording import aligned, assignments, counted, duration, number, series_in_words, single
from twinopt.results.history import output_names
from twinopt.running.matches import describe_matches, matches_of
from twinopt.running.parallelism import idle_notes, in_flight_for, parallelism
from twinopt.running.run_length import advise_on_warm_ups, describe_warm_ups, replications_needed, warm_ups
from twinopt.running.session import Session, SessionOptions
from twinopt.studies.schema import follows_workers
from twinopt.studies.study import Study

OTHER_POINTS = 2
# If the first point shows no noise, so many more get two seeds each.
NOISE_POINTS = 4
_ALIKE = {True: "runs give the same results {}", False: "runs give OTHER results {}", None: "not known"}


def check_study(study: Study, seeds: int, workers: int | None, cache: PathLike | None) -> dict[str, Any]:
    """Run one point on several seeds, its first seed again, and two other points. Runs that repeat are kept."""
    space, plan, fit = study.problem.space, study.plan, study.problem.fit
    study, *further = study.cases
    points = space.first(1 + OTHER_POINTS, np.random.default_rng(0))
    schedule = (
        [(0, replication) for replication in range(seeds)] + [(row + 1, 0) for row in range(OTHER_POINTS)] + [(0, 0)]
    )
    rows, replications = (np.array(column) for column in zip(*schedule, strict=True))
    keys = [
        point + suffix(replication)
        for point, (_, replication) in zip(space.layout.pack(points[rows]), schedule, strict=True)
    ]
    with Session(study, SessionOptions(workers=0, cache=cache)) as session, study.blamed():
        validator = session.validate_cache(study)
        simulation, compare = validator.simulation, validator.compare
        first = session.backend.simulate(simulation, keys, apart=True)
        records, times, loading = first.records, first.seconds, first.loading_seconds
        repeatable = None if isinstance(records[0], Failure) else not compare.used(records[0], records[-1])
        others, in_order, in_parallel = _check_independence(session.backend, validator, keys, records, repeatable)
        noisy = len({repr(record) for record in records[:seeds] if isinstance(record, dict)}) > 1
        if not noisy and repeatable:
            noisy, others = _noise_elsewhere(session.backend, validator, study.problem.space, others)
        for trial in others:
            first.dependencies.include(trial.dependencies)
        versions.record_dependencies(
            session.store, simulation.identity.config_hash, simulation.identity.hash, first.dependencies
        )
        if False not in (repeatable, in_order, in_parallel):
            good: dict[bytes, Record] = {
                key: record for key, record in zip(keys, records, strict=True) if isinstance(record, dict)
            }
            table = session.store.table(simulation.identity.hash, simulation.label, space.layout)
            session.store.add([Additions(table, good, timed=len(good), seconds=float(np.mean(times)) * len(good))])
        warming = warm_ups(study, records[:seeds])
        records = study.problem.outputs.normalise(records, points[rows])
        scores = study.problem.score_runs(points[rows], records)
        if np.isnan(scores[:, 0]).all():
            raise_all_failed(study.problem, History.of(study.problem, points[rows], replications, records))
        shown = [
            records[int(np.isnan(scores[:, 0]).argmin())],
            *(_first_run(session, each, points[:1], keys[:1]) for each in further),
        ]
    values = study.problem.objective.sign * scores[:, 0]
    outputs = {
        name: _spread([r.get(name, math.nan) for r in records[:seeds] if isinstance(r, dict)])
        for name in output_names(records)
        if name not in study.problem.outputs.statistics
    }
    seconds = float(np.median(times))
    most = min(workers or max(1, int(cores() / simulation.cpus)), simulation.licences or math.inf)
    if follows_workers(study.tables["search"]):
        plan = dataclasses.replace(plan, in_flight=in_flight_for(int(most), plan.order))
    parallel, rounds = parallelism(plan, int(most))
    return {
        "model": study.label,
        "point": space.decode(points[:1])[0],
        "outputs": outputs,
        "fit": matches_of(fit, shown) if fit else None,
        "objective": _spread(values[: 1 if study.problem.objective.pooled else seeds].tolist()),
        "warm_up": warming,
        "others": [None if math.isnan(value) else value for value in values[seeds:-1].tolist()],
        "repeatable": repeatable,
        "in_any_order": in_order,
        "side_by_side": in_parallel,
        "leftovers": list(first.dependencies.state_leaks),
        "checked": validator.checked + first.dependencies.checked + sum(len(trial.records) for trial in others),
        "notes": [
            *first.dependencies.notes,
            *scale_notes(study.tables["variables"]),
            *too_few(study.problem, plan.reserve),
            *idle_notes(plan, int(most)),
        ],
        "kinds": {name: variable.description for name, variable in space.variables.items()},
        "noisy": noisy,
        "deterministic": plan.deterministic,
        "runs": len(records),
        "failures": [
            study.problem.failure(r).reason for r, value in zip(records, values, strict=True) if math.isnan(value)
        ],
        "loading_seconds": loading,
        "run_seconds": seconds,
        "variables": space.n,
        "points": space.size if space.listed is None else len(space.listed),
        "budget": plan.budget,
        "abreast": parallel,
        "expected_seconds": min(loading + rounds * seconds, plan.time_limit or math.inf),
    }


def _first_run(session: Session, study: Study, point: Points, keys: list[bytes]) -> Record:
    """One run of a further experiment, to show how its measurements are matched."""
    trial = session.backend.simulate(session.validate_cache(study).simulation, keys, apart=True)
    history = History.of(
        study.problem, point, np.zeros(1, np.int64), study.problem.outputs.normalise(trial.records, point)
    )
    if history.failed.all():
        raise_all_failed(study.problem, history)
    return history.records[0]


def _check_independence(
    backend: Backend, validator: CacheValidator, keys: list[bytes], records: list[Record], repeatable: bool | None
) -> tuple[list[Trial], bool | None, bool | None]:
    """Further trials; and whether runs come out the same in another order, and side by side. None if unknown."""
    simulation, known = validator.simulation, dict(zip(keys[:-1], records, strict=False))

    def agrees(share: list[bytes], trial: Trial) -> bool:
        return not any(validator.compare.used(known[key], run) for key, run in zip(share, trial.records, strict=True))

    # Each worker begins with a run that came late before, and the two are never at the same point.
    shares = [[keys[-2], keys[1]], [keys[-3], keys[-2]]]
    if repeatable and simulation.licences != 1 and not simulation.gpus:
        together = backend.simulate_side_by_side(simulation, shares)
        if all(map(agrees, shares, together)):
            return together, True, True
        alone = [backend.simulate(simulation, share, apart=True) for share in shares]
        in_order = all(map(agrees, shares, alone))
        return [*together, *alone], in_order, False if in_order else None
    if repeatable is None:
        return [], None, None
    # If the first run repeats in a new process and not in its own, it met what the others left there.
    again = shares[0] if repeatable else keys[:1]
    same = agrees(again, trial := backend.simulate(simulation, again, apart=True))
    return [trial], same if repeatable else False if same else None, None


def _noise_elsewhere(
    backend: Backend, validator: CacheValidator, space: Space, trials: list[Trial]
) -> tuple[bool, list[Trial]]:
    """One point may have no noise, as a shop without stock has none in its sales. Adds a trial to `trials`."""
    points = space.layout.pack(space.sample(NOISE_POINTS, np.random.default_rng(1)))
    keys = [point + suffix(2 * row + place) for row, point in enumerate(points) for place in (1, 2)]
    trial = backend.simulate(validator.simulation, keys, apart=True)
    seen = [None if isinstance(record, Failure) else repr(record) for record in trial.records]
    noisy = seen[::2] != seen[1::2]
    return noisy, [*trials, trial]


def _spread(values: list[float]) -> dict[str, Any]:
    finite = np.array([value for value in values if math.isfinite(value)])
    deviation = float(np.std(finite - finite[0], ddof=1)) if len(finite) > 1 else None
    spread = {"mean": float(finite.mean()) if len(finite) else None, "deviation": deviation}
    return spread | {"replications": replications_needed(spread)}


def describe(found: dict[str, Any]) -> str:
    outputs = found["outputs"]
    spreads = {**{name: outputs[name] for name in single(outputs)}, "the objective": found["objective"]}
    table = [(name, number(spread["mean"]), _noise(spread), *_needed(spread)) for name, spread in spreads.items()]
    table[-1:-1] = [(*said, "", "", "") for said in series_in_words({name: outputs[name]["mean"] for name in outputs})]
    size = f"{found['points']:,}" if found["points"] < 10**12 else f"about 10^{math.log10(found['points']):.0f}"
    repeat = {
        True: "the same seed gives the same result",
        False: "the same seed gives ANOTHER result",
        None: "not known",
    }
    expected = f"about {duration(found['expected_seconds'])}"
    facts = [
        ("Time", f"{duration(found['run_seconds'])} a run, after {duration(found['loading_seconds'])} to load"),
        ("Seeds", repeat[found["repeatable"]]),
        ("Order", _ALIKE[found["in_any_order"]].format("in another order")),
        ("Workers", _ALIKE[found["side_by_side"]].format("side by side")),
        *describe_warm_ups(found["warm_up"]),
        ("Other points", "the objective is " + " and ".join(map(number, found["others"]))),
        ("Space", f"{counted(found['variables'], 'variable')}, {size} points"),
        (
            "Study",
            f"{found['budget']:,} runs, up to {found['abreast']} at a time: {expected} of simulation",
        ),
    ]
    lines = [f"{found['model']}: {counted(found['runs'], 'trial run')}, {len(found['failures'])} failed", ""]
    lines[0] += f"; {found['checked']} more to compare" if found["checked"] else ""
    lines += [
        f"At {assignments(found['point'])}",
        *aligned([("output", "mean", "noise between seeds", "runs for ±5%", "for ±1%"), *table], "  "),
        "",
        *(describe_matches(found["fit"]) if found["fit"] else ()),
        "Variables",
        *aligned(list(found["kinds"].items()), "  "),
        "",
    ]
    return "\n".join([*lines, *aligned(facts), *(f"\n{advice}" for advice in _advice(found))])


def _needed(spread: dict[str, Any]) -> list[str]:
    """A few seeds tell the noise only roughly, so two digits are enough."""
    return [f"about {float(f'{runs:.2g}'):,.0f}" for runs in (spread["replications"] or {}).values()] or ["", ""]


def _noise(spread: dict[str, Any]) -> str:
    if not spread["deviation"]:
        return "not known" if spread["deviation"] is None else "none seen"
    share = f" ({spread['deviation'] / abs(spread['mean']):.1%})" if spread["mean"] else ""
    return f"± {spread['deviation']:.3g}{share}"


def _advice(found: dict[str, Any]) -> list[str]:
    advice = [f"A run failed: {reason}" for reason in dict.fromkeys(found["failures"])]
    advice += [*found["notes"], *advise_on_warm_ups(found["warm_up"])]
    left = f", such as {found['leftovers'][0]}" if found["leftovers"] else ""
    if found["in_any_order"] is False:
        advice.append(f"A run depends on state left by earlier ones{left}. Start each run from a clean state.")
    if found["side_by_side"] is False:
        cure = "Use the arguments `worker` or `port` to keep them apart, or set licences = 1."
        advice.append(f"Workers disturb each other, through a file, a port or a server that they share. {cure}")
    if found["repeatable"] is False and found["in_any_order"] is None:
        advice.append(
            "Draw all random numbers from the seed: points are then compared on equal luck, in far fewer runs."
        )
    if found["deterministic"] and (found["noisy"] or found["repeatable"] is False):
        advice.append("The study says that the model is deterministic, and it is not: remove deterministic = true.")
    if not found["deterministic"] and not found["noisy"] and found["repeatable"]:
        seen = f"Different seeds gave the same result, at each of {1 + NOISE_POINTS} points"
        cure = "If the model draws no random numbers, set deterministic = true. If it does, see that it uses its seed"
        advice.append(f"{seen}. {cure}, and leave that key out: a few runs can miss a rare event.")
    elif found["noisy"] and not any(spread["deviation"] for spread in found["outputs"].values()):
        advice.append("This point shows no noise, but others do.")
    return advice
