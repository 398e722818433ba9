"""Different points that score exactly alike on the same seeds, as when only the order of some priorities counts."""

from collections import deque

import numpy as np

from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, keys_of
from twinopt.engine.space.space import Space

# Ties are common once they have been this share of the RECENT latest results. Fewer can be chance.
COMMON, RECENT = 0.12, 30


class Ties:
    """Two points are twins if they tied on some block of seeds, and differed on none.

    tied: the points, as bytes, that have had a tie.
    common: whether ties are frequent enough for the search to heed them.
    """

    def __init__(self, space: Space) -> None:
        self.tied: set[bytes] = set()
        self.common = False
        self._lists = space.lists
        self._recent: deque[bool] = deque(maxlen=RECENT)
        self._results: dict[bytes, dict[int, bytes]] = {}
        self._firsts: dict[tuple[int, bytes], bytes] = {}
        # For each list that may yet be a sequence, the results of the points with that list turned into ranks.
        self._ranked: dict[str, dict[tuple[int, bytes], bytes]] = {
            name: {} for name, place in space.lists.items() if not space.unordered[place].any()
        }

    @property
    def share(self) -> float:
        """The share of the latest results that only repeated another point's."""
        return sum(self._recent) / RECENT

    @property
    def sequences(self) -> list[str]:
        """The lists of numbers that may explain the ties: no run has shown that more than their order matters."""
        return list(self._ranked) if self.common else []

    def note(self, point: Points, block: int, scores: Floats) -> None:
        key, result = point.tobytes(), scores.tobytes()
        if block in self._results.setdefault(key, {}):
            return
        self._results[key][block] = result
        if (first := self._firsts.setdefault((block, result), key)) != key:
            self.tied |= {first, key}
        self._recent.append(first != key)
        self.common |= self.share >= COMMON
        for name, results in list(self._ranked.items()):
            ranked, place = point.copy(), self._lists[name]
            ranked[place] = np.unique(point[place], return_inverse=True)[1]
            if results.setdefault((block, ranked.tobytes()), result) != result:
                del self._ranked[name]

    def same(self, one: bytes, other: bytes) -> bool:
        """Whether two points with results are equal, or twins while ties are common."""
        if not self.common or one not in self.tied:
            return one == other
        own, theirs = self._results[one], self._results[other]
        shared = own.keys() & theirs.keys()
        return bool(shared) and all(own[block] == theirs[block] for block in shared)

    def apart(self, points: Points, most: int) -> Indices:
        """The places of the first `most` points that are not the same as one taken before."""
        taken: dict[bytes, int] = {}
        for place, key in enumerate(keys_of(points)):
            if len(taken) == most:
                break
            if not any(self.same(key, other) for other in taken):
                taken[key] = place
        return np.array(list(taken.values()))
