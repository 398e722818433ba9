"""The network-filter paper's trainer: scatter search on the hidden weights, and regression for the output's."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from twinopt.engine.space.axes import Floats
from twinopt.engine.surrogates.networks import nelder_mead
from twinopt.engine.surrogates.networks.network import SHAPES, Activation, Network, Normalised, activate

# The paper's b, PSize, IntLimit, NMAX and (wlow, whigh).
REFERENCES, DIVERSE, INTENSIFICATIONS, IMPROVEMENT, REACH = 10, 100, 20, 500, 2.0
HALF = REFERENCES // 2
SUBRANGES = 4
# How far each weight is moved to make the first simplex. The paper does not say.
SIMPLEX = 0.5


@dataclass(eq=False)
class _Solution:
    weights: Floats
    error: float
    new: bool = True


class _SpentError(Exception):
    pass


def train(
    inputs: Floats, targets: Floats, neurons: int, activation: Activation, rng: Generator, evaluations: int = 50_000
) -> Network:
    """The best network found in so many evaluations of the training error."""
    data = Normalised(inputs, targets)
    hidden = ScatterTraining(data, neurons, activation, rng, evaluations).run().reshape(neurons, -1)
    signals = np.column_stack([activate(data.inputs @ hidden.T, activation), np.ones(len(targets))])
    return data.restore(activation, hidden, np.linalg.lstsq(signals, data.targets, rcond=1e-11)[0])


class ScatterTraining:
    """Steps 1 to 10. `left` is the number of evaluations that may still be made."""

    def __init__(self, data: Normalised, neurons: int, activation: Activation, rng: Generator, left: int) -> None:
        self._problem = np.ascontiguousarray(data.inputs.T), data.targets, SHAPES[activation][2]
        self._size, self._rng, self.left = neurons * data.inputs.shape[1], rng, left
        self.best = _Solution(np.zeros(self._size), np.inf)

    def run(self) -> Floats:
        """The best hidden weights."""
        try:
            diverse = _ranked([self.evaluate(weights) for weights in self.diversify()])
            references = self._rebuild(diverse, 0.3)  # Step 1
            while True:
                references = self._intensify(self._admit(references, self.combine(references)))
                references = self._rebuild(references, 0.01)  # Steps 9 and 10
        except _SpentError:
            return self.best.weights

    def diversify(self) -> Floats:
        """Each weight comes from one of four subranges, with a chance inverse to how often that has been used."""
        used = np.ones((self._size, SUBRANGES))
        solutions = np.empty((DIVERSE, self._size))
        for weights in solutions:
            chances = (1 / used).cumsum(axis=1)
            picked = (self._rng.random((self._size, 1)) * chances[:, -1:] > chances).sum(axis=1)
            used[np.arange(self._size), picked] += 1
            weights[:] = REACH * (2 * (picked + self._rng.random(self._size)) / SUBRANGES - 1)
        return solutions

    def combine(self, references: list[_Solution]) -> list[_Solution]:
        """Steps 3 to 5: four, three or two solutions from each new pair, by how many of it are in the better half."""
        solutions = []
        for (i, first), (j, second) in itertools.combinations(enumerate(references), 2):
            if first.new or second.new:
                c1, c2, c3 = (first.weights, -1), (first.weights, 1), (second.weights, 1)
                either = c1 if self._rng.random() < 0.5 else c3
                for base, sign in [c1, c2, c2, c3] if j < HALF else [c1, c2, c3] if i < HALF else [c2, either]:
                    distance = self._rng.random() * (first.weights - second.weights) / 2
                    solutions.append(self.evaluate(base + sign * distance))
        for reference in references:
            reference.new = False
        return solutions

    def _admit(self, references: list[_Solution], solutions: list[_Solution]) -> list[_Solution]:
        """Step 6."""
        for solution in _ranked(solutions)[:REFERENCES]:
            improved = self._improve(solution.weights)
            if not any(np.array_equal(improved.weights, reference.weights) for reference in references):
                references = _ranked([*references, improved])[:REFERENCES]
        return references

    def _intensify(self, references: list[_Solution]) -> list[_Solution]:
        """Steps 7 and 8."""
        best, idle = references[0], 0
        while idle < INTENSIFICATIONS:
            improved = self._improve(self._perturb(best.weights, 0.05))
            best, idle = (improved, 0) if improved.error < best.error else (best, idle + 1)
        return [best, *references[1:]]

    def _rebuild(self, ranked: list[_Solution], share: float) -> list[_Solution]:
        """A reference set, in order (step 2): the best solutions improved, and a perturbed copy of each."""
        better = [self._improve(solution.weights) for solution in ranked[:HALF]]
        return _ranked(better + [self.evaluate(self._perturb(solution.weights, share)) for solution in better])

    def _perturb(self, weights: Floats, share: float) -> Floats:
        return np.asarray(weights * (1 + self._rng.uniform(-share, share, self._size)))

    def evaluate(self, weights: Floats) -> _Solution:
        return self._count(weights, nelder_mead.error(weights, *self._problem), 1)

    def _improve(self, weights: Floats) -> _Solution:
        corners = np.tile(weights, (self._size + 1, 1))
        np.fill_diagonal(corners[1:], weights + SIMPLEX * self._rng.choice([-1, 1], self._size))
        # A large network would spend the paper's allowance on the first simplex alone.
        allowance = min(max(IMPROVEMENT, 2 * self._size), self.left)
        errors = np.full(len(corners), np.nan)
        made = nelder_mead.improve(corners, errors, allowance, *self._problem)
        return self._count(corners[errors.argmin()].copy(), float(errors.min()), made)

    def _count(self, weights: Floats, error: float, evaluations: int) -> _Solution:
        solution = _Solution(weights, error)
        self.best = _ranked([self.best, solution])[0]
        self.left -= evaluations
        if self.left <= 0:
            raise _SpentError
        return solution


def _ranked(solutions: list[_Solution]) -> list[_Solution]:
    return sorted(solutions, key=lambda solution: solution.error)
