"""Peers that are asked for points and told results, so that they can have several runs in flight."""

import logging
import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.peers.trial import Trial, penalised


class AskTell:
    """`centres` are positions that the peer recommends besides the best that it has seen."""

    centres: Sequence[np.ndarray] = ()

    def ask(self) -> tuple[Any, np.ndarray] | None:
        """A ticket and a position, or None to wait for a result."""
        raise NotImplementedError

    def tell(self, ticket: Any, scores: np.ndarray) -> None:
        raise NotImplementedError

    def minimise(self, trial: Trial) -> None:
        """Results come in the order asked, as they do for twinopt."""
        out: deque[tuple[Any, np.ndarray]] = deque()
        while trial.left:
            if len(out) < trial.in_flight and (asked := self.ask()):
                out.append(asked)
            elif out:
                ticket, position = out.popleft()
                self.tell(ticket, trial.scores(position))
            else:
                return


class Optuna(AskTell):
    """A sampler of Optuna's, which is told the kinds of the variables, their conditions, and the limits."""

    def __init__(self, trial: Trial, sampler: str) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._box, self._objectives = trial.box, len(trial.problem.objectives)
        if sampler == "twinopt":
            from twinopt.optuna import Sampler as kind
        else:
            kind = getattr(optuna.samplers, sampler)
        settings = {
            "TPESampler": {"constant_liar": trial.in_flight > 1},
            "GPSampler": {"deterministic_objective": trial.problem.noise == "none"},
            # Its default of 50 would leave it few generations.
            "NSGAIISampler": {"population_size": 20},
        }.get(sampler, {})
        directions = ["minimize"] * self._objectives
        self._study = optuna.create_study(sampler=kind(seed=trial.seed, **settings), directions=directions)

    def ask(self) -> tuple[Any, np.ndarray]:
        box, asked = self._box, self._study.ask()
        position = box.low.copy()
        for name, table in box.variables.items():
            if "when" in table and not eval(table["when"], {}, box.named(box.values(position))):
                continue
            for column in range(box.n)[box.columns[name]]:
                low, high = box.low[column], box.high[column]
                if box.unordered[column]:
                    position[column] = asked.suggest_categorical(f"x{column}", range(int(high) + 1))
                elif box.whole[column]:
                    position[column] = asked.suggest_int(f"x{column}", int(low), int(high))
                else:
                    position[column] = asked.suggest_float(f"x{column}", low, high)
        return asked, position

    def tell(self, ticket: Any, scores: np.ndarray) -> None:
        for place, excess in enumerate(scores[self._objectives :].tolist()):
            ticket.set_constraint(f"limit {place}", excess)
        self._study.tell(ticket, scores[: self._objectives].tolist())


class Dycors(AskTell):
    """pySOT's DYCORS with a cubic radial basis function and a symmetric Latin hypercube, as in pySOT's examples."""

    def __init__(self, trial: Trial) -> None:
        from pySOT.experimental_design import SymmetricLatinHypercube
        from pySOT.optimization_problems import OptimizationProblem
        from pySOT.strategy import DYCORSStrategy
        from pySOT.surrogate import CubicKernel, LinearTail, RBFInterpolant

        logging.getLogger("pySOT").setLevel(logging.ERROR)
        np.random.seed(trial.seed)
        box, problem = trial.box, OptimizationProblem()
        problem.dim, problem.lb, problem.ub = box.n, box.low, box.high
        problem.int_var, problem.cont_var = np.flatnonzero(box.whole), np.flatnonzero(~box.whole)
        surrogate = RBFInterpolant(box.n, box.low, box.high, kernel=CubicKernel(), tail=LinearTail(box.n))
        # The design must outlast the first wave of runs (Eriksson, Bindel and Shoemaker, 2019).
        design = SymmetricLatinHypercube(box.n, 2 * box.n + 1 + trial.in_flight)
        self._strategy = DYCORSStrategy(trial.points + trial.in_flight, problem, design, surrogate, asynchronous=True)

    def ask(self) -> tuple[Any, np.ndarray] | None:
        from poap.strategy import EvalRecord

        if (proposal := self._strategy.propose_action()) is None or proposal.action != "eval":
            return None
        proposal.record = EvalRecord(proposal.args, status="pending")
        proposal.accept()
        return proposal.record, proposal.args[0]

    def tell(self, ticket: Any, scores: np.ndarray) -> None:
        ticket.complete(penalised(scores))


class Cma(AskTell):
    """CMA-ES from the middle of the box. A generation is its default size, rounded up to fill the runs in flight."""

    def __init__(self, trial: Trial) -> None:
        from cmaes import CMA

        self._box, n = trial.box, trial.box.n
        size = trial.in_flight * math.ceil((4 + math.floor(3 * math.log(n))) / trial.in_flight)
        self._search = CMA(np.full(n, 0.5), 1 / 6, np.tile([0.0, 1.0], (n, 1)), seed=trial.seed, population_size=size)
        self._asked = 0
        self._told: list[tuple[np.ndarray, float]] = []

    @property
    def centres(self) -> Sequence[np.ndarray]:
        return [self._box.at(self._search.mean)]

    def ask(self) -> tuple[Any, np.ndarray] | None:
        if self._asked == self._search.population_size:
            return None
        self._asked += 1
        shares = self._search.ask()
        return shares, self._box.at(shares)

    def tell(self, ticket: Any, scores: np.ndarray) -> None:
        self._told.append((ticket, penalised(scores)))
        if len(self._told) == self._search.population_size:
            self._search.tell(self._told)
            self._asked, self._told = 0, []
