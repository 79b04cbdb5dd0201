"""The pool, and how mu is weighed, refitted and grown from it."""

import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, interpreted
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_restore.adapt.fit import Fitter
from pymc_restore.adapt.grow import adapt_mu
from pymc_restore.adapt.pool import Pool, autocorrelation_times
from pymc_restore.adapt.weigh import Fit, bennett, weigh
from pymc_restore.budget.budget import Budget
from pymc_restore.core.workers import Workers
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian

SIZE = 6


def normal(centre, sd=1.0):
    return gaussian(np.full(SIZE, centre), np.full(SIZE, sd), None, [])


def two_bumps(light):
    with pm.Model() as model:
        bumps = pm.logp(pm.Normal.dist([[-5.0], [5.0]], 1), pm.Flat("x", shape=SIZE)).sum(axis=1)
        pm.Potential("bumps", pm.math.logsumexp(bumps + np.log([light, 1 - light]), keepdims=False))
    return Target(model)


def pool_of(target, left, right):
    """Draws of both bumps, in numbers that say nothing of their masses."""
    centres = np.repeat([-5, 5], [left, right])[:, None]
    states = np.random.default_rng(0).normal(centres, 1, (left + right, SIZE))
    return Pool.of(states, target.evaluate(states))


@given(st.floats(0.1, 5), st.floats(-1000, 1000), st.floats(0.1, 10))
def test_bennett_finds_the_mass_between_both_sets_of_draws(sd, log_mass, count):
    normals, ones = stats.norm.ppf((np.arange(4000) + 0.5) / 4000), np.ones(4000)
    of_target, of_fit = log_mass + sd * normals + sd**2 / 2, log_mass + sd * normals - sd**2 / 2
    assert bennett(of_target, count * ones, of_fit, ones) == pytest.approx(log_mass, abs=0.02)


def test_modes_are_weighed_though_no_chain_crossed_between_them():
    target = two_bumps(0.3)
    fit = Fit([normal(-5.3, 1.2), normal(5)], np.array([0.9, 0.1]), pool_of(target, 1800, 200))
    fit = weigh(Workers(target), Budget(target), fit, np.random.default_rng(1), 2000)
    error = LIMIT / np.sqrt(2000)
    assert abs(fit.log_z) < error
    assert abs(fit.weights[0] - 0.3) < error / 2
    assert abs(fit.pool.weights @ (fit.pool.states[:, 0] < 0) - 0.3) < error / 2


def adapted(target, components, pool):
    fit, rng = Fit(components, np.ones(len(components)), pool), np.random.default_rng(1)
    for _ in range(4):
        fit = adapt_mu(Workers(target), Budget(target), fit, rng, 1e9, 1000)
    return fit


def test_a_mode_that_only_the_pool_knows_gets_a_component():
    target = two_bumps(0.1)
    fit = adapted(target, [normal(5)], pool_of(target, 200, 1800))
    draws = fit.mixture(Budget(target)).draw(np.random.default_rng(2), 4000)
    assert 0.07 < (draws.mean(axis=1) < 0).mean() < 0.2
    assert fit.efficiency > 0.7


@pytest.mark.parametrize(("light", "kept"), [(2e-3, 2), (1e-9, 1)])
def test_a_component_is_dropped_only_if_it_covers_no_mass_of_its_own(light, kept):
    target = two_bumps(light)
    fit = adapted(target, [normal(-5), normal(5), normal(5, 1.5)], pool_of(target, 100, 1900))
    assert len(fit.components) == kept


def test_a_refit_that_collapses_does_not_cost_a_light_mode_its_component(monkeypatch):
    """The fit to one short walk can be a spike, and a wide component then answers for the walk."""
    target, rng = two_bumps(0.05), np.random.default_rng(1)
    light = normal(-5, 1.3)
    monkeypatch.setattr(
        Fitter, "refit", lambda _, old, *__: (normal(-4.5, 0.01) if old is light else old, 1.0)
    )
    weights = np.array([0.05, 0.9, 0.05])
    fit = Fit([light, normal(5), normal(0, 20)], weights, pool_of(target, 100, 1900))
    fit = adapt_mu(Workers(target), Budget(target), fit, rng, 1e9, 1000, may_grow=False)
    assert any(x is light for x in fit.components)
    assert abs(fit.pool.weights @ (fit.pool.states[:, 0] < 0) - 0.05) < LIMIT * 0.05 / np.sqrt(100)


def test_held_out_states_are_whole_tours():
    pool = Pool(
        np.arange(400.0)[:, None],
        np.zeros(400),
        np.full(400, 1 / 400),
        np.ones(400),
        np.arange(400) // 10,
    )
    train, held = pool.split()
    assert (len(train), len(held)) == (300, 100)
    assert not set(train.tours) & set(held.tours)


@given(st.integers(0, 10_000))
def test_thinning_keeps_a_weighted_mean(seed):
    rng = np.random.default_rng(seed)
    states = np.sort(rng.normal(size=5000))[:, None]
    pool = Pool.of(states, np.zeros(5000)).part(np.exp(states[:, 0]))
    thin = pool.thinned(rng, 500)
    assert len(thin) <= 501
    assert abs(thin.weights @ thin.states - pool.weights @ pool.states) < LIMIT / np.sqrt(500)


def test_chains_that_disagree_are_slow_whatever_their_lengths():
    rng = np.random.default_rng(0)
    chains = [rng.normal(centre, 1, (n, 1)) for centre, n in ((-3, 200), (3, 350))]
    assert autocorrelation_times(chains, own_means=True)[0] < 1.5
    assert autocorrelation_times(chains)[0] > 100


@pytest.mark.parametrize("seed", range(4))
def test_a_refit_covers_a_tail_that_the_pool_lacks(seed):
    """The log of a half-normal scale has an exponential tail, and the pool has none of it."""
    with pm.Model() as model:
        pm.HalfNormal("scale")
    # Compiled, this density is so cheap that no warp would be worth its cost.
    target, rng = interpreted(model), np.random.default_rng(seed)
    states = np.log(stats.halfnorm.ppf(rng.uniform(0.08, 1, (400, 1))))
    fitter = Fitter(Workers(target), Budget(target), rng, 1e9, None)
    old = gaussian(np.zeros(1), np.full(1, 0.7), None, [])
    fit = fitter.refit(old, Pool.of(states, target.evaluate(states)))[0]
    tail = np.log(stats.halfnorm.ppf([[0.02], [0.005]]))
    # The evidence is one, so this is the log length of a tour from there, over the mean.
    assert (target.evaluate(tail) - Mixture.single(fit, target.layout).logpdf(tail)).max() < 1.5
