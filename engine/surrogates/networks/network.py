"""A network with one hidden layer and a linear output (section 4 of the network-filter paper)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

Activation: TypeAlias = Literal["sigmoid", "tanh"]

# Both activations are shift + height × tanh(slope × z): equations 2 and 1.
SHAPES: dict[Activation, tuple[float, float, float]] = {"sigmoid": (0.5, 0.5, 0.5), "tanh": (0.0, 1.0, 1.5)}
# Step 0 takes the inputs to ±1 and the targets to ± this.
TARGET_RANGE = 0.8


@dataclass(frozen=True, eq=False)
class Network:
    """`hidden` has a row of weights for each neuron, and `output` a weight for each. Biases come last."""

    activation: Activation
    hidden: Floats
    output: Floats

    def predict(self, inputs: Floats) -> Floats:
        signals = activate(inputs @ self.hidden[:, :-1].T + self.hidden[:, -1], self.activation)
        return np.asarray(signals @ self.output[:-1] + self.output[-1])


class Normalised:
    """Training data after step 0. `inputs` ends with a column of ones, for the biases."""

    def __init__(self, inputs: Floats, targets: Floats) -> None:
        low, span = inputs.min(axis=0), np.ptp(inputs, axis=0)
        # An input that varies by rounding alone, as the mean of a list with a fixed sum does, is constant.
        self._centre, self._gain = low + span / 2, 2 / np.where(span > 1e-12 * np.abs(low), span, np.inf)
        self._level, self._unit = targets.min() + np.ptp(targets) / 2, np.ptp(targets) / (2 * TARGET_RANGE)
        self.inputs = np.column_stack([(inputs - self._centre) * self._gain, np.ones(len(inputs))])
        self.targets: Floats = (targets - self._level) / (self._unit or 1)

    def restore(self, activation: Activation, hidden: Floats, output: Floats) -> Network:
        """The network that takes and gives the data's own units, from weights for the normalised ones."""
        weights = hidden[:, :-1] * self._gain
        hidden = np.column_stack([weights, hidden[:, -1] - weights @ self._centre])
        return Network(activation, hidden, np.r_[output[:-1] * self._unit, output[-1] * self._unit + self._level])


def activate(sums: Floats, activation: Activation) -> Floats:
    shift, height, slope = SHAPES[activation]
    return np.asarray(shift + height * np.tanh(slope * sums))


def average(networks: Sequence[Network]) -> Network:
    """One wider network that predicts the mean of these."""
    output = np.concatenate([*(net.output[:-1] for net in networks), [sum(net.output[-1] for net in networks)]])
    return Network(networks[0].activation, np.vstack([net.hidden for net in networks]), output / len(networks))


def plain_inputs_of(space: Space, points: Points) -> Floats:
    """Each number as a share of its range, then a 0 or a 1 for each choice, then each arranged item's place or pick."""
    unit = space.unit(points)
    if not space.unordered.any():
        return unit
    columns = np.flatnonzero(space.unordered & ~space.arranged)
    choices = [points[:, column, None] == np.arange(space.levels[column]) for column in columns]
    profiles = [kind.profile(points[:, place]) for place, kind in space.arrangements]
    shares = [profile / profile.max(axis=1, keepdims=True, initial=1) for profile in profiles]
    return np.hstack([unit[:, ~space.unordered], *choices, *shares])


def inputs_of(space: Space, points: Points) -> Floats:
    """The plain inputs, then the mean and the standard deviation of each list of three numbers or more.

    A list's total and its evenness tend to matter, and take many points to learn from its elements. Saved metamodels
    depend on these columns and their order.
    """
    columns, end = [plain_inputs_of(space, points)], 0
    for variable in space.variables.values():
        begin, end = end, end + (variable.count or 1)
        if end - begin > 2 and not space.unordered[begin]:
            elements = points[:, begin:end] / np.maximum(space.top[begin:end], 1)
            mean = elements.sum(axis=1, keepdims=True) / (end - begin)
            columns += [mean, np.sqrt(((elements - mean) ** 2).sum(axis=1, keepdims=True) / (end - begin))]
    return np.hstack(columns)
