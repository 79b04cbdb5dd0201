"""The log density as compiled code sees it."""

from typing import NamedTuple

import numpy as np

from pymc_restore._jit import Array, entry, inlined, inner
from pymc_restore.target.callback import CallFailed, call, try_call

CALLS, NANS = 0, 1


class InfiniteDensity(Exception):
    """The log density is +inf at `Density.flat`."""


class Pointer(NamedTuple):
    """A function of the flat vector: native code if there is any, and Python where that fails."""

    native: int
    python: int
    link: Array  # a status word, then the addresses of the native code's data


class Density(NamedTuple):
    """Pointers and buffers for one thread's calls to a target."""

    value: Pointer
    gradient: Pointer
    order: Array
    bounds: Array  # rows: lower, upper, and the size beyond which arithmetic may overflow
    n_tables: int
    n_discrete: int
    flat: Array
    out: Array
    counts: Array
    halt: Array  # set by another thread, after an error or Ctrl-C


@inlined
def _overflows(density: Density, x: Array) -> bool:
    j = 0
    while j < x.size and abs(x[j]) <= density.bounds[2, j]:
        j += 1
    return j < x.size


@inlined
def _evaluate(density: Density, pointer: Pointer, x: Array) -> float:
    if density.halt[0]:
        raise CallFailed
    density.counts[CALLS] += 1  # also outside the bounds, so that every budget runs out
    for i in range(x.size):
        value = np.rint(x[i]) if i < density.n_discrete else x[i]
        if not (density.bounds[0, i] <= value <= density.bounds[1, i] and abs(value) < np.inf):
            return -np.inf
        density.flat[density.order[i]] = value
    if pointer.native == 0 or not try_call(pointer.native, density.flat, density.out, pointer.link):
        if pointer.native and _overflows(density, x):
            return -np.inf
        call(pointer.python, density.flat, density.out, pointer.link)
    logp = density.out[0]
    return logp if logp < np.inf or not _overflows(density, x) else -np.inf


@inner
def log_density(density: Density, x: Array) -> float:
    """Return log p(x). A NaN is counted and means zero density."""
    logp = _evaluate(density, density.value, x)
    if logp == np.inf:
        raise InfiniteDensity
    if np.isnan(logp):
        density.counts[NANS] += 1
        return -np.inf
    return logp


@inner
def log_density_and_gradient(density: Density, x: Array, gradient: Array) -> float:
    """Return log p(x), or -inf where it is not finite, and fill `gradient`."""
    logp = _evaluate(density, density.gradient, x)
    for i in range(x.size):
        gradient[i] = density.out[1 + density.order[i]]
    return logp if logp < np.inf else -np.inf


@entry
def evaluate_many(density: Density, points: Array, values: Array, gradients: Array) -> None:
    """Fill `values`, with NaN kept as NaN, and `gradients` too unless it is empty."""
    for i in range(points.shape[0]):
        nans = density.counts[NANS]
        if gradients.size:
            values[i] = log_density_and_gradient(density, points[i], gradients[i])
        else:
            values[i] = log_density(density, points[i])
        if density.counts[NANS] > nans:
            values[i] = np.nan
