"""A maximum is owed its mass, whatever else the pool holds."""

import numpy as np
import pymc as pm
import pytest
from helpers import interpreted

from pymc_restore.adapt.account import Account, Claim
from pymc_restore.adapt.pool import Pool
from pymc_restore.adapt.weigh import Fit
from pymc_restore.budget.budget import Budget
from pymc_restore.core.workers import Workers
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.mu.triangular.sparse import fit_component


@pytest.mark.parametrize("size", [3, 400])
@pytest.mark.parametrize(("needle", "is_drawn"), [(0.5, False), (1 - 1e-9, False), (0.5, True)])
def test_a_plateau_does_not_stand_in_for_the_only_maximum(needle, is_drawn, size):
    sds, weights, zero = np.ones((2, size)), np.array([needle, 1 - needle]), np.zeros(size)
    sds[0, 0] = 1e-4
    with pm.Model() as model:
        terms = pm.logp(pm.Normal.dist(0, sds), pm.Flat("x", shape=size)).sum(axis=1)
        pm.Potential("fit", pm.math.logsumexp(terms + np.log(weights), keepdims=False))
    target, parts = interpreted(model), [gaussian(zero, x, None, []) for x in sds]
    kept = slice(0 if is_drawn else 1, 2)
    states = Mixture.of(parts[kept], weights[kept], target.layout, 1e-9).draw(
        np.random.default_rng(0), 200
    )
    pool, log_z = Pool.of(states, target.evaluate(states)), np.log(weights[kept].sum())
    claim = Claim(
        zero, target.evaluate(zero[None])[0], parts[0], np.log(needle), 0.1, np.log(needle)
    )
    fit, mu = (
        Fit(parts[kept], weights[kept], pool, log_z=log_z),
        Mixture.of(parts[kept], weights[kept], target.layout),
    )
    assert bool(Account([claim], target.layout).owed(fit, mu)) != is_drawn


def test_maxima_whose_chains_wander_into_known_mass_are_not_all_measured():
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    target, rng = interpreted(model), np.random.default_rng(0)
    states, widths = rng.normal(size=(400, 2)), np.full(2, 1e-4)
    pool = Pool.of(states, target.evaluate(states))
    fit = Fit([gaussian(np.zeros(2), np.ones(2), None, [])], np.ones(1), pool, 0.0, 0.0)
    claims = [
        Claim(x, target.evaluate(x[None])[0], gaussian(x, widths, None, []), -20.0, 0.1, -17.7)
        for x in rng.normal(size=(10, 2))
    ]
    account, budget = Account(claims, target.layout), Budget(target)
    assert len(account.owed(fit, fit.mixture(budget))) == 10
    account.mended(Workers(target), budget, fit, rng, 200)
    assert sum(x.tries for x in claims) == 3


def test_an_integer_that_never_moved_is_fitted_with_its_whole_cell():
    with pm.Model() as model:
        pm.DiscreteUniform("onset", 0, 3000), pm.Normal("rise")
    layout, rng = interpreted(model).layout, np.random.default_rng(0)
    states = np.column_stack([np.full(400, 294.0), rng.normal(size=400)])
    mu = Mixture.single(fit_component(Pool.of(states, np.zeros(400)).sample, layout), layout)
    assert 0.3 < np.ptp(np.quantile(mu.draw(rng, 1000)[:, 0], [0.25, 0.75])) < 0.7
