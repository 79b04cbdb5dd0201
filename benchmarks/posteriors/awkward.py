"""Posteriors built to break a sampler that learns its proposal. All have exact answers."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from posteriors.case import Case, Quantity, element, event, from_weights


def spherical_modes(centres, sds, weights, prior_sd):
    """A normal prior times spherical normals, scaled so that the modes have these weights."""
    centres, sds, weights = (np.array(x, dtype=float) for x in (centres, sds, weights))
    weights, dim = weights / weights.sum(), centres.shape[1]
    overlap = stats.norm.logpdf(centres, 0, np.hypot(sds, prior_sd)[:, None]).sum(axis=1)
    with pm.Model() as model:
        x = pm.Normal("x", 0, prior_sd, shape=dim)
        bumps = pm.logp(pm.Normal.dist(centres, sds[:, None]), x).sum(axis=1)
        pm.Potential("likelihood", pt.logsumexp(np.log(weights) - overlap + bumps))

    def mode(posterior):
        values = np.asarray(posterior["x"])[..., None, :]
        return (stats.norm.logpdf(values, centres, sds[:, None]).sum(-1) + np.log(weights)).argmax(
            -1
        )

    quantities = {f"mode {k}": event(lambda p, k=k: mode(p) == k, w) for k, w in enumerate(weights)}
    return Case(model, quantities, 0.0)


def vague_prior():
    """Narrow and wide modes, a thousandth of the prior's width apart."""
    centres = [[0, 0, 0, 0], [12, -9, 4, 7], [-15, 3, 8, -6], [40, 45, -30, 10]]
    return spherical_modes(centres, [1.5, 0.1, 0.3, 0.2], [0.3, 0.3, 0.2, 0.2], prior_sd=1e4)


def many_modes():
    rng = np.random.default_rng(0)
    centres = rng.uniform(-20, 20, (30, 4))
    return spherical_modes(centres, rng.uniform(0.1, 0.5, 30), rng.uniform(1, 3, 30), prior_sd=15)


def small_mode():
    return spherical_modes([[2.0] * 8, [-3.0] * 8], [0.5, 0.15], [0.98, 0.02], prior_sd=4)


def spike_on_slab():
    """One peak, with most of the mass in a plateau a hundred times as wide."""
    return spherical_modes([[0.0] * 6] * 2, [0.02, 2.0], [0.3, 0.7], prior_sd=10)


def sign_flips():
    """Sixty-four modes, from six signs."""
    with pm.Model() as model:
        x = pm.Normal("x", 0.3, 2, shape=6)
        pm.Normal("y", x**2, 0.3, observed=np.full(6, 4.0))
    grid = np.linspace(-4, 4, 8001)
    density = stats.norm.pdf(grid, 0.3, 2) * stats.norm.pdf(4, grid**2, 0.3)
    quantities = {f"x[{j}]": from_weights(element("x", j), grid, density) for j in range(6)}
    return Case(model, quantities, 6 * np.log(density.sum() * 0.001))


def ill_scaled():
    """Correlation 0.9999 and scales from 1e-6 to 1e6, with flat priors that give no hint."""
    sds = np.geomspace(1e-6, 1e6, 7)
    means = sds * np.array([30, -20, 5, 100, -3, 8, 40])
    correlation = 0.9999 + 0.0001 * np.eye(7)
    with pm.Model() as model:
        x = pm.Flat("x", shape=7)
        density = pm.logp(pm.MvNormal.dist(np.zeros(7), correlation), (x - means) / sds)
        pm.Potential("likelihood", density - np.log(sds).sum())
    quantities = {f"x[{j}]": Quantity(element("x", j), means[j], sds[j]) for j in range(7)}

    def gap(posterior):
        return element("x", 0)(posterior) / sds[0] - element("x", 6)(posterior) / sds[6]

    quantities["gap"] = Quantity(gap, -10.0, np.sqrt(0.0002))
    return Case(model, quantities, 0.0)


def wall():
    """An oblique hard constraint that cuts off the top of the mode."""
    normal = np.array([1.0, -2.0, 0.5, 1.0, 3.0])
    normal /= np.linalg.norm(normal)
    with pm.Model() as model:
        x = pm.Normal("x", shape=5)
        pm.Potential("wall", pt.switch(x @ normal > 0.5, 0.0, -np.inf))
    along = stats.truncnorm(0.5, np.inf)
    quantities = {
        f"x[{j}]": Quantity(
            element("x", j), a * along.mean(), np.sqrt(1 + a**2 * (along.var() - 1))
        )
        for j, a in enumerate(normal)
    }
    return Case(model, quantities, 0.0)


def ring():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=2)
        pm.Normal("y", pt.sqrt((x**2).sum()), 0.2, observed=3.0)
    radii = np.linspace(0, 6, 6001)
    density = stats.rayleigh.pdf(radii, scale=3) * stats.norm.pdf(3, radii, 0.2)
    sd = np.sqrt(density @ radii**2 / density.sum() / 2)
    quantities = {f"x[{j}]": Quantity(element("x", j), 0.0, sd) for j in range(2)}
    return Case(model, quantities, np.log(density.sum() * 0.001))


def skewed():
    """Forty strongly skewed coordinates and no data."""
    with pm.Model() as model:
        pm.Gamma("x", 0.7, 1, shape=40)
    return Case(model, {f"x[{j}]": Quantity(element("x", j), 0.7, 0.7**0.5) for j in range(5)}, 0.0)


