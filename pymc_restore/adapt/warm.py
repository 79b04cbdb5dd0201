"""Open the loop from a plan for other data or other priors, after a short search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.conditional import explore_whitened, find_latents
from pymc_restore.adapt.exploration import Search, reduced, temper, with_maxima
from pymc_restore.adapt.loop import Rounds, start
from pymc_restore.adapt.single_peaks import with_one_peak
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.process.chain import Process


class Earlier(NamedTuple):
    """A plan's process, with its modes' `peaks` and some `draws` as the model's states."""

    process: Process
    peaks: Array
    draws: Array
    calls_per_tour: float  # for an effective one

    def suits(self, layout: Layout) -> bool:
        """Whether its mu is over the states of a layout, whitened or not."""
        packed, tables = self.process.mixture.packed, slice(layout.n_tables)
        cells = np.column_stack([layout.upper - layout.lower + 1, layout.lower])[tables]
        return packed.spans.shape[1] == layout.size and np.array_equal(packed.cells[:, 1:], cells)


def open_warm(
    workers: Workers, budget: Budget, search: Search, candidates: Array, earlier: Earlier
) -> Rounds | None:
    """Return the loop's state before its first round, unless the plan turns out to be no help."""
    process, layout = earlier.process, budget.target.layout
    latents = process.mixture.packed.whitened > 0
    if not earlier.suits(layout) or (latents.any() and not search.may_reduce):
        return None
    if not np.isfinite(workers.evaluate(earlier.peaks)).any():
        return None
    if process.needs_gradient:
        budget.compile_gradient()
    how = search._replace(given=np.vstack([search.given, earlier.peaks]), effort=c.WARM_EFFORT)
    seen, how = temper(workers, budget, how, 0.0, earlier.draws, bool(process.symmetry))
    if not latents.any():
        seen = reduced(workers, budget, how, with_maxima(workers, budget, how, seen))
    else:
        allowed = candidates & np.isin(np.arange(layout.flat_size), layout.order[latents])
        if (with_one_peak(workers, how, seen, allowed) != allowed).any():
            return None
        assembly = find_latents(budget, allowed) if budget.target.native else None
        found = assembly and explore_whitened(workers, budget, how, seen, assembly)
        if not (found and found.whitening and (found.whitening.layout.whitened == latents).all()):
            return None
        seen = found
    rounds = start(workers, budget, replace(seen, earlier=process.mixture), search.rng)
    if rounds.fit.efficiency < c.FAIR_EFFICIENCY / earlier.calls_per_tour:
        return None
    return replace(rounds, share=c.WARM_ROUND, enough=c.WARM_SLACK * earlier.calls_per_tour)
