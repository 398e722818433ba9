"""Which points have scored exactly alike."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, keys_of
from twinopt.engine.space.space import Space


class Ties:
    """Different points that score exactly alike on the same seeds, as when only the order of some priorities counts.

    Two points are twins if they tied on some block of seeds, and differed on none.

    A list may explain ties by a symmetry: of numbers only the order may count, and of choices only which agree.

    tied: the points, as bytes, that have had a tie.
    common: whether ties are frequent enough for the search to heed them.
    """

    def __init__(self, space: Space) -> None:
        self.tied: set[bytes] = set()
        self.common = False
        self._lists = space.lists
        self._recent: deque[bool] = deque(maxlen=tuning.RECENT_TIES)
        self._results: dict[bytes, dict[int, bytes]] = {}
        self._firsts: dict[tuple[int, bytes], bytes] = {}
        self._unordered = {name: bool(space.unordered[place].any()) for name, place in space.lists.items()}
        # For each list that may yet have its symmetry, the results of the points with that list in its normal form.
        self._normal: dict[str, dict[tuple[int, bytes], bytes]] = {name: {} for name in space.lists}
        # How often each symmetry has foretold a tie.
        self._foretold = dict.fromkeys(space.lists, 0)

    @property
    def share(self) -> float:
        """The share of the latest results that only repeated another point's."""
        return sum(self._recent) / tuning.RECENT_TIES

    @property
    def symmetric(self) -> list[str]:
        """The lists whose symmetry has foretold some ties, and which no run has shown to lack it."""
        return [name for name in self._normal if self._foretold[name] >= tuning.LEAST_FORETOLD]

    @property
    def sequences(self) -> list[str]:
        """The lists of numbers that may explain the ties: no run has shown that more than their order matters."""
        return [name for name in self._normal if not self._unordered[name] and (self.common or name in self.symmetric)]

    def normal_forms(self, points: Points, lists: Iterable[str], by_place: bool = False) -> Points:
        """The points, with the numbers of these lists as ranks, and each choice as the first place that has it.

        Equal numbers share a rank, unless they are to be ranked `by_place`, as a sort would.
        """
        points = points.copy()
        for name in lists:
            values = points[:, self._lists[name]]
            if self._unordered[name]:
                values[:] = (values[:, :, None] == values[:, None]).argmax(axis=2)
            elif by_place:
                values[:] = values.argsort(kind="stable").argsort()
            else:
                values[:] = (values[:, :, None] > values[:, None]).sum(axis=2)
        return points

    def note(self, point: Points, block: int, scores: Floats) -> None:
        key, result = point.tobytes(), scores.tobytes()
        if block in self._results.setdefault(key, {}):
            return
        self._results[key][block] = result
        if (first := self._firsts.setdefault((block, result), key)) != key:
            self.tied |= {first, key}
        self._recent.append(first != key)
        self.common |= self.share >= tuning.COMMON_TIES
        for name, results in list(self._normal.items()):
            form = block, self.normal_forms(point[None], [name]).tobytes()
            self._foretold[name] += form in results
            if results.setdefault(form, result) != result:
                del self._normal[name]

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
