"""Jump-process Restore (the paper's Algorithm 1) as one compiled loop."""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, entry, inlined
from pymc_restore.jit.density import (
    CALLS,
    COPY,
    INFINITIES,
    NANS,
    Density,
    log_density,
)
from pymc_restore.kernels.kernel import Kernel, accepts
from pymc_restore.kernels.move import local_move
from pymc_restore.mu.source import Source, draw_mu, log_mu
from pymc_restore.mu.triangular.compiled import in_bulk
from pymc_restore.process.ladder import DOWN, RATIO, VISITS, Ladder, crossing_chance, try_next_rung
from pymc_restore.process.tallies import Output, RateTooLow, end_tour, record
from pymc_restore.symmetry.compiled import COPIES

MOST_SPEEDUP, _SHORTENING = 20.0, 0.4


class Rates(NamedTuple):
    """The process's constants: kappa(x) = exp(log_c) mu(x) / p(x), and the local rate.

    A `floor` above zero promises kappa >= floor, and asks for coupling from the past: a part of
    the regenerations then comes at a constant rate, and the state before each is an exact draw.

    Where kappa is below `slow`, local moves are more frequent in proportion, up to a limit.
    """

    log_c: float
    holding_rate: float
    exponential: bool
    floor: float = 0.0
    slow: float = 0.0


@inlined
def _speedup(rates: Rates, kappa: float) -> float:
    """Return the local rate at a state, over the usual one."""
    return 1.0 if kappa >= rates.slow else min(rates.slow / (kappa + 1e-300), MOST_SPEEDUP)


@inlined
def _start_holding(rates: Rates, ladder: Ladder, rng: np.random.Generator, state: np.void) -> None:
    """Set the holding time in a new state, and the chance that it ends by leaving the target."""
    top = ladder.betas.size - 1
    if top > 0:
        kappa = crossing_chance(ladder, top, top - 1, state["logp"] - state["log_mu"])
    else:
        kappa = math.exp(rates.log_c + state["log_mu"] - state["logp"])
    state["kappa"] = kappa
    if state["logp"] == -np.inf or kappa == np.inf:
        state["hold"], state["chance"] = 0.0, 1.0
        return
    if kappa < rates.floor * (1 - 1e-9):
        raise RateTooLow
    rate = max(rates.holding_rate * _speedup(rates, kappa) + kappa, 1e-300)
    state["hold"] = (rng.standard_exponential() if rates.exponential else 1.0) / rate
    state["chance"] = 1.0 if rates.holding_rate == 0 else kappa / rate
    state["length"] += state["hold"]


@inlined
def _draw_copy(density: Density, rng: np.random.Generator, state: np.void) -> None:
    """Choose afresh the copy of the state at which the model is evaluated."""
    if density.symmetry.size:
        density.symmetry[COPY] = state["copy"] = 1 + int(rng.random() * COPIES)


@inlined
def _change_copy(density: Density, rng: np.random.Generator, state: np.void, x: Array) -> None:
    """Make a Metropolis move to another copy. It is always accepted if the symmetry is exact."""
    old = state["copy"]
    _draw_copy(density, rng, state)
    logp = log_density(density, x)
    if accepts(rng, logp - state["logp"]):
        state["logp"] = logp
    else:
        density.symmetry[COPY] = state["copy"] = old


@inlined
def _move_on_rung(kernel: Kernel, ladder: Ladder, state: np.void, x: Array) -> None:
    rung, step = ladder.betas.size - 1 - state["depth"], state["step"]
    kind, beta, moves = kernel.kind, 1.0, 1
    if state["depth"]:
        kind, beta, moves = ladder.kind, ladder.betas[rung], ladder.moves
        state["step"] = ladder.steps[rung]
    for _ in range(moves):
        local_move(kernel, state, x, kind, beta)
    if state["depth"]:
        ladder.steps[rung], state["step"] = state["step"], step
    else:
        state["local_moves"] += 1


