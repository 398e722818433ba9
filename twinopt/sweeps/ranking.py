"""Ranking series, settings and methods: by the results of their experiments, or by the paper's criteria."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics.means import Interval
from twinopt.engine.statistics.ranks import level_for_all_pairs, shares_beaten, students_interval
from twinopt.sweeps.series import FinishedSeries

RankBy: TypeAlias = Literal["quality", "criteria"]
K = TypeVar("K", bound=Hashable)
# With three repeats each, one of two equal methods beats the other in every experiment once in ten sweeps.
LEAST_REPEATS = 4


@dataclass(frozen=True, slots=True)
class Results:
    """What one or more series gave on one model.

    beats: for each repeat, the share of that model's experiments that it beat.
    cost, fresh, doubt: the mean final cost; and as in `FinishedSeries`.
    """

    beats: Floats
    cost: float
    fresh: Floats
    doubt: float


class Entry(NamedTuple):
    """A series as plain data, and its results."""

    row: dict[str, Any]
    results: Results


def entries_of(rows: Sequence[dict[str, Any]], finished: Sequence[FinishedSeries]) -> list[Entry]:
    """Of all the series of one model."""
    beats = shares_beaten(np.array([series.figures.values for series in finished]))
    return [
        Entry(row, Results(own, float(series.figures.values.mean()), series.fresh, series.doubt))
        for row, series, own in zip(rows, finished, beats, strict=True)
    ]


def rank_series(entries: Sequence[Entry], rank_by: RankBy) -> list[dict[str, Any]]:
    """Each is compared with the best on its own model."""
    rows = []
    for group in _grouped(entries, lambda row: row["model"]).values():
        standings = _standings([[entry] for entry in group])
        rows += [entry.row | standing for entry, standing in zip(group, standings, strict=True)]
    return sorted(rows, key=lambda row: (*_order(row, rank_by), row["number"]))


def rank_settings(entries: Sequence[Entry], rank_by: RankBy) -> list[dict[str, Any]]:
    """Each setting of each method, over all the models. One that did not reach a hard model must not lead for that."""
    groups = list(_grouped(entries, lambda row: (row["method"], repr(row["settings"]))).values())
    rows = [
        {key: group[0].row[key] for key in ("method", "settings", "number")}
        | {"models": len(group), "score": _mean_score(group), **standing}
        for group, standing in zip(groups, _standings(groups), strict=True)
    ]
    return sorted(rows, key=lambda row: (-row["models"], *_order(row, rank_by), row["number"]))


def rank_methods(entries: Sequence[Entry], settings: Sequence[dict[str, Any]], rank_by: RankBy) -> list[dict[str, Any]]:
    """By the mean of a method's series on each model, and then over the models, as in Table II of the paper."""
    groups, best = _grouped(entries, lambda row: row["method"]), {row["method"]: row for row in reversed(settings)}
    rows = [
        {
            "method": method,
            "score": _mean_score(group),
            "top_score": _mean_score([entry for entry in group if entry.row["top"]]),
            "series": len(group),
            "best_settings": best[method]["settings"],
            "best_score": best[method]["score"],
            **standing,
        }
        for (method, group), standing in zip(groups.items(), _standings(list(groups.values())), strict=True)
    ]
    return sorted(rows, key=lambda row: (*_order(row, rank_by), row["method"]))


def _order(row: dict[str, Any], rank_by: RankBy) -> tuple[float, float]:
    return -round(row["beats"], 12) if rank_by == "quality" else 0.0, row["score"]


def _standings(groups: Sequence[Sequence[Entry]]) -> list[dict[str, Any]]:
    """For each group of series: the share that it beats, and how far that is behind the leader's, repeat by repeat."""
    results = [
        {model: _pooled(own) for model, own in _grouped(group, lambda row: row["model"]).items()} for group in groups
    ]
    beats = [sum(own.beats for own in each.values()) / np.float64(len(each)) for each in results]
    merits = [(len(results[at]), round(beats[at].mean(), 12), -_mean_score(own)) for at, own in enumerate(groups)]
    first, level = merits.index(max(merits)) if merits else 0, level_for_all_pairs(len(groups))
    standings = []
    for place, own in enumerate(results):
        leader = results[first]
        leads = [_lead(leader[model], own[model]) for model in own if model in leader]
        behind = np.mean(leads, axis=0) if leads else np.zeros(1)
        bounds = None if place == first or len(behind) < LEAST_REPEATS else students_interval(behind, level)
        standings.append(
            {
                "beats": float(beats[place].mean()),
                "beats_interval": _within(students_interval(np.asarray(beats[place])), 0),
                "behind": float(behind.mean()),
                "behind_interval": _within(bounds, -1),
                "tied": bounds is None or bounds[0] <= 0,
            }
        )
    return standings


def _lead(first: Results, second: Results) -> Floats:
    """It is 0 where noise may account for it. All repeats meet the same fresh seeds, so they share that noise."""
    gap = second.cost - first.cost
    if (seeds := min(len(first.fresh), len(second.fresh))) > 1:
        gaps = second.fresh[:seeds] - first.fresh[:seeds]
        low, high = students_interval(gaps) or (gaps[0], gaps[0])
        # The seeds that only one of the two has met must not turn the sign.
        noise = low <= 0 <= high or low * gap < 0
    else:
        noise = abs(gap) < math.hypot(first.doubt, second.doubt)
    return (first.beats - second.beats) * (math.isnan(gap) or not noise)


def _pooled(entries: Sequence[Entry]) -> Results:
    if len(each := [entry.results for entry in entries]) == 1:
        return each[0]
    seeds = min(len(own.fresh) for own in each)
    beats, fresh = np.mean([own.beats for own in each], axis=0), np.mean([own.fresh[:seeds] for own in each], axis=0)
    return Results(
        beats, float(np.mean([own.cost for own in each])), fresh, float(np.mean([own.doubt for own in each]))
    )


def _within(bounds: Interval | None, least: float) -> Interval | None:
    return bounds and (max(bounds[0], least), min(bounds[1], 1.0))


def _grouped(entries: Sequence[Entry], key: Callable[[dict[str, Any]], K]) -> dict[K, list[Entry]]:
    groups: dict[K, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(key(entry.row), []).append(entry)
    return groups


def _mean_score(entries: Sequence[Entry]) -> float:
    groups = _grouped(entries, lambda row: row["model"]).values()
    return math.fsum(math.fsum(entry.row["score"] for entry in own) / len(own) for own in groups) / len(groups)
