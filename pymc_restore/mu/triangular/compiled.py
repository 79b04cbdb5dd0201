"""The compiled mixture: its density and its draws."""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import dot, entry, inlined, inner
from pymc_restore.mu.triangular.transport import (
    CORE,
    CUMULATIVE,
    DOF,
    LOG_CONSTANT,
    LOG_WEIGHT,
    RADIUS,
    TAIL,
    TAIL_SHARE,
    Packed,
    Scratch,
    from_latent,
    pull_back,
    to_latent,
)

WIDENING = 0.7  # of a heavy copy in n whitened coordinates, over the root of n
NO_PART = np.int64(-1)  # a plain -1 is a type of its own to numba, and would be compiled for


@inlined
def _log_radial(law: Array, squared: float, size: float) -> float:
    squared /= law[RADIUS] * law[RADIUS]
    if law[DOF] == np.inf:
        return law[LOG_CONSTANT] - squared / 2
    return law[LOG_CONSTANT] - (law[DOF] + size) / 2 * math.log(1 + squared / law[DOF])


@inlined
def _radial_slope(law: Array, squared: float, size: float) -> float:
    variance = law[RADIUS] * law[RADIUS]
    if law[DOF] == np.inf:
        return -0.5 / variance
    return -(law[DOF] + size) / 2 / (law[DOF] * variance + squared)


@inlined
def _tail_width(count: float) -> float:
    return 1 + WIDENING / math.sqrt(max(count, 1.0))


@inlined
def _squared_radii(mixture: Packed, z: Array) -> tuple[float, float, float]:
    """Return those of the other coordinates and of the whitened ones, and the latter's number."""
    first = len(mixture.cells)
    if not mixture.whitened.size:
        return dot(z[first:], z[first:]), 0.0, 0.0
    squared, normal, count = 0.0, 0.0, 0.0
    scores, whitened = z[first:], mixture.whitened[first:]
    for j in range(scores.size):
        count += whitened[j]
        normal += whitened[j] * scores[j] * scores[j]
        squared += (1 - whitened[j]) * scores[j] * scores[j]
    return squared, normal, count


@inner
def latent_law(mixture: Packed, k: int, z: Array) -> tuple[float, float, float]:
    """Return a component's latent log density, and its slopes in two squared radii.

    Whitened coordinates are normal, and the others share a radial law. Over all of them a heavy
    tail would be spent on the many, where it is not needed.
    """
    head, first = mixture.heads[k], len(mixture.cells)
    squared, normal, count = _squared_radii(mixture, z)
    if not squared + normal < np.inf:
        return -np.inf, 0.0, 0.0
    size, precision = z.size - first - count, _tail_width(count) ** -2
    core = _log_radial(head[CORE:], squared, size) - normal / 2
    tail = _log_radial(head[TAIL:], squared, size) - precision * normal / 2
    odds = math.exp(-abs(core - tail))
    in_core = (1.0 if core > tail else odds) / (1 + odds)
    slope = in_core * _radial_slope(head[CORE:], squared, size)
    slope += (1 - in_core) * _radial_slope(head[TAIL:], squared, size)
    return max(core, tail) + math.log(1 + odds), slope, -(in_core + (1 - in_core) * precision) / 2


@inlined
def _log_part(mixture: Packed, k: int, x: Array, z: Array, log_jacobian: float) -> float:
    head, total = mixture.heads[k], latent_law(mixture, k, z)[0]
    if total == -np.inf:
        return total
    for j in range(len(mixture.cells)):
        cell = int(x[j]) - mixture.cells[j, 2]
        if not 0 <= cell < mixture.cells[j, 1]:
            return -np.inf
        total += mixture.tables[k, mixture.cells[j, 0] + cell, 0]
    return head[LOG_WEIGHT] + total - log_jacobian


@inner
def log_mixture(mixture: Packed, scratch: Scratch, x: Array, known: int) -> float:
    """Return log mu(x), and leave each component's part in `scratch.parts`.

    The part of component `known` is there already; NO_PART means that none is.
    """
    parts, largest = scratch.parts, -np.inf
    for k in range(parts.size):
        if k != known:
            log_jacobian = to_latent(mixture, scratch, k, x, scratch.latent, len(mixture.cells))
            parts[k] = _log_part(mixture, k, x, scratch.latent, log_jacobian)
        largest = max(largest, parts[k])
    if parts.size == 1 or largest == -np.inf:
        return largest
    total = 0.0
    for k in range(parts.size):
        total += math.exp(parts[k] - largest)
    return largest + math.log(total)


