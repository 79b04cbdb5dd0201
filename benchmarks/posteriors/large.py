"""Posteriors with many latents or very many modes. Their answers are exact, and none is MCMC's."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from posteriors.case import Case, Quantity, element, event, from_weights


def grid(*axes):
    """The points of a regular grid, one array per axis, and the log volume of a cell."""
    points = [g.ravel() for g in np.meshgrid(*axes, indexing="ij")]
    return points, sum(np.log(axis[1] - axis[0]) for axis in axes)


def on_grid(model, log_joint, log_cell, values):
    weights = np.exp(log_joint - log_joint.max())
    quantities = {name: from_weights(of, x, weights) for name, (of, x) in values.items()}
    return Case(model, quantities, special.logsumexp(log_joint) + log_cell)


def signed_glmm(groups=300, seed=0):
    """A logistic random effect whose loading may have either sign: two modes, neither normal."""
    rng = np.random.default_rng(seed)
    y = rng.binomial(5, special.expit(-0.5 + 2 * rng.normal(size=groups)))
    with pm.Model() as model:
        level, loading = pm.Normal("level", 0, 2), pm.Normal("loading", 1, 2)
        pm.Binomial("y", 5, logit_p=level + loading * pm.Normal("z", shape=groups), observed=y)
    (level, loading), log_cell = grid(np.linspace(-2, 1, 121), np.linspace(-4, 4, 321))
    z = np.linspace(-7, 7, 141)
    chance = special.expit(level[:, None] + loading[:, None] * z)
    log_joint = stats.norm.logpdf(level, 0, 2) + stats.norm.logpdf(loading, 1, 2)
    for count, times in enumerate(np.bincount(y)):
        log_joint += times * np.log(stats.binom.pmf(count, 5, chance) @ stats.norm.pdf(z) * 0.1)
    values = {"level": (element("level"), level), "loading": (element("loading"), loading)}
    return on_grid(model, log_joint, log_cell, values)


def local_level(steps=300, seed=0):
    """A random walk seen through noise, centred as users write it."""
    rng = np.random.default_rng(seed)
    y = np.cumsum(rng.normal(0, 0.2, steps)) + rng.normal(size=steps)
    with pm.Model() as model:
        drift, noise = pm.HalfNormal("drift", 1), pm.HalfNormal("noise", 2)
        x = pm.GaussianRandomWalk("x", sigma=drift, init_dist=pm.Normal.dist(0, 3), steps=steps - 1)
        pm.Normal("y", x, noise, observed=y)
    (drift, noise), log_cell = grid(np.linspace(0.002, 0.8, 400), np.linspace(0.6, 1.5, 181))
    log_joint = stats.halfnorm.logpdf(drift) + stats.halfnorm.logpdf(noise, scale=2)
    mean, variance = 0.0, 9.0
    for value in y:
        total = variance + noise**2
        log_joint += stats.norm.logpdf(value, mean, np.sqrt(total))
        mean = mean + variance / total * (value - mean)
        variance = variance * noise**2 / total + drift**2
    values = {"drift": (element("drift"), drift), "noise": (element("noise"), noise)}
    return on_grid(model, log_joint, log_cell, values)


def sparse_means(n=100, seed=0):
    """A horseshoe on n normal means: every coefficient has a funnel, and some have two modes."""
    rng = np.random.default_rng(seed)
    y = rng.normal(np.where(np.arange(n) < n // 10, 4.0, 0.0))
    with pm.Model() as model:
        tau, local = pm.HalfCauchy("tau", 1), pm.HalfCauchy("local", 1, shape=n)
        pm.Normal("y", tau * local * pm.Normal("z", shape=n), 1, observed=y)
    (log_tau,), log_cell = grid(np.linspace(-7, 2, 451))
    log_local = np.linspace(-16, 18, 681)
    mass = 0.05 / (np.pi * np.cosh(log_local))
    spread = np.hypot(1, np.exp(log_tau[:, None] + log_local))
    log_joint = sum(np.log(stats.norm.pdf(value, 0, spread) @ mass) for value in y)
    log_joint -= np.log(np.pi * np.cosh(log_tau))
    values = {"log tau": (lambda p: np.log(element("tau")(p)), log_tau)}
    return on_grid(model, log_joint, log_cell, values)


def shells(d=30):
    """Two thin spherical shells of radius 2."""
    with pm.Model() as model:
        x = pm.Uniform("x", -6, 6, shape=d)
        radii = pt.sqrt((x[0] - np.array([-3.5, 3.5])) ** 2 + (x[1:] ** 2).sum())
        pm.Potential("shells", pt.logsumexp(pm.logp(pm.Normal.dist(2, 0.1), radii)))
    r = np.linspace(1, 3, 2001)
    mass = stats.norm.pdf(r, 2, 0.1) * r ** (d - 1) * 0.001
    log_sphere = np.log(2) + d / 2 * np.log(np.pi) - special.gammaln(d / 2)
    quantities = {
        "right": event(lambda p: element("x", 0)(p) > 0, 0.5),
        "x[1]": Quantity(element("x", 1), 0, np.sqrt(mass @ r**2 / mass.sum() / d)),
    }
    return Case(model, quantities, np.log(2 * mass.sum()) + log_sphere - d * np.log(12))


def many_wells(wells=16, seed=0):
    """2^wells modes of unequal mass, in 2 * wells rotated dimensions."""
    rotation = stats.ortho_group.rvs(2 * wells, random_state=seed)

    def well(u):
        return -(u**4) + 6.5 * u**2 + 0.5 * u

    with pm.Model() as model:
        u = (rotation @ pm.Normal("x", shape=2 * wells))[:wells]
        pm.Potential("wells", well(u).sum())
    line = np.linspace(-5, 5, 20_001)
    density = np.exp(well(line)) * stats.norm.pdf(line)
    right = density[line > 0].sum() / density.sum()
    quantities = {
        f"right[{j}]": event(lambda p, j=j: np.asarray(p["x"]) @ rotation[j] > 0, right)
        for j in range(wells)
    }
    return Case(model, quantities, wells * np.log(density.sum() * (line[1] - line[0])))


def ising(side=10, coupling=0.5, seed=0):
    """Spins on an open square lattice in a weak random field; ordered above a coupling of 0.44."""
    field = np.random.default_rng(seed).normal(0, 0.05, (side, side))
    with pm.Model() as model:
        s = 2 * pm.Bernoulli("up", 0.5, shape=(side, side)) - 1
        bonds = (s[1:] * s[:-1]).sum() + (s[:, 1:] * s[:, :-1]).sum()
        pm.Potential("energy", coupling * bonds + (field * s).sum())
    rows = np.array(list(itertools.product([-1.0, 1.0], repeat=side)))
    between = np.exp(coupling * rows @ rows.T)
    within = np.exp(coupling * (rows[:, 1:] * rows[:, :-1]).sum(axis=1) + field @ rows.T) / 2**side
    message = within[0]
    for row in within[1:]:
        message = message @ between * row
    up = message @ (rows > 0) / message.sum()
    quantities = {f"up[-1, {j}]": event(element("up", -1, j), p) for j, p in enumerate(up)}
    return Case(model, quantities, np.log(message.sum()))


CASES = [signed_glmm, local_level, sparse_means, shells, many_wells, ising]
