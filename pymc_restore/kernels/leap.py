"""One step of a Hamiltonian trajectory, cut into shorter ones where the density is stiff.

The integrator follows a unit normal's flow without error, and kicks with what is left of the
gradient. So where mu fits, steps stay long in any dimension. Where it does not, this is leapfrog.
The cutting is that of WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, arXiv:2506.18746).
"""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, dot, inlined, inner
from pymc_restore.kernels.kernel import SPARE, Kernel
from pymc_restore.kernels.tempered import Frame, latent_density

# Rows of `Kernel.work`. A point of a trajectory is a position, a momentum and a force.
STATE, _OTHER_STATE, _OTHER, FREE_ROW = SPARE, SPARE + 1, SPARE + 2, SPARE + 5
DIVERGENCE = 1000.0
_TOLERANCE = 1.5  # the change in energy that a step may make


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
def copy_point(work: Array, source: int, destination: int) -> None:
    """Copy a position with its momentum and force."""
    for row in range(3):
        copy(work[source + row], work[destination + row])


@inner
def _cross(
    kernel: Kernel, frame: Frame, point: int, step: float, pieces: int, before: float
) -> tuple[float, float, bool]:
    """Make a step in pieces. Return log p, the log joint density, and whether that will do."""
    work, first = kernel.work, frame.first
    scales, x = kernel.scales[first:], work[_OTHER_STATE if point == _OTHER else STATE]
    z, momentum, force = work[point, first:], work[point + 1, first:], work[point + 2, first:]
    logp = joint = before
    for _ in range(pieces):
        _kick(step / pieces, scales, momentum, force)
        _rotate(step / pieces, scales, z, momentum)
        logp, joint = latent_density(kernel, frame, work[point], x, work[point + 2])
        _kick(step / pieces, scales, momentum, force)
        joint -= dot(momentum, momentum) / 2
        if not abs(joint - before) < DIVERGENCE:
            break
    return logp, joint, abs(joint - before) < _TOLERANCE or logp == -np.inf


@inlined
def leap(
    kernel: Kernel, frame: Frame, point: int, step: float, most: int, before: float
) -> tuple[float, float, int, bool]:
    """Move a point whose log joint density is `before`, in as few pieces as keep its energy.

    Return log p, the new log joint density, the pieces, and whether the way back has as many.
    """
    work, pieces = kernel.work, 1
    if most > 1:
        copy_point(work, point, _OTHER)
        copy(work[STATE], work[_OTHER_STATE])
    while True:
        logp, joint, settled = _cross(kernel, frame, point, step, pieces, before)
        if settled or pieces >= most:
            break
        copy_point(work, _OTHER, point)
        pieces *= 2
    fewer = pieces // 2 if abs(joint - before) < DIVERGENCE else 0
    while fewer:
        copy_point(work, point, _OTHER)
        if _cross(kernel, frame, _OTHER, -step, fewer, joint)[2]:
            break
        fewer //= 2
    return logp, joint, pieces, fewer == 0