@inlined
def _move_at_rate(
    source: Source, kernel: Kernel, rates: Rates, ladder: Ladder, state: np.void, x: Array
) -> None:
    """Move at a random level of the local rate. The move stands if its end has that level too.

    That keeps it reversible. Regions that mu misses are often narrow, so high levels step shorter.
    """
    speedup, level = _speedup(rates, state["kappa"]), 0.0
    logp, before, step = state["logp"], state["log_mu"], state["step"]
    if speedup > 1:
        level = kernel.rng.random() * speedup
    if level > 1:
        copy(x, kernel.increment)
        state["step"] = step * math.exp(-_SHORTENING * math.log(level))
    _move_on_rung(kernel, ladder, state, x)
    if kernel.density.symmetry.size and level <= 1 and not state["depth"]:
        _change_copy(kernel.density, kernel.rng, state, x)
    if rates.log_c > -np.inf:
        state["log_mu"] = log_mu(source, x)
    if level > 1:
        state["step"] = step
        if _speedup(rates, math.exp(rates.log_c + state["log_mu"] - state["logp"])) < level:
            copy(kernel.increment[: x.size], x)
            state["logp"], state["log_mu"] = logp, before


@entry
def advance(
    source: Source,
    kernel: Kernel,
    rates: Rates,
    ladder: Ladder,
    tallies: Array,
    states: Array,
    x: Array,
    out: Output,
    interval: float,
    last_call: int,
    last_tour: int,
) -> None:
    """Run until `out` is full, or the counts of calls or of tours reach their limits.

    The state is recorded whenever `wait` runs out, and then every `interval`. Stopping and
    calling again changes nothing. A `hold` of NaN asks for a fresh holding time at `x`.

    With a `ladder`, leaving the target leads down the bridge, and no time passes until the return.
    """
    density, rng = kernel.density, kernel.rng
    state, top = states[0], max(ladder.betas.size - 1, 0)
    if density.symmetry.size:
        density.symmetry[COPY] = state["copy"]
    if np.isnan(state["hold"]):
        state["logp"] = log_density(density, x)
        state["log_mu"] = log_mu(source, x)
        _start_holding(rates, ladder, rng, state)
    while out.filled[0] < len(out.draws) and state["tour"] < last_tour:
        if state["hold"] > state["wait"]:
            state["hold"] -= state["wait"]
            state["wait"] = interval
            record(state, x, out)
            continue
        if state["calls"] >= last_call or 0 < len(out.path) == out.filled[1]:
            return
        state["wait"] -= state["hold"]
        state["hold"] = 0.0
        density.counts[CALLS] = density.counts[NANS] = density.counts[INFINITIES] = 0
        leaves = state["depth"] > 0 or rng.random() < state["chance"]
        if leaves and top and not state["depth"]:
            state["depth"], state["rising"] = 1, 0
        if leaves and state["depth"] == top:
            if (
                rates.floor > 0
                and state["length"] > 0
                and rng.random() * state["kappa"] < rates.floor
            ):
                record(state, x, out)
            end_tour(state)
            if state["tour"] == last_tour:
                return
            _draw_copy(density, rng, state)
            state["log_mu"] = draw_mu(source, rng, state, x)
            state["logp"], state["rising"] = log_density(density, x), 1
        else:
            _move_at_rate(source, kernel, rates, ladder, state, x)
        state["calls"] += max(density.counts[CALLS], 1)  # so that every budget runs out
        failures = density.counts[NANS] + density.counts[INFINITIES]
        # Outside the bulk, a failure is overflow.
        if failures and in_bulk(kernel.mixture, kernel.scratch, density.failed):
            state["nans"] += failures
        if state["depth"]:
            try_next_rung(ladder, tallies, rng, state)
        if state["depth"]:
            continue
        regenerated = state["length"] == 0
        _start_holding(rates, ladder, rng, state)
        if top:
            tallies[top, VISITS] += state["hold"]
            tallies[top, DOWN] += state["hold"] * state["kappa"]
            tallies[top, RATIO] += state["hold"] * (state["logp"] - state["log_mu"])
        if len(out.path) and state["hold"] > 0:
            jump = out.path[out.filled[1]]
            jump["holding_time"], jump["tour"] = state["hold"], state["tour"]
            jump["regenerated"], out.path_copies[out.filled[1]] = regenerated, state["copy"]
            copy(x, out.path_states[out.filled[1]])
            out.filled[1] += 1
