"""Transitions of the diffusion dY = (drift Y + grad A(Y)) dt + dB, where x = centre + factor Y.

A linear drift has a Gaussian transition. A potential A with bounds is simulated exactly, by
rejecting Brownian paths. One without bounds is discretised.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, dot, entry, inlined, inner
from pymc_restore.jit.density import Pointer
from pymc_restore.model.dynamics import DRIFT, LAPLACIAN, SLOPE_SQUARED, STIFFNESS_SQUARED, VALUE
from pymc_restore.paper.calls import apply

# What a potential's function gives at a state: A, |grad A|^2, the Laplacian and the Hessian's
# squared size, all in Y, and then the drift of x.
ROUNDING = 1 + 1e-9  # a bound that is attained must not fail by it

_SHORTEST_STEP = 1e-4  # of the usual one: a path that needs less has exploded, far from any mass


class PotentialOutOfBounds(Exception):
    """The potential is not finite or breaks a bound, at `Diffusion.work[0]`."""


class Diffusion(NamedTuple):
    """One chain's diffusion. It has a potential if `step`, the longest piece of path, is not zero.

    Finite `bounds` on |grad A| and on the Laplacian's size make it exact. Otherwise a step is cut
    short wherever the Hessian's size is above `stiffness`.
    """

    drift: float
    centre: Array
    factor: Array
    potential: Pointer
    step: float
    bounds: tuple[float, float]
    stiffness: float
    work: Array  # four vectors
    terms: Array  # the potential's function at the last point


@inner
def _shake(diffusion: Diffusion, rng: np.random.Generator, x: Array, sd: float) -> float:
    """Add normal noise to Y, and return its squared length in standard deviations."""
    noise = diffusion.work[3]
    for j in range(x.size):
        noise[j] = rng.standard_normal()
    for j in range(x.size):
        x[j] += sd * dot(diffusion.factor[j], noise)
    return dot(noise, noise)


@inner
def _evaluate(diffusion: Diffusion, x: Array) -> None:
    terms = diffusion.terms
    apply(diffusion.potential, x, terms)
    if diffusion.bounds[0] < np.inf and not (
        abs(terms[VALUE]) < np.inf
        and math.sqrt(terms[SLOPE_SQUARED]) <= ROUNDING * diffusion.bounds[0]
        and abs(terms[LAPLACIAN]) <= ROUNDING * diffusion.bounds[1]
    ):
        copy(x, diffusion.work[0])
        raise PotentialOutOfBounds


@inlined
def _bridge_survives(diffusion: Diffusion, rng: np.random.Generator, x: Array, time: float) -> bool:
    """Kill a bridge from `x` to `work[1]` at rate (|grad A|^2 + Laplacian + bound) / 2."""
    (slope, laplacian), terms = diffusion.bounds, diffusion.terms
    point, end, most = diffusion.work[2], diffusion.work[1], slope**2 / 2 + laplacian
    copy(x, point)
    gap = rng.standard_exponential() / most
    while gap < time:
        for j in range(x.size):
            point[j] += gap / time * (end[j] - point[j])
        _shake(diffusion, rng, point, math.sqrt(gap * (1 - gap / time)))
        _evaluate(diffusion, point)
        if rng.random() * most < (terms[SLOPE_SQUARED] + terms[LAPLACIAN] + laplacian) / 2:
            return False
        time, gap = time - gap, rng.standard_exponential() / most
    return True


@inner
def _exact_step(diffusion: Diffusion, rng: np.random.Generator, x: Array, time: float) -> None:
    """Move by Girsanov's formula: tilt a Brownian path's end by exp(A), and kill it on the way.

    For the end's noise z, the rise of A is at most reach |z|, and so at most
    (widening |z|^2 + reach^2 / widening) / 2. That makes a wider normal an envelope.
    """
    end, reach = diffusion.work[1], diffusion.bounds[0] * math.sqrt(time)
    widening = reach / math.sqrt(x.size)
    _evaluate(diffusion, x)
    ceiling = diffusion.terms[VALUE] + reach * math.sqrt(x.size) / 2
    while True:
        copy(x, end)
        squared = _shake(diffusion, rng, end, math.sqrt(time / (1 - widening))) / (1 - widening)
        _evaluate(diffusion, end)
        log_chance = diffusion.terms[VALUE] - ceiling - widening * squared / 2
        if -rng.standard_exponential() < log_chance and _bridge_survives(diffusion, rng, x, time):
            copy(end, x)
            return


@inner
def _heun_step(diffusion: Diffusion, rng: np.random.Generator, x: Array, longest: float) -> float:
    """Make one step of weak order two, and return its duration."""
    _evaluate(diffusion, x)
    terms, first = diffusion.terms, diffusion.work[1]
    shortening = diffusion.stiffness / math.sqrt(terms[STIFFNESS_SQUARED])
    if not (shortening > _SHORTEST_STEP and terms[SLOPE_SQUARED] < np.inf):
        return np.inf
    time = min(longest, diffusion.step * shortening)
    for j in range(x.size):
        first[j] = terms[DRIFT + j]
        x[j] += time * first[j]
    _shake(diffusion, rng, x, math.sqrt(time))
    _evaluate(diffusion, x)
    if terms[SLOPE_SQUARED] < np.inf:
        for j in range(x.size):
            x[j] += time * (terms[DRIFT + j] - first[j]) / 2
    return time


@inner
def diffuse(diffusion: Diffusion, rng: np.random.Generator, x: Array, time: float) -> int:
    """Move `x` on by `time`, and return the number of steps that needed the potential."""
    drift, steps = diffusion.drift, 0
    if diffusion.step == 0:
        for j in range(x.size):
            x[j] = diffusion.centre[j] + (x[j] - diffusion.centre[j]) * math.exp(drift * time)
        variance = math.expm1(2 * drift * time) / (2 * drift) if drift else time
        _shake(diffusion, rng, x, math.sqrt(variance))
        return steps
    while time > 0:
        piece = min(time, diffusion.step)
        if diffusion.bounds[0] < np.inf:
            _exact_step(diffusion, rng, x, piece)
        else:
            piece = _heun_step(diffusion, rng, x, piece)
        time -= piece
        steps += 1
    return steps


@entry
def diffuse_many(
    diffusion: Diffusion, rng: np.random.Generator, states: Array, times: Array
) -> None:
    """Move each state on by its own time."""
    for i in range(len(states)):
        diffuse(diffusion, rng, states[i], times[i])
