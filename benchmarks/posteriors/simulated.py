"""Simulated posteriors: several modes, no gradient, discrete unknowns, hard shapes."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy import special, stats

from posteriors.case import Case, Quantity, element, event, from_weights

# Several modes.


def paper_mixture():
    """The jump Restore example of Wang, Pollock, Roberts and Steinsaltz."""
    w, m, s = np.array([0.1, 0.3, 0.6]), np.array([-22.0, -1, 15]), np.array([3, 0.2, 1])
    with pm.Model() as model:
        pm.NormalMixture("x", w, m, s)
    x, mean = element("x"), w @ m
    quantities = {
        "x": Quantity(x, mean, np.sqrt(w @ (s**2 + (m - mean) ** 2))),
        "left": event(lambda p: x(p) < -5, 0.1),
        "right": event(lambda p: x(p) > 5, 0.6),
    }
    return Case(model, quantities, 0.0)


def paper_cauchy():
    """The Cauchy posterior of the same paper: flat prior, heavy tails."""
    y = np.array([1.3, -11.6, 4.4])
    with pm.Model() as model:
        pm.Cauchy("y", pm.Flat("x"), 1, observed=y)
    grid = np.linspace(-2000, 2000, 2_000_001)
    density = stats.cauchy.pdf(y[:, None], grid).prod(axis=0)
    x = element("x")
    quantities = {
        "left": event(lambda p: x(p) < -6, density[grid < -6].sum() / density.sum()),
        "right": event(lambda p: x(p) > 2.9, density[grid > 2.9].sum() / density.sum()),
    }
    return Case(model, quantities, np.log(density.sum() * (grid[1] - grid[0])))


def gaussian_modes(dim, weights, scales, seed, prior_sd=5.0):
    """A normal prior times a likelihood of far-apart normals, each with its own covariance."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(0, 0.6 * prior_sd, (len(weights), dim))
    prior_cov = prior_sd**2 * np.eye(dim)
    covs = []
    for scale in scales:
        rotation = stats.ortho_group.rvs(dim, random_state=rng)
        covs.append(rotation * (scale * np.geomspace(0.5, 2, dim)) ** 2 @ rotation.T)
    log_mass = [
        stats.multivariate_normal(cov=c + prior_cov).logpdf(m) for m, c in zip(centres, covs)
    ]
    with pm.Model() as model:
        x = pm.Normal("x", 0, prior_sd, shape=dim)
        terms = []
        for weight, mass, centre, cov in zip(weights, log_mass, centres, covs):
            whiten = np.linalg.inv(np.linalg.cholesky(cov))
            constant = np.log(np.diag(whiten)).sum() - dim / 2 * np.log(2 * np.pi)
            terms.append(
                np.log(weight) - mass + constant - 0.5 * ((whiten @ (x - centre)) ** 2).sum()
            )
        pm.Potential("likelihood", pt.logsumexp(pt.stack(terms)) - 10.0)

    def nearest(posterior):
        return np.linalg.norm(np.asarray(posterior["x"])[..., None, :] - centres, axis=-1).argmin(
            -1
        )

    quantities = {
        f"mode {k}": event(lambda p, k=k: nearest(p) == k, w) for k, w in enumerate(weights)
    }
    return Case(model, quantities, -10.0)


def modes_10d():
    return gaussian_modes(10, [0.6, 0.3, 0.1], [0.2, 0.3, 0.15], seed=1)


def modes_30d():
    return gaussian_modes(30, [0.5, 0.3, 0.15, 0.05], [0.2, 0.25, 0.2, 0.3], seed=2)


