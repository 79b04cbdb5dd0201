"""The event rates of a zigzag or bouncy flow, and a bound on them over the stretch ahead.

The bound comes from the two ends and the middle of that stretch, so it is not proven.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, dot, inlined, inner
from pymc_restore.jit.density import Density, log_density_and_gradient
from pymc_restore.mu.source import Source, log_mu

START, MIDDLE, END, PROPOSAL = range(4)
LOGP, KAPPA, FORCE = range(3)

_EVENTS_AHEAD = 2.0  # a window is first tried at this many mean waits for an event
_MOST_PROPOSALS = 10.0  # in one window: beyond that a shorter one is cheaper
_MOST_HALVINGS = 24
_SLACK = 0.1  # a bound's share above what was seen, and the proposals that only test it
_LARGEST_MISMATCH = 0.05  # between the change in log p and the integral of its slope


class Flow(NamedTuple):
    """Straight motion of y, where x = scale * (factor @ y). An empty `factor` is the identity.

    No window is more than `reach` long in y. A larger `caution` gives shorter windows and wider
    margins. `rounding` is the noise in log p.
    """

    zigzag: bool
    log_c: float
    refresh_rate: float
    scale: Array
    factor: Array
    reach: float
    rounding: float
    caution: float = 1.0


class Particle(NamedTuple):
    """One chain's position, motion and working space."""

    x: Array
    velocity: Array  # of y
    direction: Array  # of x
    point: Array
    gradient: Array
    nodes: Array  # (place, [log p, kappa, the gradient of -log p in y])


@inner
def look(
    density: Density, source: Source, flow: Flow, particle: Particle, time: float, place: int
) -> None:
    """Fill a node, and `particle.point`, with where the particle will be after `time`."""
    point, gradient, node = particle.point, particle.gradient, particle.nodes[place]
    for i in range(point.size):
        point[i] = particle.x[i] + time * particle.direction[i]
    node[LOGP], node[KAPPA] = log_density_and_gradient(density, point, gradient), np.inf
    force = node[FORCE:]
    for i in range(point.size):
        force[i] = 0.0 if flow.factor.size else -flow.scale[i] * gradient[i]
    for i in range(len(flow.factor)):
        for j in range(point.size):
            force[j] -= flow.factor[i, j] * flow.scale[i] * gradient[i]
    if node[LOGP] > -np.inf and dot(force, force) < np.inf:
        node[KAPPA] = math.exp(flow.log_c + log_mu(source, point) - node[LOGP])


@inlined
def n_turns(flow: Flow, particle: Particle) -> int:
    """Count the ways to turn: a flip of each coordinate, or one reflection."""
    return particle.x.size if flow.zigzag else 1


@inner
def slope(flow: Flow, particle: Particle, place: int, turn: int) -> float:
    """Return the fall of log p per unit of time that one way to turn answers for."""
    force = particle.nodes[place, FORCE:]
    return particle.velocity[turn] * force[turn] if flow.zigzag else dot(force, particle.velocity)


@inner
def total_rate(flow: Flow, particle: Particle, place: int) -> float:
    """Return the rate of regenerations, refreshments and turns together."""
    rate = particle.nodes[place, KAPPA] + flow.refresh_rate
    for turn in range(n_turns(flow, particle)):
        rate += max(slope(flow, particle, place, turn), 0.0)
    return rate


@inlined
def _above(start: float, middle: float, end: float, caution: float) -> float:
    """Bound a function from three values, with four times the margin that a parabola needs."""
    return max(start, middle, end) + caution * abs(start - 2 * middle + end) / 2


@inner
def _bound(flow: Flow, particle: Particle, width: float) -> float:
    """Bound the total rate over a window, or give inf if its nodes do not describe it."""
    nodes, fall = particle.nodes, 0.0
    if not nodes[MIDDLE, KAPPA] + nodes[END, KAPPA] < np.inf:
        return np.inf
    rate = _above(nodes[START, KAPPA], nodes[MIDDLE, KAPPA], nodes[END, KAPPA], flow.caution)
    for turn in range(n_turns(flow, particle)):
        start, end = slope(flow, particle, START, turn), slope(flow, particle, END, turn)
        middle = slope(flow, particle, MIDDLE, turn)
        rate += max(_above(start, middle, end, flow.caution), 0.0)
        fall += width * (start + 4 * middle + end) / 6
    # Simpson's rule fails if a ridge or a step lies between the nodes.
    mismatch = abs(nodes[START, LOGP] - nodes[END, LOGP] - fall)
    if not mismatch < _LARGEST_MISMATCH / flow.caution + flow.rounding:
        return np.inf
    slack = _SLACK * flow.caution
    return rate * (1 + slack) + flow.refresh_rate + slack / width


@inner
def open_window(
    density: Density, source: Source, flow: Flow, particle: Particle
) -> tuple[float, float]:
    """Return a window's duration and a bound on the rate in it, which is inf if none was found."""
    speed = math.sqrt(dot(particle.velocity, particle.velocity))
    width = min(flow.reach / speed, _EVENTS_AHEAD / total_rate(flow, particle, START))
    width /= flow.caution
    look(density, source, flow, particle, width, MIDDLE)
    width *= 2
    for _ in range(_MOST_HALVINGS):
        width /= 2
        copy(particle.nodes[MIDDLE], particle.nodes[END])
        look(density, source, flow, particle, width / 2, MIDDLE)
        bound = _bound(flow, particle, width)
        if bound * width < _MOST_PROPOSALS:
            return width, bound
    return width, np.inf
