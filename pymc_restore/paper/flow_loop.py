"""Restore over a piecewise-deterministic flow, with every event simulated by thinning.

The flow leaves p times the law of the velocity invariant, and a regeneration draws the velocity
from that law. So the regeneration rate is C mu / p, whatever the velocity.
"""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, dot, entry, inner
from pymc_restore.jit.density import CALLS, Density
from pymc_restore.mu.source import Source, draw_mu
from pymc_restore.paper.flow_window import (
    END,
    FORCE,
    KAPPA,
    LOGP,
    PROPOSAL,
    START,
    Flow,
    Particle,
    look,
    n_turns,
    open_window,
    slope,
    total_rate,
)
from pymc_restore.process.tallies import Output, end_tour, record

VIOLATIONS, MISSED = range(2)

_INSTANT = 1e100  # a tour that starts at a higher rate is too short for any clock to show
_MOST_MISSED = 100.0  # for one violation, so that an infinite rate can be added up


class Audit(NamedTuple):
    """Counts of violated bounds and of the events lost to them, and the last such place."""

    counts: Array
    place: Array


@inner
def _violate(audit: Audit, point: Array, missed: float) -> None:
    audit.counts[VIOLATIONS] += 1
    audit.counts[MISSED] += min(missed, _MOST_MISSED)
    copy(point, audit.place)


@inner
def _steer(flow: Flow, particle: Particle) -> None:
    """Make the direction of x follow the velocity of y."""
    for i in range(particle.x.size):
        moved = dot(flow.factor[i], particle.velocity) if flow.factor.size else particle.velocity[i]
        particle.direction[i] = flow.scale[i] * moved


@inner
def _refresh(flow: Flow, particle: Particle, rng: np.random.Generator) -> None:
    for i in range(particle.x.size):
        noise = rng.standard_normal()
        particle.velocity[i] = (1.0 if noise > 0 else -1.0) if flow.zigzag else noise
    _steer(flow, particle)


@inner
def _turn(flow: Flow, particle: Particle, level: float) -> None:
    """Make the turn within whose rate `level` falls."""
    velocity, force = particle.velocity, particle.nodes[START, FORCE:]
    if flow.zigzag:
        for turn in range(n_turns(flow, particle)):
            level -= max(slope(flow, particle, START, turn), 0.0)
            if level < 0:
                velocity[turn] = -velocity[turn]
                break
    else:
        push = 2 * dot(force, velocity) / dot(force, force)
        for i in range(velocity.size):
            velocity[i] -= push * force[i]
    _steer(flow, particle)


@inner
def _next_leg(
    density: Density,
    source: Source,
    flow: Flow,
    particle: Particle,
    rng: np.random.Generator,
    audit: Audit,
) -> tuple[float, float]:
    """Return the time to the next event or to the window's end, and leave that node at START.

    The second number is uniform under the total rate there, and inf if there is no event.
    """
    width, bound = open_window(density, source, flow, particle)
    if bound == np.inf:  # a step or a wall: the shortest window crosses it
        _violate(audit, particle.x, 1.0)
    time = rng.standard_exponential() / bound if bound < np.inf else width
    while time < width:
        look(density, source, flow, particle, time, PROPOSAL)
        rate, level = total_rate(flow, particle, PROPOSAL), rng.random() * bound
        if not rate <= bound:
            # Proposals come at the bound's rate, so this sum estimates the lost events fairly.
            _violate(audit, particle.point, rate / bound - 1 if rate < np.inf else np.inf)
        if not level >= rate:
            copy(particle.nodes[PROPOSAL], particle.nodes[START])
            return time, level
        time += rng.standard_exponential() / bound
    copy(particle.nodes[END], particle.nodes[START])
    return width, np.inf if particle.nodes[START, KAPPA] < _INSTANT else 0.0


@entry
def advance_flow(
    density: Density,
    source: Source,
    flow: Flow,
    particle: Particle,
    rng: np.random.Generator,
    states: Array,
    out: Output,
    audit: Audit,
    interval: float,
    last_call: int,
) -> None:
    """Run until `out` is full or the calls are used up. Stopping changes nothing."""
    state, x, here = states[0], particle.x, particle.nodes[START]
    while out.filled[0] < len(out.draws) and density.counts[CALLS] < last_call:
        if state["chance"] == 1:  # between tours
            end_tour(state)
            draw_mu(source, rng, state, x)
            _refresh(flow, particle, rng)
            look(density, source, flow, particle, 0.0, START)
            state["chance"] = 0.0 if here[KAPPA] < _INSTANT else 1.0
            continue
        time, level = _next_leg(density, source, flow, particle, rng, audit)
        state["hold"] = time
        state["length"] += time
        while state["wait"] < state["hold"] and out.filled[0] < len(out.draws):
            state["hold"] -= state["wait"]
            look(density, source, flow, particle, time - state["hold"], PROPOSAL)
            state["wait"], state["logp"] = interval, particle.nodes[PROPOSAL, LOGP]
            state["calls"] = density.counts[CALLS]
            record(state, particle.point, out)
        state["wait"] -= state["hold"]
        for i in range(x.size):
            x[i] += time * particle.direction[i]
        if level == np.inf:
            continue
        if level < here[KAPPA]:
            state["chance"] = 1.0
            continue
        state["local_moves"] += 1
        if level < here[KAPPA] + flow.refresh_rate:
            _refresh(flow, particle, rng)
        else:
            _turn(flow, particle, level - here[KAPPA] - flow.refresh_rate)
