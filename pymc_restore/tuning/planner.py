"""From a target and the user's choices to a plan: discover, fit, bridge."""

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.flags import Flag
from pymc_restore.target.layout import Layout
from pymc_restore.target.prior import Starts
from pymc_restore.tuning.bridge.block import block_pace
from pymc_restore.tuning.bridge.choice import Choices, choose_pace
from pymc_restore.tuning.budget import CLOSING_CALLS, Budget
from pymc_restore.tuning.discover.discovery import discover
from pymc_restore.tuning.fit.explore import explore
from pymc_restore.tuning.fit.learned import Learned, conclude
from pymc_restore.tuning.plan import Tuned
from pymc_restore.workers import Workers


def learn(
    workers: Workers,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    start_points: Array,
    search_starts: int | None,
) -> Learned:
    """Find where the mass is, and fit a mixture to it."""
    with budget.meter.at_most(budget.meter.left - CLOSING_CALLS):
        discovery = discover(workers, budget, starts, rng, start_points, search_starts)
        exploration = explore(workers, budget, discovery, rng)
    return conclude(workers.target, budget, discovery, exploration, rng)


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
        pace, flags = choose_pace(workers, budget, learned, choices, rng)
    return Tuned(pace, flags, learned.modes, learned.fingerprint, sampled)
