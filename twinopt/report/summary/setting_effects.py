"""What each setting of a method does to its results, where a sweep's design can tell.

The shares that the series beat are fitted by one term for each value of each setting. An effect is shown only if no
other setting could account for it, and an F test sets it apart from chance.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.statistics.means import LEVEL
from twinopt.engine.statistics.ranks import shares_beaten
from twinopt.report.data import by_method
from twinopt.report.variables import shown

MOST_VALUES, MOST_SERIES = 10, 5000


@dataclass(frozen=True)
class SettingEffect:
    """`shares` has what each value beats, with the other settings allowed for. It is empty if the sweep cannot tell."""

    method: str
    setting: str
    shares: list[tuple[str, float]]


def setting_effects(result: Mapping[str, Any]) -> list[SettingEffect]:
    """One for each setting that a method varied."""
    beats: dict[int, Floats] = {}
    for model in result["models"]:
        if rows := [row for row in result["series"] if row["model"] == model["model"]]:
            costs = np.array([row["values"] for row in rows], dtype=float) * (-1 if model["maximise"] else 1)
            beats |= zip((row["number"] for row in rows), shares_beaten(costs), strict=True)
    effects, groups = [], by_method(result["series"])
    for method in (row["method"] for row in result["methods"]):
        series = sorted(groups[method], key=lambda row: row["number"])
        series = [series[place] for place in np.sort(np.random.default_rng(0).permutation(len(series))[:MOST_SERIES])]
        effects += _of_method(method, series, np.array([beats[row["number"]] for row in series]))
    return effects


def _of_method(method: str, series: Sequence[Mapping[str, Any]], beats: Floats) -> list[SettingEffect]:
    """`beats` has a row for each series, and a column for each repeat."""
    from scipy.special import fdtrc

    names = dict.fromkeys(name for row in series for name in row["settings"])
    values = {name: [row["settings"].get(name) for row in series] for name in names}
    factors = {name: levels for name, own in values.items() if len((levels := _levels(own))[0]) > 1}
    if not factors:
        return []
    models = np.unique([row["model"] for row in series], return_inverse=True)[1]
    means, every = beats.mean(axis=1), [models, *(codes for _, codes in factors.values())]
    terms, squares, rank = _fit(every, means)
    # A whole grid leaves only the luck of the repeats. In a sample, which settings were drawn together is luck too.
    if len(series) == (models.max() + 1) * math.prod(len(set(map(repr, values[name]))) for name in factors):
        luck = beats - means[:, None] - beats.mean(axis=0) + beats.mean()
        error, freedom = float((luck**2).sum()) / beats.shape[1], (len(series) - 1) * (beats.shape[1] - 1)
    else:
        error, freedom = squares, len(series) - rank
    effects = []
    for place, (name, (labels, codes)) in enumerate(factors.items(), start=1):
        _, without, lesser = _fit(every[:place] + every[place + 1 :], means)
        told = freedom > 1 and rank - lesser == len(labels) - 1
        ratio = (without - squares) / (len(labels) - 1) / max(error / max(freedom, 1), 1e-12)
        told = told and fdtrc(len(labels) - 1, freedom, max(ratio, 0)) < (1 - LEVEL) / len(factors)
        shares = (means.mean() + terms[place] - terms[place][codes].mean()).clip(0, 1).tolist()
        effects.append(SettingEffect(method, name, list(zip(labels, shares, strict=True)) if told else []))
    return effects


def _fit(factors: list[Indices], means: Floats) -> tuple[list[Floats], float, int]:
    """Each factor's terms, the sum of the squared residuals, and the number of terms that the design tells apart."""
    blocks = [np.eye(codes.max() + 1)[codes] for codes in factors]
    terms, _, rank, _ = np.linalg.lstsq(design := np.hstack(blocks), means, rcond=1e-9)
    parts = np.split(terms, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return parts, float(((means - design @ terms) ** 2).sum()), int(rank)


def _levels(values: list[Any]) -> tuple[list[str], Indices]:
    """The names of a setting's values, and the place of each among them. Too many are joined, numbers into ranges."""
    ordered = all(type(value) in (int, float) for value in values)
    texts = ["default" if value is None else shown(value) for value in values]
    pairs = list(zip(values, texts, strict=True))
    distinct = list(dict.fromkeys(text for _, text in (sorted(pairs) if ordered else pairs)))
    size = math.ceil(len(distinct) / MOST_VALUES)
    parts = [distinct[begin : begin + size] for begin in range(0, len(distinct), size)]
    places = {text: place for place, part in enumerate(parts) for text in part}
    labels = [f"{part[0]} to {part[-1]}" if ordered and part[1:] else ", ".join(part) for part in parts]
    return labels, np.array([places[text] for text in texts])
