"""A problem as a peer sees it: a function of a position, with a budget."""

import moocore
import numpy as np

from benchmarks.problems.base import Outputs, Problem

# A repeated point is free, as it is for twinopt. A peer that mostly repeats itself ends after this many calls for
# each point of its budget.
CALLS_PER_POINT = 3
# No peer knows of risks, so each is told the risk of this many runs at every point, as its user would do.
RUNS_FOR_A_RISK = 20


class SpentError(Exception):
    """The budget is used up."""


class Trial:
    """Every point runs on the same seeds unless a peer asks for fresh ones, and in every scenario.

    points: how many the budget pays for.
    """

    def __init__(self, problem: Problem, budget: int, seed: int, in_flight: int = 1) -> None:
        self.problem, self.box, self.seed, self.in_flight = problem, problem.box, seed, in_flight
        self._replications = RUNS_FOR_A_RISK if problem.group == "risks" else 1
        self.points = budget // (self._replications * len(problem.cases))
        self._calls = 0
        self._tried: dict[tuple[bytes, int], np.ndarray] = {}
        self._outputs: dict[tuple[bytes, int], list[Outputs]] = {}

    @property
    def left(self) -> int:
        return 0 if self._calls >= CALLS_PER_POINT * self.points else self.points - len(self._tried)

    def point(self, position: np.ndarray) -> np.ndarray:
        return self.problem.repair(self.box.values(np.array(position, dtype=float)))

    def scores(self, position: np.ndarray, fresh: bool = False) -> np.ndarray:
        """The objectives, and then the share by which each limit is exceeded. A failed run scores as the worst yet."""
        scores = self._tried[self._run(position, fresh)]
        if np.isnan(scores).any():
            return np.nan_to_num(np.fmax.reduce(list(self._tried.values())), nan=1e9)
        return scores

    def residuals(self, position: np.ndarray, fresh: bool = False) -> np.ndarray:
        return self.problem.residuals(self._outputs[self._run(position, fresh)][0])[0]

    def cost(self, position: np.ndarray, fresh: bool = False) -> float:
        return penalised(self.scores(position, fresh))

    def picks(self) -> np.ndarray:
        """The best point seen, or with several objectives all that no other beats."""
        points = np.array([np.frombuffer(point) for point, _ in self._tried])
        scores, count = np.nan_to_num(list(self._tried.values()), nan=1e300), len(self.problem.objectives)
        excesses = scores[:, count:].clip(0).sum(axis=1)
        if count == 1:
            return points[np.lexsort((scores[:, 0], excesses))[:1]]
        least = excesses == excesses.min()
        return points[least][moocore.is_nondominated(scores[least, :count])]

    def _run(self, position: np.ndarray, fresh: bool) -> tuple[bytes, int]:
        x = self.point(position)
        key = (x.tobytes(), fresh * (self._calls + 1))
        if not self.left:
            raise SpentError
        self._calls += 1
        if key not in self._tried:
            first = 10**6 * self.seed + key[1] * self._replications
            self._outputs[key] = [self._simulate(x, first, case) for case in self.problem.cases]
            failed = np.full((1, len(self.problem.objectives) + len(self.problem.limits)), np.nan)
            scores = [self.problem.scores(x[None], outputs) if outputs else failed for outputs in self._outputs[key]]
            self._tried[key] = np.max(scores, axis=0)[0]
        return key

    def _simulate(self, x: np.ndarray, first_seed: int, parameters: dict[str, float]) -> Outputs:
        runs = [self.problem.run(x, first_seed + run, **parameters) for run in range(self._replications)]
        return {name: np.array([[run[name] for run in runs]]) for name in runs[0]} if all(runs) else {}


def penalised(scores: np.ndarray) -> float:
    """One number, for a peer that knows no constraints: a broken limit costs more the further it is broken."""
    cost, *excesses = scores
    return float(cost + (abs(cost) or 1) * sum(1 + np.log1p(excess) for excess in excesses if excess > 0))
