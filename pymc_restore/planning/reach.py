"""Without local moves, a mu of the user's has to reach the whole posterior by itself."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import RestoreError
from pymc_restore.jit.calling import evaluate
from pymc_restore.model.target import Target
from pymc_restore.plan.record import Tuned

_RAREST_VISIT = 1e-6  # of a state's fair share of the tours
_VISIBLE_MASS = 1e-3


def refuse_unreached(layout: Layout, states: Array, weights: Array, visits: Array) -> None:
    """Raise if weighted draws of the posterior have mass where the process hardly ever goes."""
    missed = weights * (visits < _RAREST_VISIT)
    if missed.sum() > _VISIBLE_MASS:
        raise RestoreError(
            f"The regeneration distribution cannot reach about {missed.sum():.1%} of the "
            f"posterior, as at {layout.describe(states[missed.argmax()])}, and no local move goes "
            "there either. Widen it, leave `regeneration` unset, or raise `holding_rate`."
        )


def check_reach(target: Target, tuned: Tuned) -> None:
    """Check a plan with `holding_rate=0`. For a block, the rest stays at the heaviest mode."""
    process = tuned.pace.process
    if process.given is None or process.rates.holding_rate > 0:
        return
    states = process.mixture.draw(np.random.default_rng(0), 8000 if target.native else 1000)
    density = target.density()._replace(flat=tuned.modes.flat[0].copy())
    logp = np.fmax(evaluate(target.layout, density, states, step=target.calls_per_slice), -np.inf)
    states, logp = states[logp > -np.inf], logp[logp > -np.inf]
    log_weights = logp - process.mixture.logpdf(states)
    log_total = np.logaddexp.reduce(log_weights)
    log_visits = process.given.logpdf(states) - logp + log_total - np.log(len(states))
    visits = np.exp(np.minimum(log_visits, 0))
    refuse_unreached(target.layout, states, np.exp(log_weights - log_total), visits)
