"""The inner loops of the scatter-search trainer, compiled. Importing this module imports Numba."""

import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np

from twinopt.engine.space.axes import Floats

P = ParamSpec("P")
R = TypeVar("R")

# A neuron is left out of the regression if the others explain all but this share of its signal.
REDUNDANT = 1e-7
REFLECTION, CONTRACTION, EXPANSION = 1.0, 0.5, 2.0


def _compiled(function: Callable[P, R]) -> Callable[P, R]:
    # Sums may be reordered, which lets them use vector instructions.
    reorder = {"reassoc", "contract"}
    try:
        return cast(Callable[P, R], numba.njit(cache=True, fastmath=reorder)(function))
    except RuntimeError:
        # There is no folder in which to keep the machine code.
        return cast(Callable[P, R], numba.njit(fastmath=reorder)(function))


@_compiled
def error(weights: Floats, columns: Floats, targets: Floats, slope: float) -> float:
    """The mean squared error of these hidden weights, with the best output weights for them.

    `columns` has a row for each input. Regression absorbs the shift and height of the activation, which leaves only
    its slope. Gram–Schmidt gives the residual without squaring the condition number, as the normal equations would.
    """
    width, size = columns.shape
    basis = np.zeros((len(weights) // width + 2, size))
    kept = 0
    for neuron in range(-1, len(basis) - 1):
        signal = basis[kept]
        last = neuron == len(basis) - 2
        for i in range(size):
            signal[i] = targets[i] if last else 0.0
        if not last:
            for j in range(width if neuron >= 0 else 0):
                for i in range(size):
                    signal[i] += weights[neuron * width + j] * columns[j, i]
            for i in range(size):
                signal[i] = 1 / (1 + math.exp(-2 * slope * signal[i]))
        for k in range(kept):
            overlap = 0.0
            for i in range(size):
                overlap += basis[k, i] * signal[i]
            for i in range(size):
                signal[i] -= overlap * basis[k, i]
        square = 0.0
        for i in range(size):
            square += signal[i] ** 2
        if square > REDUNDANT**2 * size and not last:
            shrink = 1 / math.sqrt(square)
            for i in range(size):
                signal[i] *= shrink
            kept += 1
    return float(square / size)


@_compiled
def improve(corners: Floats, errors: Floats, evaluations: int, columns: Floats, targets: Floats, slope: float) -> int:
    """Nelder–Mead on a simplex and its `errors`, which are NaN where not yet known. Returns the evaluations made.

    It is written in plain loops because Numba takes several times as long to compile array expressions.
    """
    count, n = corners.shape
    total, trials = np.zeros(n), np.zeros((2, n))
    made, whole = 0, True
    while True:
        best = worst = 0
        for corner in range(count):
            if errors[corner] != errors[corner]:
                errors[corner] = error(corners[corner], columns, targets, slope) if made < evaluations else np.inf
                made += made < evaluations
            best = corner if errors[corner] < errors[best] else best
            worst = corner if errors[corner] >= errors[worst] else worst
            for j in range(n if whole else 0):
                total[j] = corners[corner, j] + (total[j] if corner else 0.0)
        if made + 2 > evaluations:
            return made
        second = 0.0
        for corner in range(count):
            second = errors[corner] if corner != worst and errors[corner] > second else second
        # The reflection; then an expansion if that is the best corner, or a contraction if it is still the worst.
        chosen, least, share, whole = -1, errors[worst], REFLECTION, False
        for attempt in range(2):
            for j in range(n):
                centre = (total[j] - corners[worst, j]) / n
                trials[attempt, j] = centre + share * (centre - corners[worst, j])
            tried = error(trials[attempt], columns, targets, slope)
            made += 1
            if tried < least:
                chosen, least = attempt, tried
            if attempt or errors[best] < tried < second:
                break
            share = EXPANSION if tried <= errors[best] else CONTRACTION if chosen == 0 else -CONTRACTION
        if chosen >= 0:
            errors[worst] = least
            for j in range(n):
                total[j] += trials[chosen, j] - corners[worst, j]
                corners[worst, j] = trials[chosen, j]
        # Where even a contraction fails, the whole simplex shrinks towards its best corner.
        whole = chosen < 0 or (chosen == 0 and share == CONTRACTION)
        for corner in range(count if whole else 0):
            if corner != best:
                errors[corner] = np.nan
                for j in range(n):
                    corners[corner, j] = (corners[corner, j] + corners[best, j]) / 2
