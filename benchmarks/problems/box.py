"""A study's variables as other optimisers take them: a box of numbers, some of them whole.

A *position* is a point of the box. A problem's `x` holds the values that the position stands for. The two differ where
a variable has a log scale, and for a permutation or a pick, whose position is one sort key for each item.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

Table = dict[str, Any]


class Box:
    """`variables` is the table of that name in a twinopt study. In `x`, a choice is its place among the choices."""

    def __init__(self, variables: Mapping[str, Table]) -> None:
        self.variables = variables
        self.columns: dict[str, slice] = {}
        rows: list[tuple[float, float, bool, bool]] = []
        for name, table in variables.items():
            own = _rows(table)
            self.columns[name] = slice(len(rows), len(rows) + len(own))
            rows += own
        self.n = len(rows)
        self.low, self.high, self.whole, self.unordered = (np.array(column) for column in zip(*rows, strict=True))
        # Half a step beyond each bound gives the end values their full share after rounding.
        self.outer_low, self.outer_high = self.low - 0.499 * self.whole, self.high + 0.499 * self.whole

    def at(self, shares: np.ndarray | float) -> np.ndarray:
        """The positions at these shares of the variables' ranges."""
        return self.outer_low + shares * (self.outer_high - self.outer_low)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The `x` of each position. A pick becomes a 1 for each item that is in it, and a 0 for the others."""
        x = np.where(self.whole, np.rint(positions), positions).clip(self.low, self.high) + 0.0
        for name, table in self.variables.items():
            part = x[..., self.columns[name]]
            if "permutation" in table:
                part[:] = part.argsort(axis=-1, kind="stable")
            elif "pick" in table:
                part[:] = part.argsort(axis=-1, kind="stable").argsort(axis=-1) < table["pick"]
            elif table.get("log"):
                part[:] = (10**part).clip(table["low"], table["high"])
        return x

    def flatten(self, point: Mapping[str, Any]) -> np.ndarray:
        """The `x` of a point as twinopt gives it. A variable that its condition leaves out gets its lowest value."""
        parts = []
        for name, table in self.variables.items():
            value = np.ravel(point[name] if name in point else table.get("choices", [table.get("low")])[0]).tolist()
            if "pick" in table:
                value = [choice in value for choice in table["choices"]]
            elif "choices" in table:
                value = [table["choices"].index(choice) for choice in value]
            parts += value
        return np.array(parts, dtype=float)

    def named(self, x: np.ndarray) -> Table:
        """The point as twinopt gives it to a model."""
        point = {}
        for name, table in self.variables.items():
            part = x[self.columns[name]]
            value = (part.astype(int) if self.whole[self.columns[name]].all() else part).tolist()
            if "permutation" in table:
                value = part.astype(int).tolist()
            elif "pick" in table:
                value = [choice for choice, taken in zip(table["choices"], part, strict=True) if taken]
            elif "choices" in table:
                value = [table["choices"][place] for place in value]
            point[name] = value if is_list(table) else value[0]
        return point


def is_list(table: Table) -> bool:
    return bool(table.keys() & {"count", "permutation", "pick"}) or isinstance(table.get("low"), list)


def _rows(table: Table) -> list[tuple[float, float, bool, bool]]:
    """For each element of a variable: its bounds, whether it is whole, and whether its values have no order."""
    if "permutation" in table or "pick" in table:
        return [(0.0, 1.0, False, False)] * (table.get("permutation") or len(table["choices"]))
    if "choices" in table:
        return [(0.0, len(table["choices"]) - 1.0, True, True)] * table.get("count", 1)
    lows, highs, _ = np.broadcast_arrays(table["low"], table["high"], np.empty(table.get("count", 1)))
    whole = lows.dtype.kind == highs.dtype.kind == "i" and not table.get("log")
    if table.get("log"):
        lows, highs = np.log10(lows), np.log10(highs)
    return [(float(low), float(high), whole, False) for low, high in zip(lows, highs, strict=True)]
