"""A regeneration distribution of the user's: fit it to their draws, and check its reach."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.source import GivenMu
from pymc_restore.mu.triangular.fit import Sample, enough_to_fit, fit_component
from pymc_restore.tuning.fit.explore import Exploration
from pymc_restore.tuning.fit.learned import VISIBLE_MASS, Learned


def fit_to_draws(states: Array, learned: Learned, layout: Layout) -> Mixture:
    """Share the draws among the known components, and fit each share."""
    parts = learned.mixture.log_parts(states)
    shares = np.exp(parts - log_sum(parts)[:, None])
    whole = Sample(states, np.full(len(states), 1 / len(states)))
    components, weights = [], []
    for component, column in zip(learned.exploration.components, shares.T):
        if column.sum() > 0.5:
            part = whole.part(column)
            enough = part.n_effective > enough_to_fit(layout)
            components.append(fit_component(part, layout, component) if enough else component)
            weights.append(column.sum())
    return Mixture.of(components, np.array(weights), layout)


def coverage_flags(mu: Mixture | GivenMu, exploration: Exploration) -> int:
    """Check how often a given mu would regenerate into each mode."""
    result = exploration.round
    overlap = np.exp(np.minimum(mu.logpdf(result.states) + result.log_z - result.logp, 0))
    if not result.weights @ overlap > 1e-5:
        raise RestoreError(
            "The regeneration distribution misses the posterior: fewer than one draw in 100,000 "
            "would land on it. Note that it lives on PyMC's transformed scale. Move it or narrow "
            "it, or leave `regeneration` unset to have one learned."
        )
    owners = exploration.draft.owners
    shares = result.shares @ (owners[:, None] == np.unique(owners))
    mass = result.weights @ shares
    missed = (mass > VISIBLE_MASS) & ((result.weights * overlap) @ shares < 1e-3 * mass)
    return Flag.MU_MISSES_MODE * bool(missed.any())