def sparse_prior():
    """Laplace priors, so the peak is a kink."""
    y = np.linspace(-1.5, 1.5, 10)
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("x", 0, 0.5, shape=10), 1, observed=y)
    grid = np.linspace(-10, 10, 20_001)
    density = stats.laplace.pdf(grid, 0, 0.5) * stats.norm.pdf(y[:, None], grid)
    quantities = {f"x[{j}]": from_weights(element("x", j), grid, density[j]) for j in range(10)}
    return Case(model, quantities, np.log(density.sum(axis=1) * 0.001).sum())


def kinked_modes():
    """Thirty-two modes whose peaks are all kinks."""
    with pm.Model() as model:
        x = pm.Normal("x", 0.5, 3, shape=5)
        pm.Laplace("y", abs(x), 0.2, observed=np.full(5, 3.0))
    grid = np.linspace(-8, 8, 16_001)
    density = stats.norm.pdf(grid, 0.5, 3) * stats.laplace.pdf(3, np.abs(grid), 0.2)
    quantities = {f"x[{j}]": from_weights(element("x", j), grid, density) for j in range(5)}
    return Case(model, quantities, 5 * np.log(density.sum() * 0.001))


def unknown_total():
    """An unbounded integer that trades off against a probability."""
    y = np.array([310, 289, 302, 331, 295])
    with pm.Model() as model:
        n = pm.Poisson("n", 700, initval=700)
        pm.Binomial("y", n, pm.Beta("p", 2, 2), observed=y)
    ns = np.arange(331, 1200)
    log_joint = stats.poisson.logpmf(ns, 700)
    log_joint += (
        special.gammaln(ns[:, None] + 1)
        - special.gammaln(y + 1)
        - special.gammaln(ns[:, None] - y + 1)
    ).sum(axis=1)
    log_joint += special.betaln(2 + y.sum(), 2 + 5 * ns - y.sum()) - special.betaln(2, 2)
    quantities = {"n": from_weights(element("n"), ns, special.softmax(log_joint))}
    return Case(model, quantities, special.logsumexp(log_joint))


def latent_labels():
    """A categorical label for each point of a mixture, with both labellings present."""
    y = np.array([-2.5, -1.9, -2.2, -1.4, 0.1, 1.6, 2.4, 2.0, 2.9, 1.2])
    with pm.Model() as model:
        z = pm.Categorical("z", [0.45, 0.55], shape=y.size)
        pm.Normal("y", pm.Normal("mu", 0, 3, shape=2)[z], 0.8, observed=y)
    labels = np.array(list(itertools.product([0, 1], repeat=y.size)))
    covariances = 0.64 * np.eye(y.size) + 9.0 * (labels[:, None] == labels[..., None])
    log_joint = np.array([stats.multivariate_normal(cov=c).logpdf(y) for c in covariances])
    log_joint += stats.bernoulli.logpmf(labels, 0.55).sum(axis=1)
    shares = special.softmax(log_joint) @ labels
    quantities = {f"z[{j}]": event(element("z", j), shares[j]) for j in (0, 4, 9)}
    return Case(model, quantities, special.logsumexp(log_joint))


def funnel():
    with pm.Model() as model:
        v = pm.Normal("v", 0, 3)
        pm.Normal("x", 0, pt.exp(v / 2), shape=9)
    v = element("v")
    quantities = {
        "v": Quantity(v, 0.0, 3.0),
        "neck": event(lambda p: v(p) < -4.5, stats.norm.cdf(-1.5)),
    }
    return Case(model, quantities, 0.0)


def hierarchy(y, noise, taus, centred=True):
    """Group means around a common mean. Centred, the density has no bound as tau shrinks."""
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", *((mu, tau) if centred else (0, 1)), shape=y.size)
        pm.Normal("y", theta if centred else mu + tau * theta, noise, observed=y)
    precisions = 1 / (taus[:, None] ** 2 + noise**2)
    total = precisions.sum(axis=1) + 1 / 25
    means = precisions @ y / total
    log_joint = 0.5 * (np.log(precisions / (2 * np.pi)).sum(axis=1) - np.log(25 * total))
    log_joint += 0.5 * (means**2 * total - precisions @ y**2) + stats.halfcauchy.logpdf(taus, 0, 5)
    log_joint += np.log(np.gradient(taus))
    mass = special.softmax(log_joint)
    mu = from_weights(element("mu"), means, mass)
    quantities = {
        "log tau": from_weights(lambda p: np.log(element("tau")(p)), np.log(taus), mass),
        "mu": Quantity(mu.of, mu.mean, np.sqrt(mu.sd**2 + mass @ (1 / total))),
    }
    return Case(model, quantities, special.logsumexp(log_joint))


def centred_funnel(centred=True):
    noise = np.linspace(8, 18, 8)
    y = np.random.default_rng(1).normal(6, noise)
    return hierarchy(y, noise, np.geomspace(1e-7, 1e3, 4000), centred)


def hierarchy_1000d():
    rng = np.random.default_rng(2)
    noise = rng.uniform(0.3, 1.5, 1000)
    return hierarchy(rng.normal(rng.normal(1, 1, 1000), noise), noise, np.linspace(0.6, 1.5, 901))


def cauchy_tails():
    with pm.Model() as model:
        pm.Cauchy("x", 0, 1, shape=5)
    quantities = {
        f"x[{j}] > {edge}": event(
            lambda p, j=j, e=edge: element("x", j)(p) > e, stats.cauchy.sf(edge)
        )
        for j in range(5)
        for edge in (1, 10)
    }
    return Case(model, quantities, 0.0)


CASES = [
    vague_prior,
    many_modes,
    small_mode,
    spike_on_slab,
    sign_flips,
    ill_scaled,
    wall,
    ring,
    skewed,
    sparse_prior,
    kinked_modes,
    unknown_total,
    latent_labels,
    funnel,
    centred_funnel,
    hierarchy_1000d,
    cauchy_tails,
]
