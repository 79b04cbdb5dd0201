"""A sparse Cholesky factor L in compiled code, its solves, and their derivatives in reverse.

Indices are unsigned, so that numba does not test each one for counting from the end.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import inlined, inner

ONE = np.uint32(1)
_LEAST_PIVOT = 1e-14  # of its diagonal entry; below that it is rounding error
_SHORTEST_RUN = 6  # of consecutive rows, for a vectorised loop to pay


class Pattern(NamedTuple):
    """Where L is not zero. Column j has `rows[starts[j]:starts[j + 1]]`, its diagonal first.

    Left of the diagonal, row j has the entries `heads[row_starts[j]:row_starts[j + 1]]`. Their
    columns end at `ends`.
    """

    starts: Array
    rows: Array
    row_starts: Array
    heads: Array
    ends: Array


@inlined
def _is_run(rows: Array, head: int, end: int) -> bool:
    return end - head >= _SHORTEST_RUN and rows[end - ONE] - rows[head] == end - ONE - head


@inner
def factorise(pattern: Pattern, values: Array, work: Array) -> float:
    """Overwrite a matrix's lower triangle with L, and return the log of L's determinant.

    Pivots are kept positive, so L is invertible whatever the matrix.
    """
    starts, rows = pattern.starts, pattern.rows
    log_determinant, product = 0.0, 1.0
    for j in range(np.uint64(starts.size - 1)):
        for p in range(starts[j], starts[j + ONE]):
            work[rows[p]] = values[p]
        for t in range(pattern.row_starts[j], pattern.row_starts[j + ONE]):
            head, end = pattern.heads[t], pattern.ends[t]
            factor = values[head]
            if _is_run(rows, head, end):
                source, destination = values[head:end], work[j:]
                for i in range(source.size):
                    destination[i] -= factor * source[i]
            else:
                for p in range(head, end):
                    work[rows[p]] -= factor * values[p]
        pivot = max(work[j], _LEAST_PIVOT * values[starts[j]])
        root = math.sqrt(pivot) if pivot > 0 else 1.0
        inverse = 1 / root
        values[starts[j]] = inverse  # which is all that the solves need of the diagonal
        for p in range(starts[j] + ONE, starts[j + ONE]):
            values[p] = work[rows[p]] * inverse
        product *= root
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    return log_determinant + math.log(product)


@inner
def pull_back_factor(pattern: Pattern, values: Array, pulled: Array, work: Array) -> None:
    """Turn the gradient of f - log det L in L's entries, f's alone given, into the matrix's."""
    starts, rows = pattern.starts, pattern.rows
    for back in range(starts.size - 1):
        j = np.uint64(starts.size - 2 - back)
        inverse = values[starts[j]]
        by_root = pulled[starts[j]] - inverse
        for p in range(starts[j] + ONE, starts[j + ONE]):
            work[rows[p]] = pulled[p] = pulled[p] * inverse
            by_root -= pulled[p] * values[p]
        work[j] = pulled[starts[j]] = by_root * inverse / 2
        for t in range(pattern.row_starts[j], pattern.row_starts[j + ONE]):
            head, end = pattern.heads[t], pattern.ends[t]
            factor, total = values[head], 0.0
            if _is_run(rows, head, end):
                source, column, destination = work[j:], values[head:end], pulled[head:end]
                for i in range(column.size):
                    destination[i] -= factor * source[i]
                    total += column[i] * source[i]
            else:
                for p in range(head, end):
                    pulled[p] -= factor * work[rows[p]]
                    total += values[p] * work[rows[p]]
            pulled[head] -= total


@inner
def solve(pattern: Pattern, values: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of L."""
    starts, rows = pattern.starts, pattern.rows
    for j in range(np.uint64(starts.size - 1)):
        vector[j] = solved = vector[j] * values[starts[j]]
        for p in range(starts[j] + ONE, starts[j + ONE]):
            vector[rows[p]] -= solved * values[p]


@inner
def solve_transposed(pattern: Pattern, values: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of L's transpose."""
    starts, rows = pattern.starts, pattern.rows
    for back in range(starts.size - 1):
        j = np.uint64(starts.size - 2 - back)
        total = vector[j]
        for p in range(starts[j] + ONE, starts[j + ONE]):
            total -= vector[rows[p]] * values[p]
        vector[j] = total * values[starts[j]]


@inner
def multiply_transposed(pattern: Pattern, values: Array, vector: Array) -> None:
    """Multiply a vector by L's transpose."""
    starts, rows = pattern.starts, pattern.rows
    for j in range(np.uint64(starts.size - 1)):
        total = vector[j] / values[starts[j]]
        for p in range(starts[j] + ONE, starts[j + ONE]):
            total += vector[rows[p]] * values[p]
        vector[j] = total


@inner
def subtract_outer(pattern: Pattern, pulled: Array, left: Array, right: Array) -> None:
    """Subtract `left[i] right[j]` from each entry (i, j), as the gradient of a solve does."""
    starts, rows = pattern.starts, pattern.rows
    for j in range(np.uint64(starts.size - 1)):
        for p in range(starts[j], starts[j + ONE]):
            pulled[p] -= left[rows[p]] * right[j]
