"""Estimates that rest on the independence of tours."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_restore._compat import pareto_shape
from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import entry

_CHUNK_VALUES = 2_000_000


def _is_first(tours: Array) -> Array:
    first = np.ones(tours.shape, bool)
    first[:, 1:] = tours[:, 1:] != tours[:, :-1]
    return first.ravel()


def tour_starts(tours: Array) -> Array:
    """Index the first draw of each tour, in the flattened (chain, draw) array."""
    return np.flatnonzero(_is_first(tours))


def tour_sizes(tours: Array) -> Array:
    """Count the draws of each tour that has any."""
    return np.diff(tour_starts(tours), append=tours.size)


def effective_tours(tours: Array) -> float:
    """Return the number of equally long tours that would be as informative."""
    sizes = tour_sizes(tours).astype(float)
    return float(sizes.sum() ** 2 / (sizes @ sizes))


@entry
def _add_up(table: Array, first: Array, work: Array) -> None:
    """Fill the rows of `work` with each column's sums of squares: of tours, and of draws."""
    of_tours, of_draws, mean, running = work[0], work[1], work[2], work[3]
    n, size = table.shape
    for i in range(n):
        for j in range(size):
            mean[j] += table[i, j] - table[0, j]  # so that a constant has exactly no variance
    for j in range(size):
        mean[j] = mean[j] / n + table[0, j]
    for i in range(n):
        ends = i == n - 1 or first[i + 1]
        for j in range(size):
            centred = table[i, j] - mean[j]
            total = running[j] + centred
            of_draws[j] += centred * centred
            of_tours[j] += total * total if ends else 0.0
            running[j] = 0.0 if ends else total


def mean_errors(values: Array, tours: Array) -> tuple[Array, Array]:
    """Return the standard error of the mean, and the ESS, of values with axes (chain, draw, ...).

    With the centred values summed over each tour, se^2 is the sum of the squared sums over n^2.
    """
    n, first = tours.size, _is_first(tours)
    table, n_tours = values.reshape(n, -1), np.count_nonzero(first)
    squared_error, variance = np.empty((2, table.shape[1]))
    step = max(1, _CHUNK_VALUES // n)
    for start in range(0, table.shape[1], step):
        columns = slice(start, start + step)
        chunk = np.require(table[:, columns], float, ["C", "A", "W"])
        _add_up(chunk, first, sums := np.zeros((4, chunk.shape[1])))
        squared_error[columns], variance[columns] = sums[0] / n**2, sums[1] / n
    if n_tours < 2:
        squared_error[:] = np.nan
    with np.errstate(all="ignore"):
        ess = np.where(variance == 0, n, variance / squared_error)
    # With a handful of tours their sums can cancel by chance, which is no sign of precision.
    ess = np.minimum(ess, n * np.log10(max(n, 10)) if n_tours > 30 else n_tours)
    return np.sqrt(variance / ess).reshape(values.shape[2:]), ess.reshape(values.shape[2:])


def with_unreached(means: Array, errors: Array, tours: float) -> Array:
    """Give an event that never or always happened the error of one that a single tour reached."""
    return np.where((errors == 0) & np.isin(means, (0, 1)), 1 / tours, errors)


def relative_ess_error(values: Array, tours: Array) -> float:
    """Return the standard error of log ESS for scalar values, by the delta method over tours."""
    centred, starts = (values - values.mean()).ravel(), tour_starts(tours)
    of_sums, of_draws = np.add.reduceat(centred, starts) ** 2, np.add.reduceat(centred**2, starts)
    if not of_sums.any():
        return 0.0
    return float(np.linalg.norm(of_sums / of_sums.sum() - of_draws / of_draws.sum()))


class Lengths(NamedTuple):
    """Each chain's tours between its first and last draw, with lengths in units of exp(log_c)."""

    tours: Array
    total: Array
    squares: Array
    longest: Array  # (chain, draw): the longest tour that ended just before each draw
    log_c: float


def tour_lengths(stats: Mapping[str, Array]) -> Lengths:
    """Difference the running sums, which holds for any slice or thinning of the draws."""
    log_c = stats["log_c"][:, 0]
    unit = np.exp(log_c - log_c.max())  # chains of different runs may have different C
    age = stats["time"] - stats["tour_start"]
    squares = stats["tour_squares"][:, [0, -1]] + age[:, [0, -1]] ** 2
    return Lengths(
        stats["tour"][:, -1] - stats["tour"][:, 0],
        unit * (stats["time"][:, -1] - stats["time"][:, 0]),
        unit**2 * (squares[:, 1] - squares[:, 0]),
        unit[:, None] * np.column_stack([stats["longest_tour"][:, 1:], age[:, -1]]),
        float(log_c.max()),
    )


def tail_shape(lengths: Lengths) -> float:
    """Return Pareto k of the tour lengths, or NaN if none is ten times the mean.

    Nearly equal lengths with a few slightly longer ones would give a large, meaningless k.
    """
    longest = lengths.longest[lengths.longest > 0]
    if longest.size < 50 or longest.max() * lengths.tours.sum() < 10 * lengths.total.sum():
        return np.nan
    if longest.size > 20_000:  # the fit reads only the largest, and sorting the rest is slow
        longest = np.partition(longest, -10_000)[-10_000:]
    return pareto_shape(longest)


def log_evidence(lengths: Lengths) -> tuple[float, float]:
    """Return log(C x mean tour length) and its standard error, infinite without two tours."""
    count, total = lengths.tours.sum(), lengths.total.sum()
    with np.errstate(all="ignore"):
        estimate = lengths.log_c + np.log(total / max(count, 1))
    if count < 2 or not total > 0:
        return float(estimate), np.inf
    relative_variance = max(lengths.squares.sum() / total**2 - 1 / count, 0) * count / (count - 1)
    # Each chain also starts and ends part of the way through a tour.
    return float(estimate), float(np.sqrt(relative_variance + len(lengths.tours) / (6 * count**2)))
