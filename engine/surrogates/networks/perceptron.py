"""The adaptive-network paper's multilayer perceptron, in PyTorch. Importing this module imports PyTorch."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.random import Generator
from torch.nn import functional

from twinopt.engine.errors import InputError
from twinopt.engine.space.axes import Floats

# An epoch counts as progress if it lowers the least error so far by this share.
PROGRESS = 0.001


def device_named(name: str) -> torch.device:
    """The device for a `device` setting. "auto" leaves out Apple's GPU, of which Ray can reserve no share."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    missing = device.type == "cuda" and (
        not torch.cuda.is_available() or (device.index or 0) >= torch.cuda.device_count()
    )
    if missing or (device.type == "mps" and not torch.backends.mps.is_available()):
        raise InputError(f'search.settings.device: PyTorch finds no "{name}" here; use "auto" or "cpu"')
    return device


class Perceptron:
    """Leaky ReLU layers of `neurons`, 2 × `neurons` and `neurons`, then a linear output. Inputs run from 0 to 1.

    Its weights are drawn from `rng`, since PyTorch's own layers would draw on its global generator.
    """

    def __init__(self, inputs: int, neurons: int, learning_rate: float, device: torch.device, rng: Generator) -> None:
        self.device = device
        self.layers: list[tuple[torch.Tensor, torch.Tensor]] = []
        for fan_in, fan_out in itertools.pairwise([inputs, neurons, 2 * neurons, neurons, 1]):
            weights = rng.uniform(-1, 1, (fan_out, fan_in + 1)) / math.sqrt(fan_in)
            self.layers.append((self._tensor(weights[:, 1:]), self._tensor(weights[:, 0])))
        parameters = [tensor.requires_grad_() for layer in self.layers for tensor in layer]
        self._adam = torch.optim.Adam(parameters, lr=learning_rate, fused=device.type in ("cpu", "cuda"))

    def fit(self, inputs: Floats, targets: Floats, epochs: int, patience: int) -> int:
        """Go on training, on the mean squared error, until it stops falling. Returns the epochs that took."""
        x, y = self._tensor(2 * inputs - 1), self._tensor(targets)
        least, idle, done = math.inf, 0, 0
        with _one_thread(), torch.set_grad_enabled(True):
            while done < epochs and idle < patience:
                self._adam.zero_grad()
                loss = functional.mse_loss(self._forward(x), y)
                torch.autograd.backward(loss)
                self._adam.step()
                error, done = loss.item(), done + 1
                least, idle = (error, 0) if error < least * (1 - PROGRESS) else (least, idle + 1)
        return done

    def predict(self, inputs: Floats) -> Floats:
        with _one_thread(), torch.no_grad():
            return self._forward(self._tensor(2 * inputs - 1)).cpu().numpy().astype(np.float64)

    def features(self, inputs: Floats) -> Floats:
        """The signals of the last hidden layer."""
        with _one_thread(), torch.no_grad():
            return self._hidden(self._tensor(2 * inputs - 1)).cpu().numpy().astype(np.float64)

    def _forward(self, signal: torch.Tensor) -> torch.Tensor:
        return functional.linear(self._hidden(signal), *self.layers[-1]).squeeze(1)

    def _hidden(self, signal: torch.Tensor) -> torch.Tensor:
        for weights, biases in self.layers[:-1]:
            signal = functional.leaky_relu(functional.linear(signal, weights, biases))
        return signal

    def _tensor(self, values: Floats) -> torch.Tensor:
        return torch.from_numpy(np.array(values, dtype=np.float32, order="C")).to(self.device)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads would sum in an order that depends on their number, and gain nothing on a network this small."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
