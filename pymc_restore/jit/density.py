"""The log density as compiled code sees it."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.errors import CallFailed
from pymc_restore.jit.callback import call, try_call
from pymc_restore.jit.decorators import call_plugin, copy, entry, inlined, inner

CALLS, NANS, INFINITIES = range(3)
# A symmetry's table starts with its plugin's address, and the copy at which the model is evaluated.
ADDRESS, COPY, CHOSEN, LOG_WEIGHT, POINT = range(5)
VALUE, WITH_GRADIENT, PULL_BACK = range(3)  # what that plugin is asked for
# A whitening's table starts with its plugin's address, the bits of its last log Jacobian, and
# whether a gradient is wanted in the latents alone.
JACOBIAN, IS_HELD = 1, 2
TO_MODEL, FROM_MODEL, WHITENED_GRADIENT = range(3)  # what that plugin is asked for
# People write -1e99 or the like for -inf. No mass can lie this low, where floats are 1e14 apart.
REJECTION = -1e30
_LEAST_JUMP, _SHARE_OF_RISE, _HALVINGS = 1.0, 1e-3, 30


class InfiniteDensity(Exception):
    """The log density is +inf at `Density.failed`, where there is mass."""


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
    failed: Array  # the last state whose log density was NaN or +inf
    halt: Array  # set by another thread, after an error or Ctrl-C
    quota: Array  # the calls left, as a `Meter` has them
    symmetry: Array  # a `Symmetry`'s table, if there is one
    whitening: Array  # a `Whitening`'s table, if there is one
    point: Array  # the model's own flat vector, while `flat` is whitened
    trial: Array  # another flat vector, on the way to one that is far out


@inlined
def spend_call(density: Density) -> None:
    """Count a call to native code. Those to Python are counted where they are made."""
    if density.quota[0] <= 0:
        raise OutOfCalls
    density.quota[0] -= 1


@inlined
def _overflows(density: Density, x: Array) -> bool:
    j = 0
    while j < x.size and abs(x[j]) <= density.bounds[2, j]:
        j += 1
    return j < x.size


@inlined
def _call(density: Density, pointer: Pointer, flat: Array, x: Array) -> float:
    out = density.out
    if pointer.native == 0 or not try_call(pointer.native, flat, out, pointer.link):
        if pointer.native and _overflows(density, x):
            return np.nan
        call(pointer.python, flat, out, pointer.link)
    return out[0]


@inner
def _on_the_way(density: Density, flat: Array, x: Array, share: float) -> float:
    """Return the log density a share of the way from the limits to a point beyond some.

    A share of -1 is at half of those limits.
    """
    copy(flat, density.trial)
    for i in range(x.size):
        far, limit = flat[density.order[i]], density.bounds[2, i]
        if far > limit:
            span = limit / 2 if share < 0 else far - limit
            density.trial[density.order[i]] = limit + share * span
    return _call(density, density.value, density.trial, x)


@inner
def _rises_by_a_jump(density: Density, flat: Array, x: Array) -> bool:
    """Say whether a density that falls towards the limits rises beyond them by failed arithmetic.

    A true rise shrinks as its interval is halved. One from rounding or overflow does not.
    """
    low = _on_the_way(density, flat, x, 0.0)
    if not low < _on_the_way(density, flat, x, -1.0):
        return False
    start, width, high = 0.0, 1.0, _on_the_way(density, flat, x, 1.0)
    smooth = max(_LEAST_JUMP, _SHARE_OF_RISE * (high - low)) if low > -np.inf else 0.0
    for _ in range(_HALVINGS):
        if not high - low > smooth:
            return False
        width /= 2
        middle = _on_the_way(density, flat, x, start + width)
        if not abs(middle) < np.inf:
            return True
        if high - middle > middle - low:
            start, low = start + width, middle
        else:
            high = middle
    return True


@inlined
def _evaluate(density: Density, pointer: Pointer, state: Array, with_gradient: bool) -> float:
    if density.halt[0]:
        raise CallFailed
    x, log_weight, beyond = state, 0.0, False
    table = density.symmetry
    if table.size:
        call_plugin(int(table[ADDRESS]), (table, state, np.int64(with_gradient)))
        x, log_weight = table[POINT : POINT + state.size], table[LOG_WEIGHT]
    density.counts[CALLS] += 1  # also outside the bounds, so that every budget runs out
    for i in range(x.size):
        value = np.rint(x[i]) if i < density.n_discrete else x[i]
        if not (density.bounds[0, i] <= value <= density.bounds[1, i] and abs(value) < np.inf):
            return -np.inf
        density.flat[density.order[i]] = value
        beyond |= value > density.bounds[2, i]
    if pointer.native:
        spend_call(density)
    flat, table = density.flat, density.whitening
    if table.size:
        flat = density.point
        copy(density.flat, flat)
        call_plugin(table[ADDRESS], (table, flat, np.int64(TO_MODEL)))
        log_weight += table.view(np.float64)[JACOBIAN]
    if beyond and density.value.native and _rises_by_a_jump(density, flat, x):
        return -np.inf
    logp = _call(density, pointer, flat, x)
    if logp < np.inf:
        return logp + log_weight if logp > REJECTION else -np.inf
    density.counts[NANS if np.isnan(logp) else INFINITIES] += 1
    copy(state, density.failed)
    return -np.inf


@inner
def log_density(density: Density, x: Array) -> float:
    """Return log p(x). NaN and +inf count as zero density, and are noted for the caller to judge.

    Far from the mass they are mere overflow.
    """
    return _evaluate(density, density.value, x, False)


@inner
def log_density_and_gradient(density: Density, x: Array, gradient: Array) -> float:
    """Like `log_density`, and fill `gradient`."""
    logp = _evaluate(density, density.gradient, x, True)
    if density.whitening.size and logp > -np.inf:
        task = np.int64(WHITENED_GRADIENT)
        call_plugin(density.whitening[ADDRESS], (density.whitening, density.out[1:], task))
    for i in range(x.size):
        gradient[i] = density.out[1 + density.order[i]]
    table = density.symmetry
    if table.size:
        call_plugin(int(table[ADDRESS]), (table, gradient, np.int64(PULL_BACK)))
    return logp


@entry
def evaluate_many(density: Density, points: Array, values: Array, gradients: Array) -> None:
    """Fill `values`, with NaN for NaN and +inf, and `gradients` too unless it is empty."""
    for i in range(points.shape[0]):
        density.counts[NANS] = density.counts[INFINITIES] = 0
        if gradients.size:
            values[i] = log_density_and_gradient(density, points[i], gradients[i])
        else:
            values[i] = log_density(density, points[i])
        if density.counts[NANS] or density.counts[INFINITIES]:
            values[i] = np.nan


@entry
def whiten_many(table: Array, flats: Array, log_jacobians: Array, task: int) -> None:
    """Map each flat vector in place, `TO_MODEL` or `FROM_MODEL`."""
    for i in range(len(flats)):
        call_plugin(table[ADDRESS], (table, flats[i], task))
        log_jacobians[i] = table.view(np.float64)[JACOBIAN]
