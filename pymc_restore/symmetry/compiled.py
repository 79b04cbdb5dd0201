"""A symmetry in compiled code: its weight, its elements, and their gradients.

Its table is one array, so that a density without one passes little extra. After the fields that the
density reads come the model's point, its slopes, the weight's gradient, working space, and the
families. Each of those is a head, members, a key, its tuning, and the element now in use.
"""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import call_plugin, copy, dot, entry, inlined, inner, plugin
from pymc_restore.jit.density import (
    ADDRESS,
    CHOSEN,
    COPY,
    LOG_WEIGHT,
    POINT,
    PULL_BACK,
    VALUE,
)

RELABELLING, ROTATION, ANGLES, SIGNS = range(4)
IMPLIED = -1  # PyMC's simplex transform leaves out the last of logs that sum to zero
COPIES = 2**52  # seeds of elements, which a float holds exactly
_HEAD = 5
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


@inner
def _positive(keys: Array, slopes: Array, sharpness: float) -> float:
    """Return the log chance that keys with logistic noise are all positive."""
    total = 0.0
    for i in range(keys.size):
        here = _log_sigmoid(sharpness * keys[i])
        total, slopes[i] = total + here, -sharpness * math.expm1(here)
    return total


@inner
def _uniform(seed: int, index: int) -> float:
    """Return a number of a seed's stream, by the SplitMix64 generator."""
    bits = np.uint64(seed) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / COPIES


@inner
def _choose(element: Array, kind: int, count: int, seed: int, first: int) -> None:
    """Fill a matrix with a uniformly random element, from the stream's number `first` on."""
    for i in range(element.size):
        element[i] = i % (count + 1) == 0
    for i in range(count if seed else 0):
        row, level = element[i * count : (i + 1) * count], _uniform(seed, first + 2 * i * count)
        if kind == SIGNS:
            row[i] = 1.0 if level < 0.5 else -1.0
        elif kind == RELABELLING:
            other = element[int(level * (i + 1)) * count :]
            for j in range(count):
                row[j], other[j] = other[j], row[j]
        elif kind == ROTATION:  # normal rows, by Box and Muller, made orthonormal
            for j in range(count):
                index = first + 2 * (i * count + j)
                radius = math.sqrt(-2 * math.log(_uniform(seed, index)))
                row[j] = radius * math.cos(math.tau * _uniform(seed, index + 1))
            for k in range(i):
                along = dot(row, element[k * count :])
                for j in range(count):
                    row[j] -= along * element[k * count + j]
            length = math.sqrt(dot(row, row))
            for j in range(count):
                row[j] /= length


@inner
def _act(
    element: Array, members: Array, vector: Array, work: Array, count: int, back: bool
) -> None:
    """Apply an element to a point, or carry a gradient `back` through that."""
    width, old, new = members.size // count, work[:count], work[count : 2 * count]
    for column in range(width):
        implied, total = int(members[(count - 1) * width + column]) == IMPLIED, 0.0
        for i in range(count - implied):
            old[i] = vector[int(members[i * width + column])]
            total += old[i]
        if implied:
            old[count - 1] = 0.0 if back else -total
        for i in range(count):
            new[i] = 0.0
            for j in range(count):
                new[i] += element[j * count + i if back else i * count + j] * old[j]
        for i in range(count - implied):
            offset = new[count - 1] if implied and back else 0.0
            vector[int(members[i * width + column])] = new[i] - offset


@inner
def _weigh(family: Array, x: Array, pull: Array, work: Array, with_gradient: bool) -> float:
    """Return one family's log weight, and add its gradient to `pull`."""
    kind, count, width, rank = int(family[0]), int(family[1]), int(family[2]), int(family[3])
    members, key = family[_HEAD:], family[_HEAD + count * width :]
    tuning, total = key[width * rank : (width + 1) * rank], family[4]
    frame, slopes = work[: count * rank], work[_FRAME : _FRAME + count * rank]
    for i in range(frame.size):
        frame[i] = 0.0
        for j in range(width):
            frame[i] += x[int(members[i // rank * width + j])] * key[j * rank + i % rank]
    if kind == RELABELLING:
        total += _ordered(frame, slopes, tuning[0])
    elif kind == SIGNS:
        total += _positive(frame, slopes, tuning[0])
    elif kind == ANGLES:
        total += _windowed(frame, slopes, tuning)
    else:
        total += _upright(frame, work[2 * _FRAME :], count, tuning)
        if with_gradient:
            _upright_slopes(frame, work[2 * _FRAME :], slopes, count, tuning)
    for i in range(frame.size if with_gradient else 0):
        for j in range(width):
            pull[int(members[i // rank * width + j])] += slopes[i] * key[j * rank + i % rank]
    return total


@plugin
def to_copy(table: Array, x: Array, task: int) -> None:
    """Fill in a reduced state's weight and copy, or pull back the gradient `x` from that copy."""
    size, back = x.size, task == PULL_BACK
    point, stretch = table[POINT : POINT + size], table[POINT + size : POINT + 2 * size]
    pull, work = table[POINT + 2 * size : POINT + 3 * size], table[POINT + 3 * size :]
    program, total = work[WORKING_SPACE:], 0.0  # the number of families, then where each starts
    for j in range(0 if back else size):
        point[j], stretch[j], pull[j] = x[j], 1.0, 0.0
    for step in range(int(program[0])):
        start = int(program[1 + step if back else int(program[0]) - step])
        family = program[start:]
        kind, count, width, rank = int(family[0]), int(family[1]), int(family[2]), int(family[3])
        members = family[_HEAD : _HEAD + count * width]
        element = family[_HEAD + members.size + (width + 1) * rank :][: count * count]
        if not back:
            total += _weigh(family, x, pull, work, task != VALUE)
        if table[CHOSEN] != table[COPY]:
            _choose(element, kind, count, int(table[COPY]), 2 * start)
        if kind != ANGLES:
            _act(element, members, x if back else point, work, count, back)
        elif not back:
            total += _wrap(members, point, stretch, pull)
    for j in range(size if back else 0):
        x[j] = x[j] * stretch[j] + pull[j]
    table[CHOSEN], table[LOG_WEIGHT] = table[COPY], total if total < np.inf else -np.inf


@entry
def copy_many(table: Array, states: Array, copies: Array, log_weights: Array) -> None:
    """Replace each state by a copy, and fill in its log weight."""
    for i in range(len(states)):
        table[COPY] = copies[i]
        call_plugin(int(table[ADDRESS]), (table, states[i], np.int64(VALUE)))
        copy(table[POINT : POINT + states.shape[1]], states[i])
        log_weights[i] = table[LOG_WEIGHT]
