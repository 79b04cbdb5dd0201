"""A compiled optimiser: L-BFGS over the reals, in turn with a search of the integers."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import ANNOUNCING, Callback, call
from pymc_restore.jit.calling import run_with_density
from pymc_restore.jit.decorators import copy, dot, entry, inner
from pymc_restore.jit.density import (
    CALLS,
    Density,
    log_density,
    log_density_and_gradient,
)
from pymc_restore.model.guides import Guide
from pymc_restore.model.target import Target
from pymc_restore.search.blur import Blur

# A run ends at the index of a known maximum, or with one of these.
CONVERGED, STALLED, DEAD = -1, -2, -3
_MEMORY = 8
_GRADIENT, _PREVIOUS, _DIRECTION, _MOVE, _TRIAL, _FACTORS = range(6)
_OFFSETS, _SIDE, _SLOPE, _GUIDE, _STEPS = range(6, 11)
_CHANGES = _STEPS + _MEMORY
_SHARP = -50.0  # a log factor of the blur that leaves none


class Problem(NamedTuple):
    """What a run maximises, and what it knows beforehand.

    Its points are states, followed by the log factors of the `blur`.
    """

    axes: Array  # one row of scales, or a row for each direction, over the reals. Zero holds one.
    blur: Blur
    centres: Array  # of the known maxima
    widths: Array
    objectives: Array
    analytic: bool  # else the gradient comes from finite differences
    precision: float
    least_difference: float
    iterations: int
    restarts: int
    most_calls: int  # of one run
    reach: float = 1.0  # a run is on a known maximum once it is this near its objective
    least_gain: float = 0.0  # a step that promises less is not worth a call


class _Guided(NamedTuple):
    """A Python function that gives a term to add, and then its gradient. Zero is none."""

    address: int
    link: Array
    alone: bool  # the density is left out


@inner
def known_maximum(problem: Problem, x: Array, value: float) -> int:
    """Return the known maximum that a point is on, or -1."""
    sds, size = 0.29 + math.sqrt(2 * problem.reach), problem.centres.shape[1]
    for k in range(problem.objectives.size):
        if -problem.reach < value - problem.objectives[k] < 0.1:
            j = 0
            while j < size and abs(x[j] - problem.centres[k, j]) <= sds * problem.widths[k, j]:
                j += 1
            if j == size:
                return k
    return -1


@inner
def _blurred(density: Density, blur: Blur, x: Array, gradient: Array, work: Array) -> float:
    """Return the blurred density with its entropy, and fill `gradient` unless that is empty."""
    size, count = blur.groups.size, blur.counts.size
    offsets, side, slope = work[_OFFSETS, :size], work[_SIDE, :size], work[_SLOPE, :size]
    for k in range(count):
        slope[k] = math.exp(x[size + k])
    for j in range(size):
        offsets[j] = blur.offsets[j] * slope[blur.groups[j]] if count else 0.0
    for j in range(gradient.size):
        gradient[j] = 0.0 if j < size else blur.counts[j - size]
    total, share = dot(blur.counts, x[size:]), 0.5 if count else 1.0
    for k in range(2 if count else 1):
        for j in range(size):
            side[j] = x[j] + (1 - 2 * k) * offsets[j]
        if not gradient.size:
            total += share * log_density(density, side)
            continue
        total += share * log_density_and_gradient(density, side, slope)
        for j in range(density.n_discrete, size):
            gradient[j] += share * slope[j]
            if count:
                gradient[size + blur.groups[j]] += share * (1 - 2 * k) * slope[j] * offsets[j]
    return total


@inner
def _set_blur(density: Density, blur: Blur, x: Array, work: Array) -> None:
    """Widen each group's offsets until they cost what a normal's draw does: a half for each."""
    size, trial = blur.groups.size, work[_TRIAL, : x.size]
    sharp = log_density(density, x[:size]) if blur.counts.size else -np.inf
    for k in range(blur.counts.size if sharp > -np.inf else 0):
        for j in range(x.size):
            trial[j] = x[j] if j < size else _SHARP
        trial[size + k] = -2.0
        for attempt in range(10):
            value = _blurred(density, blur, trial, trial[:0], work) - dot(blur.counts, trial[size:])
            ratio = 2 * (sharp - value) / blur.counts[k]
            if 0.5 < ratio < 2 or (attempt > 3 and ratio < 2):
                break
            trial[size + k] -= math.log(min(max(ratio, 0.1), 1e3)) / 2
        x[size + k] = trial[size + k]


@inner
def _objective(density: Density, blur: Blur, guided: _Guided, x: Array, work: Array) -> float:
    value = 0.0 if guided.alone else _blurred(density, blur, x, x[:0], work)
    if guided.address and value > -np.inf:
        call(guided.address, x, work[_GUIDE], guided.link)
        value += work[_GUIDE, 0]
    return value


@inner
def _shifted(x: Array, move: Array, size: float, trial: Array) -> Array:
    copy(x, trial)
    for j in range(move.size):
        trial[x.size - move.size + j] += size * move[j]
    return trial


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
def _add_along(axes: Array, plain: Array, gradient: Array) -> None:
    for i in range(gradient.size):
        gradient[i] += axes[0, i] * plain[i] if len(axes) == 1 else dot(axes[i], plain)


@inner
def _differences(
    density: Density, problem: Problem, x: Array, value: float, scale: float, work: Array
) -> None:
    """Fill the gradient of the blurred density, whose `value` is known, by finite differences."""
    axes, blur, size = problem.axes, problem.blur, x.size - density.n_discrete
    gradient, move, trial = work[_GRADIENT, :size], work[_MOVE, :size], work[_TRIAL, : x.size]
    step = max(2 * math.sqrt(problem.precision * abs(value)), problem.least_difference) * scale
    calls = density.counts[CALLS]
    # Python is told of all the points first, to batch them.
    for announcing in range(1 if density.value.native == 0 else 0, -1, -1):
        density.counts[CALLS] = calls
        if density.value.native == 0:
            density.value.link[ANNOUNCING] = announcing
        for i in range(size):
            gradient[i] = 0.0
            _axis(axes, i, move)
            for side in range(2 if dot(move, move) > 0 else 0):
                signed = step * (1 - 2 * side)
                there = _blurred(density, blur, _shifted(x, move, signed, trial), x[:0], work)
                if announcing or abs(there - value) < np.inf:
                    gradient[i] = (there - value) / signed
                    break


@inner
def _gradient(
    density: Density,
    problem: Problem,
    guided: _Guided,
    x: Array,
    value: float,
    scale: float,
    work: Array,
) -> None:
    """Fill the gradient along the problem's axes."""
    first, blur = density.n_discrete, problem.blur
    gradient, plain = work[_GRADIENT, : x.size - first], work[_TRIAL, : x.size]
    for i in range(gradient.size):
        gradient[i] = 0.0
    if guided.address:
        call(guided.address, x, work[_GUIDE], guided.link)
        value -= work[_GUIDE, 0]
    if not guided.alone:
        if problem.analytic:
            _blurred(density, blur, x, plain, work)
            _add_along(problem.axes, plain[first:], gradient)
        if not (problem.analytic and dot(gradient, gradient) < np.inf):
            _differences(density, problem, x, value, scale, work)
    if guided.address:
        _add_along(problem.axes, work[_GUIDE, 1 + first : 1 + x.size], gradient)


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
    density: Density,
    problem: Problem,
    guided: _Guided,
    x: Array,
    logp: float,
    slope: float,
    work: Array,
) -> tuple[float, float]:
    """Return a multiple of the move that rises, or zero, and the objective there."""
    size, blur = 1.0, problem.blur
    move, trial = work[_MOVE, : x.size - density.n_discrete], work[_TRIAL, : x.size]
    for attempt in range(25):
        value = _objective(density, blur, guided, _shifted(x, move, size, trial), work)
        if value > logp + 1e-4 * size * slope:
            # While the rise is still nearly linear, the top is much further on.
            while attempt == 0 and value - logp > 0.8 * size * slope and size < 1e12:
                further = _objective(
                    density, blur, guided, _shifted(x, move, 4 * size, trial), work
                )
                if not further > value:
                    break
                size, value = 4 * size, further
            return size, value
        parabola = size * slope / (2 * (logp + size * slope - value))
        size *= min(max(parabola, 0.1), 0.5) if parabola > 0 else 0.25
        if size * slope < problem.least_gain:
            break
    return 0.0, logp


