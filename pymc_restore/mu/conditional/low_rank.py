"""Condition a standard normal on a few dense rows, which would fill a sparse factor.

A row (q, c) adds (q . v + c)^2 / 2 to the energy of v. Then v = w + (shrink q . w - shift) q makes
w a standard normal again. The later rows are rewritten for w, and so on.
"""

import math

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import dot, inlined, inner


@inlined
def add_multiple(factor: float, source: Array, destination: Array) -> None:
    """Add a multiple of one vector to another."""
    for i in range(source.size):
        destination[i] += factor * source[i]


@inlined
def _stage(q: Array, c: float) -> tuple[float, float, float]:
    """Return the factor by which a row narrows its direction, its shrink, and its shift."""
    root = math.sqrt(1 + dot(q, q))
    return root, -1 / (root * (root + 1)), c / (root * root)


@inner
def prepare_rows(rows: Array, constants: Array, dots: Array) -> float:
    """Rewrite each row for the stages before it. Return the log of the volume that they take."""
    total = 0.0
    for m in range(len(rows)):
        root, shrink, shift = _stage(rows[m], constants[m])
        total += math.log(root)
        for later in range(m + 1, len(rows)):
            dots[m, later] = d = dot(rows[m], rows[later])
            add_multiple(shrink * d, rows[m], rows[later])
            constants[later] -= shift * d
    return total


@inner
def condition(rows: Array, constants: Array, dots: Array, vector: Array) -> None:
    """Map a standard normal vector to one that is conditioned on the prepared rows."""
    for m in range(len(rows) - 1, -1, -1):
        _, shrink, shift = _stage(rows[m], constants[m])
        dots[m, m] = d = dot(rows[m], vector)
        add_multiple(shrink * d - shift, rows[m], vector)


@inner
def release(rows: Array, constants: Array, vector: Array) -> None:
    """Undo `condition`."""
    for m in range(len(rows)):
        root, shrink, shift = _stage(rows[m], constants[m])
        d = root * (dot(rows[m], vector) + shift * (root * root - 1))
        add_multiple(shift - shrink * d, rows[m], vector)


@inlined
def _undo_stage(
    q: Array,
    c: float,
    d: float,
    diagonal: float,
    vector: Array,
    by: Array,
    by_c: float,
    by_q: Array,
) -> float:
    """Step a vector and its gradient back over a stage, and return what `c`'s gradient gains.

    `own` is 1 for the conditioned vector, and 0 for a later row, whose constant has `by_c`.
    """
    root, shrink, shift = _stage(q, c)
    along, size = dot(q, by), shrink * d - diagonal * shift
    by_d, by_shift = shrink * along - by_c * shift, -diagonal * along - by_c * d
    by_root = d * along * shrink * shrink * (2 * root + 1) - 2 * by_shift * shift / root
    add_multiple(-size, q, vector)
    for i in range(q.size):
        by_q[i] += size * by[i] + by_d * vector[i] + by_root / root * q[i]
        by[i] += by_d * q[i]
    return by_shift / (root * root)


@inner
def pull_back_condition(
    rows: Array,
    constants: Array,
    dots: Array,
    vector: Array,
    by_vector: Array,
    by_rows: Array,
    by_constants: Array,
) -> None:
    """Undo `condition`, with the gradient of some f."""
    for m in range(len(rows)):
        by_constants[m] += _undo_stage(
            rows[m], constants[m], dots[m, m], 1.0, vector, by_vector, 0.0, by_rows[m]
        )


@inner
def pull_back_rows(
    rows: Array, constants: Array, dots: Array, by_rows: Array, by_constants: Array
) -> None:
    """Undo `prepare_rows`, with the gradient of f less its result."""
    for m in range(len(rows) - 1, -1, -1):
        q, c = rows[m], constants[m]
        add_multiple(-1 / (1 + dot(q, q)), q, by_rows[m])
        for i in range(m + 1, len(rows)):
            by_constants[m] += _undo_stage(
                q, c, dots[m, i], 0.0, rows[i], by_rows[i], by_constants[i], by_rows[m]
            )
