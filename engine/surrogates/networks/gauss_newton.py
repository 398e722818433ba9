"""The fast trainer: damped Gauss–Newton steps (Levenberg–Marquardt), with regression for the output weights.

Such steps fit noise as readily as signal, so the weights are penalised. The penalty is the one that makes the data
most probable (MacKay's evidence rule): it fades on exact data and stays on noisy data.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from twinopt.engine.space.axes import Floats
from twinopt.engine.surrogates.networks.network import SHAPES, Activation, Network, Normalised, activate, average

STEPS = 100
# The penalties of the first steps. The evidence rule, on weights that have learnt nothing, takes all data for noise.
BOLD, CAUTIOUS = np.full(12, 1e-4), np.geomspace(0.5, 0.004, 16)
LEAST_PENALTY, MOST_PENALTY = 2e-13, 1.0
# Training ends when this many steps in a row have not lowered the error on the validation points by this share.
PATIENCE, PROGRESS = 12, 0.01
# The buffer-metamodel paper validates on 60 of its 200 points.
VALIDATION = 0.3


def train(inputs: Floats, targets: Floats, neurons: int, activation: Activation, rng: Generator) -> Network:
    *_, network = _steps(Normalised(inputs, targets), neurons, activation, rng, cautious=False)
    return network


def train_validated(inputs: Floats, targets: Floats, neurons: int, networks: int, rng: Generator) -> Network:
    """The mean of several networks, each stopped by its own share of the points, which it is not trained on.

    A cautious start suits noisy data and many inputs, and a bold one exact data. The first network tries both.
    """
    order, held = rng.permutation(len(targets)), int(VALIDATION * len(targets))
    if not held:
        return train(inputs, targets, neurons, "tanh", rng)

    def member(number: int, cautious: bool) -> tuple[Network, float]:
        check, learn = np.split(np.roll(order, number * len(order) // networks), [held])
        found: list[tuple[Network, float]] = []
        least, idle = math.inf, 0
        for step, network in enumerate(
            _steps(Normalised(inputs[learn], targets[learn]), neurons, "tanh", rng, cautious)
        ):
            error = float(np.mean((network.predict(inputs[check]) - targets[check]) ** 2))
            idle = 0 if error < (1 - PROGRESS) * least or (cautious and step < len(CAUTIOUS)) else idle + 1
            found.append((network, error))
            least = min(least, error)
            if idle >= PATIENCE:
                break
        return min(found, key=lambda entry: entry[1])

    (careful, careful_error), (bold, bold_error) = member(0, True), member(0, False)
    # So few validation points can only be believed if the difference is large.
    cautious = careful_error <= 1.5 * bold_error
    return average([careful if cautious else bold, *(member(number, cautious)[0] for number in range(1, networks))])


def _steps(data: Normalised, neurons: int, activation: Activation, rng: Generator, cautious: bool) -> Iterator[Network]:
    """The network at the start and after each step. A cautious training also learns which inputs matter."""
    shift, height, slope = SHAPES[activation]
    x, size, gains = data.inputs, neurons * data.inputs.shape[1], np.ones(data.inputs.shape[1])

    def completed(hidden: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        """All the weights, with the output's by regression; the signals into the output; and the errors."""
        signals = np.hstack([activate(x @ hidden.reshape(neurons, -1).T, activation), x[:, -1:]])
        output = np.linalg.solve(signals.T @ signals + penalty * np.eye(neurons + 1), data.targets @ signals)
        return np.concatenate([hidden, output]), signals, signals @ output - data.targets

    weights, signals, errors = completed(rng.normal(0, 0.7 / slope / math.sqrt(x.shape[1]), size), 1.0)
    opening, penalty, damping, settled = CAUTIOUS if cautious else BOLD, 1.0, 1.0, False
    for step in itertools.count():
        yield data.restore(activation, weights[:size].reshape(neurons, -1) * gains, weights[size:])
        if settled or step == STEPS:
            return
        slopes = height * slope * (1 - ((signals[:, :-1] - shift) / height) ** 2) * weights[size:-1]
        jacobian = np.hstack([(slopes[:, :, None] * x[:, None, :]).reshape(len(x), size), signals])
        curvature = _Curvature(jacobian)
        if step < len(opening):
            penalty = opening[step]
        else:
            used = (curvature.values / (curvature.values + penalty)).sum()
            wanted = used / max(len(x) - used, 1) * (errors @ errors) / (weights @ weights)
            penalty = min(max(wanted, penalty / 3, LEAST_PENALTY * len(x)), 3 * penalty, MOST_PENALTY)
        loss = errors @ errors + penalty * (weights @ weights)
        gradient = jacobian.T @ errors + penalty * weights
        while damping < 1e8:
            trial, *tried = completed((weights - curvature.solve(gradient, penalty + damping))[:size], penalty)
            if (fall := loss - tried[1] @ tried[1] - penalty * (trial @ trial)) > 0:
                break
            damping *= 4
        else:
            return
        weights, (signals, errors), damping = trial, tried, max(damping / 3, 1e-13)
        settled = step > 2 * len(opening) and bool(fall < 1e-6 * loss)
        if cautious and step > 2:
            hidden = weights[:size].reshape(neurons, -1)
            factors = _relevance(hidden, curvature.determined(penalty)[:size].reshape(neurons, -1))
            before, gains = gains, np.r_[(gains * factors).clip(0.05, 5)[:-1], 1]
            hidden *= before / gains
            x = data.inputs * gains


def _relevance(hidden: Floats, determined: Floats) -> Floats:
    """A factor for each input: the evidence rule again, for its weights alone, and damped.

    Magnifying an input lets smaller weights do its work, which is to penalise them less.
    """
    squares, used = (hidden**2).sum(axis=0), determined.sum(axis=0)
    return np.asarray(((squares * used.sum() / max(squares.sum(), 1e-100) + 0.3) / (used + 0.3)) ** 0.25)


class _Curvature:
    """JᵀJ, taken apart through whichever of JᵀJ and JJᵀ is smaller."""

    def __init__(self, jacobian: Floats) -> None:
        self._wide = jacobian.shape[0] < jacobian.shape[1]
        values, self._vectors = np.linalg.eigh(jacobian @ jacobian.T if self._wide else jacobian.T @ jacobian)
        self.values = np.maximum(values, 0)
        self._jacobian = jacobian

    def solve(self, gradient: Floats, ridge: float) -> Floats:
        """(JᵀJ + ridge × I)⁻¹ gradient."""
        side = self._jacobian @ gradient if self._wide else gradient
        solved = self._vectors @ (side @ self._vectors / (self.values + ridge))
        return np.asarray((gradient - solved @ self._jacobian) / ridge if self._wide else solved)

    def determined(self, penalty: float) -> Floats:
        """For each weight, how far the data rather than the penalty decide it, from 0 to 1."""
        if self._wide:
            return np.asarray((1 / (self.values + penalty)) @ (self._vectors.T @ self._jacobian) ** 2)
        return np.asarray(self._vectors**2 @ (self.values / (self.values + penalty)))
