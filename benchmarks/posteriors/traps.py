"""Small posteriors that a shortcut, a search or a single move would get wrong in silence."""

import itertools
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from posteriors.case import Case, Quantity, element, event, from_weights


def linked_labels(n=12, rho=0.8, sd=0.5):
    """Shifts that are on or off, under AR(1) noise that a CustomDist ties together."""
    root = sd * np.linalg.inv(np.eye(n) - rho * np.eye(n, k=-1))
    y = 20 + 2.0 * (np.arange(n) % 3 == 0) + root @ np.random.default_rng(0).normal(size=n)

    def logp(value, mean):
        residual = value - mean
        before = pt.concatenate([pt.zeros(1), residual[:-1]])
        return pm.logp(pm.Normal.dist(rho * before, sd), residual)

    with pm.Model() as model:
        mean = pm.Normal("level", 0, 50) + 2.0 * pm.Bernoulli("z", 0.5, shape=n)
        pm.CustomDist("y", mean, logp=logp, observed=y)
    labels = np.array(list(itertools.product((0, 1), repeat=n)))
    covariance = root @ root.T + 2500
    log_joint = stats.multivariate_normal(cov=covariance).logpdf(y - 2 * labels) - n * np.log(2)
    levels = (y - 2 * labels) @ np.linalg.solve(covariance, np.full(n, 2500))
    level = Quantity(element("level"), special.softmax(log_joint) @ levels, sd)
    return Case(model, {"level": level}, special.logsumexp(log_joint))


def invalid_labels():
    """Responders have the rate 5 + b x, which is negative for some rows that do not respond."""
    x, y = np.repeat([1.0, -1.0], [8, 4]), np.array([16, 14, 5, 17, 15, 4, 13, 18, 5, 6, 4, 5])
    with pm.Model() as model:
        rate = 5 + pm.Normal("b", 0, 5) * x * pm.Bernoulli("z", 0.5, shape=y.size)
        pm.Poisson("y", rate, observed=y)
    b = np.linspace(-40, 40, 8001)
    responding = np.nan_to_num(stats.poisson.pmf(y, 5 + np.outer(b, x)))
    mass = ((stats.poisson.pmf(y, 5) + responding) / 2).prod(axis=1) * stats.norm.pdf(b, 0, 5)
    return Case(model, {"b": from_weights(element("b"), b, mass)}, np.log(mass.sum() * 0.01))


def capped_square(side=1):
    """Two mirrored modes, one of which a constraint cuts in half."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 5)
        pm.Normal("y", x**2, 1, observed=9.0)
        pm.Potential("cap", pt.switch(side * x < 3, 0, -np.inf))
    x = np.arange(-6, 3, 1e-4) + 5e-5
    mass = stats.norm.pdf(x, 0, 5) * stats.norm.pdf(9, x**2)
    beyond = event(lambda p: side * element("x")(p) < -3, mass[x < -3].sum() / mass.sum())
    log_evidence = np.log(mass.sum() * 1e-4) - stats.norm.logcdf(3, 0, 5)
    return Case(model, {"beyond the cap's image": beyond}, log_evidence)


def shared_products(k=8, n=50_000):
    """One large matrix's coefficients are computed from the other's."""
    rng, root, ratio = np.random.default_rng(0), np.tri(k), np.linspace(0.5, 0.9, k)
    first, second = 0.002 * rng.normal(size=(2, n, k))
    design = (first + second * ratio) @ root
    y = rng.normal(design @ rng.normal(size=k))
    with pm.Model() as model:
        b = root @ pm.Normal("z", shape=k)
        pm.Normal("y", first @ b + second @ (ratio * b), 1, observed=y)
    precision = np.eye(k) + design.T @ design
    mean = np.linalg.solve(precision, design.T @ y)
    gain = (mean @ precision @ mean - np.linalg.slogdet(precision)[1]) / 2
    z = Quantity(element("z", 0), mean[0], np.linalg.inv(precision)[0, 0] ** 0.5)
    return Case(model, {"z[0]": z}, stats.norm.logpdf(y).sum() + gain)


@dataclass
class Conflict(Case):
    peaks: np.ndarray = ()  # of the marginal log density of the noise, from the smallest noise up


def conflicting_priors(beta=(13.1, 10.5, -9.2, 6.6, -13.1, 7.9), n=100, noise=1.0, seed=0):
    """Coefficients far from their priors: either they explain the data, or the noise does."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, len(beta) - 1))])
    y = x @ beta + noise * rng.normal(size=n)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("b", shape=len(beta)), pm.HalfCauchy("sigma", 5), observed=y)
    variances, axes = np.linalg.eigh(x @ x.T)
    log_sigma = np.linspace(-12, 12, 6001)
    sds = np.sqrt(variances * (variances > 1e-8) + np.exp(2 * log_sigma)[:, None])
    log_joint = stats.norm.logpdf(y @ axes, 0, sds).sum(axis=1) + log_sigma + np.log(0.004)
    log_joint += stats.halfcauchy.logpdf(np.exp(log_sigma), 0, 5)
    mass = special.softmax(log_joint)
    quantity = from_weights(lambda p: np.log(element("sigma")(p)), log_sigma, mass)
    peaks = log_joint[1:-1][np.diff(np.sign(np.diff(log_joint))) < 0]
    return Conflict(model, {"log sigma": quantity}, special.logsumexp(log_joint), peaks=peaks)


