"""Other optimisers, each set up for its number of workers.

`ask` gives a ticket and a position in grid indices, or None to wait for a result. `centres` are positions that a peer
recommends besides the best that it has seen.
"""

import logging
import math

import numpy as np

# A variable with this many steps is a continuous one.
FINE = 1000


class Tpe:
    """Optuna's TPE, which takes a running trial for a poor one (the constant liar)."""

    centres = ()

    def __init__(self, race):
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        kinds = optuna.distributions
        self._space = {
            f"x{column}": kinds.IntDistribution(0, top) if top < FINE else kinds.FloatDistribution(0, top)
            for column, top in enumerate(race.space.top.tolist())
        }
        self._study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=race.repeat, constant_liar=True))

    def ask(self):
        trial = self._study.ask(self._space)
        return trial, [trial.params[name] for name in self._space]

    def tell(self, trial, cost):
        self._study.tell(trial, cost)


class Dycors:
    """pySOT's asynchronous DYCORS. Its design must outlast the first wave (Eriksson, Bindel and Shoemaker, 2019)."""

    centres = ()

    def __init__(self, race):
        from pySOT.experimental_design import SymmetricLatinHypercube
        from pySOT.optimization_problems import OptimizationProblem
        from pySOT.strategy import DYCORSStrategy
        from pySOT.surrogate import CubicKernel, LinearTail, RBFInterpolant

        logging.getLogger("pySOT").setLevel(logging.ERROR)
        np.random.seed(race.repeat)
        n, box = race.space.n, OptimizationProblem()
        box.dim, box.lb, box.ub = n, np.zeros(n), race.space.top.astype(float)
        box.int_var, box.cont_var = np.flatnonzero(box.ub < FINE), np.flatnonzero(box.ub >= FINE)
        surrogate = RBFInterpolant(n, box.lb, box.ub, kernel=CubicKernel(), tail=LinearTail(n))
        # Its points come in mirrored pairs, so a few more are needed before those that have ended span the space.
        design = SymmetricLatinHypercube(n, 2 * n + 1 + race.workers)
        self._strategy = DYCORSStrategy(race.most + race.workers, box, design, surrogate, asynchronous=True)

    def ask(self):
        from poap.strategy import EvalRecord

        if (proposal := self._strategy.propose_action()) is None:
            return None
        proposal.record = EvalRecord(proposal.args, status="pending")
        proposal.accept()
        return proposal.record, proposal.args[0]

    def tell(self, record, cost):
        record.complete(cost)


class Cma:
    """CMA-ES from the middle of the box. A generation is the least multiple of the workers that reaches its default."""

    def __init__(self, race):
        from cmaes import CMA

        n, self._top = race.space.n, race.space.top
        size = race.workers * math.ceil((4 + math.floor(3 * math.log(n))) / race.workers)
        bounds = np.tile([0.0, 1.0], (n, 1))
        self._search = CMA(np.full(n, 0.5), 1 / 6, bounds, seed=race.repeat, population_size=size)
        self._asked, self._told = 0, []

    @property
    def centres(self):
        return [self._search.mean * self._top]

    def ask(self):
        if self._asked == self._search.population_size:
            return None
        self._asked += 1
        position = self._search.ask()
        return position, position * self._top

    def tell(self, position, cost):
        self._told.append((position, cost))
        if len(self._told) == self._search.population_size:
            self._search.tell(self._told)
            self._asked, self._told = 0, []


PEERS = {"TPE": Tpe, "DYCORS": Dycors, "CMA-ES": Cma}
