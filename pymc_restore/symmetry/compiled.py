"""The compiled weight of a fold, and its gradient.

A fold's table is one array, so that a density without one passes little extra. It holds the address
of `weigh`, that function's results, working space, and then each family in turn.
"""

import math

import numpy as np

from pymc_restore.backends.numba.jit import call_plugin, copy, entry, inlined, inner, plugin
from pymc_restore.core.arrays import Array

RELABELLING, ROTATION, ANGLES = range(3)
ADDRESS, LOG_WEIGHT, POINT = range(3)  # then the model's point, its slopes, the weight's gradient
MOST_LABELS, MOST_AXES = 32, 8
_FRAME = MOST_LABELS * MOST_AXES
WORKING_SPACE = 3 * _FRAME
WINDOW_SHARPNESS = 4.0  # which leaves a few millionths of the mass a whole turn away
_SEAM = 1e-10  # of a turn; nearer to it, a logistic transform rounds onto its bound


@inlined
def _log_sigmoid(value: float) -> float:
    return min(value, 0.0) - math.log1p(math.exp(-abs(value)))


@inner
def _ordered(keys: Array, slopes: Array, sharpness: float) -> float:
    """Return the log chance that keys with Gumbel noise are in rising order (Plackett and Luce)."""
    total, below = 0.0, -np.inf
    for i in range(keys.size):
        below = slopes[i] = np.logaddexp(below, sharpness * keys[i])
        total += sharpness * keys[i] - below
    shares = 0.0
    for i in range(keys.size - 1, -1, -1):
        shares = 1 + shares * math.exp(slopes[i] - below)
        below = slopes[i]
        slopes[i] = sharpness * (1 - shares * math.exp(sharpness * keys[i] - below))
    return total


@inner
def _upright(frame: Array, turned: Array, count: int, sharpness: Array) -> float:
    """Return a log weight for each column's direction, once those before are turned onto axes."""
    copy(frame, turned)
    total, rank = 0.0, sharpness.size
    for i in range(rank):
        if i == count - 1:
            return total + _log_sigmoid(sharpness[i] * turned[i * rank + i])
        length = abs(turned[i * rank + i]) + 1e-300
        first = turned[i * rank + i]
        for row in range(i + 1, count):
            length = math.hypot(length, turned[row * rank + i])
        total += sharpness[i] * (first / length - 1)
        for j in range(i + 1, rank):
            along = (first + length) * turned[i * rank + j]
            for row in range(i + 1, count):
                along += turned[row * rank + i] * turned[row * rank + j]
            along /= length * (length + first) + 1e-300
            for row in range(i + 1, count):
                turned[row * rank + j] -= along * turned[row * rank + i]
    return total


@inner
def _upright_slopes(
    frame: Array, turned: Array, slopes: Array, count: int, sharpness: Array
) -> None:
    # Frames are in standard deviations, and a gradient only steers the moves.
    for i in range(frame.size):
        value = frame[i]
        frame[i] = value + 1e-4
        above = _upright(frame, turned, count, sharpness)
        frame[i] = value - 1e-4
        slopes[i] = (above - _upright(frame, turned, count, sharpness)) / 2e-4
        frame[i] = value


@inner
def _windowed(phases: Array, slopes: Array, centres: Array) -> float:
    """Return the log of windows a turn wide, whose soft edges add up to one."""
    total = 0.0
    for i in range(phases.size):
        rise = _log_sigmoid(WINDOW_SHARPNESS * (math.pi + phases[i] - centres[i]))
        fall = _log_sigmoid(WINDOW_SHARPNESS * (math.pi - phases[i] + centres[i]))
        total, slopes[i] = total + rise + fall, WINDOW_SHARPNESS * (math.exp(fall) - math.exp(rise))
    return total


@inner
def _wrap(members: Array, point: Array, stretch: Array, pull: Array) -> float:
    """Turn angles into the logits of their places in a turn. Return the log Jacobian."""
    total = 0.0
    for member in members:
        j = int(member)
        share = min(max(point[j] / math.tau % 1.0, _SEAM), 1 - _SEAM)
        point[j], stretch[j] = math.log(share / (1 - share)), 1 / (math.tau * share * (1 - share))
        pull[j] += (2 * share - 1) * stretch[j]
        total += math.log(stretch[j])
    return total


@plugin
def weigh(table: Array, x: Array, with_gradient: bool) -> None:
    """Fill in a table's results for a folded state."""
    size = x.size
    point, stretch = table[POINT : POINT + size], table[POINT + size : POINT + 2 * size]
    pull, work = table[POINT + 2 * size : POINT + 3 * size], table[POINT + 3 * size :]
    for j in range(size):
        point[j], stretch[j], pull[j] = x[j], 1.0, 0.0
    rest, total = work[WORKING_SPACE:], 0.0
    while rest.size:
        kind, count, width, rank = int(rest[0]), int(rest[1]), int(rest[2]), int(rest[3])
        total, members, key = total + rest[4], rest[5:], rest[5 + count * width :]
        tuning, rest = key[width * rank : (width + 1) * rank], key[(width + 1) * rank :]
        frame, slopes = work[: count * rank], work[_FRAME : _FRAME + count * rank]
        for i in range(frame.size):
            frame[i] = 0.0
            for j in range(width):
                frame[i] += x[int(members[i // rank * width + j])] * key[j * rank + i % rank]
        if kind == RELABELLING:
            total += _ordered(frame, slopes, tuning[0])
        elif kind == ANGLES:
            total += _windowed(frame, slopes, tuning) + _wrap(members[:width], point, stretch, pull)
        else:
            total += _upright(frame, work[2 * _FRAME :], count, tuning)
            if with_gradient:
                _upright_slopes(frame, work[2 * _FRAME :], slopes, count, tuning)
        for i in range(frame.size if with_gradient else 0):
            for j in range(width):
                pull[int(members[i // rank * width + j])] += slopes[i] * key[j * rank + i % rank]
    table[LOG_WEIGHT] = total if total < np.inf else -np.inf


@entry
def weigh_many(table: Array, states: Array, values: Array) -> None:
    """Fill `values` with the log weight of each state."""
    for i in range(len(states)):
        call_plugin(int(table[ADDRESS]), (table, states[i], False))
        values[i] = table[LOG_WEIGHT]
