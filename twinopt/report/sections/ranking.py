"""A sweep's answer: the ranking in words, the best setting as TOML, and the effect of each setting."""

import math
import re
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from twinopt.engine.methods import METHODS
from twinopt.report.data import by_method
from twinopt.report.summary import Card
from twinopt.report.variables import shown
from twinopt.report.wording import assignments, counted, literal
from twinopt.studies.schema import SEARCH_KEYS

MOST_VALUES = 10


def summarise(result: dict[str, Any]) -> dict[str, Any]:
    """What the templates say of a sweep."""
    series, methods = result["series"], result["methods"]
    empty = sum(row["quality"] is None for row in series)
    cautions = []
    if result["stopped"] != "finished":
        cautions.append("The sweep did not run to its end, so the ranking covers only the series that were finished.")
    if empty:
        cautions.append(f"{empty:,} of {counted(len(series), 'series')} found nothing feasible in any experiment.")
    if empty == len(series):
        headline = "No series found feasible settings" if series else "No series was finished"
        return {"headline": headline, "cautions": cautions, "cards": [], "paste": None}
    # A method that was cut short before a hard model would otherwise have the best setting.
    reached = {method: len({row["model"] for row in rows}) for method, rows in by_method(series).items()}
    best = min(methods, key=lambda row: (-reached[row["method"]], row["best_score"]))
    leaders = [row["method"] for row in methods if row["score"] == methods[0]["score"]]
    headline = f"{leaders[0]} ranks first of {len(methods)} methods"
    if len(methods) == 1:
        headline = f"{counted(len(series), 'series')} of {leaders[0]}, ranked"
    elif len(leaders) > 1:
        headline = f"{', '.join(leaders[:-1])} and {leaders[-1]} share first place"
    cards = [
        Card("Best method over all its settings", leaders[0], f"Mean score {methods[0]['score']:.3f}; lower is better"),
        Card(
            "Best single setting",
            best["method"],
            f"Score {best['best_score']:.3f}, with {assignments(best['best_settings']) or 'its defaults'}",
        ),
    ]
    return {
        "headline": headline,
        "cautions": cautions,
        "cards": cards,
        "paste": as_toml(best["method"], best["best_settings"]),
    }


def as_toml(method: str, settings: Mapping[str, Any]) -> str:
    """The [search] table of a study that uses this setting."""
    named = (
        f"method = {literal(method)}" if method in METHODS else f"# From Python, give method = {literal(method)[1:-1]}"
    )
    search = _pairs({key: value for key, value in settings.items() if key in SEARCH_KEYS})
    own = _pairs({key: value for key, value in settings.items() if key not in SEARCH_KEYS})
    return "\n".join(["[search]", named, *search, *(["", "[search.settings]", *own] if own else [])])


def _pairs(table: Mapping[str, Any]) -> list[str]:
    """TOML has no None, and leaving a key out means the same."""
    return [
        f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else literal(key)} = {_toml(value)}"
        for key, value in table.items()
        if value is not None
    ]


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else literal(value)


def setting_effects(result: dict[str, Any]) -> list[tuple[str, str, list[tuple[str, float]]]]:
    """For each method and each setting that it varied: the mean score of the series with each value."""
    effects, groups = [], by_method(result["series"])
    for method in (row["method"] for row in result["methods"]):
        series = sorted(groups[method], key=lambda row: row["number"])
        for setting in dict.fromkeys(name for row in series for name in row["settings"]):
            values = [row["settings"].get(setting) for row in series]
            pairs = list(zip(values, (row["score"] for row in series), strict=True))
            ordered = all(type(value) in (int, float) for value in values)
            scores: dict[str, list[float]] = {}
            for value, score in sorted(pairs) if ordered else pairs:
                scores.setdefault("default" if value is None else shown(value), []).append(score)
            if len(scores) > 1:
                effects.append((method, setting, _means(scores, ordered)))
    return effects


def _means(scores: dict[str, list[float]], ordered: bool) -> list[tuple[str, float]]:
    """Too many numbers are joined into ranges, and of too many other values the best are kept."""
    names, size = list(scores), math.ceil(len(scores) / MOST_VALUES)
    if not ordered and size > 1:
        names, size = sorted(names, key=lambda name: fmean(scores[name]))[:MOST_VALUES], 1
    parts = [names[begin : begin + size] for begin in range(0, len(names), size)]
    return [
        (f"{part[0]} to {part[-1]}" if len(part) > 1 else part[0], fmean(s for name in part for s in scores[name]))
        for part in parts
    ]