def aliased_period():
    """A sinusoid observed about once a night: each frequency has aliases."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.choice(40, 25, replace=False) + rng.normal(0, 0.03, 25))
    y = 1.5 * np.sin(2 * np.pi * 0.31 * t + 0.7) + rng.normal(0, 0.7, t.size)
    with pm.Model() as model:
        f, ab = pm.Uniform("f", 0, 2), pm.Normal("ab", 0, 2, shape=2)
        angle = 2 * np.pi * f * t
        pm.Normal("y", ab[0] * pt.sin(angle) + ab[1] * pt.cos(angle), 0.7, observed=y)
    grid = (np.arange(40_000) + 0.5) / 20_000
    basis = np.stack([wave(2 * np.pi * grid[:, None] * t) for wave in (np.sin, np.cos)], -1)
    precision = basis.transpose(0, 2, 1) @ basis / 0.49 + np.eye(2) / 4
    score = basis.transpose(0, 2, 1) @ y[:, None] / 0.49
    log_like = (
        stats.norm.logpdf(y, 0, 0.7).sum()
        + 0.5 * (score * np.linalg.solve(precision, score)).sum((1, 2))
        - 0.5 * np.linalg.slogdet(4 * precision)[1]
    )
    mass, of = special.softmax(log_like), element("f")
    quantities = {"f": from_weights(of, grid, mass)}
    for k in range(4):
        share = mass[(grid * 2).astype(int) == k].sum()
        if share > 0.01:
            quantities[f"alias {k}"] = event(lambda p, k=k: (of(p) * 2).astype(int) == k, share)
    return Case(model, quantities, special.logsumexp(log_like) - np.log(grid.size))


def label_switching():
    """Three exchangeable components: six modes of equal mass."""
    rng = np.random.default_rng(4)
    y = rng.normal(rng.choice([-4.0, 0.0, 5.0], 150, p=[0.2, 0.5, 0.3]), 0.7)
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.full(3, 2.0)), pm.Normal("mu", 0, 5, shape=3)
        pm.NormalMixture("y", w, mu, pm.LogNormal("sigma", 0, 0.5, shape=3), observed=y)

    def ordering(order):
        return lambda p: (np.asarray(p["mu"]).argsort(-1) == order).all(-1)

    orders = itertools.permutations(range(3))
    return Case(model, {f"order {o}": event(ordering(o), 1 / 6) for o in orders})


# No gradient.


class BlackBox(Op):
    """A NumPy log likelihood that PyTensor can neither compile nor differentiate."""

    calls = 0  # in this process

    def __init__(self, function):
        self.function = function

    def make_node(self, x):
        return Apply(self, [pt.as_tensor_variable(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        BlackBox.calls += 1
        outputs[0][0] = np.asarray(self.function(inputs[0]), dtype="float64")


def concentration(log_parameters, hours):
    """One-compartment oral dosing. Swapping the two rates fits equally well: flip-flop kinetics."""
    absorption, elimination, volume = np.exp(np.moveaxis(log_parameters, -1, 0))[..., None]
    decay = np.exp(-elimination * hours) - np.exp(-absorption * hours)
    return 100 / volume * absorption / (absorption - elimination) * decay


def flip_flop():
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
    y = np.random.default_rng(8).normal(concentration(np.log([1.2, 0.2, 10]), hours), 0.25)
    centre = np.array([-0.5, -0.9, 1.7])

    def log_like(theta):
        residual = (y - concentration(theta, hours)) / 0.25
        return -0.5 * (residual**2).sum(-1) - y.size * np.log(0.25 * np.sqrt(2 * np.pi))

    with pm.Model() as model:
        pm.Potential("likelihood", BlackBox(log_like)(pm.Normal("theta", centre, 1)))
    offsets = np.stack(np.meshgrid(*[np.linspace(-0.6, 0.6, 81)] * 3), -1).reshape(-1, 3)
    boxes = [np.log(mode) + offsets for mode in ([1.2, 0.2, 10], [0.2, 1.2, 10 / 6])]
    log_mass = [
        special.logsumexp(log_like(b) + stats.norm.logpdf(b, centre).sum(-1)) for b in boxes
    ]

    def flipped(posterior):
        return element("theta", 0)(posterior) < element("theta", 1)(posterior)

    quantities = {"flipped": event(flipped, special.softmax(log_mass)[1])}
    return Case(model, quantities, special.logsumexp(log_mass) + 3 * np.log(0.015))


# Discrete unknowns.


def change_point():
    """Poisson counts whose rate changes once, at an unknown index."""
    rng = np.random.default_rng(5)
    y = rng.poisson(np.repeat([3.0, 1.9, 1.0], [30, 45, 35]))
    n = y.size
    with pm.Model() as model:
        k, rate = pm.DiscreteUniform("k", 1, n - 1), pm.Exponential("rate", 1, shape=2)
        pm.Poisson("y", pt.switch(np.arange(n) < k, rate[0], rate[1]), observed=y)
    ks, before = np.arange(1, n), np.cumsum(y)[:-1]

    def segment(total, length):
        return special.gammaln(total + 1) - (total + 1) * np.log(length + 1)

    log_joint = segment(before, ks) + segment(y.sum() - before, n - ks)
    log_joint -= special.gammaln(y + 1).sum() + np.log(n - 1)
    mass = special.softmax(log_joint)
    quantities = {
        "k": from_weights(element("k"), ks, mass),
        "early": event(lambda p: element("k")(p) < 52, mass[ks < 52].sum()),
    }
    return Case(model, quantities, special.logsumexp(log_joint))


def variable_selection():
    """Eight inclusion indicators; two of the predictors are nearly the same."""
    rng = np.random.default_rng(6)
    design = rng.normal(size=(60, 8))
    design[:, 1] = design[:, 0] + 0.08 * rng.normal(size=60)
    y = design @ [1.5, 0, 0.35, 0, 0, -1, 0, 0] + rng.normal(size=60)
    with pm.Model() as model:
        keep, beta = pm.Bernoulli("keep", 0.3, shape=8), pm.Normal("beta", 0, 2, shape=8)
        pm.Normal("y", design @ (keep * beta), 1, observed=y)
    subsets = np.array(list(itertools.product([0, 1], repeat=8)))
    log_joint = np.array(
        [
            stats.multivariate_normal(cov=np.eye(60) + 4 * (design * s) @ design.T).logpdf(y)
            for s in subsets
        ]
    )
    log_joint += stats.bernoulli.logpmf(subsets, 0.3).sum(axis=1)
    inclusion = special.softmax(log_joint) @ subsets
    quantities = {
        f"keep[{j}]": event(element("keep", j), p)
        for j, p in enumerate(inclusion)
        if 0.01 < p < 0.99
    }
    return Case(model, quantities, special.logsumexp(log_joint))


# Hard shapes and many dimensions.


def banana():
    """A curved ridge in ten dimensions: five independent pairs."""
    with pm.Model() as model:
        a = pm.Normal("a", 0, 1, shape=5)
        b = pm.Normal("b", 0, 5, shape=5)
        pm.Normal("y", b - a**2, 0.3, observed=np.zeros(5))
    grid = np.linspace(-9, 9, 18_001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(grid**2, 0, np.sqrt(25.09))
    b_mean, b_var = grid**2 * 25 / 25.09, 25 * 0.09 / 25.09
    quantities = {}
    for j in range(5):
        quantities[f"a[{j}]"] = from_weights(element("a", j), grid, density)
        q = from_weights(element("b", j), b_mean, density)
        quantities[f"b[{j}]"] = Quantity(q.of, q.mean, np.sqrt(q.sd**2 + b_var))
    return Case(model, quantities, 5 * np.log(density.sum() * 0.001))


def hierarchy_200d():
    """Two hundred group means around an unknown mean and spread."""
    rng = np.random.default_rng(7)
    noise = rng.uniform(0.3, 1.0, 200)
    y = rng.normal(rng.normal(1, 1.5, 200), noise)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
        pm.Normal("y", pm.Normal("theta", mu, tau, shape=200), noise, observed=y)
    mus, taus = (g.ravel() for g in np.meshgrid(np.linspace(0, 2, 201), np.linspace(0.8, 2.4, 161)))
    log_joint = stats.norm.logpdf(y, mus[:, None], np.hypot(taus[:, None], noise)).sum(axis=1)
    log_joint += stats.norm.logpdf(mus, 0, 5) + stats.halfnorm.logpdf(taus, 0, 2)
    mass = special.softmax(log_joint)
    quantities = {
        "mu": from_weights(element("mu"), mus, mass),
        "tau": from_weights(element("tau"), taus, mass),
    }
    for j in range(4):
        variance = 1 / (taus**-2 + noise[j] ** -2)
        q = from_weights(
            element("theta", j), variance * (mus / taus**2 + y[j] / noise[j] ** 2), mass
        )
        quantities[f"theta[{j}]"] = Quantity(q.of, q.mean, np.sqrt(q.sd**2 + mass @ variance))
    return Case(model, quantities, special.logsumexp(log_joint) + np.log(0.01 * 0.01))


CASES = [
    paper_mixture,
    paper_cauchy,
    modes_10d,
    modes_30d,
    aliased_period,
    label_switching,
    flip_flop,
    change_point,
    variable_selection,
    banana,
    hierarchy_200d,
]
