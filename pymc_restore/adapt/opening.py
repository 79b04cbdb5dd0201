"""Explore, and open the loop in the coordinates in which tours look cheapest."""

import logging
from dataclasses import replace

import numpy as np

from pymc_restore.adapt.conditional import explore_whitened, find_latents, unserved
from pymc_restore.adapt.exploration import Exploration, reduced, temper, with_maxima
from pymc_restore.adapt.fit import log_price
from pymc_restore.adapt.loop import Rounds, start
from pymc_restore.adapt.warm import Earlier, fitted_to_draws
from pymc_restore.adapt.weigh import Fit
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.flags import Flag
from pymc_restore.mu.conditional.system import Assembly
from pymc_restore.mu.mixture import log_sum
from pymc_restore.progress import LEARNING
from pymc_restore.search.whole import Search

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


def _has_funnel(search: Search, layout: Layout, latents: Array) -> bool:
    """Whether a vector among some `latents` has a prior that follows other unknowns.

    A plain fit cannot see the mass in such a neck, so however good it looks, it may lack some.
    """
    vectors = (name for name, where in layout.slices.items() if latents[where].sum() > 1)
    return any(search.structure.parents[name] for name in vectors)


def _whitened(
    workers: Workers,
    budget: Budget,
    search: Search,
    seen: Exploration,
    plain: Rounds,
    candidates: Array,
) -> Rounds | None:
    """Open the loop with whitened latents, if that is safer than a `plain` first fit, or pays."""
    if not (assembly := find_latents(budget, candidates)):
        return None
    work = assembly.cost * (c.MAP_GRADIENT if budget.target.has_gradient else 1)
    dear = work > c.DEAR_MAP * budget.work()
    safer = not dear and _has_funnel(search, budget.target.layout, assembly.latents.mask)
    if not (safer or _may_pay(budget, plain.fit, assembly)):
        return None
    if not (found := explore_whitened(workers, budget, search, seen, assembly)):
        return None
    if (left_out := unserved(found)).any():
        _log.debug("One map does not serve every mode of %d latents", left_out.sum())
        rest = candidates & ~left_out
        return _whitened(workers, budget, search, seen, plain, rest) if rest.any() else None
    rounds = start(workers, budget, found, search.rng)
    _log.debug(
        "Whitened %d latents: divergence %.2g, from %.2g",
        assembly.places.size,
        rounds.fit.divergence,
        plain.fit.divergence,
    )
    if dear and not _pays(budget, plain.fit, work, rounds.fit.divergence):
        _log.debug("The map costs more than it saves")
        return None
    return rounds if rounds.fit.log_z > _least_log_z(plain) - c.RELEVANT else None


def _cold(
    workers: Workers, budget: Budget, search: Search, seen: Exploration, candidates: Array
) -> Rounds:
    plain = start(workers, budget, reduced(workers, budget, search, seen), search.rng)
    funnel = _has_funnel(search, budget.target.layout, candidates)
    if plain.fit.efficiency > c.GOOD_EFFICIENCY and not funnel:
        return plain
    if search.may_reduce and budget.target.native and candidates.any():
        with budget.optional(Flag.CUT_FIT, 0.7):
            if rounds := _whitened(workers, budget, search, seen, plain, candidates):
                return rounds
    return plain


def _warm(
    workers: Workers, budget: Budget, search: Search, seen: Exploration, earlier: Earlier
) -> Rounds | None:
    """Open the loop with an earlier mu beside the maxima, unless it turns out to be no help."""
    assert earlier.process
    latents, layout = earlier.process.mixture.packed.whitened > 0, budget.target.layout
    if not latents.any():
        seen = reduced(workers, budget, search, seen)
    else:
        allowed = np.isin(np.arange(layout.flat_size), layout.order[latents])
        assembly = find_latents(budget, allowed) if budget.target.native else None
        found = (
            assembly
            and search.may_reduce
            and explore_whitened(workers, budget, search, seen, assembly)
        )
        if not (found and found.whitening and (found.whitening.layout.whitened == latents).all()):
            return None
        if unserved(seen := found).any():
            return None
    rounds = start(workers, budget, replace(seen, earlier=earlier.process.mixture), search.rng)
    if rounds.fit.efficiency < c.FAIR_EFFICIENCY / earlier.calls_per_tour:
        return None
    return replace(
        rounds, is_warm=True, share=c.WARM_ROUND, enough=c.WARM_SLACK * earlier.calls_per_tour
    )


def open_loop(
    workers: Workers, budget: Budget, search: Search, candidates: Array, earlier: Earlier | None
) -> Rounds:
    """Return the loop's state before its first round. Some `candidates` may be latents.

    The search is in the model's own coordinates, and an `earlier` fit only adds to its starts.
    """
    if earlier:
        search = search.knowing(earlier.peaks)
        if earlier.process and earlier.process.needs_gradient:
            budget.compile_gradient()
    seen, search = temper(workers, budget, search)
    seen = with_maxima(workers, budget, search, seen)
    budget.progress.show(LEARNING)
    has_mu = earlier and earlier.suits(budget.target.layout)
    if earlier and has_mu and (warm := _warm(workers, budget, search, seen, earlier)):
        return warm
    rounds = _cold(workers, budget, search, seen, candidates)
    if earlier and len(earlier.draws):
        with budget.optional(Flag.CUT_FIT, 0.5):
            rounds = fitted_to_draws(workers, budget, rounds, earlier.draws, search.rng)
    return rounds
