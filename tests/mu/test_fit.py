"""Maps that are fitted to gradients or to curvature, and their sparsity."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_restore.adapt.sparsity import eliminate, mean_curvature, read_sparsity
from pymc_restore.adapt.warmup import Moves, move_states
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.mu.triangular.curvature import fit_curvature
from pymc_restore.mu.triangular.fit import Sample, fit_normal
from pymc_restore.mu.triangular.sparse import fit_sparse, leading_parents

STEPS = 400


def evenly(states):
    return Sample(states, np.full(len(states), 1 / len(states)))


@pytest.fixture(scope="module")
def random_walk():
    """A centred random walk of unknown step: a prior, so with exact draws and evidence one."""
    with pm.Model() as model:
        x, log_step = pm.Flat("x", shape=STEPS), pm.Normal("log_step", 0, 0.5)
        steps = pm.math.concatenate([x[:1], x[1:] - x[:-1]])
        pm.Potential("walk", pm.logp(pm.Normal.dist(0, pm.math.exp(log_step)), steps).sum())
    target = Target(model)
    target.enable_gradient()
    return Workers(target)


def walk_draws(n, seed):
    rng = np.random.default_rng(seed)
    log_step = rng.normal(0, 0.5, (n, 1))
    return np.hstack([log_step, np.cumsum(np.exp(log_step) * rng.normal(size=(n, STEPS)), axis=1)])


def misfit(workers, component):
    states = walk_draws(500, seed=9)
    log_mu = Mixture.single(component, workers.target.layout).logpdf(states)
    return np.median(workers.evaluate(states) - log_mu)


def test_the_sparsity_of_a_chain_with_a_hyperparameter(random_walk):
    states = walk_draws(50, 0)
    found = read_sparsity(random_walk, states, random_walk.gradients(states))
    assert not found.dense.any()
    for j in range(2, STEPS + 1):
        assert set(found.parents[j]) == {-1, 0, j - 1}


def test_gradients_fit_400_dimensions_from_fewer_draws_than_that(random_walk):
    states, layout = walk_draws(300, 0), random_walk.target.layout
    gradients = random_walk.gradients(states)
    sparsity = read_sparsity(random_walk, states, gradients)
    assert misfit(random_walk, fit_sparse(evenly(states), gradients, sparsity, layout)) < 0.3
    assert misfit(random_walk, fit_sparse(evenly(states), None, sparsity, layout)) > 2


@given(st.integers(0, 10_000))
def test_gradients_recover_any_normal(seed):
    rng, size = np.random.default_rng(seed), 20
    root = (np.eye(size) + 0.15 * rng.normal(size=(size, size))) * 10 ** rng.uniform(-2, 2, size)
    mean, whitener = 30 * rng.normal(size=size) @ root, np.linalg.inv(root)
    z, layout = rng.normal(size=(200, size)), Layout([Variable("x", (size,), "float64")])
    fitted = fit_sparse(evenly(mean + z @ root), -z @ whitener.T, leading_parents(size), layout)
    fresh = rng.normal(size=(500, size))
    log_mu = Mixture.single(fitted, layout).logpdf(mean + fresh @ root)
    # The deliberate widening alone gives 0.02, and 200 draws without gradients about 1.
    assert np.var(log_mu + (fresh**2).sum(axis=1) / 2) < 0.06


def test_gradients_recover_skew():
    rng, size = np.random.default_rng(0), 100
    x, fresh = np.log(rng.gamma(8, size=(2, 300, size)))
    alone = eliminate(np.empty((0, 3)), np.zeros(size, int))
    layout = Layout([Variable("x", (size,), "float64")])
    fitted = Mixture.single(fit_sparse(evenly(x), 8 - np.exp(x), alone, layout), layout)
    # The best normal would leave a variance of size x skew^2 / 6, which is 2.2.
    assert np.var(stats.loggamma.logpdf(fresh, 8).sum(axis=1) - fitted.logpdf(fresh)) < 0.2


def test_two_parents_of_one_child_become_linked():
    found = eliminate(np.array([[3, 0, 0.5], [3, 2, 0.5]]), np.zeros(4, int))
    assert [set(row) - {-1} for row in found.parents] == [set(), set(), {0}, {0, 2}]


def test_curvature_fits_dense_correlations_from_fewer_draws_than_dimensions():
    rng, size = np.random.default_rng(0), 120
    root = np.tril(np.ones((size, size)))
    precision = np.eye(size) + root.T @ root
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=size).cumsum(), 1, observed=np.zeros(size))
    target = Target(model)
    target.enable_gradient()
    workers, posterior = Workers(target), stats.multivariate_normal(cov=np.linalg.inv(precision))
    states, fresh = posterior.rvs(60, rng), posterior.rvs(500, rng)
    found = mean_curvature(workers, states, gradients := workers.gradients(states), 2)
    np.testing.assert_allclose(found, precision, rtol=1e-5)
    fitted = Mixture.single(
        fit_curvature(evenly(states), gradients, found, target.layout), target.layout
    )
    assert np.mean(posterior.logpdf(fresh) - fitted.logpdf(fresh)) < 0.5


@pytest.fixture(scope="module")
def two_bumps():
    with pm.Model() as model:
        x = pm.Flat("x", shape=20)
        bumps = pm.logp(pm.Normal.dist([[-5.0], [5.0]], 1), x).sum(axis=1)
        pm.Potential("bumps", pm.math.logsumexp(bumps + np.log([0.3, 0.7]), keepdims=False))
    target = Target(model)
    target.enable_gradient()
    return Workers(target)


def test_trajectories_grow_to_suit_a_poor_geometry(two_bumps):
    def run(width):
        mixture = Mixture.single(
            gaussian(np.full(20, 5.0), width, None, []), two_bumps.target.layout
        )
        rng = np.random.default_rng(0)
        starts = rng.normal(5, 1, (4, 20))
        walk = Moves(mixture, LocalKernel(HAMILTONIAN, step=0.8), draws=500)
        return move_states(two_bumps, walk, starts, two_bumps.evaluate(starts), rng)

    good, poor = run(np.ones(20)), run(np.geomspace(1 / 30, 1, 20))
    for trace in (good, poor):
        for j in (0, -1):
            assert_mean(trace.states[..., j], 5)
            assert_mean((trace.states[..., j] - 5) ** 2, 1)
    assert poor.calls > 4 * good.calls


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(2, 13))
def test_a_normal_is_fitted_to_a_few_repeated_states(seed, distinct, size):
    rng, layout = np.random.default_rng(seed), Layout([Variable("x", (size,), "float64")])
    states = rng.normal(size=(distinct, size))[rng.integers(distinct, size=200)]
    normal = Mixture.single(fit_normal(states, layout), layout)
    assert np.isfinite(normal.logpdf(np.vstack([states, normal.draw(rng, 5)]))).all()