@inner
def _optimise_reals(
    density: Density,
    problem: Problem,
    guided: _Guided,
    x: Array,
    logp: float,
    last_call: int,
    work: Array,
) -> tuple[float, int]:
    size = x.size - density.n_discrete
    gradient, previous = work[_GRADIENT, :size], work[_PREVIOUS, :size]
    direction, move = work[_DIRECTION, :size], work[_MOVE, :size]
    stored, scale, quiet, taken = 0, 1.0, 0, 0.0
    tolerance = 1e-4 + 30 * problem.precision * abs(logp)
    for _ in range(problem.iterations):
        if density.counts[CALLS] > last_call:
            break
        _gradient(density, problem, guided, x, logp, math.sqrt(min(max(scale, 1e-4), 1.0)), work)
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
        if not slope > max(1e-3 * tolerance, problem.least_gain):
            return logp, CONVERGED if slope >= 0 else STALLED
        _to_move(problem.axes, direction, move)
        taken, value = _line_search(density, problem, guided, x, logp, slope, work)
        for j in range(size if taken else 0):
            x[density.n_discrete + j] += taken * move[j]
        quiet = quiet + 1 if value - logp < tolerance else 0
        logp, tolerance = value, 1e-4 + 30 * problem.precision * abs(value)
        known = known_maximum(problem, x, logp)
        if known >= 0:
            return logp, known
        if taken == 0 or quiet == 3:
            return logp, CONVERGED if slope < 100 * tolerance else STALLED
    return logp, STALLED


