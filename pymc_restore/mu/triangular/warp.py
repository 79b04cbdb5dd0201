"""A smooth, increasing map that gives one normal coordinate skew and heavier or lighter tails.

The logarithm of its slope is linear between knots at -3, ..., 3. Beyond them a slope that was
growing keeps growing linearly, which gives the exponential tail of a log-transformed scale. A warp
is stored as two rows: its value and its log slope at each knot.
"""

import math

import numpy as np
from scipy import special

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import entry, inlined, inner

KNOTS = np.arange(-3.0, 4.0)
_LAST = KNOTS.size - 1
_STRAIGHT = 1e-5  # below this bend a series is used, since the closed form cancels


@inner
def _growth(knots: Array, end: int) -> float:
    """Return how fast the slope grows beyond the first or the last knot."""
    return min(max(knots[1, end] - knots[1, abs(end - 2)], 0.0) / 2, 1.0)


@inlined
def warp(knots: Array, z: float) -> tuple[float, float, float, float]:
    """Return the value at `z`, the log slope, the log slope's derivative, and the slope."""
    i = np.uint32(min(max(z + 3, 0.0), float(_LAST)) if z == z else 0.0)
    offset, at_knot = z + 3 - float(i), math.exp(knots[1, i])
    if offset < 0 or i == _LAST:
        growth = math.copysign(_growth(knots, i), offset)
        rise, lift = offset * (1 + growth * offset / 2), math.log1p(growth * offset)
        gain = 1 + growth * offset
        bend = growth / gain
    else:
        bend = knots[1, i + 1] - knots[1, i]
        lift = bend * offset
        gain = math.exp(lift)
        rise = (gain - 1) / bend if abs(bend) > _STRAIGHT else offset * (1 + lift / 2)
    return knots[0, i] + at_knot * rise, knots[1, i] + lift, bend, at_knot * gain


@inlined
def unwarp(knots: Array, value: float) -> tuple[float, float]:
    """Return the `z` that gives a value, and the log slope there."""
    i = 0
    for knot in range(1, _LAST + 1):
        i += value >= knots[0, knot]
    rise = (value - knots[0, i]) * math.exp(-knots[1, i])
    if rise < 0 or i == _LAST:
        ratio = math.sqrt(1 + 2 * _growth(knots, i) * abs(rise))
        return i - 3 + 2 * rise / (1 + ratio), knots[1, i] + math.log(ratio)
    bend = knots[1, i + 1] - knots[1, i]
    lift = math.log(1 + bend * rise)
    offset = lift / bend if abs(bend) > _STRAIGHT else rise * (1 - lift / 2)
    return i - 3 + offset, knots[1, i] + lift


@entry
def unwarp_many(knots: Array, values: Array, z: Array, log_slopes: Array) -> None:
    """Apply `unwarp` to a vector."""
    for i in range(values.size):
        z[i], log_slopes[i] = unwarp(knots, values[i])


def _secants(log_slopes: Array) -> Array:
    return np.exp(log_slopes[:-1]) * special.exprel(np.diff(log_slopes))


def with_slopes(log_slopes: Array, centre: float = 0.0) -> Array:
    """Return the warp that has these log slopes at the knots, and takes zero to `centre`."""
    heights = np.concatenate([[0], np.cumsum(_secants(log_slopes))])
    return np.array([heights + centre - heights[_LAST // 2], log_slopes])
