"""What an earlier plan or fit saves of the fitting. It only ever adds to the search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.grow import adapt_mu
from pymc_restore.adapt.loop import Rounds, draws_to_weigh
from pymc_restore.adapt.pool import Pool, autocorrelation_times
from pymc_restore.adapt.weigh import Fit
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.process.chain import Process


class Earlier(NamedTuple):
    """A state in each mode of an earlier posterior, and its `draws` or else its plan's `process`.

    The states are the model's, with NaN where it has gained unknowns since.
    """

    peaks: Array
    draws: Array
    process: Process | None = None
    calls_per_tour: float = np.inf  # for an effective one

    def suits(self, layout: Layout) -> bool:
        """Whether it has a mu over the states of a layout, whitened or not."""
        if self.process is None:
            return False
        packed, tables = self.process.mixture.packed, slice(layout.n_tables)
        cells = np.column_stack([layout.upper - layout.lower + 1, layout.lower])[tables]
        return packed.spans.shape[1] == layout.size and np.array_equal(packed.cells[:, 1:], cells)


def _typical_ratio(fit: Fit) -> float:
    return float(np.median(np.fmax(fit.log_ratios, -1e300)))


def fitted_to_draws(
    workers: Workers, budget: Budget, rounds: Rounds, draws: Array, rng: np.random.Generator
) -> Rounds:
    """Adapt mu to earlier draws, as if a round had made them.

    They may be of other data, or lack a mode. So only fresh draws of mu judge the result.
    """
    seen, before = rounds.seen, rounds.fit
    workers, budget = seen.view(workers, budget)
    most = min(c.WARM_DRAWS.buys(budget.work()), budget.most_states(), budget.calls_left // 4)
    draws = draws[:: len(draws) // max(most, 1) + 1]
    guesses = seen.symmetry.scatter(before.mixture(budget).draw(rng, len(draws)), rng)
    guesses = seen.whitening.to_model(guesses)[0] if seen.whitening else guesses
    states = np.where(np.isnan(draws), guesses, draws)
    states = seen.whitening.from_model(states)[0] if seen.whitening else states
    states = seen.symmetry.spread(seen.symmetry.canonical(states), rng)
    logp = workers.evaluate(states)
    if (kept := np.isfinite(logp)).sum() < c.TELLING_TOURS:
        return rounds
    pool = Pool.of(states[kept], logp[kept])
    pool = replace(pool, worth=pool.worth / np.quantile(autocorrelation_times([pool.states]), 0.75))
    fit, calls = replace(before, pool=before.pool.joined(pool, 0.9)), c.WARM_WORTH * len(pool)
    for _ in range(c.WARM_FITS):
        if fit.divergence > c.GOOD_FIT and not fit.stalled:
            n = draws_to_weigh(budget, len(pool), len(fit.components))
            fit = adapt_mu(
                workers, budget, fit, rng, calls * budget.work(budget.kind), n, not seen.crowded
            )
    is_better = _typical_ratio(fit) > _typical_ratio(before)
    return replace(rounds, fit=fit, is_warm=True) if is_better else rounds
