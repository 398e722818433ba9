"""Axes from bounds, as a study gives them."""

import math
from fractions import Fraction

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.space.axes import Axis, Grid, exact
from twinopt.engine.space.logarithmic import LogAxis, LogGrid

MOST_LEVELS = 10**15
# Beyond this, floats cannot tell the highest values of a log scale apart.
MOST_STRETCHED = 10**14
CONTINUOUS_STEPS = 10**9


def axis_between(low: object, high: object, step: object, log: bool) -> Axis:
    grid = _grid(low, high, step)
    if not log:
        return grid
    least, most = float(_number("low", low)), float(_number("high", high))
    if not least > 1e-300:
        raise InputError(f"low is {low}, and a log scale has only numbers above 0; raise low, or remove log")
    if grid.continuous:
        return LogAxis.between(least, most) or grid
    if grid.levels < 3:
        return grid
    stretched = LogGrid.of(grid)
    if stretched.levels > MOST_STRETCHED:
        raise InputError("it has too many values for a log scale; use a larger step, or write the bounds as decimals")
    return stretched


def _number(key: str, value: object) -> Fraction:
    if value is None:
        raise InputError(f"{key} is missing; give low and high, or choices, values or permutation")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise InputError(f"{key} is {shorten(repr(value))}; give a finite number, without quotes")
    return exact(value)


def _grid(given_low: object, given_high: object, given_step: object) -> Grid:
    low, high = _number("low", given_low), _number("high", given_high)
    if low > high:
        raise InputError(f"low ({given_low}) is above high ({given_high}); swap them")
    whole = all(isinstance(value, int | None) for value in (given_low, given_high, given_step))
    continuous = given_step is None and not whole and low < high
    if continuous:
        # Multiples of a power of ten: round values lie on the grid, and stay on it when the bounds move.
        step = Fraction(10) ** math.ceil(math.log10(high - low))
        # A step that floats cannot tell from none would give the model one value for two points.
        finest = math.ulp(max(abs(low), abs(high)))
        while math.floor(high / step) - math.ceil(low / step) < CONTINUOUS_STEPS and step / 10 > finest:
            step /= 10
        if (first := math.ceil(low / step) * step) <= high:
            low = first
    else:
        step = Fraction(1) if given_step is None else _number("step", given_step)
    if step <= 0:
        raise InputError(f"step is {given_step}; give one above 0")
    levels = (high - low) // step + 1
    if levels > MOST_LEVELS:
        raise InputError(f"it has more than {MOST_LEVELS:.0e} values; use a larger step")
    scale = math.lcm(low.denominator, step.denominator)
    return Grid(int(low * scale), int(step * scale), scale, levels, whole, continuous)
