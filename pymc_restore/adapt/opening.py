"""Explore, and open the loop in the coordinates in which tours look cheapest."""

import logging

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.conditional import explore_whitened, find_latents
from pymc_restore.adapt.exploration import Exploration, Search, reduced, temper, with_maxima
from pymc_restore.adapt.fit import log_price
from pymc_restore.adapt.loop import Rounds, start
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.flags import Flag
from pymc_restore.mu.triangular.component import MOST_DENSE

_log = logging.getLogger("pymc_restore")


def _whitened(
    workers: Workers, budget: Budget, search: Search, seen: Exploration, candidates: Array
) -> Rounds | None:
    """Open the loop with whitened latents, if a first fit without them shows that it would pay."""
    if budget.reals <= MOST_DENSE:
        seen = with_maxima(workers, budget, search._replace(runs=c.BRIEF_RUNS), seen)
    plain = start(workers, budget, seen, search.rng).fit
    _log.debug("plain div %.3g eff %.3g logz %.2f cost %d", plain.divergence, plain.efficiency, plain.log_z, budget.work())
    if plain.efficiency > c.GOOD_EFFICIENCY or not (assembly := find_latents(budget, seen, candidates)):
        return None
    # At best, the latents' share of the misfit goes.
    size, divergence = budget.target.layout.size, max(plain.divergence, -np.log(plain.efficiency + 1e-9))
    left, usual = divergence * (1 - assembly.places.size / size), 30.0 * size
    _log.debug("read n %d of %d cost %d", assembly.places.size, size, assembly.cost)
    import os
    if log_price(budget, usual + assembly.cost, left) + c.STALLED > log_price(budget, usual, divergence) and not os.environ.get("FORCE"):
        return None
    if not (found := explore_whitened(workers, budget, search, seen, assembly)):
        return None
    new = start(workers, budget, found, search.rng)
    _log.debug("white div %.3g eff %.3g logz %.2f; %s", new.fit.divergence, new.fit.efficiency, new.fit.log_z, [round(float(x.log_mass),2) for x in found.maxima[:5]])
    return new if new.fit.log_z > plain.log_z - c.RELEVANT else None


def open_loop(workers: Workers, budget: Budget, search: Search, candidates: Array) -> Rounds:
    """Return the loop's state before its first round. Some `candidates` may be latents."""
    import os
    seen, search = temper(workers, budget, search)
    _log.debug("tempered")
    if search.may_reduce and candidates.any() and not os.environ.get("NOW"):
        with budget.optional(Flag.CUT_FIT, 0.7):
            if rounds := _whitened(workers, budget, search, seen, candidates):
                return rounds
    seen = reduced(workers, budget, search, with_maxima(workers, budget, search, seen))
    return start(workers, budget, seen, search.rng)
