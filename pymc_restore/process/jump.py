"""Jump-process Restore (the paper's Algorithm 1) as one compiled loop."""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore._jit import Array, copy, entry, inner
from pymc_restore.local.kernel import Kernel
from pymc_restore.local.move import local_move
from pymc_restore.regeneration.source import Source, draw_mu, log_mu
from pymc_restore.regeneration.transport import Packed, Scratch
from pymc_restore.target.density import CALLS, NANS, Density, log_density

_TALLIES = [
    ("tour", "i8"),  # tours completed
    ("tour_start", "f8"),  # the sum of their lengths
    ("tour_squares", "f8"),  # the sum of their squared lengths
    ("longest_tour", "f8"),  # among those completed since the last draw
    ("logp", "f8"),
    ("calls", "i8"),
    ("local_moves", "i8"),
    ("nans", "i8"),
    ("divergences", "i8"),
]
DRAW = np.dtype([*_TALLIES, ("time", "f8")])
STATE = np.dtype(
    [
        *_TALLIES,
        ("log_mu", "f8"),
        ("length", "f8"),  # of the present tour, up to the next jump
        ("hold", "f8"),  # time until the next jump
        ("wait", "f8"),  # time until the next draw
        ("chance", "f8"),  # that the next jump is a regeneration
        ("step", "f8"),
        ("gain", "f8"),
        ("pooled", "i8"),
    ]
)
JUMP = np.dtype([("holding_time", "f8"), ("tour", "i8"), ("regenerated", "?")])


class Rates(NamedTuple):
    """The process's constants: kappa(x) = exp(log_c) mu(x) / p(x), and the local rate."""

    log_c: float
    holding_rate: float
    exponential: bool


class Output(NamedTuple):
    """Where draws go, and jumps too unless their arrays are empty."""

    states: Array
    draws: Array
    path_states: Array
    path: Array
    filled: Array  # the numbers of draws and of jumps written


@inner
def _start_holding(rates: Rates, rng: np.random.Generator, state: np.void) -> None:
    """Set the holding time in a new state, and the chance that it ends in a regeneration."""
    kappa = math.exp(rates.log_c + state["log_mu"] - state["logp"])
    if state["logp"] == -np.inf or kappa == np.inf:
        state["hold"], state["chance"] = 0.0, 1.0
        return
    rate = max(rates.holding_rate + kappa, 1e-300)
    state["hold"] = (rng.standard_exponential() if rates.exponential else 1.0) / rate
    state["chance"] = 1.0 if rates.holding_rate == 0 else kappa / rate
    state["length"] += state["hold"]


@inner
def _end_tour(state: np.void) -> None:
    length = state["length"]
    state["tour"] += 1
    state["tour_start"] += length
    state["tour_squares"] += length * length
    state["longest_tour"] = max(state["longest_tour"], length)
    state["length"] = 0.0


@inner
def _record(state: np.void, draw: np.void) -> None:
    draw["tour"], draw["tour_start"] = state["tour"], state["tour_start"]
    draw["tour_squares"], draw["longest_tour"] = state["tour_squares"], state["longest_tour"]
    draw["logp"], draw["calls"], draw["nans"] = state["logp"], state["calls"], state["nans"]
    draw["local_moves"], draw["divergences"] = state["local_moves"], state["divergences"]
    draw["time"] = state["tour_start"] + state["length"] - state["hold"]
    state["longest_tour"] = 0.0


@entry
def advance(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    source: Source,
    kernel: Kernel,
    rates: Rates,
    rng: np.random.Generator,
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
    """
    state = states[0]
    if np.isnan(state["hold"]):
        state["logp"] = log_density(density, x)
        state["log_mu"] = log_mu(source, x)
        _start_holding(rates, rng, state)
    while out.filled[0] < len(out.draws) and state["tour"] < last_tour:
        if state["hold"] > state["wait"]:
            state["hold"] -= state["wait"]
            state["wait"] = interval
            copy(x, out.states[out.filled[0]])
            _record(state, out.draws[out.filled[0]])
            out.filled[0] += 1
            continue
        if state["calls"] >= last_call or 0 < len(out.path) == out.filled[1]:
            return
        state["wait"] -= state["hold"]
        state["hold"] = 0.0
        density.counts[CALLS] = density.counts[NANS] = 0
        regenerated = rng.random() < state["chance"]
        if regenerated:
            _end_tour(state)
            if state["tour"] == last_tour:
                return
            state["log_mu"] = draw_mu(source, rng, state, x)
            state["logp"] = log_density(density, x)
        else:
            local_move(density, mixture, scratch, kernel, rng, state, x)
            state["local_moves"] += 1
            if rates.log_c > -np.inf:
                state["log_mu"] = log_mu(source, x)
        state["calls"] += density.counts[CALLS]
        state["nans"] += density.counts[NANS]
        _start_holding(rates, rng, state)
        if len(out.path) and state["hold"] > 0:
            jump = out.path[out.filled[1]]
            jump["holding_time"], jump["tour"] = state["hold"], state["tour"]
            jump["regenerated"] = regenerated
            copy(x, out.path_states[out.filled[1]])
            out.filled[1] += 1
