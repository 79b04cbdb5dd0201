"""From a target and the user's choices to a plan: discover, fit, bridge."""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.budget import CLOSING_CALLS, Budget
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.driver.plan import Tuned
from pymc_restore.flags import Flag
from pymc_restore.symmetry.group import Fold
from pymc_restore.tuning.bridge.block import block_pace
from pymc_restore.tuning.bridge.choice import Choices, choose_pace
from pymc_restore.tuning.discover.discovery import discover
from pymc_restore.tuning.discover.exact import keeps_density
from pymc_restore.tuning.fit.explore import Exploration, explore
from pymc_restore.tuning.fit.learned import Learned, conclude


def learn(
    workers: Workers,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    start_points: Array,
    search_starts: int | None,
    may_fold: bool = False,
) -> Learned:
    """Find where the mass is, and fit a mixture to it, or to one copy of it if that is allowed."""
    target = workers.target
    with budget.meter.at_most(budget.meter.left - CLOSING_CALLS):
        discovery = discover(workers, budget, starts, rng, start_points, search_starts, may_fold)
        with target.folded(discovery.fold):
            exploration = explore(workers, budget, discovery, rng)
    if discovery.fold and not _is_symmetric(target, budget, discovery.fold, exploration):
        return learn(workers, budget, starts, rng, start_points, search_starts)
    return conclude(target, budget, discovery, exploration, rng)


def _is_symmetric(target: Target, budget: Budget, fold: Fold, exploration: Exploration) -> bool:
    """Check a fold where the mass is, since its families were found far from there."""
    sample, n = exploration.sample, budget.symmetry_checks
    rows = np.unique(np.cumsum(sample.weights)[:-1].searchsorted((np.arange(n) + 0.5) / n))
    states = sample.states[rows]
    with target.folded(fold):
        logp = target.evaluate(states) - fold.log_weights(states)
    return keeps_density(target, logp, fold.unfold(states))


def complete(
    workers: Workers,
    budget: Budget,
    learned: Learned,
    choices: Choices,
    sampled: Layout,
    rng: np.random.Generator,
) -> Tuned:
    """Choose the process for the `sampled` variables, which may be only some of the target's."""
    if sampled.size < budget.layout.size:
        pace = block_pace(learned, choices, budget.layout, sampled, rng)
        flags = int(learned.flags & ~Flag.UNSETTLED | Flag.COMPOUND)
    else:
        with workers.target.folded(fold := learned.discovery.fold):
            pace, flags = choose_pace(workers, budget, learned, choices, rng)
        pace = replace(pace, process=replace(pace.process, fold=fold))
    return Tuned(pace, flags, learned.modes, learned.fingerprint, sampled)
