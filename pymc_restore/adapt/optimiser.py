"""A compiled optimiser: L-BFGS over the reals, in turn with a search of the integers."""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.backends.numba.callback import ANNOUNCING
from pymc_restore.backends.numba.calling import run_with_density
from pymc_restore.backends.numba.density import (
    CALLS,
    Density,
    log_density,
    log_density_and_gradient,
)
from pymc_restore.backends.numba.jit import copy, dot, entry, inner
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array

# A run ends at the index of a known maximum, or with one of these.
CONVERGED, STALLED, DEAD = -1, -2, -3
_MEMORY = 8
_GRADIENT, _PREVIOUS, _DIRECTION, _MOVE, _TRIAL, _FACTORS, _STEPS = range(7)
_CHANGES = _STEPS + _MEMORY


class Terrain(NamedTuple):
    """What a run knows beforehand."""

    axes: Array  # one row of scales, or a row for each direction, over the reals
    centres: Array  # of the known maxima
    widths: Array
    heights: Array
    analytic: bool  # else the gradient comes from finite differences
    precision: float
    least_difference: float
    iterations: int
    restarts: int = 30
    reach: float = 1.0  # a run is on a known maximum once it is this near its height
    least_gain: float = 0.0  # a step that promises less is not worth a call


@inner
def known_maximum(terrain: Terrain, x: Array, logp: float) -> int:
    """Return the known maximum that a point is on, or -1."""
    sds = 0.29 + math.sqrt(2 * terrain.reach)
    for k in range(terrain.heights.size):
        if -terrain.reach < logp - terrain.heights[k] < 0.1:
            j = 0
            while j < x.size and abs(x[j] - terrain.centres[k, j]) <= sds * terrain.widths[k, j]:
                j += 1
            if j == x.size:
                return k
    return -1


@inner
def _shifted(density: Density, x: Array, move: Array, size: float, trial: Array) -> float:
    copy(x, trial)
    for j in range(move.size):
        trial[density.n_discrete + j] += size * move[j]
    return log_density(density, trial)


@inner
def _to_move(axes: Array, direction: Array, move: Array) -> None:
    for j in range(move.size):
        move[j] = axes[0, j] * direction[j] if len(axes) == 1 else 0.0
    for i in range(len(axes) if len(axes) > 1 else 0):
        for j in range(move.size):
            move[j] += direction[i] * axes[i, j]


@inner
def _axis(axes: Array, i: int, move: Array) -> None:
    for j in range(move.size):
        move[j] = axes[i, j] if len(axes) > 1 else axes[0, j] * (i == j)


@inner
def _gradient(
    density: Density, terrain: Terrain, x: Array, logp: float, scale: float, work: Array
) -> None:
    """Fill the gradient along the terrain's axes."""
    first, axes = density.n_discrete, terrain.axes
    size = x.size - first
    gradient, move, trial = work[_GRADIENT, :size], work[_MOVE, :size], work[_TRIAL, : x.size]
    if terrain.analytic:
        log_density_and_gradient(density, x, trial)
        for i in range(size):
            plain = trial[first:]
            gradient[i] = axes[0, i] * plain[i] if len(axes) == 1 else dot(axes[i], plain)
        if dot(gradient, gradient) < np.inf:
            return
    step = max(2 * math.sqrt(terrain.precision * abs(logp)), terrain.least_difference) * scale
    if density.value.native == 0:  # Python is told of all the points first, to batch them
        density.value.link[ANNOUNCING] = 1
        for i in range(size):
            _axis(axes, i, move)
            _shifted(density, x, move, step, trial)
        density.value.link[ANNOUNCING] = 0
        density.counts[CALLS] -= size
    for i in range(size):
        _axis(axes, i, move)
        slope = (_shifted(density, x, move, step, trial) - logp) / step
        if not abs(slope) < np.inf:
            slope = (logp - _shifted(density, x, move, -step, trial)) / step
        gradient[i] = slope if abs(slope) < np.inf else 0.0


@inner
def _direction(work: Array, size: int, stored: int, scale: float) -> None:
    """Apply the inverse Hessian that the stored steps imply: the two-loop recursion."""
    direction, factors = work[_DIRECTION, :size], work[_FACTORS]
    copy(work[_GRADIENT, :size], direction)
    oldest = max(stored - _MEMORY, 0)
    for i in range(stored - 1, oldest - 1, -1):
        step, change = work[_STEPS + i % _MEMORY, :size], work[_CHANGES + i % _MEMORY, :size]
        factors[i % _MEMORY] = dot(step, direction) / dot(step, change)
        for j in range(size):
            direction[j] -= factors[i % _MEMORY] * change[j]
    for j in range(size):
        direction[j] *= scale
    for i in range(oldest, stored):
        step, change = work[_STEPS + i % _MEMORY, :size], work[_CHANGES + i % _MEMORY, :size]
        factor = factors[i % _MEMORY] - dot(change, direction) / dot(step, change)
        for j in range(size):
            direction[j] += factor * step[j]


