"""Choosing among the search's best points, on paired seeds that the search never used."""

import math
from collections.abc import Generator, Iterable
from typing import TypeAlias, TypeVar

import numpy as np

from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.methods.base import Answer, Request
from twinopt.engine.problem.problem import costs_of
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import LEVEL, Sample, standard_error

# A method that has a favourite has already done much of the choosing.
MOST_FINALISTS, MOST_WITH_A_FAVOURITE = 8, 4
# A finalist that is dropped after fewer runs could still be far better, for all that they show.
SEEDS_IN_A_ROUND = 5
# Backing off tries a point on this many seeds at a time, and these places further down the ranking for a safer one.
SEEDS_AT_ONCE = 5
BACK_OFF_STEPS = np.array([1, 2, 4, 8])
# A favourite loses to a rival that is this sure of the constraints, or to any that keeps them once it is this sure not
# to.
CONVINCING = 0.85

T = TypeVar("T")
Stage: TypeAlias = Generator[list[Request], list[Answer], T]


class ConfirmationRuns:
    """The runs of a confirmation. One that is asked for twice counts once."""

    def __init__(self, noise: NoiseProfile) -> None:
        self.noise = noise
        self._runs: dict[tuple[bytes, int], tuple[Floats, Floats]] = {}

    def __len__(self) -> int:
        return len(self._runs)

    def run(self, *requests: Request) -> Stage[None]:
        wanted = [request for request in requests if len(request.points) and request.replications]
        for request, answer in zip(wanted, (yield wanted), strict=True):
            keys = [(point.tobytes(), replication) for point in request.points for replication in request.replications]
            rows = zip(np.vstack(list(answer.scores)), np.vstack(list(answer.table)), strict=True)
            self._runs.update(zip(keys, rows, strict=True))

    def scores(self, point: Points, replications: Iterable[int]) -> Floats:
        return np.array([self._runs[point.tobytes(), replication][0] for replication in replications])

    def samples(self, point: Points, replications: range, searched: bool = False) -> list[Sample]:
        """One for each column of the scores, or none if every run failed. With `searched`, the search's runs count."""
        history = self.noise.history
        rows = history.rows_of(point) if searched else np.empty(0, dtype=np.int64)
        scores = np.vstack([self.scores(point, replications), history.scores[rows]])
        table = np.vstack([*(self._runs[point.tobytes(), each][1] for each in replications), history.table[rows]])
        return [] if np.isnan(scores[:, 0]).all() else self.noise.scores(point, scores, table)

    def failed(self, point: Points) -> bool:
        own = point.tobytes()
        return any(key == own and math.isnan(scores[0]) for (key, _), (scores, _) in self._runs.items())


