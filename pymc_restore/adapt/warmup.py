"""Many states moved by the local kernel alone, at any temperature, as in warm-up and SMC."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.jit.calling import run_with_density
from pymc_restore.jit.decorators import copy, entry
from pymc_restore.jit.density import CALLS
from pymc_restore.kernels.kernel import FOREIGN, HAMILTONIAN, MOST_PIECES, Kernel, LocalKernel
from pymc_restore.kernels.move import local_move, open_kernel
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.process.tallies import new_state

_FOREIGN_CALLS = 10.0  # a PyMC step's own calls cannot be counted


class Moves(NamedTuple):
    """How to move: `draws` times `spacing` moves, on mixture^(1 - beta) p^beta.

    The step size adapts with a gain that falls from `gain`. `scales` stretch the latent space.
    """

    mixture: Mixture
    kernel: LocalKernel
    draws: int = 1
    spacing: int = 1
    gain: float = 0.0
    beta: float = 1.0
    scales: Array | None = None


class Trace(NamedTuple):
    """States and log densities with leading axes (chain, draw), and each chain's last step."""

    states: Array
    logp: Array
    steps: Array
    calls: int
    divergences: int


@entry
def _move_all(
    kernel: Kernel, scalars: Array, trace: Trace, spacing: int, gain: float, beta: float
) -> None:
    """Fill a trace whose first draws hold the starts."""
    state = scalars[0]
    for i in range(len(trace.states)):
        state["logp"], state["step"] = trace.logp[i, 0], trace.steps[i]
        for draw in range(trace.states.shape[1]):
            x = trace.states[i, draw]
            copy(trace.states[i, max(draw - 1, 0)], x)
            for move in range(spacing):
                state["gain"] = gain / np.sqrt(1 + draw * spacing + move)
                local_move(kernel, state, x, kernel.kind, beta)
            trace.logp[i, draw] = state["logp"]
        trace.steps[i] = state["step"]


def _move_some(
    target: Target, moves: Moves, starts: Array, logp: Array, steps: Array, seed: int
) -> Trace:
    rng, scalars = np.random.default_rng(seed), new_state()
    scalars["chance"] = 0.0
    kernel, _callback = open_kernel(
        moves.kernel, target, moves.mixture, rng, scalars, [moves.kernel.kind], moves.scales
    )
    states, logp = (np.repeat(x[:, None], moves.draws, axis=1) for x in (starts, logp))
    trace, density = Trace(states, logp, steps.copy(), 0, 0), kernel.density
    settings = int(moves.spacing), float(moves.gain), float(moves.beta)
    run_with_density(target.layout, density, _move_all, kernel, scalars, trace, *settings)
    return trace._replace(calls=int(density.counts[CALLS]), divergences=scalars["divergences"][0])


def move_states(
    workers: Workers,
    moves: Moves,
    starts: Array,
    logp: Array,
    rng: np.random.Generator,
    steps: Array | None = None,
    pieces: int | None = None,
) -> Trace:
    """Move each start, whose log density is `logp`, with its own step size or the kernel's."""
    if steps is None:
        steps = np.full(len(starts), moves.kernel.first_step(starts.shape[1]))
    pieces = pieces or workers.pieces
    if moves.kernel.python is not None:  # it has state of its own, which cannot be shared
        workers = Workers(workers.target)
    tasks = [
        (moves, starts[rows], logp[rows], steps[rows], rng.integers(2**63))
        for rows in np.array_split(np.arange(len(starts)), min(pieces, len(starts)))
    ]
    states, values, ends, calls, divergences = zip(*workers.map(_move_some, tasks))
    joined = np.concatenate(states), np.concatenate(values), np.concatenate(ends)
    return Trace(*joined, sum(calls), sum(divergences))


def warm_up(
    workers: Workers,
    mu: Mixture,
    kernel: LocalKernel,
    starts: Array,
    moves: int,
    rng: np.random.Generator,
) -> tuple[LocalKernel, Array, float]:
    """Tune a kernel's step by so many moves of each start.

    Return the kernel, where the starts went, and the calls of a move.
    """
    if kernel.kind == FOREIGN:
        return kernel, starts, _FOREIGN_CALLS
    logp = workers.evaluate(starts)
    for gain in (3.0, 1.0):
        trace = move_states(
            workers, Moves(mu, kernel, spacing=moves // 2, gain=gain), starts, logp, rng
        )
        kernel = replace(kernel, step=float(np.median(trace.steps)))
        starts, logp = trace.states[:, 0], trace.logp[:, 0]
    pieces = MOST_PIECES if kernel.kind == HAMILTONIAN else 1
    calls = max(trace.calls / (len(starts) * (moves // 2)), 1.0)
    return replace(kernel, pieces=pieces), starts, calls
