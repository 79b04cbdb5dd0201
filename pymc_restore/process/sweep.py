"""Restore as one update of a Gibbs sweep, where the target is a conditional that keeps changing."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.calling import evaluate
from pymc_restore.mu.mixture import log_sum
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.tallies import DRAW

_DRAWS_FOR_C = 8


def sweep(chain: Chain, process: Process, flat: Array, duration: float, max_calls: int) -> np.void:
    """Run the process on the conditional given the other variables of `flat`; return the draw.

    C is an estimate of the conditional's evidence from fresh draws of mu. It does not depend on
    the block's present value, so the update is exact, and about one regeneration happens per
    unit of time however the evidence swings.

    A run that needs more than `max_calls` is rejected. That is exact for a reversible process,
    since a path and its reversal are equally long.
    """
    target, state = chain.target, chain.state
    chain.density.flat[:] = flat
    trials = process.mu.draw(chain.rng, _DRAWS_FOR_C)
    logp = evaluate(target.layout, chain.density, trials)
    with np.errstate(invalid="ignore"):
        log_weights = np.fmax(logp - process.mu.logpdf(trials), -np.inf)
    chain.rates = chain.rates._replace(log_c=float(log_sum(log_weights) - np.log(_DRAWS_FOR_C)))
    state["calls"] += _DRAWS_FOR_C
    start = target.layout.to_states(flat, chain.rng)
    chain.place(start)
    state["wait"] = duration
    draws = chain.run(1, duration, max_calls=max_calls).draws
    if len(draws):
        return draws[0]
    chain.x[:] = start
    draw = np.zeros(1, DRAW)[0]
    for name in ("tour", "calls", "local_moves", "nans", "divergences"):
        draw[name] = state[name]
    draw["logp"] = np.nan
    return draw
