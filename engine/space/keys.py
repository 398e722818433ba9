"""Keys: a point's grid indices bit-packed, followed by the replication."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.space.axes import Axis, Indices, Mask

REPLICATION_BYTES = 4
# Below this many indices, Python's integers beat NumPy's fixed cost for each call.
_FEW = 64


class Layout:
    """How the points of some named axes are packed.

    Each index takes ceil(log2(levels)) bits, most significant first, and the last byte is padded with zeros.
    Axes are packed in the order of their names, so reordering a study's variables changes no key.
    """

    def __init__(self, names: Sequence[str], axes: Sequence[Axis]) -> None:
        self.names, self.axes = list(names), list(axes)
        self.order = sorted(range(len(names)), key=self.names.__getitem__)
        self.last: Indices = np.array([axis.levels - 1 for axis in axes])
        widths = np.array([(axis.levels - 1).bit_length() for axis in axes])
        # Where each index begins and ends, in bits from the start of the key.
        ends = np.empty_like(widths)
        ends[self.order] = np.cumsum(widths[self.order])
        begins = ends - widths
        self.width = (int(widths.sum()) + 7) // 8
        self._offsets: list[int] = (8 * self.width - ends).tolist()
        # To read an index, take the 64 bits from its first byte on. No index has more than 57.
        self._bytes = begins // 8
        self._shifts = np.minimum(64 - begins % 8 - widths, 63).astype(np.uint64)
        self._masks = ((1 << widths) - 1).astype(np.uint64)
        # To write one, shift it into each 64-bit word that it touches: one, or two.
        pieces = [
            (word, column, 64 * (word + 1) - ends[column])
            for column in self.order
            for word in range(begins[column] // 64, (ends[column] + 63) // 64)
            if widths[column]
        ]
        words, self._columns, lifts = np.array(pieces, dtype=np.int64).reshape(-1, 3).T
        self._left, self._right = np.maximum(lifts, 0).astype(np.uint64), np.maximum(-lifts, 0).astype(np.uint64)
        self._words = np.unique(words, return_index=True)[1]

    def pack(self, points: Indices) -> list[bytes]:
        """One string of `width` bytes for each point."""
        width = self.width
        if points.size <= _FEW or not width:
            return [sum(map(operator.lshift, row, self._offsets)).to_bytes(width) for row in points.tolist()]
        pieces = points.take(self._columns, axis=1).astype(np.uint64) << self._left >> self._right
        words = np.add.reduceat(pieces, self._words, axis=1).astype(">u8", order="C")
        packed: NDArray[Any] = np.ndarray(len(points), f"V{width}", words.data, strides=words.strides[:1])
        keys: list[bytes] = packed.tolist()
        return keys

    def keys(self, points: Indices, replications: Indices) -> list[bytes]:
        """The key of each point's run on the replication beside it."""
        return list(map(operator.add, self.pack(points), map(suffix, replications.tolist())))

    def unpack(self, keys: Sequence[bytes]) -> Indices:
        """The points of some keys, with or without their replications."""
        length = len(keys[0]) if keys else 0
        raw = b"".join([*keys, bytes(8)])
        windows: NDArray[Any] = np.ndarray((len(keys), self.width + 1), ">u8", raw, strides=(length, 1))
        return np.ascontiguousarray(windows[:, self._bytes] >> self._shifts & self._masks, dtype=np.int64)

    def holds(self, keys: Sequence[bytes]) -> Mask:
        """Whether each key is that of a point. With some kinds of variable, not every row of indices is one."""
        return np.ones(len(keys), dtype=bool)

    def describe(self) -> list[list[object]]:
        """Plain data, the same for any order of the variables."""
        return [[self.names[column], self.axes[column].describe()] for column in self.order]


def suffix(replication: int) -> bytes:
    """What follows the packed point in a run's key."""
    return replication.to_bytes(REPLICATION_BYTES)


def replication_of(key: bytes) -> int:
    return int.from_bytes(key[-REPLICATION_BYTES:])


def replications_of(keys: Sequence[bytes]) -> Indices:
    """Of keys that all have one layout."""
    length = len(keys[0]) if keys else REPLICATION_BYTES
    raw = np.frombuffer(b"".join(keys), dtype=np.uint8).reshape(-1, length)
    return np.ascontiguousarray(raw[:, -REPLICATION_BYTES:]).view(">u4").ravel().astype(np.int64)


def case_suffixes(cases: int) -> tuple[bytes, ...]:
    """What follows the replication in an experiment's keys, for each case. The cache keeps cases apart instead."""
    return (b"",) if cases == 1 else tuple(bytes([case]) for case in range(cases))
