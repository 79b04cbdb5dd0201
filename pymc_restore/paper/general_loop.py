"""Restore over local dynamics that do not leave the target invariant: diffusions and jumps.

The rate is kappa = partial + C mu / p, where the partial rate makes up for the local dynamics.
A call to the density leaves the partial rate in `out[1]` and the holding rate in `out[2]`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import entry, inner
from pymc_restore.jit.density import (
    INFINITIES,
    NANS,
    Density,
    InfiniteDensity,
    Pointer,
    log_density,
)
from pymc_restore.mu.source import Source, draw_mu, log_mu
from pymc_restore.mu.triangular.compiled import in_bulk
from pymc_restore.mu.triangular.transport import Packed, Scratch
from pymc_restore.paper.calls import apply
from pymc_restore.paper.transitions import Diffusion, diffuse
from pymc_restore.process.tallies import Output, RateTooLow, end_tour, record

EVENTS, TRUNCATED, STARTS = range(3)


class RateTooHigh(Exception):
    """An exact sampler met a rate above its bound."""


class EnvelopeTooLow(Exception):
    """The minimal distribution is not under C mu everywhere."""


class Dynamics(NamedTuple):
    """A jump kernel `move(flat, noise)` if `max_rate` is zero, and otherwise a diffusion."""

    max_rate: float
    diffusion: Diffusion
    move: Pointer
    work: Array  # a flat vector, noise, and room for the next flat vector


class Rule(NamedTuple):
    """How the process regenerates.

    If `minimal`, kappa is max(partial, floor), and mu is only the envelope from which the minimal
    distribution is drawn. Each rejected draw is a tour of length zero, so C times the mean tour
    length is still the evidence. If `exact`, draws come by coupling from the past, and a rate
    above `max_rate` is an error unless it is to be `truncated`.
    """

    log_c: float
    floor: float
    minimal: bool
    exact: bool
    truncated: bool = False


class Bulk(NamedTuple):
    """A mixture that shows where the posterior has mass."""

    mixture: Packed
    scratch: Scratch


@inner
def _jump(density: Density, dynamics: Dynamics, rng: np.random.Generator, x: Array) -> None:
    move, inputs, moved = dynamics.move, dynamics.work[: 2 * x.size], dynamics.work[2 * x.size :]
    for j in range(x.size):
        inputs[density.order[j]], inputs[x.size + j] = x[j], rng.standard_normal()
    apply(move, inputs, moved)
    for j in range(x.size):
        x[j] = moved[density.order[j]]
    # Mu varies across a wide integer's unit cell, so the inflow has to cover that cell evenly.
    for j in range(density.n_tables, density.n_discrete):
        x[j] = np.rint(x[j]) + rng.random() - 0.5


@inner
def _set_rate(
    density: Density, bulk: Bulk, source: Source, rule: Rule, state: np.void, x: Array
) -> None:
    """Evaluate kappa at `x`. It is infinite where the density has underflowed or overflowed."""
    density.counts[NANS] = density.counts[INFINITIES] = 0
    state["logp"], state["kappa"] = log_density(density, x), np.inf
    state["calls"] += 1
    partial = density.out[1]
    no_rate = state["logp"] > -np.inf and np.isnan(partial)
    failed = no_rate or density.counts[NANS] + density.counts[INFINITIES] > 0
    if failed and in_bulk(bulk.mixture, bulk.scratch, x):
        if density.counts[INFINITIES]:
            raise InfiniteDensity
        state["nans"] += 1
    if state["logp"] == -np.inf or no_rate:
        return
    if rule.minimal:
        state["kappa"] = max(partial, rule.floor)
    else:
        state["kappa"] = partial + math.exp(rule.log_c + log_mu(source, x) - state["logp"])
        if state["kappa"] < rule.floor - 1e-9:
            raise RateTooLow


@inner
def _try_regeneration(
    density: Density,
    bulk: Bulk,
    source: Source,
    rule: Rule,
    rng: np.random.Generator,
    state: np.void,
    x: Array,
) -> bool:
    """Draw from mu, and say whether a tour starts there."""
    log_envelope = rule.log_c + draw_mu(source, rng, state, x)
    _set_rate(density, bulk, source, rule, state, x)
    if state["kappa"] == np.inf or not rule.minimal:
        return state["kappa"] < np.inf
    chance = (rule.floor - density.out[1]) * math.exp(state["logp"] - log_envelope)
    if chance > 1:
        raise EnvelopeTooLow
    return rng.random() < chance


@entry
def advance_general(
    density: Density,
    bulk: Bulk,
    source: Source,
    dynamics: Dynamics,
    rule: Rule,
    rng: np.random.Generator,
    states: Array,
    x: Array,
    out: Output,
    counts: Array,
    interval: float,
    last_call: int,
) -> None:
    """Run until `out` is full or the calls are used up.

    Events come at rate `max_rate` in a diffusion, and are thinned to kappa at the point reached.
    If `rule.exact`, the events below the floor give the draws: the paper's Algorithm 2.
    """
    state, diffusion = states[0], dynamics.max_rate > 0
    while out.filled[0] < len(out.draws) and state["calls"] < last_call:
        if state["chance"] == 1:  # between tours
            end_tour(state)
            if not _try_regeneration(density, bulk, source, rule, rng, state, x):
                continue
            state["chance"], state["hold"] = 0.0, -1.0
            counts[STARTS] += 1
        if state["hold"] < 0:
            state["total"] = dynamics.max_rate if diffusion else state["kappa"] + density.out[2]
            state["hold"] = rng.standard_exponential() / state["total"]
            state["length"] += state["hold"]
        time = min(state["hold"], state["wait"])
        state["hold"] -= time
        state["wait"] -= time
        if diffusion:
            state["calls"] += diffuse(dynamics.diffusion, rng, x, time)
            _set_rate(density, bulk, source, rule, state, x)
        if state["wait"] == 0:
            state["wait"] = interval
            record(state, x, out)
            continue
        counts[EVENTS] += 1
        if diffusion and state["kappa"] > dynamics.max_rate:
            if rule.exact and not rule.truncated:
                raise RateTooHigh
            counts[TRUNCATED] += 1
        level = rng.random() * state["total"]
        if rule.exact and level < rule.floor:
            record(state, x, out)
        state["hold"] = -1.0
        if level < state["kappa"]:
            state["chance"] = 1.0
        elif not diffusion:
            _jump(density, dynamics, rng, x)
            _set_rate(density, bulk, source, rule, state, x)
            state["local_moves"] += 1
            state["chance"] = 1.0 if state["kappa"] == np.inf else 0.0


@entry
def rates_many(density: Density, states: Array, results: Array) -> None:
    """Fill each row of `results` with log p, the partial rate and the holding rate."""
    for i in range(len(states)):
        results[i, 0] = log_density(density, states[i])
        results[i, 1], results[i, 2] = density.out[1], density.out[2]
