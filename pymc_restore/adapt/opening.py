"""Explore, and open the loop in the coordinates in which tours look cheapest."""

import logging

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.conditional import explore_whitened, find_latents
from pymc_restore.adapt.exploration import Exploration, Search, reduced, temper, with_maxima
from pymc_restore.adapt.fit import log_price
from pymc_restore.adapt.loop import Rounds, start
from pymc_restore.adapt.single_peaks import with_one_peak
from pymc_restore.adapt.smc import smc_effort
from pymc_restore.adapt.weigh import Fit
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.flags import Flag
from pymc_restore.mu.conditional.system import Assembly
from pymc_restore.mu.mixture import log_sum
from pymc_restore.mu.triangular.component import MOST_DENSE

_log = logging.getLogger("pymc_restore")


def _least_log_z(rounds: Rounds) -> float:
    """Return an estimate of the log evidence that is seldom too high, however poor mu is."""
    ratios = np.fmax(rounds.fit.log_ratios, -np.inf)
    return float(
        max(log_sum(ratios) - np.log(ratios.size), log_sum(rounds.seen.particles.log_mass))
    )


def _misfit(plain: Fit) -> float:
    return max(plain.divergence, -np.log(plain.efficiency + 1e-9))


def _pays(budget: Budget, plain: Fit, map_work: float, left: float) -> bool:
    """Whether a map makes tours cheaper than a `plain` fit does, if some divergence is `left`."""
    usual = 30.0 * budget.target.layout.size
    saved = log_price(budget, usual, _misfit(plain)) - log_price(budget, usual + map_work, left)
    return saved > c.LEAST_GAIN


def _may_pay(budget: Budget, plain: Fit, assembly: Assembly) -> bool:
    """Whether a map is worth compiling, at its best."""
    # Misfit comes from pairs of unknowns, and at best only those without a latent are left.
    left = _misfit(plain) * (1 - assembly.places.size / budget.target.layout.size) ** 2
    return _pays(budget, plain, assembly.cost, left)


def _whitened(
    workers: Workers, budget: Budget, search: Search, seen: Exploration, candidates: Array
) -> Rounds | None:
    """Open the loop with whitened latents, if a first fit without them shows that it would pay."""
    if budget.reals <= MOST_DENSE:
        seen = with_maxima(workers, budget, search._replace(runs=c.BRIEF_RUNS), seen)
    plain = start(workers, budget, seen, search.rng)
    if plain.fit.efficiency > c.GOOD_EFFICIENCY:
        return None
    if not (candidates := with_one_peak(workers, search, seen, candidates)).any():
        return None
    if not (
        (assembly := find_latents(budget, candidates)) and _may_pay(budget, plain.fit, assembly)
    ):
        return None
    if not (found := explore_whitened(workers, budget, search, seen, assembly)):
        return None
    rounds = start(workers, budget, found, search.rng)
    _log.debug(
        "Whitened %d latents: divergence %.2g, from %.2g",
        assembly.places.size,
        rounds.fit.divergence,
        plain.fit.divergence,
    )
    work = assembly.cost * (c.MAP_GRADIENT if budget.target.has_gradient else 1)
    # Giving up a map means a second search, which is only worth it to be rid of a dear one.
    dear = work > c.DEAR_MAP * budget.work()
    if dear and not _pays(budget, plain.fit, work, rounds.fit.divergence):
        _log.debug("The map costs more than it saves")
        return None
    # Sites that suit only a part of the posterior can hide the rest from the search.
    return rounds if rounds.fit.log_z > _least_log_z(plain) - c.RELEVANT else None


def open_loop(workers: Workers, budget: Budget, search: Search, candidates: Array) -> Rounds:
    """Return the loop's state before its first round. Some `candidates` may be latents."""
    size = budget.target.layout.size
    hopeful = search.may_reduce and budget.target.native and candidates.any()
    # Latents that are whitened need no search, so the first look is as for the others alone.
    first, whole = (smc_effort(budget, n) for n in (size - hopeful * candidates.sum(), size))
    light = 2 * first < whole
    # With a generator of its own, a look that comes to nothing changes nothing.
    (own,) = search.rng.spawn(1)
    seen, how = temper(
        workers, budget, search._replace(rng=own) if light else search, first if light else whole
    )
    if hopeful:
        with budget.optional(Flag.CUT_FIT, 0.7):
            if rounds := _whitened(workers, budget, how._replace(rng=own), seen, candidates):
                return rounds
    if light:
        seen, how = temper(workers, budget, search, whole)
    seen = reduced(workers, budget, how, with_maxima(workers, budget, how, seen))
    return start(workers, budget, seen, search.rng)
