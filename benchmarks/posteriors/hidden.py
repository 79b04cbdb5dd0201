"""An endless supply of posteriors with a hidden mode, each with its exact evidence.

A seed picks a trap, a way to write its noise, some unrelated unknowns to put beside it, and a cold
or a warm start. Only the first is statistics: a search that depends on the others is guessing.
Linear coefficients are integrated exactly, and the rest on grids.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

from posteriors.generated import pick

LOG_SD = np.linspace(-3, 6, 901)
SD = np.exp(LOG_SD)

# How to build the noise's sd, and the density that this gives to its log.
NOISES = {
    "half_normal": (lambda: pm.HalfNormal("noise", 100), stats.halfnorm(0, 100).pdf(SD) * SD),
    "uniform": (lambda: pm.Uniform("noise", 0, 500), SD / 500),
    "truncated": (
        lambda: pm.TruncatedNormal("noise", 0, 50, lower=0),
        stats.halfnorm(0, 50).pdf(SD) * SD,
    ),
    "log_sd": (lambda: pm.math.exp(pm.Normal("noise", 1, 2)), stats.norm(1, 2).pdf(LOG_SD)),
    "precision": (
        lambda: pm.Exponential("noise", 1) ** -0.5,
        stats.expon.pdf(SD**-2) * 2 * SD**-2,
    ),
    "softplus": (
        lambda: pm.math.log1pexp(pm.Normal("noise", 0, 50)),
        stats.norm(0, 50).pdf(SD + np.log(-np.expm1(-SD))) * SD / -np.expm1(-SD),
    ),
}
MORE_NOISES = {
    "variance": (
        lambda: pm.math.sqrt(pm.InverseGamma("noise", 1, 1)),
        stats.invgamma(1).pdf(SD**2) * 2 * SD**2,
    ),
    "share": (lambda: 450 * pm.Beta("noise", 1, 3), stats.beta(1, 3, scale=450).pdf(SD) * SD),
    "gamma": (lambda: pm.Gamma("noise", 1.5, 0.03), stats.gamma(1.5, scale=1 / 0.03).pdf(SD) * SD),
    "decibels": (
        lambda: 10 ** (pm.Laplace("noise", 20, 15) / 20),
        stats.laplace(np.log(10), 0.75 * np.log(10)).pdf(LOG_SD),
    ),
}


def log_marginals(y, columns, prior_sd):
    """For each of a stack of designs and each sd, integrate over normal coefficients."""
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    along, rest = y @ left, y.size - sizes.shape[-1]
    spreads = np.hypot(SD[:, None], prior_sd * sizes[:, None])
    inside = stats.norm.logpdf(along[:, None], 0, spreads).sum(-1)
    squares = y @ y - (along**2).sum(-1, keepdims=True)
    return inside - rest * np.log(np.sqrt(2 * np.pi) * SD) - squares / (2 * SD**2)


# A trap returns its signal, how to build the mean, and the log marginal of data for each sd.


def conflict(rng):
    """Slopes that are large for their priors. Either they explain the data, or the noise does."""
    n, k, lead = pick(rng, 60, 200), pick(rng, 1, 3, 8), pick(rng, 0, 8, 40)
    x, size = rng.normal(size=(n, k)), 20.0
    for _ in range(20):
        size = np.sqrt(2 * n * np.log(size / 0.3) - 2 * lead)
    apart = rng.random() < 0.5

    def mean():
        if apart:
            return sum(pm.Normal(f"slope_{j}") * x[:, j] for j in range(k))
        return x @ pm.Normal("slope", shape=k)

    signal = x @ rng.choice([-1, 1], k) * size / np.sqrt(k)
    return signal, mean, lambda y: log_marginals(y, x[None], 1)[0]


def needle(rng):
    """One narrow feature in a window of data, under a prior on its place that is far wider."""
    x, wide = np.linspace(-15, 15, 60) + rng.uniform(-200, 200), pick(rng, 300, 3000)
    shape = pick(
        rng,
        lambda m, z: m.exp(-z * z / 2),
        lambda m, z: m.exp(-(z**2) / 2),
        lambda m, z: 1 / (1 + z * z * z * z),
    )
    build, prior = pick(
        rng,
        (lambda: pm.Normal("place", 0, wide), stats.norm(0, wide)),
        (lambda: pm.Uniform("place", -wide, wide), stats.uniform(-wide, 2 * wide)),
        (lambda: pm.Cauchy("place", 0, wide), stats.cauchy(0, wide)),
    )
    edges = np.linspace(x[0] - 15, x[-1] + 15, 3001)
    places, masses = (edges[1:] + edges[:-1]) / 2, np.diff(prior.cdf(edges))
    columns = np.vstack([shape(np, x - places[:, None]), 0 * x])[..., None]
    weights = np.append(masses, 1 - masses.sum())[:, None]
    return (
        pick(rng, -3, 1.2, 3) * shape(np, x - x.mean() - rng.uniform(-8, 8)),
        lambda: pm.Normal("height", 0, 3) * shape(pm.math, x - build()),
        lambda y: special.logsumexp(log_marginals(y, columns, 3), 0, weights),
    )


def branches(rng, funnel=False):
    """Group effects that pass through a hump, so that all may lie on either of its sides."""
    k, each, centred = pick(rng, 8, 30) + 20 * funnel, 6, rng.random() < 0.4 or funnel
    hump = pick(rng, lambda m, e: 20 * m.exp(e - m.exp(e)), lambda m, e: 9 / (1 + (e + 0.2) ** 2))
    group = np.repeat(np.arange(k), each)

    def mean():
        mu = pm.Normal("mu", 0, 1.5)
        tau = pm.HalfCauchy("tau", 1) if funnel else pm.LogNormal("tau", -2.2, 0.5)
        if centred:
            return hump(pm.math, pm.Normal("effect", mu, tau, shape=k))[group]
        return hump(pm.math, mu + tau * pm.Normal("effect", shape=k))[group]

    def marginal(y):
        e, mu, log_tau = np.arange(-3, 3, 0.006), np.arange(-2, 2, 0.01), np.arange(-4.6, 0, 0.1)
        near, found = np.abs(LOG_SD - np.log(0.3)) < 0.7, np.full(SD.size, -np.inf)
        spread = stats.norm.pdf(e, mu[:, None, None], np.exp(log_tau)[:, None]) * 0.006
        of_tau = stats.norm.logpdf(log_tau, -2.2, 0.5)
        of_tau = stats.halfcauchy.logpdf(np.exp(log_tau)) + log_tau if funnel else of_tau
        prior = stats.norm.logpdf(mu, 0, 1.5)[:, None] + of_tau
        squares = ((y.reshape(k, each) - hump(np, e)[:, None, None]) ** 2).sum(-1)
        for i in np.flatnonzero(near):
            fits = np.exp(-squares / (2 * SD[i] ** 2)) / (np.sqrt(2 * np.pi) * SD[i]) ** each
            own = np.log(spread.reshape(-1, e.size) @ fits + 1e-300).sum(-1)
            found[i] = special.logsumexp(own + prior.ravel()) + np.log(0.01 * 0.1)
        return found

    return hump(np, rng.normal(-1.2, 0.12, k))[group], mean, marginal


def funnel(rng):
    """Those branches, centred, under a scale whose density is unbounded towards zero."""
    return branches(rng, funnel=True)


def rhythm(rng):
    """A weak wave in uneven data, whose frequency is one of hundreds that the prior allows."""
    t, top = np.sort(rng.uniform(-50, 50, 80)), pick(rng, 3.0, 12.0)
    true = rng.uniform(0.1, 0.9) * top

    def mean():
        phase, weights = pm.Uniform("frequency", 0, top) * t, pm.Normal("weights", shape=2)
        return weights[0] * pm.math.sin(phase) + weights[1] * pm.math.cos(phase)

    def marginal(y):
        found = np.full(SD.size, -np.inf)
        for grid in np.array_split(rates := np.arange(0.0005, top, 0.001), 30):
            columns = np.stack([f(grid[:, None] * t) for f in (np.sin, np.cos)], -1)
            found = np.logaddexp(found, special.logsumexp(log_marginals(y, columns, 1), 0))
        return found - np.log(rates.size)

    return pick(rng, 0.3, 0.6) * np.sin(true * t + rng.uniform(0, 6)), mean, marginal


def pulse(rng):
    """Three raised readings in a short record, at an integer time from a far longer range."""
    last = pick(rng, 400, 3000)
    t = np.arange(50) + rng.integers(last - 50)
    columns = 1.0 * (np.abs(t - np.arange(last + 1)[:, None]) <= 1)[..., None]

    def mean():
        near = pm.math.abs(t - pm.DiscreteUniform("onset", 0, last)) <= 1
        return pm.Normal("rise", 0, 3) * near

    def marginal(y):
        return special.logsumexp(log_marginals(y, columns, 3), 0) - np.log(last + 1)

    return pick(rng, -2, 1.2, 4) * columns[rng.choice(t[5:-5]), :, 0], mean, marginal


def swapped(rng):
    """A rise and a decay, whose rates fit as well exchanged, under priors that prefer one order."""
    t, centres = np.geomspace(0.1, 30, 40), np.array([pick(rng, -0.8, 0.0), -1.0])
    apart = rng.random() < 0.5

    def mean():
        if apart:
            rates = [pm.LogNormal(name, x, 1.5) for name, x in zip(("rise", "decay"), centres)]
        else:
            rates = pm.math.exp(pm.Normal("log_rates", centres, 1.5, shape=2))
        return pm.Normal("dose", 0, 20) * (pm.math.exp(-rates[1] * t) - pm.math.exp(-rates[0] * t))

    def marginal(y):
        fast, slow = np.meshgrid(np.arange(0.2, 1.2, 0.01), np.arange(-2.6, -1.8, 0.01))
        pairs = np.column_stack([fast.ravel(), slow.ravel()])
        columns = np.diff(np.exp(-np.exp(pairs)[:, None] * t[:, None]), axis=-1)
        weights = sum(stats.norm.pdf(x, centres, 1.5).prod(1) for x in (pairs, pairs[:, ::-1]))
        return special.logsumexp(log_marginals(y, columns, 20), 0, 1e-4 * weights[:, None])

    return 15 * (np.exp(-np.exp(-2.2) * t) - np.exp(-np.exp(0.7) * t)), mean, marginal


# Unrelated unknowns, with their own data. Each returns its log evidence.


def alone(rng):
    return 0.0


def rates(rng):
    counts = rng.poisson(10, 400)
    pm.Poisson("counts", pm.Gamma("rate", 10, 1, shape=400), observed=counts)
    return stats.nbinom(10, 0.5).logpmf(counts).sum()


def groups(rng):
    scores = rng.normal(0.5, np.sqrt(2), 100)
    pm.Normal("scores", pm.Normal("group", pm.Normal("centre"), shape=100), observed=scores)
    return stats.multivariate_normal(cov=2 * np.eye(100) + 1).logpdf(scores)


def switches(rng):
    readings = rng.normal(2 * rng.integers(2, size=5))
    pm.Normal("readings", 2 * pm.Bernoulli("on", 0.5, shape=5), observed=readings)
    return np.log(stats.norm.pdf(readings[:, None], [0, 2]).mean(1)).sum()


def schools(rng):
    """A centred hierarchy that its data hardly inform, so that its density has no maximum."""
    scores, taus = rng.normal(0, 1.1, 25), np.arange(0.0025, 8, 0.005)
    effects = pm.Normal("school", 0, pm.HalfNormal("spread"), shape=25)
    pm.Normal("scores", effects, observed=scores)
    terms = stats.norm.logpdf(scores, 0, np.hypot(1, taus)[:, None]).sum(1)
    return special.logsumexp(terms + stats.halfnorm.logpdf(taus), b=0.005)


def walk(rng):
    steps = np.arange(1, 351)
    cov = 0.04 * np.minimum.outer(steps, steps) + np.eye(steps.size)
    track = rng.multivariate_normal(0 * steps, cov, method="cholesky")
    level = pm.GaussianRandomWalk("level", sigma=0.2, init_dist=pm.Normal.dist(0, 0.2), shape=350)
    pm.Normal("track", level, observed=track)
    return stats.multivariate_normal(cov=cov).logpdf(track)


def chances(rng):
    wins = rng.binomial(40, rng.beta(8, 8, 350))
    pm.Binomial("wins", 40, pm.Beta("chance", 8, 8, shape=350), observed=wins)
    return stats.betabinom(40, 8, 8).logpmf(wins).sum()


def roots(rng):
    """Two modes of its own."""
    grid = np.arange(-5, 5, 0.001)
    pm.Normal("square", pm.Normal("root", 0.5, 2) ** 2, 0.2, observed=4.0)
    return np.log(0.001 * stats.norm.pdf(grid, 0.5, 2) @ stats.norm.pdf(4, grid**2, 0.2))


def survey(rng):
    """A few unknowns, whose data make every call dear."""
    x = rng.normal(size=(4000, 4))
    answers = rng.normal(x.sum(1))
    pm.Normal("answers", x @ pm.Normal("trend", shape=4), observed=answers)
    return log_marginals(answers, x[None], 1)[0, np.abs(LOG_SD).argmin()]


# Each has its traps, its noises, and what stands beside them.
GRAMMARS = {
    "first": ((conflict, needle, branches), NOISES, (alone, rates, groups, switches)),
    "second": (
        (rhythm, pulse, swapped, funnel),
        MORE_NOISES,
        (schools, walk, chances, roots, survey),
    ),
    "crossed": ((conflict, needle, branches), MORE_NOISES, (schools, walk, chances, roots, survey)),
}


@dataclass
class Hidden:
    name: str
    model: pm.Model
    log_evidence: float
    earlier: np.ndarray | None  # the "data" of any warm start before it


def generate(seed, grammar="second"):
    rng, (traps, noises, besides) = np.random.default_rng([seed, 2]), GRAMMARS[grammar]
    trap, noise, beside = pick(rng, *traps), pick(rng, *noises), pick(rng, *besides)
    (signal, mean, marginal), (build_sd, density) = trap(rng), noises[noise]
    y, warm = rng.normal(signal, 0.3), rng.random() < 0.25
    with pm.Model() as model:
        pm.Normal("y", mean(), build_sd(), observed=pm.Data("data", y))
        log_z = special.logsumexp(marginal(y), b=density * np.ptp(LOG_SD[:2])) + beside(rng)
    name = f"{trap.__name__}|{noise}|{beside.__name__}" + "|warm" * warm
    return Hidden(name, model, log_z, rng.normal(0, y.std(), y.size) if warm else None)
