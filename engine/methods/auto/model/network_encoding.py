"""What the surrogates of `ann` see of a point: the features that a neural network has learnt from the runs."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from twinopt.engine.methods.auto.model.encoding import InputEncoder
from twinopt.engine.methods.auto.region import SearchRegion
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.surrogates.gp.kernel import Structure
from twinopt.engine.surrogates.networks.perceptron import Perceptron

# Makes a network, and trains it on these inputs and targets.
Training = Callable[[Floats, Floats], Perceptron]


class NetworkEncoder(InputEncoder):
    """The network's last hidden layer takes the place of the terms for pairs of variables.

    A Gaussian process on such features is a deep kernel (Wilson and others, 2016). It supplies what the search needs
    and a network lacks: the uncertainty of each prediction, and a model of the seeds.
    """

    def __init__(
        self, train: Training, neurons: int, region: SearchRegion, sequences: Collection[str], cases: int
    ) -> None:
        super().__init__(region, sequences, cases)
        self._train = train
        self._network: Perceptron | None = None
        own, plain = self._structure, Structure()
        self._structure = replace(
            own, widths=[*own.widths, neurons], guesses=own.guesses + 1, pairs=plain.pairs, adjacent=plain.adjacent
        )

    def __call__(self, points: Points, cases: Indices) -> Floats:
        inputs = super().__call__(points, cases)
        if self._network is None:
            return inputs
        features = self._network.features(super().__call__(points, 0 * cases) if cases.any() else inputs)
        return np.hstack([inputs, (features - self._centre) / self._spread])

    def fit(self, points: Points, values: Floats, groups: Indices) -> None:
        super().fit(points, values, groups)
        inputs = super().__call__(points, np.zeros(len(points), dtype=np.int64))
        # Ranks keep a few very bad runs from drawing all of the network's attention.
        self._network = self._train(inputs, ndtri((rankdata(values) - 0.5) / len(values)))
        features = self._network.features(inputs)
        self._centre, self._spread = features.mean(axis=0), float(np.linalg.norm(features.std(axis=0))) or 1.0
