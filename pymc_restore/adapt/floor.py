"""The floor: where mu never came to regenerate, local moves as well adapted as nutpie's.

A close mu can be dear to move in, and a poor one can mislead. So NUTS is also tried with a
diagonal mass matrix, estimated as nutpie does from the draws and their gradients.
"""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.fit import Fitter, share_of
from pymc_restore.adapt.rounds import Report, Trial, run_round
from pymc_restore.adapt.warmup import warm_up
from pymc_restore.adapt.weigh import Fit, shares_of
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import DEEPEST
from pymc_restore.process.ladder import Ladder


def floor_round(
    workers: Workers,
    budget: Budget,
    fit: Fit,
    last: Report,
    one_mode: bool,
    rng: np.random.Generator,
) -> Report:
    """Run a round of the `last` one's work, whose moves take no correlation or bend from mu."""
    fitter, pool, mu = Fitter(workers, budget, rng, 0.0, None), fit.pool, fit.mixture(budget)
    if one_mode:  # components that overlap would reject each other's moves
        fit = replace(fit, components=fit.components[:1], weights=np.ones(1))
    shares = shares_of(fit.mixture(budget).log_parts(pool.states))[1].T
    components = [fitter.diagonal(x, share_of(pool, y)) for x, y in zip(fit.components, shares)]
    diagonal = replace(fit, components=components).mixture(budget)
    kernel = replace(last.plan.process.kernel, step=None, depth=DEEPEST)
    starts = pool.states[pool.resample(rng, c.CHAINS // 2)]
    kernel, starts, move_calls = warm_up(workers, diagonal, kernel, starts, c.FLOOR_MOVES, rng)
    rates = last.plan.process.rates._replace(log_c=fit.log_z, holding_rate=1.0, slow=0.0)
    process = replace(last.plan.process, mixture=diagonal, given=mu, kernel=kernel, rates=rates)
    plan = Trial(replace(process, ladder=Ladder()), starts, 1 + move_calls, move_calls)
    calls = last.total("calls") * last.work / budget.work(kernel.kind, plan.process.cost)
    return run_round(workers, budget, plan, calls, rng)
