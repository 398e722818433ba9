"""Trying a model a few times before a study is spent on it."""

import math
import time
from contextlib import closing
from typing import Any

import numpy as np

from twinopt.engine.errors import warn
from twinopt.engine.experiment.ledger import History, Ledger, failure_of
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.files.writing import Place
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.keys import suffix
from twinopt.engine.store.store import Additions, Store
from twinopt.models_adapters.hosting.hosts import Surroundings
from twinopt.models_adapters.hosting.runner import Runner
from twinopt.report.wording import aligned, assignments, counted, duration, number
from twinopt.results.history import output_names
from twinopt.running.venue import cache_folder, cores, doubts
from twinopt.studies.study import Study

OTHER_POINTS = 2


def examine(study: Study, seeds: int, workers: int | None, cache: Place | None) -> dict[str, Any]:
    """Run one point on several seeds, its first seed again, and two other points. The runs are kept in the cache."""
    space, plan = study.goal.space, study.plan
    points = space.first(1 + OTHER_POINTS, np.random.default_rng(0))
    trials = (
        [(0, replication) for replication in range(seeds)] + [(row + 1, 0) for row in range(OTHER_POINTS)] + [(0, 0)]
    )
    rows, replications = (np.array(column) for column in zip(*trials, strict=True))
    keys = [
        point + suffix(replication)
        for point, (_, replication) in zip(space.layout.pack(points[rows]), trials, strict=True)
    ]
    records: list[Record] = []
    times = []
    simulation = study.simulation()
    for note in doubts(study, simulation):
        warn(note)
    with study.blamed():
        with Store(cache_folder(study, cache)) as store, closing(Runner(simulation, Surroundings())) as runner:
            table = store.table(simulation.identity.hash, simulation.label, space.layout)
            began = time.perf_counter()
            runner.load()
            loading = time.perf_counter() - began
            for key in keys:
                batch = runner.run([key], 0)
                records += batch.records
                times.append(batch.seconds)
                if not isinstance(records[-1], Failure):
                    store.add([Additions(table, {key: records[-1]}, timed=1, seconds=batch.seconds)])
        records = study.goal.respell(records)
        scores = study.goal.score(points[rows], records)
        if np.isnan(scores[:, 0]).all():
            Ledger(study.goal).condemn(History(points[rows], replications, scores, records))
    values = study.goal.sign * scores[:, 0]
    outputs = {
        name: _spread([r.get(name, math.nan) for r in records[:seeds] if isinstance(r, dict)])
        for name in output_names(records)
    }
    seconds = float(np.median(times))
    abreast = min(workers or max(1, int(cores() / simulation.cpus)), simulation.licences or math.inf, _abreast(study))
    return {
        "model": study.label,
        "point": space.decode(points[:1])[0],
        "outputs": outputs,
        "objective": _spread(values[:seeds].tolist()),
        "others": [None if math.isnan(value) else value for value in values[seeds:-1].tolist()],
        "repeatable": None if isinstance(records[0], Failure) else repr(records[0]) == repr(records[-1]),
        "noisy": len({repr(record) for record in records[:seeds] if isinstance(record, dict)}) > 1,
        "deterministic": plan.deterministic,
        "runs": len(records),
        "failures": [
            failure_of(r, study.goal).reason for r, value in zip(records, values, strict=True) if math.isnan(value)
        ],
        "loading_seconds": loading,
        "run_seconds": seconds,
        "variables": space.n,
        "points": space.size if space.listed is None else len(space.listed),
        "budget": plan.budget,
        "abreast": int(abreast),
        "expected_seconds": min(loading + plan.budget * seconds / abreast, plan.time_limit or math.inf),
    }


def _abreast(study: Study) -> int:
    """How many runs the search can have out at once: in flight, or a generation."""
    plan = study.plan
    return max(plan.in_flight or plan.method.in_flight, len(ExperimentLoop(plan).advance()))


def _spread(values: list[float]) -> dict[str, float | None]:
    finite = np.array([value for value in values if math.isfinite(value)])
    deviation = float(np.std(finite - finite[0], ddof=1)) if len(finite) > 1 else None
    return {"mean": float(finite.mean()) if len(finite) else None, "deviation": deviation}


def describe(found: dict[str, Any]) -> str:
    spreads = {**found["outputs"], "the objective": found["objective"]}
    table = [(name, number(spread["mean"]), _noise(spread)) for name, spread in spreads.items()]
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
        ("Other points", "the objective is " + " and ".join(map(number, found["others"]))),
        ("Space", f"{counted(found['variables'], 'variable')}, {size} points"),
        (
            "Study",
            f"{found['budget']:,} runs, {found['abreast']} at a time: {expected} of simulation",
        ),
    ]
    lines = [f"{found['model']}: {counted(found['runs'], 'trial run')}, {len(found['failures'])} failed", ""]
    lines += [
        f"At {assignments(found['point'])}",
        *aligned([("output", "mean", "noise between seeds"), *table], "  "),
        "",
    ]
    return "\n".join([*lines, *aligned(facts), *(f"\n{advice}" for advice in _advice(found))])


def _noise(spread: dict[str, Any]) -> str:
    if not spread["deviation"]:
        return "none seen"
    share = f" ({spread['deviation'] / abs(spread['mean']):.1%})" if spread["mean"] else ""
    return f"± {spread['deviation']:.3g}{share}"


def _advice(found: dict[str, Any]) -> list[str]:
    advice = [f"A run failed: {reason}" for reason in dict.fromkeys(found["failures"])]
    if found["repeatable"] is False:
        advice.append(
            "Draw all random numbers from the seed: points are then compared on equal luck, in far fewer runs."
        )
    if found["deterministic"] and (found["noisy"] or found["repeatable"] is False):
        advice.append("The study says that the model is deterministic, and it is not: remove deterministic = true.")
    if not found["deterministic"] and not found["noisy"] and found["repeatable"]:
        advice.append(
            "Every seed gave the same result. Set deterministic = true, or see why the model ignores its seed."
        )
    return advice
