"""Ordering and grouping the series of a sweep's result."""

from collections.abc import Sequence
from typing import Any


def rank(series: dict[str, Any]) -> tuple[float, int]:
    return series["score"], series["number"]


def by_method(series: Sequence[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in series:
        groups.setdefault(row["method"], []).append(row)
    return groups
