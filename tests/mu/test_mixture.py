"""Properties of the learned distribution, for any data that it is fitted to."""

import numpy as np
from helpers import LIMIT
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_restore.core.layout import Layout, Variable
from pymc_restore.jit.decorators import entry
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import Row, gaussian
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.mu.triangular.sparse import fit_component
from pymc_restore.mu.triangular.transport import from_latent, pull_back, to_latent

seeds = st.integers(0, 2**32)
LAYOUT = Layout([Variable("x", (3,), "float64"), Variable("k", (), "int64", lower=1, upper=3)])


def curved_mixture(seed, last_apart=False):
    rng = np.random.default_rng(seed)
    k, a = rng.integers(1, 4, 3000), np.log(rng.gamma(rng.uniform(1, 5), size=3000))
    b = rng.normal(rng.normal() * a**2 + k, np.exp(rng.normal(0, 0.4) * a))
    states = np.column_stack([k, a, b, rng.normal(a * k)])
    component = fit_component(Sample(states, np.full(3000, 1 / 3000)), LAYOUT)
    if last_apart:
        component.rows[-1] = Row(bias=0.3, log_sd=-0.4)
    return Mixture.of([component], np.ones(1), LAYOUT)


@entry
def there_and_back(packed, scratch, z, x, gradient, again):
    log_jacobian = from_latent(packed, scratch, 0, z, x, 1)
    pull_back(packed, scratch, 0, gradient, 1)
    return log_jacobian, to_latent(packed, scratch, 0, x, again, 1)


@given(seeds, st.booleans())
def test_the_map_has_the_inverse_jacobian_and_gradient_that_it_claims(seed, last_apart):
    mu, rng = curved_mixture(seed, last_apart), np.random.default_rng(seed)
    z, slope = 1.5 * rng.normal(size=4), rng.normal(size=4)

    def mapped(z):
        x, gradient, again = np.full(4, 2.0), slope.copy(), z.copy()
        forward, backward = there_and_back(mu.packed, mu.scratch(), z, x, gradient, again)
        np.testing.assert_allclose([*again, backward], [*z, forward], atol=1e-8)
        return np.append(x, forward), gradient

    steps = 1e-6 * np.eye(4)[1:]
    numerical = np.array([(mapped(z + h)[0] - mapped(z - h)[0]) / 2e-6 for h in steps])
    result, gradient = mapped(z)
    np.testing.assert_allclose(np.linalg.slogdet(numerical[:, 1:4])[1], result[4], atol=1e-5)
    np.testing.assert_allclose(numerical @ np.append(slope, 1), gradient[1:], rtol=1e-4, atol=1e-5)


@given(seeds)
def test_draws_follow_the_density(seed):
    """For any normalised q, the mean of q / mu over draws of mu is one."""
    mixture = curved_mixture(seed)
    draws = mixture.draw(np.random.default_rng(seed), 20_000)
    reals = draws[draws[:, 0] == 2, 1:]
    densest = reals[np.argsort(-mixture.logpdf(draws[draws[:, 0] == 2]))[: len(reals) // 3]]
    q = stats.multivariate_normal(densest.mean(axis=0), np.cov(densest.T) / 4)
    ratios = (draws[:, 0] == 2) * np.exp(q.logpdf(draws[:, 1:]) - mixture.logpdf(draws))
    assert abs(ratios.mean() - 1) < LIMIT * ratios.std() / np.sqrt(ratios.size) < 0.5


@given(seeds, st.integers(1, 6))
def test_a_normal_component_has_the_normal_density(seed, size):
    rng = np.random.default_rng(seed)
    basis, centre = rng.normal(size=(size, size)) + 3 * np.eye(size), rng.normal(size=size)
    layout = Layout([Variable("x", (size,), "float64")])
    mixture = Mixture.of([gaussian(centre, np.ones(size), basis, [])], np.ones(1), layout, 1e-30)
    x = centre + rng.normal(size=(5, size)) @ basis.T
    expected = stats.multivariate_normal(centre, basis @ basis.T).logpdf(x)
    np.testing.assert_allclose(mixture.logpdf(x), expected, atol=1e-2)
