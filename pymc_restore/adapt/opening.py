"""Explore, and open the loop in the coordinates in which tours look cheapest."""

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.conditional import explore_whitened, find_latents
from pymc_restore.adapt.exploration import reduced, temper, with_maxima
from pymc_restore.adapt.loop import Rounds, start
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.flags import Flag


def open_loop(
    workers: Workers,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    given: Array,
    runs: int | None,
    candidates: Array | None,
) -> Rounds:
    """Search from the prior and from `given` states. `runs` overrides the optimiser's number.

    `candidates` for latents is None where states must stay the model's own.
    """
    import logging,os
    L=logging.getLogger("pymc_restore")
    seen, batch = temper(workers, budget, starts, rng, given)
    L.debug("tempered")
    if candidates is not None and candidates.any() and not os.environ.get("NOW"):
        with budget.optional(Flag.CUT_FIT, 0.7):
            brief = with_maxima(workers, budget, starts, rng, seen, batch, len(given), 4, False) if budget.reals <= 300 else seen
            plain = start(workers, budget, brief, rng)
            L.debug("plain div %s eff %s logz %s cost %s", plain.fit.divergence, plain.fit.efficiency, plain.fit.log_z, budget.work())
            if plain.fit.efficiency < 0.5 and (assembly := find_latents(budget, brief, candidates)):
                L.debug("read")
                if found := explore_whitened(workers, budget, starts, rng, brief, batch, len(given), runs, assembly):
                    new = start(workers, budget, found, rng)
                    L.debug("white div %s eff %s logz %s cost %s; h %s n %s; %s", new.fit.divergence, new.fit.efficiency, new.fit.log_z, found.whitening.cost, (~found.whitening.layout.whitened).sum(),found.whitening.layout.whitened.sum(), [round(float(x.log_mass),2) for x in found.maxima[:5]])
                    return new
    may_reduce = candidates is not None
    seen = with_maxima(workers, budget, starts, rng, seen, batch, len(given), runs, may_reduce)
    seen = reduced(workers, budget, seen, starts.spread, rng) if may_reduce else seen
    return start(workers, budget, seen, rng)
