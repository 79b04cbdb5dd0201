"""The No-U-Turn sampler in a latent space, with multinomial choice of the next state.

The integrator follows a unit normal's flow without error, and kicks with what is left of the
gradient. So where mu fits, steps stay long in any dimension. Where it does not, this is leapfrog.
"""

import math

import numpy as np

from pymc_restore._jit import Array, copy, dot, inlined, inner
from pymc_restore.local.kernel import DEEPEST, LATENT, PROPOSED, SPARE, Kernel, adapt
from pymc_restore.local.tempered import Frame, latent_density
from pymc_restore.regeneration.transport import Packed, Scratch
from pymc_restore.target.density import Density

# Rows of `Kernel.work`. An end of the trajectory is a position, a momentum and a force.
_ENDS, _STATE, _CHOSEN, _MARKS = SPARE, SPARE + 6, SPARE + 7, SPARE + 8
WORK_ROWS = _MARKS + 2 * DEEPEST
_DIVERGENCE = 1000.0
_LONGEST_STEP = 1.3  # three of these turn a unit normal round
_ACCEPTANCE = 0.82


@inlined
def _kick(step: float, scales: Array, momentum: Array, force: Array) -> None:
    for j in range(scales.size):
        momentum[j] += step / 2 * scales[j] * force[j]


@inlined
def _rotate(step: float, scales: Array, z: Array, momentum: Array) -> None:
    for j in range(scales.size):
        half = step / 2 * scales[j]
        cos, sin = (1 - half * half) / (1 + half * half), 2 * half / (1 + half * half)
        z[j], momentum[j] = cos * z[j] + sin * momentum[j], cos * momentum[j] - sin * z[j]


@inner
def _turned(work: Array, scales: Array, first: int, start: int, end: int, sign: float) -> bool:
    """Whether either of two points, `sign` apart in time, is heading towards the other."""
    at_start = at_end = 0.0
    for j in range(first, scales.size):
        gap = sign * (work[end, j] - work[start, j]) / scales[j]
        at_start += gap * work[start + 1, j]
        at_end += gap * work[end + 1, j]
    return not (at_start > 0 and at_end > 0)


@inner
def _subtree_turned(
    work: Array, scales: Array, first: int, end: int, leap: int, sign: float
) -> bool:
    """Check each balanced subtree that ends at this leap, or mark the leap as a start of some."""
    slot, rest = 0, leap >> 1
    while rest:
        slot, rest = slot + (rest & 1), rest >> 1
    if not leap & 1:
        copy(work[end], work[_MARKS + 2 * slot])
        copy(work[end + 1], work[_MARKS + 2 * slot + 1])
    while leap & 1:
        if _turned(work, scales, first, _MARKS + 2 * slot, end, sign):
            return True
        slot, leap = slot - 1, leap >> 1
    return False


@inner
def trajectory(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    kernel: Kernel,
    frame: Frame,
    rng: np.random.Generator,
    state: np.void,
) -> tuple[float, bool]:
    """Replace the proposal by a state from a trajectory that starts there.

    Return its log p, and whether the trajectory diverged.
    """
    work, first = kernel.work, frame.first
    scales, x = kernel.scales[first:], work[_STATE]
    copy(work[PROPOSED], x)
    copy(work[LATENT], work[_ENDS])
    _, start = latent_density(density, mixture, scratch, frame, work[_ENDS], x, work[_ENDS + 2])
    for j in range(first, x.size):
        work[_ENDS + 1, j] = rng.standard_normal()
        start -= work[_ENDS + 1, j] ** 2 / 2
    for row in range(3):
        copy(work[_ENDS + row], work[_ENDS + 3 + row])
    # A varied step cannot resonate, and a rare short one gets out of narrow regions.
    step = state["step"] * (0.3 if rng.random() < 0.04 else 0.85 + 0.3 * rng.random())
    result, log_total, accepted, leaps = state["logp"], 0.0, 0.0, 0
    stopped = diverged = False
    for depth in range(kernel.depth if frame.beta == 1 else min(kernel.depth, kernel.rung_depth)):
        sign = 1.0 if rng.random() < 0.5 else -1.0
        end = _ENDS + 3 * (sign > 0)
        z, momentum, force = work[end, first:], work[end + 1, first:], work[end + 2, first:]
        log_subtotal, chosen = -np.inf, result
        for leap in range(1 << depth):
            _kick(sign * step, scales, momentum, force)
            _rotate(sign * step, scales, z, momentum)
            logp, value = latent_density(
                density, mixture, scratch, frame, work[end], x, work[end + 2]
            )
            _kick(sign * step, scales, momentum, force)
            log_weight, leaps = value - dot(momentum, momentum) / 2 - start, leaps + 1
            if not -_DIVERGENCE < log_weight < np.inf:
                stopped, diverged = True, logp > -np.inf
                # A wall stops a trajectory whatever its step, so it must not shrink that for good.
                accepted += 0.0 if diverged else 0.6
                break
            accepted += math.exp(min(log_weight, 0.0))
            log_subtotal = np.logaddexp(log_subtotal, log_weight)
            if log_weight - log_subtotal >= -rng.standard_exponential():
                copy(x, work[_CHOSEN])
                chosen = logp
            stopped = _subtree_turned(work, kernel.scales, first, end, leap, sign)
            if stopped:
                break
        if stopped:
            break
        if log_subtotal - log_total > -rng.standard_exponential():
            copy(work[_CHOSEN], work[PROPOSED])
            result = chosen
        log_total = np.logaddexp(log_total, log_subtotal)
        if _turned(work, kernel.scales, first, _ENDS, _ENDS + 3, 1.0):
            break
    adapt(state, accepted / leaps, _ACCEPTANCE, _LONGEST_STEP)
    return result, diverged
