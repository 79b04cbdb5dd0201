"""The running sums that every process keeps, and the draws that it writes."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, inlined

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
        ("kappa", "f8"),
        ("total", "f8"),  # the rate of all events together
        ("step", "f8"),
        ("gain", "f8"),
        ("pooled", "i8"),
        ("depth", "i8"),  # rungs of a bridge between here and the target
        ("rising", "i8"),
        ("copy", "i8"),  # the seed of the symmetry's element; zero is the identity
    ]
)
JUMP = np.dtype([("holding_time", "f8"), ("tour", "i8"), ("regenerated", "?")])


class Output(NamedTuple):
    """Where draws go, and jumps too unless their arrays are empty."""

    states: Array
    draws: Array
    path_states: Array
    path: Array
    filled: Array  # the numbers of draws and of jumps written
    copies: Array  # each draw's element of the symmetry
    path_copies: Array


@inlined
def end_tour(state: np.void) -> None:
    """Add the present tour to the running sums."""
    length = state["length"]
    state["tour"] += 1
    state["tour_start"] += length
    state["tour_squares"] += length * length
    state["longest_tour"] = max(state["longest_tour"], length)
    state["length"] = 0.0


@inlined
def record(state: np.void, x: Array, out: Output) -> None:
    """Write the next draw."""
    copy(x, out.states[out.filled[0]])
    draw = out.draws[out.filled[0]]
    out.copies[out.filled[0]] = state["copy"]
    out.filled[0] += 1
    draw["tour"], draw["tour_start"] = state["tour"], state["tour_start"]
    draw["tour_squares"], draw["longest_tour"] = state["tour_squares"], state["longest_tour"]
    draw["logp"], draw["calls"], draw["nans"] = state["logp"], state["calls"], state["nans"]
    draw["local_moves"], draw["divergences"] = state["local_moves"], state["divergences"]
    draw["time"] = state["tour_start"] + state["length"] - state["hold"]
    state["longest_tour"] = 0.0


class RateTooLow(Exception):
    """The regeneration rate is below zero, or below the floor that was promised."""


def new_state() -> Array:
    """Return the scalars of a chain that is about to make its first regeneration."""
    states = np.zeros(1, STATE)
    states["tour"], states["chance"] = -1, 1.0
    return states


def new_output(n: int, size: int) -> Output:
    """Allocate room for `n` draws and no path."""
    no_path = np.empty((0, size)), np.empty(0, JUMP)
    counts = (np.zeros(length, np.int64) for length in (2, n, 0))
    return Output(np.empty((n, size)), np.empty(n, DRAW), *no_path, *counts)
