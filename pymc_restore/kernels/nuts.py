"""The No-U-Turn sampler in a latent space, with multinomial choice of the next state."""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, inner
from pymc_restore.kernels.kernel import DEEPEST, LATENT, PROPOSED, Kernel, adapt
from pymc_restore.kernels.leap import DIVERGENCE, FREE_ROW, STATE, copy_point, leap
from pymc_restore.kernels.tempered import Frame, latent_density

_ENDS, _CHOSEN, _MARKS = FREE_ROW, FREE_ROW + 6, FREE_ROW + 7  # rows of `Kernel.work`
WORK_ROWS = _MARKS + 2 * DEEPEST
_LONGEST_STEP = 1.3  # three of these turn a unit normal round
_ACCEPTANCE = 0.82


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
    work: Array, scales: Array, first: int, end: int, index: int, sign: float
) -> bool:
    """Check each balanced subtree that ends at this leap, or mark the leap as a start of some."""
    slot, rest = 0, index >> 1
    while rest:
        slot, rest = slot + (rest & 1), rest >> 1
    if not index & 1:
        copy(work[end], work[_MARKS + 2 * slot])
        copy(work[end + 1], work[_MARKS + 2 * slot + 1])
    while index & 1:
        if _turned(work, scales, first, _MARKS + 2 * slot, end, sign):
            return True
        slot, index = slot - 1, index >> 1
    return False


@inner
def trajectory(kernel: Kernel, frame: Frame, state: np.void) -> tuple[float, bool]:
    """Replace the proposal by a state from a trajectory that starts there.

    Return its log p, and whether the trajectory diverged.
    """
    rng = kernel.rng
    work, first = kernel.work, frame.first
    x = work[STATE]
    copy(work[PROPOSED], x)
    copy(work[LATENT], work[_ENDS])
    _, start = latent_density(kernel, frame, work[_ENDS], x, work[_ENDS + 2])
    for j in range(first, x.size):
        work[_ENDS + 1, j] = rng.standard_normal()
        start -= work[_ENDS + 1, j] ** 2 / 2
    copy_point(work, _ENDS, _ENDS + 3)
    # A varied step cannot resonate, and a rare short one gets out of narrow regions.
    step = state["step"] * (0.3 if rng.random() < 0.04 else 0.85 + 0.3 * rng.random())
    result, log_total, accepted, leaps = state["logp"], 0.0, 0.0, 0
    stopped = diverged = False
    # Steps in pieces would all be accepted, and so tell nothing about their size.
    most = kernel.pieces if frame.beta == 1 and state["gain"] == 0 else 1
    earliest, latest, calls = start, start, 0
    for depth in range(kernel.depth if frame.beta == 1 else min(kernel.depth, kernel.rung_depth)):
        sign = 1.0 if rng.random() < 0.5 else -1.0
        end = _ENDS + 3 * (sign > 0)
        log_subtotal, chosen, joint = -np.inf, result, latest if sign > 0 else earliest
        for index in range(1 << depth):
            logp, joint, pieces, reversible = leap(kernel, frame, end, sign * step, most, joint)
            log_weight, leaps, calls = joint - start, leaps + 1, calls + 3 * pieces - 2
            if not -DIVERGENCE < log_weight < np.inf:
                stopped, diverged = True, logp > -np.inf
                # A wall stops a trajectory whatever its step, so it must not shrink that for good.
                accepted += 0.0 if diverged else 0.6
                break
            if not reversible or calls >= 1 << kernel.depth:
                stopped = True
                break
            accepted += math.exp(min(log_weight, 0.0))
            log_subtotal = np.logaddexp(log_subtotal, log_weight)
            if log_weight - log_subtotal >= -rng.standard_exponential():
                copy(x, work[_CHOSEN])
                chosen = logp
            stopped = _subtree_turned(work, kernel.scales, first, end, index, sign)
            if stopped:
                break
        if stopped:
            break
        earliest, latest = (earliest, joint) if sign > 0 else (joint, latest)
        if log_subtotal - log_total > -rng.standard_exponential():
            copy(work[_CHOSEN], work[PROPOSED])
            result = chosen
        log_total = np.logaddexp(log_total, log_subtotal)
        if _turned(work, kernel.scales, first, _ENDS, _ENDS + 3, 1.0):
            break
    adapt(state, accepted / leaps, _ACCEPTANCE, _LONGEST_STEP)
    return result, diverged
