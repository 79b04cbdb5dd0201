"""The paper's two bounds on the error of truncating a diffusion's regeneration rate at M.

Both bound the L1 distance by 4 P(E < T) / (floor x mean tour length). T is exponential with rate
`floor`, and E is the first event of rate (kappa - M)+ along the diffusion from mu, never killed.
"""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.paper.design import Designer
from pymc_restore.paper.general_chain import GeneralProcess, move_all

_PATH_POINTS = 50
_RAY = np.linspace(0, 1, 2001)
_MOST_SHRINKINGS = 10


def _starts(designer: Designer, process: GeneralProcess) -> Array:
    return designer.starts(process, 2000 if designer.target.native else 100)


def simulated_bound(designer: Designer, process: GeneralProcess, mean_tour: float) -> float:
    """Estimate the general bound, by Monte Carlo over paths of the diffusion."""
    floor, rng = process.rule.floor, designer.rng
    if not floor > 0:
        return np.inf
    x = _starts(designer, process)
    times, excess = rng.exponential(1 / floor, len(x)) / _PATH_POINTS, np.zeros(len(x))
    for _ in range(_PATH_POINTS):
        move_all(designer.target, process.motion, rng, x, times)
        kappa = np.nan_to_num(designer.kappa(process, x), nan=1e300)
        excess += np.clip(kappa - process.max_rate, 0, 1e100) * times
    return float(4 * np.mean(-np.expm1(-excess)) / (floor * mean_tour))


def exit_chance(room: Array, floor: float, size: int) -> Array:
    """Bound the chance that Brownian motion leaves a cube of half-side `room` before T."""
    decay = np.sqrt(2 * floor) * np.maximum(room, 0)
    with np.errstate(divide="ignore"):
        return np.minimum(2 * size * (1 + 1 / decay) * np.exp(-decay), 1)


def untruncated_cube(designer: Designer, process: GeneralProcess) -> float:
    """Return L(M): half the side of the largest cube about Y = 0 on which kappa is at most M."""
    motion = process.motion

    def truncated(points: Array) -> Array:
        return ~(designer.kappa(process, motion.to_states(points)) <= process.max_rate)

    points = motion.to_points(designer.states)
    sides = np.where(truncated(points), np.abs(points).max(axis=1), np.inf)
    if np.isinf(sides.min()):
        return np.inf
    worst = points[sides.argmin()]
    for _ in range(_MOST_SHRINKINGS):
        ray = _RAY[:, None] * worst
        first = int(np.append(truncated(ray[:-1]), True).argmax())
        half_side = float(np.abs(ray[max(first - 1, 0)]).max())
        largest, worst = designer.largest_on_cube(process, half_side)
        if largest <= process.max_rate:
            return half_side
    return 0.0  # no cube was found, and this one promises nothing


def brownian_bound(
    designer: Designer, process: GeneralProcess, half_side: float, mean_tour: float
) -> float:
    """Return the closed-form bound for Brownian motion, which loses nothing inside the cube.

    The paper starts at the cube's centre. Tours start from mu, and have that much less room.
    """
    floor = process.rule.floor
    if not floor > 0:
        return np.inf
    starts = process.motion.to_points(_starts(designer, process))
    chances = exit_chance(half_side - np.abs(starts).max(axis=1), floor, starts.shape[1])
    return float(4 * chances.mean() / (floor * mean_tour))