@inner
def _line_search(
    density: Density, x: Array, move: Array, trial: Array, logp: float, slope: float, least: float
) -> tuple[float, float]:
    """Return a multiple of `move` that climbs, or zero, and the log density there."""
    size = 1.0
    for attempt in range(25):
        value = _shifted(density, x, move, size, trial)
        if value > logp + 1e-4 * size * slope:
            # While the rise is still nearly linear, the top is much further on.
            while attempt == 0 and value - logp > 0.8 * size * slope and size < 1e12:
                further = _shifted(density, x, move, 4 * size, trial)
                if not further > value:
                    break
                size, value = 4 * size, further
            return size, value
        parabola = size * slope / (2 * (logp + size * slope - value))
        size *= min(max(parabola, 0.1), 0.5) if parabola > 0 else 0.25
        if size * slope < least:
            break
    return 0.0, logp


@inner
def _optimise_reals(
    density: Density, terrain: Terrain, x: Array, logp: float, work: Array
) -> tuple[float, int]:
    size = x.size - density.n_discrete
    gradient, previous = work[_GRADIENT, :size], work[_PREVIOUS, :size]
    direction, move = work[_DIRECTION, :size], work[_MOVE, :size]
    stored, scale, quiet, taken = 0, 1.0, 0, 0.0
    tolerance = 1e-4 + 30 * terrain.precision * abs(logp)
    for _ in range(terrain.iterations):
        _gradient(density, terrain, x, logp, math.sqrt(min(max(scale, 1e-4), 1.0)), work)
        for j in range(size):
            direction[j] *= taken
            previous[j] -= gradient[j]
        curvature = dot(direction, previous) if taken else 0.0
        if curvature > 1e-10 * math.sqrt(dot(direction, direction) * dot(previous, previous)):
            copy(direction, work[_STEPS + stored % _MEMORY])
            copy(previous, work[_CHANGES + stored % _MEMORY])
            stored, scale = stored + 1, curvature / dot(previous, previous)
        copy(gradient, previous)
        # A short first step keeps the run in the basin where it started.
        first_scale = 1 / max(math.sqrt(dot(gradient, gradient)), 1.0)
        _direction(work, size, stored, scale if stored else first_scale)
        slope = dot(direction, gradient)
        if not slope > max(1e-3 * tolerance, terrain.least_gain):
            return logp, CONVERGED if slope >= 0 else STALLED
        _to_move(terrain.axes, direction, move)
        taken, value = _line_search(
            density, x, move, work[_TRIAL, : x.size], logp, slope, terrain.least_gain
        )
        for j in range(size if taken else 0):
            x[density.n_discrete + j] += taken * move[j]
        quiet = quiet + 1 if value - logp < tolerance else 0
        logp, tolerance = value, 1e-4 + 30 * terrain.precision * abs(value)
        known = known_maximum(terrain, x, logp)
        if known >= 0:
            return logp, known
        if taken == 0 or quiet == 3:
            return logp, CONVERGED if slope < 100 * tolerance else STALLED
    return logp, STALLED


@inner
def _optimise_integers(density: Density, x: Array, logp: float) -> float:
    for j in range(density.n_discrete):
        count = density.bounds[1, j] - density.bounds[0, j] + 1
        best, step = x[j], 1.0
        if count <= 16:
            start = x[j]
            for cell in range(1, int(count)):
                x[j] = density.bounds[0, j] + (start - density.bounds[0, j] + cell) % count
                value = log_density(density, x)
                if value > logp:
                    best, logp = x[j], value
        for _ in range(200 if count > 16 else 0):
            before = logp
            for candidate in (best + step, best - step):
                x[j] = candidate
                value = log_density(density, x)
                if value > logp:
                    best, logp = candidate, value
            if logp == before and step == 1:
                break
            step = 2 * step if logp > before else max(step // 4, 1.0)
        x[j] = best
    return logp


@entry
def optimise_many(
    density: Density, terrain: Terrain, points: Array, heights: Array, ends: Array, work: Array
) -> None:
    """Move each point to the end of its run, and fill `heights` and `ends`."""
    for i in range(len(points)):
        x = points[i]
        logp, end = log_density(density, x), DEAD
        for _ in range(terrain.restarts if logp > -np.inf else 0):
            end, start = CONVERGED, logp
            if density.n_discrete < x.size:
                logp, end = _optimise_reals(density, terrain, x, logp, work)
            before = logp
            if end < 0:
                logp = _optimise_integers(density, x, logp)
            # On a curved ridge a stale memory can fake convergence, so only a fresh start ends it.
            if logp == before and (end != CONVERGED or logp < start + 1e-3):
                break
        known = known_maximum(terrain, x, logp)
        heights[i], ends[i] = logp, known if known >= 0 else end


class Runs(NamedTuple):
    """Where optimiser runs ended, how high, in which way, and the density calls that they took."""

    points: Array
    heights: Array
    ends: Array
    calls: int


def optimise(target: Target, terrain: Terrain, starts: Array) -> Runs:
    """Optimise from each start."""
    points, density = np.array(starts, dtype=float, order="C"), target.density()
    heights, ends = np.empty(len(points)), np.empty(len(points), np.int64)
    work = np.zeros((_CHANGES + _MEMORY, max(target.layout.size, _MEMORY)))
    run_with_density(target.layout, optimise_many, density, terrain, points, heights, ends, work)
    return Runs(points, heights, ends, int(density.counts[CALLS]))
