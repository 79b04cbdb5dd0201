import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, assert_evidence, assert_mean, ignoring_problems, run, values, z_score
from posteriors.simulated import BlackBox
from scipy import special, stats

import pymc_restore as pmr


def diffuse(model, draws=1000, **options):
    return run(model, draws, pmr.sample_diffusion, **options)


@pytest.mark.slow
def test_correlated_gaussian():
    sds = np.geomspace(0.1, 10, 5)
    covariance = (0.8 + 0.2 * np.eye(5)) * np.outer(sds, sds)
    with pm.Model() as model:
        pm.MvNormal("x", np.arange(5.0), covariance)
    idata = diffuse(model)
    x = values(idata, "x") - np.arange(5)
    for j in range(5):
        assert_mean(x[..., j], 0)
        assert_mean(x[..., j] * x[..., 0], covariance[j, 0])
    assert_evidence(idata, 0)
    assert pmr.summary(idata)["ess_regen"].min() > 1000


@pytest.mark.slow
def test_logistic_regression():
    rng = np.random.default_rng(0)
    t = rng.normal(size=30)
    y = rng.random(30) < special.expit(0.5 + 1.5 * t)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 3, shape=2)
        pm.Bernoulli("y", logit_p=beta[0] + beta[1] * t, observed=y)
    grid = np.stack(np.meshgrid(*[np.linspace(-10, 10, 401)] * 2), axis=-1).reshape(-1, 2)
    log_joint = special.log_expit((2 * y - 1) * (grid[:, :1] + grid[:, 1:] * t)).sum(axis=1)
    log_joint += stats.norm.logpdf(grid, 0, 3).sum(axis=1)
    idata, mass = diffuse(model), special.softmax(log_joint)
    for j in range(2):
        for power in (1, 2):
            assert_mean(values(idata, "beta")[..., j] ** power, mass @ grid[:, j] ** power)
    assert_evidence(idata, special.logsumexp(log_joint) + np.log(0.05**2))


@pytest.mark.parametrize(
    "options",
    [
        {"drift": -0.3},
        {"drift": 0.4, "floor": 2},
        {"max_rate": "rule"},
        {"regeneration": stats.norm(0, 0.9)},
    ],
)
@pytest.mark.slow
def test_other_dynamics_and_settings(standard, options):
    idata = diffuse(standard, **options)
    assert_mean(values(idata, "x") ** 2, 1)
    assert_evidence(idata, 0)


def test_the_papers_rule_for_the_truncation_level(standard):
    idata = diffuse(standard, max_rate="rule", floor=0.5, whiten=False)
    assert idata["sample_stats"].attrs["restore_max_rate"] == pytest.approx(
        ((np.log(4000) / 2) ** 2 - 1) / 2
    )


def test_truncation_bias_falls_and_stays_under_the_bound(standard):
    edges = np.array([0, 0.7, 1.4, 2.1, 2.8, np.inf])
    distances, bounds, shares = [], [], []
    for level in (0.8, 1.4, 2, 12):  # each but the last has a bias well above the noise
        with ignoring_problems():
            idata = diffuse(standard, 25_000, whiten=False, floor=0.5, max_rate=level)
        x, attrs = values(idata, "x"), idata["sample_stats"].attrs
        found = np.histogram(np.abs(x), edges)[0] / x.size
        distances.append(np.abs(found - 2 * np.diff(stats.norm.cdf(edges))).sum())
        bounds.append(attrs["restore_tv_bound"])
        shares.append(attrs["restore_truncated_share"])
        if level in (0.8, 12):
            assert (z_score(x**2, 1) < LIMIT) == pmr.diagnose(idata).ok == (level == 12)
    assert (np.diff([distances, bounds, shares]) < 0).all()
    assert (np.array(distances) < bounds).all()


def test_a_negative_rate_is_an_error(standard):
    with pytest.raises(pmr.RestoreError, match="rate is negative"):
        diffuse(standard, regeneration=stats.norm(), log_c=np.log(0.3), whiten=False)


def test_a_negative_rate_that_the_search_missed_is_an_error(standard, monkeypatch):
    monkeypatch.setattr("pymc_restore.paper.design.supremum", lambda *_: (-np.inf, np.zeros(1)))
    with pytest.raises(pmr.RestoreError, match="rate is negative"):
        diffuse(standard, regeneration=stats.norm(), log_c=np.log(0.3), whiten=False)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Laplace("x", 0, 1), "kink"),
        (lambda: pm.Poisson("x", 3), "discrete"),
        (lambda: pm.Potential("p", BlackBox(np.sin)(pm.Normal("x"))), "second derivatives"),
    ],
)
def test_unsuitable_targets_are_refused(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(pmr.RestoreError, match=message):
        diffuse(model)
