"""Coupling from the past, and the minimal regeneration distribution."""

import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, assert_evidence, assert_normal_mean, assert_two_modes, run, values
from scipy import stats

import pymc_restore as pmr

Y = np.array([1.3, -11.6, 4.4])
GRID = np.linspace(-300, 300, 600_001)
DENSITY = stats.cauchy.pdf(Y[:, None], GRID).prod(axis=0)
MASS = DENSITY / DENSITY.sum()
PAPER = dict(drift=1.0, whiten=False, floor=4)
LARGEST_LOG_LIKELIHOOD = stats.norm.logpdf([1.2, 0.4, 2.1, 1.7], 1.35).sum()


def exact(model, draws=1000, **options):
    return run(model, draws, pmr.sample_exact, **options)


def assert_independent_draws_of(x, cdf):
    assert stats.kstest(x.ravel(), cdf).pvalue > 1e-3
    scores = cdf(x) - 0.5
    for lag in (1, 2, 3):
        assert abs(12 * (scores[:, lag:] * scores[:, :-lag]).mean()) < LIMIT / np.sqrt(x.size)


def grid_cdf(mass):
    return lambda x: np.interp(x, GRID, np.cumsum(mass) / mass.sum())


@pytest.fixture(scope="module")
def cauchy():
    with pm.Model() as model:
        pm.Cauchy("y", pm.Flat("x"), 1, observed=Y)
    return model


def test_the_papers_cauchy_example(cauchy):
    idata = exact(cauchy, 7500, dynamics="diffusion", **PAPER)
    assert_independent_draws_of(values(idata, "x"), grid_cdf(MASS))
    assert idata["sample_stats"].attrs["restore_bound"] == "numerical"
    assert 15.767 < idata["sample_stats"].attrs["restore_max_rate"] < 17
    with pytest.warns(pmr.RestoreWarning, match="does not integrate"):
        assert_evidence(idata, np.log(DENSITY.sum() * 0.001))


def test_the_minimal_distribution_of_the_cauchy_example(cauchy):
    minimal = pmr.MinimalRegeneration(model=cauchy, **PAPER)
    partial = minimal.partial_rate(GRID)
    figures = [
        partial.min(),
        partial.max(),
        minimal.partial_rate(1e7),
        *GRID[minimal.pdf(GRID) > 0][[0, -1]],
    ]
    np.testing.assert_allclose(figures, [-8.270, 15.767, 5, -11.712, 4.632], atol=2e-3)
    lift = MASS * np.maximum(4 - partial, 0)
    assert lift.sum() == pytest.approx(4.363, abs=1e-3)
    assert abs(minimal.c - 4.363) < LIMIT * minimal.c_se < 0.1
    assert_independent_draws_of(minimal.rvs(5000, random_state=1).T, grid_cdf(lift))


def test_a_bound_on_the_rate_that_fails_is_an_error(cauchy, monkeypatch):
    with pytest.raises(pmr.RestoreError, match="above its bound of 12"):
        exact(cauchy, dynamics="diffusion", max_rate=12, **PAPER)
    monkeypatch.setattr("pymc_restore.paper.design.Designer.exact_bound", lambda *_: 12.0)
    with pytest.raises(pmr.RestoreError, match="above its bound of 12"):
        exact(cauchy, dynamics="diffusion", **PAPER)


def test_an_unbounded_rate_is_an_error(conjugate):
    with pytest.raises(pmr.RestoreError, match="unbounded"):
        exact(conjugate, dynamics="diffusion")


def test_jumps_with_a_numerical_bound(bimodal):
    idata = exact(bimodal)
    assert idata["sample_stats"].attrs["restore_bound"] == "numerical"
    assert idata["sample_stats"]["restore_local_moves"].max() > 500
    x = values(idata, "x")[..., 0]
    assert_independent_draws_of(
        x, lambda x: 0.3 * stats.norm.cdf(x, -3, 0.5) + 0.7 * stats.norm.cdf(x, 3)
    )
    assert_two_modes(idata)


@pytest.mark.parametrize(
    "bound", [{"log_bound": LARGEST_LOG_LIKELIHOOD}, {"floor": np.exp(-LARGEST_LOG_LIKELIHOOD)}]
)
def test_constant_dynamics_are_rejection_sampling(conjugate, bound):
    idata = exact(conjugate, dynamics="constant", regeneration="prior", **bound)
    assert_independent_draws_of(values(idata, "mu"), stats.norm(5.4 / 4.25, 4.25**-0.5).cdf)
    rng = np.random.default_rng(0)
    likelihood = np.exp(-2 * (rng.normal(0, 2, 10**6) - 1.35) ** 2)
    classical = (rng.random(10**6) < likelihood).mean()
    attrs = idata["sample_stats"].attrs
    assert attrs["restore_bound"] == "given"
    assert abs(attrs["restore_acceptance_rate"] / classical - 1) < LIMIT * np.sqrt(
        (1 - classical) / 4000
    )


@pytest.mark.slow
def test_constant_dynamics_are_otherwise_importance_sampling(conjugate):
    idata = run(conjugate, regeneration="prior", holding_rate=0, log_c=-6, keep_path=True)
    path = idata["restore_path"].isel(jump=slice(500))
    log_weights = stats.norm.logpdf([1.2, 0.4, 2.1, 1.7], path["mu"].values[:, None]).sum(axis=1)
    np.testing.assert_allclose(np.log(path["restore_holding_time"]), log_weights + 6)
    assert_normal_mean(idata)


def test_a_bound_on_the_ratio_that_fails_is_an_error(conjugate, monkeypatch):
    options = dict(regeneration="prior", log_bound=LARGEST_LOG_LIKELIHOOD - 0.1)
    with pytest.raises(pmr.RestoreError, match="The bound fails"):
        exact(conjugate, **options)
    monkeypatch.setattr("pymc_restore.paper.exact.supremum", lambda *_: (-np.inf, None))
    with pytest.raises(pmr.RestoreError, match="below its floor"):
        exact(conjugate, **options)
