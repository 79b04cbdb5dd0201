"""A normal fitted from gradients is right where one fits, and is not trusted elsewhere."""

import numpy as np
import pymc as pm
import pytest
from posteriors import builders

import pymc_restore as pmr
from pymc_restore.regeneration.component import gaussian
from pymc_restore.regeneration.mixture import Mixture
from pymc_restore.target.model import Target
from pymc_restore.tuning.variational import match_gradients
from pymc_restore.workers import Workers


def match(model, seed=0):
    target = Target(model)
    assert target.enable_gradient()
    size = target.layout.size
    start = gaussian(np.zeros(size), np.ones(size), None, [])
    return match_gradients(Workers(target), start, np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(3))
def test_it_recovers_any_normal(seed):
    rng = np.random.default_rng(seed)
    root = (np.eye(20) + 0.15 * rng.normal(size=(20, 20))) * 10 ** rng.uniform(-2, 2, 20)
    mean, whitener = 3 * rng.normal(size=20) @ root, np.linalg.inv(root)
    with pm.Model() as model:
        pm.Potential("shape", -(((pm.Flat("x", shape=20) - mean) @ whitener) ** 2).sum() / 2)
    found = match(model, seed)
    axes = found.component.linear_axes() @ whitener
    assert found.close
    np.testing.assert_allclose((found.component.loc - mean) @ whitener, 0, atol=0.01)
    np.testing.assert_allclose(axes.T @ axes, np.eye(20), atol=0.1)


def test_a_normal_that_is_too_narrow_is_not_trusted():
    """Under the normal's own draws this fit looks good: it misses the tails of `spread`."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        means = pm.HalfNormal("spread") * pm.Normal("z", shape=80)
        pm.Normal("y", means, 0.25, observed=rng.normal(0, 0.4, 80))
    found, target = match(model), Target(model)
    normal = Mixture.of([found.component], np.ones(1), target.layout, tail_share=1e-9)
    draws = normal.draw(rng, 2000)
    assert found.variance > 3 * np.var(target.evaluate(draws) - normal.logpdf(draws))
    assert not found.close


def test_a_wall_leaves_the_fit_to_mcmc():
    with pm.Model() as model:
        pm.Potential("wall", pm.math.switch(pm.Normal("x", shape=20)[0] > -0.5, 0, -np.inf))
    assert match(model) is None


def test_a_hierarchy_regenerates_almost_perfectly():
    step = pmr.RestoreStep(model=builders()["hierarchy_200d"]().model)
    assert step.plan.time_per_effective_draw < 1.3
