"""Models as PyMC users write them. Each has a vector `watch` of the quantities to compare.

`data(name)` gives a posteriordb data set.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from matplotlib import cbook
from scipy import integrate, stats

from posteriors.simulated import BlackBox


def watch(*parts):
    pm.Deterministic("watch", pt.concatenate([part.ravel() for part in parts]))


def radon(data):
    """Correlated intercepts and slopes for 85 counties."""
    d = data("radon_mn")
    with pm.Model() as model:
        scale = pm.Exponential.dist(0.5, shape=2)
        root, correlation, spreads = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=scale)
        mean, sigma = pm.Normal("mean", 0, 5, shape=2), pm.Exponential("sigma", 1)
        effects = mean + (root @ pm.Normal("z", shape=(2, 85))).T
        own = effects[d["county_idx"] - 1]
        pm.Normal("y", own[:, 0] + own[:, 1] * d["floor_measure"], sigma, observed=d["log_radon"])
        watch(mean, sigma, spreads, correlation[0, 1], effects[:3])
    return model


def irt(data):
    """A two-parameter item response model: 20 items, 100 people."""
    with pm.Model() as model:
        ability, mean = pm.Normal("ability", shape=100), pm.Normal("mean", 0, 5)
        spread = pm.HalfNormal("spread", [1, 2])
        z = spread[:, None] * pm.Normal("z", shape=(2, 20))
        logit = pt.exp(z[0])[:, None] * (ability - mean - z[1][:, None])
        pm.Bernoulli("y", logit_p=logit, observed=data("irt_2pl")["y"])
        watch(mean, spread, z[:, :3], ability[:3])
    return model


def volatility(data):
    """Stochastic volatility on 500 daily returns that ship with Matplotlib."""
    prices = cbook.get_sample_data("goog.npz")["price_data"]["adj_close"]
    with pm.Model() as model:
        step, nu = pm.Exponential("step", 10), pm.Exponential("nu", 0.1)
        path = pm.GaussianRandomWalk(
            "path", sigma=step, init_dist=pm.Normal.dist(0, 100), shape=500
        )
        pm.StudentT("y", nu=nu, lam=pt.exp(-2 * path), observed=np.diff(np.log(prices))[-500:])
        watch(pt.log(step), pt.log(nu), path[::100])
    return model


def horseshoe(data):
    """A regularised horseshoe over 100 genes."""
    d = data("prostate")
    with pm.Model() as model:
        tau, slab = pm.HalfStudentT("tau", 2, 0.01), pm.InverseGamma("slab", 2, 8)
        wide = tau * pm.HalfStudentT("local", 5, shape=100)
        beta = pm.Normal("z", shape=100) * wide / pt.sqrt(1 + wide**2 / slab)
        logit = pm.Normal("level", 0, 5) + stats.zscore(d["x"]) @ beta
        pm.Bernoulli("y", logit_p=logit, observed=d["y"])
        watch(pt.log(tau), logit[:5], beta[:5])
    return model


def tall_logistic(data):
    """50,000 rows and 20 correlated predictors."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(50_000, 20)) + 0.7 * rng.normal(size=(50_000, 1))
    y = rng.logistic(size=50_000) < x @ rng.normal(0, 0.3, 20) - 1
    with pm.Model() as model:
        level, beta = pm.Normal("level", 0, 2.5), pm.Normal("beta", shape=20)
        pm.Bernoulli("y", logit_p=level + pm.Data("x", x) @ beta, observed=y.astype(int))
        watch(level, beta[:5])
    return model


def wide_hierarchy(data, groups=5000):
    """Poisson counts with an effect for each of thousands of groups."""
    rng = np.random.default_rng(3)
    y = rng.poisson(np.exp(rng.normal(1, 0.7, groups)), (4, groups))
    with pm.Model() as model:
        level, spread = pm.Normal("level", 0, 2), pm.HalfNormal("spread")
        effect = level + spread * pm.Normal("z", shape=groups)
        pm.Poisson("y", pt.exp(effect), observed=y)
        watch(level, spread, effect[:3])
    return model


def lynx_and_hare(data):
    """Lotka-Volterra behind SciPy's solver, so with no gradient."""
    d = data("hudson_lynx_hare")
    times, log_y = np.r_[0, d["ts"]], np.log(np.vstack([d["y_init"], d["y"]]))

    def growth(z, _, a, b, c, e):
        return (a - b * z[1]) * z[0], (e * z[0] - c) * z[1]

    def log_like(x):
        path = integrate.odeint(growth, x[4:6], times, tuple(x[:4]), rtol=1e-6, atol=1e-6)
        residual = (log_y - np.log(path)) / x[6:]
        return -(residual**2 / 2 + np.log(x[6:] * np.sqrt(2 * np.pi)) + log_y).sum()

    with pm.Model() as model:
        theta = pm.TruncatedNormal("theta", [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0)
        start, sigma = (
            pm.LogNormal("z_init", np.log(10), 1, shape=2),
            pm.LogNormal("sigma", -1, 1, shape=2),
        )
        pm.Potential("likelihood", BlackBox(log_like)(pt.concatenate([theta, start, sigma])))
        watch(theta, start, sigma)
    return model


MODELS = [radon, irt, volatility, horseshoe, tall_logistic, wide_hierarchy, lynx_and_hare]