@inner
def _optimise_integers(density: Density, blur: Blur, x: Array, logp: float, work: Array) -> float:
    for j in range(density.n_discrete):
        count = density.bounds[1, j] - density.bounds[0, j] + 1
        best, step = x[j], 1.0
        if count <= 16:
            start = x[j]
            for cell in range(1, int(count)):
                x[j] = density.bounds[0, j] + (start - density.bounds[0, j] + cell) % count
                value = _blurred(density, blur, x, x[:0], work)
                if value > logp:
                    best, logp = x[j], value
        for _ in range(200 if count > 16 else 0):
            before = logp
            for candidate in (best + step, best - step):
                x[j] = candidate
                value = _blurred(density, blur, x, x[:0], work)
                if value > logp:
                    best, logp = candidate, value
            if logp == before and step == 1:
                break
            step = 2 * step if logp > before else max(step // 4, 1.0)
        x[j] = best
    return logp


@entry
def optimise_many(
    density: Density,
    problem: Problem,
    guided: _Guided,
    points: Array,
    objectives: Array,
    ends: Array,
    work: Array,
) -> None:
    """Move each point to the end of its run, and fill `objectives` and `ends`."""
    for i in range(len(points)):
        x, last_call = points[i], density.counts[CALLS] + problem.most_calls
        _set_blur(density, problem.blur, x, work)
        logp, end = _objective(density, problem.blur, guided, x, work), DEAD
        for _ in range(problem.restarts if logp > -np.inf else 0):
            end, start = CONVERGED, logp
            if density.n_discrete < x.size:
                logp, end = _optimise_reals(density, problem, guided, x, logp, last_call, work)
            before = logp
            if end < 0 and not guided.address:
                logp = _optimise_integers(density, problem.blur, x, logp, work)
            if density.counts[CALLS] > last_call and end < 0:
                end = end if logp == before else STALLED
                break
            # On a curved ridge a stale memory can fake convergence, so only a fresh start ends it.
            if logp == before and (end != CONVERGED or logp < start + 1e-3):
                break
        known = known_maximum(problem, x, logp)
        objectives[i], ends[i] = logp, known if known >= 0 else end


class Runs(NamedTuple):
    """Where optimiser runs ended, how high, in which way, and with what log factors of the blur."""

    points: Array
    objectives: Array
    ends: Array
    log_factors: Array


def optimise(target: Target, problem: Problem, starts: Array, guide: Guide | None = None) -> Runs:
    """Optimise from each start, with any `guide` added to the density or in its place."""
    layout, counts = target.layout, problem.blur.counts
    points = np.ascontiguousarray(np.pad(starts, [(0, 0), (0, counts.size)]), float)
    objectives, ends = np.empty(len(points)), np.empty(len(points), np.int64)
    size, axes, spreads = points.shape[1], problem.axes, (2 * counts) ** -0.5
    axes = linalg.block_diag(axes, np.diag(spreads)) if len(axes) > 1 else np.append(axes, spreads)
    guided = _Guided(0, np.zeros(1, np.int64), False)
    if guide:

        @lru_cache(1)  # a line search ends where the next gradient is taken
        def added(state: bytes) -> Array:
            value, gradient = guide(layout.to_flat(np.frombuffer(state), target.initial))
            return np.concatenate([[value], gradient[layout.order], 0 * counts])

        callback = Callback(lambda x: added(x[: layout.size].tobytes()), size, 1 + size)
        guided = _Guided(callback.address, guided.link, guide.alone)
    problem = problem._replace(axes=np.array(axes, order="C", ndmin=2))
    work = np.zeros((_CHANGES + _MEMORY, max(1 + size, _MEMORY)))
    arguments = target.density(), problem, guided, points, objectives, ends, work
    run_with_density(layout, arguments[0], optimise_many, *arguments)
    return Runs(points[:, : layout.size], objectives, ends, points[:, layout.size :])