@inner
def choose_component(scratch: Scratch, rng: np.random.Generator, log_mu: float) -> int:
    """Draw a component by its share of the last `log_mixture`, which came to `log_mu`."""
    k, level = 0, rng.random() if scratch.parts.size > 1 else 0.0
    while k < scratch.parts.size - 1:
        level -= math.exp(scratch.parts[k] - log_mu)
        if not level > 0:
            break
        k += 1
    return k


@inlined
def _is_usual(squared: float, size: float) -> bool:
    """Whether a squared radius is below that of all but about 1e-4 of a unit normal's draws."""
    return squared < size + 4 * math.sqrt(2 * size) + 8


@inner
def in_bulk(mixture: Packed, scratch: Scratch, x: Array) -> bool:
    """Whether a state is within some component's core, and not just in the tails."""
    first = len(mixture.cells)
    for k in range(len(mixture.heads)):
        to_latent(mixture, scratch, k, x, scratch.latent, first)
        squared, normal, count = _squared_radii(mixture, scratch.latent)
        # Taken together, many whitened coordinates would let a few others lie far out.
        if _is_usual(squared, x.size - first - count) and _is_usual(normal, count):
            return True
    return False


@inlined
def _first_above(cumulative: Array, level: float) -> int:
    low, high = 0, cumulative.size - 1
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] > level:
            high = middle
        else:
            low = middle + 1
    return low


@inlined
def draw_mixture(mixture: Packed, scratch: Scratch, rng: np.random.Generator, x: Array) -> float:
    """Fill `x` with a draw, and return log mu(x)."""
    k = _first_above(mixture.heads[:, CUMULATIVE], rng.random())
    n_tables, z = len(mixture.cells), scratch.latent
    for j in range(n_tables):
        start, count = mixture.cells[j, 0], mixture.cells[j, 1]
        cell = _first_above(mixture.tables[k, start : start + count, 1], rng.random())
        x[j] = mixture.cells[j, 2] + cell
    heavy, whitened = rng.random() < mixture.heads[k, TAIL_SHARE], mixture.whitened
    law = mixture.heads[k, TAIL if heavy else CORE :]
    radius, width = law[RADIUS], _tail_width(dot(whitened, whitened)) if heavy else 1.0
    if law[DOF] < np.inf:
        radius *= math.sqrt(law[DOF] / (2 * rng.standard_gamma(law[DOF] / 2) + 1e-100))
    for j in range(n_tables, x.size):
        z[j] = (width if whitened.size and whitened[j] else radius) * rng.standard_normal()
    log_jacobian = from_latent(mixture, scratch, k, z, x, n_tables)
    scratch.parts[k] = _log_part(mixture, k, x, z, log_jacobian)
    return log_mixture(mixture, scratch, x, k) if scratch.parts.size > 1 else scratch.parts[k]


@entry
def draw_many(mixture: Packed, scratch: Scratch, rng: np.random.Generator, states: Array) -> None:
    """Fill each row of `states` with a draw."""
    for i in range(len(states)):
        draw_mixture(mixture, scratch, rng, states[i])


@entry
def in_bulk_many(mixture: Packed, scratch: Scratch, states: Array, inside: Array) -> None:
    """Apply `in_bulk` to each state."""
    for i in range(len(states)):
        inside[i] = in_bulk(mixture, scratch, states[i])


@entry
def residuals_many(
    mixture: Packed, scratch: Scratch, states: Array, gradients: Array, first: int
) -> None:
    """Turn gradients of log p into those of log(p / first component), in its latent space."""
    for i in range(len(states)):
        to_latent(mixture, scratch, 0, states[i], scratch.latent, first)
        from_latent(mixture, scratch, 0, scratch.latent, states[i], first)
        pull_back(mixture, scratch, 0, gradients[i], first)
        for j in range(states.shape[1]):
            gradients[i, j] = gradients[i, j] + scratch.latent[j] if j >= first else 0.0


@entry
def log_parts_many(mixture: Packed, scratch: Scratch, states: Array, parts: Array) -> None:
    """Fill `parts` with each component's weighted log density at each state."""
    for i in range(len(states)):
        log_mixture(mixture, scratch, states[i], NO_PART)
        for k in range(scratch.parts.size):
            parts[i, k] = scratch.parts[k]