def back_off(made: ConfirmationRuns, ranked: Points, until: int, flaky: bool) -> Stage[Points]:
    """Move down the ranking to a point that keeps the constraints and does not fail. Returns the ranking from there on.

    A search on few seeds favours points that are only just good enough for those seeds. When a new seed shows that,
    points further down are tried on that very seed, where a single run says much. `flaky` is whether points are known
    to fail on some seeds. It ends when `made` holds `until` runs.
    """
    place, stride, first, last = 0, 1, SELECTION, SELECTION
    horizon = until - len(made)
    while len(made) + SEEDS_AT_ONCE <= until:
        point, seeds = ranked[place], range(first, last := last + SEEDS_AT_ONCE)
        yield from made.run(Request(point[None], seeds))
        scores = made.scores(point, seeds)
        if (violation := _violation(scores, horizon)) is None:
            if not flaky and all(
                (constraint.chance_at_most(0) or 0) >= LEVEL for constraint in made.samples(point, seeds)[1:]
            ):
                break
            continue
        hardest, allowed = seeds[violation[0]], violation[1]
        # A point that is refuted at once was far from safe.
        stride = 2 * stride if first > SELECTION and len(seeds) == SEEDS_AT_ONCE else max(1, stride // 2)
        safer, reach = None, stride
        while safer is None and place + reach // 2 + 1 < len(ranked) and len(made) + len(BACK_OFF_STEPS) <= until:
            steps = np.unique(np.minimum(place + reach * BACK_OFF_STEPS, len(ranked) - 1)).tolist()
            yield from made.run(Request(ranked[steps], range(hardest, hardest + 1)))
            safer = next((step for step in steps if (made.scores(ranked[step], [hardest]) <= allowed).all()), None)
            reach *= 2 * int(BACK_OFF_STEPS[-1])
        if safer is None:
            break
        place, first = safer, last
    return ranked[place:]


def _violation(scores: Floats, horizon: int) -> tuple[int, Floats] | None:
    """If these runs show a point to be unsafe: the hardest of them, and the most that a safe one would score there."""
    failed = np.isnan(scores[:, 0])
    if failed.any():
        return int(failed.argmax()), np.full(scores.shape[1], np.inf)
    # Even with all the runs in prospect, a mean that is within a standard error of its limit would stay in doubt.
    excess = scores.mean(axis=0) + np.apply_along_axis(standard_error, 0, scores) * math.sqrt(len(scores) / horizon)
    unsafe = 1 + np.flatnonzero((excess[1:] > 0) & (scores[:, 1:].max(axis=0) > 0))
    if not len(unsafe):
        return None
    hardest = int(scores[:, unsafe[0]].argmax())
    allowed = np.append(np.inf, scores[hardest, 1:].clip(0))
    allowed[unsafe] = (scores[hardest] - excess)[unsafe]
    return hardest, allowed


def sequential_halving(made: ConfirmationRuns, ranked: Points, until: int, favoured: bool) -> Stage[Points]:
    """Sequential halving: each round has an equal share of the runs, and drops the worse half.

    Returns the winner, then the others from the last dropped to the first. A `favoured` first point has other
    evidence behind it, which a few runs should not lightly overturn.
    """
    most = MOST_WITH_A_FAVOURITE if favoured else MOST_FINALISTS
    size = min(len(ranked), most, max(1, math.isqrt(max(0, until - len(made)))))
    alive, dropped, last = list(range(size)), list[int](), SELECTION
    while len(alive) > 1:
        each = (until - len(made)) // len(alive)
        rounds = min(math.ceil(math.log2(len(alive))), max(1, each // SEEDS_IN_A_ROUND))
        last += each // rounds
        seeds = range(SELECTION, last)
        yield from made.run(Request(ranked[alive], seeds))
        favourite = alive.index(0) if favoured and 0 in alive else None
        alive = [alive[place] for place in _order(made, ranked[alive], seeds, favourite)]
        keep = (len(alive) + 1) // 2 if rounds > 1 else 1
        alive, dropped = alive[:keep], alive[keep:] + dropped
    return ranked[alive + dropped]


def _order(made: ConfirmationRuns, points: Points, seeds: range, favourite: int | None) -> list[int]:
    """Fewest failed runs first, then by the mean. Ties keep the order of the search.

    The others must beat the `favourite` by a standard error of the paired difference.
    """
    scores = np.array([made.scores(point, seeds) for point in points])
    failed = np.isnan(scores[:, :, 0]).sum(axis=1)
    means = np.nansum(scores, axis=1) / np.maximum(len(seeds) - failed, 1)[:, None]
    unproven = np.zeros(len(points), dtype=bool)
    if favourite is not None:
        # A standard error from very few runs is often far too small.
        caution = 1 + 2 / (len(seeds) - 1)
        leads = scores[:, :, 0] - scores[favourite, :, 0]
        means[:, 0] += caution * np.nan_to_num(np.apply_along_axis(standard_error, 1, leads))
        constraints = [made.samples(point, seeds, searched=True)[1:] for point in points]
        if not any(_surely_at_most_zero(-constraint) and constraint.mean > 0 for constraint in constraints[favourite]):
            # Where the favourite itself is in doubt, a rival that came closer to the limit on the same seeds is too.
            closer = means[:, 1:] > means[favourite, 1:]
            doubtful = np.array(
                [not _surely_at_most_zero(constraint) for constraint in constraints[favourite]] or False
            )
            unproven = (closer & doubtful).any(axis=1) | [
                not all(map(_surely_at_most_zero, own)) for own in constraints
            ]
            unproven[favourite], means[favourite, 1:] = False, 0
    order: list[int] = np.lexsort((costs_of(means), unproven, failed)).tolist()
    return order


def _surely_at_most_zero(margin: Sample) -> bool:
    bound = margin.upper(CONVINCING)
    return (margin.mean if bound is None else bound) <= 0