def distant_data():
    """Under a likelihood with heavy tails, data far from the prior may be outliers or may not."""
    y = 14 + 0.1 * np.random.default_rng(0).normal(size=12)
    with pm.Model() as model:
        pm.StudentT("y", nu=2, mu=pm.Normal("level"), sigma=0.1, observed=y)
    level = np.linspace(-10, 20, 30_001)
    log_joint = stats.t.logpdf(y, 2, level[:, None], 0.1).sum(axis=1) + stats.norm.logpdf(level)
    quantity = from_weights(element("level"), level, special.softmax(log_joint))
    return Case(model, {"level": quantity}, special.logsumexp(log_joint) + np.log(1e-3))


def permutation(n=9):
    """An order of items, in which no one label can change by itself."""
    rng = np.random.default_rng(2)
    age, items = rng.permutation(n) + rng.uniform(-0.2, 0.2, n), np.arange(n)
    with pm.Model() as model:
        order = pm.Categorical("order", np.ones(n) / n, shape=n)
        pm.Potential("distinct", pt.switch(pt.eq(order[:, None], order).sum() > n, -np.inf, 0))
        path = pt.as_tensor(age)[order]
        pm.Potential("smooth", -1.5 * (pt.diff(path) ** 2).sum() - 0.05 * path[0])
    # The weight of all orders of each subset, by their first and last items.
    step, total = np.exp(-1.5 * (age[:, None] - age) ** 2), np.zeros((2**n, n, n))
    total[1 << items, items, items] = np.exp(-0.05 * age)
    for used in range(1, 2**n):
        for j in items[(used >> items) & 1 == 0]:
            total[used | 1 << j, :, j] += total[used] @ step[:, j]
    share = total[-1][age[:, None] > age].sum() / total[-1].sum()
    falling = event(lambda p: age[element("order", 0)(p)] > age[element("order", -1)(p)], share)
    return Case(model, {"falling": falling}, np.log(total[-1].sum()) - special.gammaln(n + 1))


def fixed_total(total=60):
    """Counts with a known sum, each seen through noise."""
    chances, y = np.array([0.1, 0.2, 0.3, 0.4]), np.array([9.0, 10, 15, 28])
    with pm.Model() as model:
        pm.Normal("y", pm.Multinomial("counts", total, chances), 3, observed=y)
    counts = np.array(list(itertools.product(range(total + 1), repeat=3)))
    counts = np.column_stack([counts, total - counts.sum(axis=1)])[counts.sum(axis=1) <= total]
    mass = stats.multinomial.pmf(counts, total, chances) * stats.norm.pdf(y, counts, 3).prod(axis=1)
    first = from_weights(element("counts", 0), counts[:, 0], mass)
    return Case(model, {"counts[0]": first}, np.log(mass.sum()))
