"""Models as PyMC users write them. Each has a vector `watch` of the quantities to compare.

`data(name)` gives a posteriordb data set.
"""

import itertools
import json
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from matplotlib import cbook
from scipy import integrate, stats

from posteriors.case import Case, Quantity, element, event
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


def mixture(data):
    """Four unordered normals on 1,701 points: every mode has 24 copies."""
    with pm.Model() as model:
        w, centre = pm.Dirichlet("w", np.ones(4)), pm.Normal("centre", 0, 10, shape=4)
        sigma = pm.HalfNormal("sigma", 5, shape=4)
        pm.NormalMixture("y", w, centre, sigma, observed=data("normal_5")["y"])
    return model


def factors(data, rank=2):
    """Factors with free scores, so that the posterior is two rings of rotations."""
    rng = np.random.default_rng(1)
    y = rng.normal(rng.normal(size=(100, rank)) @ rng.normal(size=(rank, 10)), 0.5)
    with pm.Model() as model:
        loadings, sigma = pm.Normal("loadings", shape=(rank, 10)), pm.HalfNormal("sigma")
        pm.Normal("y", pm.Normal("scores", shape=(100, rank)) @ loadings, sigma, observed=y)
        watch(sigma, (loadings.T @ loadings)[0, :5])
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


def ratings(data):
    """Five-point ratings, with crossed effects for 120 raters and 60 items."""
    rng = np.random.default_rng(11)
    rater, item = rng.integers(120, size=1500), rng.integers(60, size=1500)
    score = rng.normal(0, 0.6, 120)[rater] + rng.normal(0, 1, 60)[item] + rng.logistic(size=1500)
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-2, -1, 1, 2], 2, transform=pm.distributions.transforms.ordered)
        spread = pm.HalfNormal("spread", 1, shape=2)
        harsh = spread[0] * pm.Normal("harsh", shape=120)
        good = pm.Normal("good", 0, spread[1], shape=60)
        y = np.digitize(score, [-2, -0.7, 0.5, 2])
        pm.OrderedLogistic("y", harsh[rater] + good[item], cuts, observed=y, compute_p=False)
        watch(cuts, spread, harsh[:2], good[:2])
    return model


def frailty(data):
    """Censored Weibull lifetimes, with a gamma frailty for each of 150 clinics."""
    rng = np.random.default_rng(12)
    clinic, x = np.repeat(np.arange(150), 6), rng.normal(size=(900, 3))
    risk = rng.gamma(3, 1 / 3, 150)[clinic] * np.exp(x @ [0.5, -0.3, 0] - 1)
    time, end = (rng.exponential(size=900) / risk) ** (1 / 1.4), rng.uniform(1, 5, 900)
    with pm.Model() as model:
        shape, precision = pm.Gamma("shape", 2, 1), pm.Gamma("precision", 2, 0.5)
        frail, beta = pm.Gamma("frail", precision, precision, shape=150), pm.Normal("beta", shape=3)
        hazard = frail[clinic] * pt.exp(pm.Normal("level", 0, 2) + x @ beta)
        lifetime = pm.Weibull.dist(shape, hazard ** (-1 / shape))
        pm.Censored("y", lifetime, None, end, observed=np.minimum(time, end))
        watch(shape, pt.log(precision), beta, frail[:2])
    return model


def seasonal_counts(data):
    """Overdispersed daily counts: a Gaussian process on 40 basis functions, and a weekly cycle."""
    rng, day = np.random.default_rng(13), np.arange(400)
    mean = np.exp(2.5 + 0.6 * np.sin(day / 30) + 0.3 * np.cos(day / 11) - 0.4 * (day % 7 > 4))
    with pm.Model() as model:
        height, length = pm.HalfNormal("height"), pm.LogNormal("length", np.log(40), 0.5)
        process = pm.gp.HSGP([40], c=1.5, cov_func=height**2 * pm.gp.cov.Matern52(1, length))
        trend, weekly = (
            process.prior("trend", day[:, None]),
            pm.ZeroSumNormal("weekly", 0.5, shape=7),
        )
        rate = pt.exp(pm.Normal("level", 2, 2) + trend + weekly[day % 7])
        alpha = pm.Gamma("alpha", 2, 0.1)
        pm.NegativeBinomial("y", rate, alpha, observed=rng.negative_binomial(12, 12 / (12 + mean)))
        watch(pt.log(height), pt.log(length), alpha, weekly[-2:], pt.log(rate[::150]))
    return model


_UNIMODAL = [radon, irt, volatility, horseshoe, tall_logistic, wide_hierarchy, lynx_and_hare]
MODELS = [*_UNIMODAL, ratings, frailty, seasonal_counts]
_REFERENCE_ERROR = 0.025  # in sds
_BY_SYMMETRY = {
    "mixture": {
        f"order {order}": event(
            lambda p, o=order: (np.argsort(p["centre"].values) == o).all(-1), 1 / 24
        )
        for order in itertools.permutations(range(4))
    },
    "factors": {"mirrored": event(lambda p: np.linalg.det(p["loadings"].values[..., :2]) > 0, 0.5)},
}


def load(folder, name, part="data"):
    if folder is None:
        raise SystemExit(f"This model needs {name}.json: pass its folder as --posteriordb.")
    record = json.loads((Path(folder) / f"{name}.json").read_text())
    return {key: np.asarray(value) for key, value in record[part].items()}


def with_answers(build, posteriordb, reference):
    """Make a case of a model. `reference` is a JSON map from names to [mean, sd] of `watch`."""
    name = build.__name__
    moments = json.loads(Path(reference).read_text()).get(name, [])
    if build is lynx_and_hare:
        known = load(posteriordb, "hudson_lynx_hare", "reference").values()
        moments = [(x.item()["mean"], x.item()["sd"]) for x in known]
    quantities = {
        f"watch[{j}]": Quantity(element("watch", j), mean, sd, _REFERENCE_ERROR * sd)
        for j, (mean, sd) in enumerate(moments)
    }
    return Case(build(partial(load, posteriordb)), quantities | _BY_SYMMETRY.get(name, {}))


CASES = [*_UNIMODAL, mixture, factors]
