"""What `check` says of the number of runs, and of their length."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from twinopt.engine.records import Outputs, Record, series_in, series_of, without_metadata
from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.run_length import BATCH, LEAST_BATCHES, replications_for, warm_up
from twinopt.report.wording import counted
from twinopt.studies.study import Study

PRECISIONS = {"5%": 0.05, "1%": 0.01}
MOST_SERIES = 5
# A warm-up is worth a warning if leaving it in moves the series' mean by this share.
NOTABLE_BIAS = 0.02


def replications_needed(spread: Mapping[str, Any]) -> dict[str, int] | None:
    """For each precision, from the mean and the deviation of a few runs."""
    mean, deviation = spread["mean"], spread["deviation"]
    if not mean or not deviation or deviation > 1e3 * abs(mean):
        return None
    return {name: replications_for(mean, deviation, share) for name, share in PRECISIONS.items()}


def warm_ups(study: Study, records: Sequence[Record]) -> dict[str, dict[str, Any]]:
    """For each long series of these runs of one point: its `length`, where its warm-up `ends`, and the `bias` from it.

    A series that is fitted to measurements, or that follows a profile, is not meant to be steady.
    """
    runs = [_series(record) for record in records if isinstance(record, dict) and not study.problem.fit]
    varying, found = {place.stop - place.start for place, _ in study.box.profiles}, {}
    for name in list(runs[0]) if runs else ():
        length = min(len(run.get(name, ())) for run in runs)
        means = np.mean([run.get(name, np.empty(0))[:length] for run in runs], axis=0)
        if length >= BATCH * LEAST_BATCHES and length not in varying and np.isfinite(means).all() and np.ptp(means):
            ends = warm_up(means)
            steady = means[ends or 0 :].mean()
            found[name] = {"length": length, "ends": ends, "bias": float(means.mean() / steady - 1) if steady else 0.0}
    return dict(list(found.items())[:MOST_SERIES])


def _series(run: Outputs) -> dict[str, Floats]:
    numbers: Any = without_metadata(run)
    listed = {name: np.array([numbers[each] for each in elements]) for name, elements in series_in(numbers).items()}
    found = {name: each.values for name, each in (series_of(run) or {}).items()} | listed
    return {name: values for name, values in found.items() if name != "time"}


def describe_warm_ups(found: Mapping[str, Mapping[str, Any]]) -> Iterator[tuple[str, str]]:
    for name, each in found.items():
        values = counted(each["length"], "value")
        settles = f"settles after {each['ends']:,} of its {values}" if each["ends"] else "is steady from the start"
        yield (
            "Warm-up",
            f"{name} " + (f"has not settled by the middle of its {values}" if each["ends"] is None else settles),
        )


def advise_on_warm_ups(found: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    for name, each in found.items():
        if (ends := each["ends"]) is None:
            cure = "make the run at least twice as long, and check again. A queue that is overloaded never settles"
            yield f"If {name} should reach a steady state, the run is too short for that; {cure}."
        elif abs(each["bias"]) >= NOTABLE_BIAS:
            moved = f"{'raises' if each['bias'] > 0 else 'lowers'} its mean by {abs(each['bias']):.0%}"
            cure = f"If you want its steady state, leave that out in the model, or write mean({name}[{ends}:])"
            yield f"The warm-up of {name} {moved}. {cure}."
