"""Posteriors at the edge of what tuning can do: relabellings, needles, and many integers."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from posteriors.case import Case, Quantity, element, event, from_weights
from posteriors.large import grid, on_grid


def clusters(k=5, n=100, seed=0, labels=False):
    """A normal mixture with k! labellings, one component more than the data need."""
    rng = np.random.default_rng(seed)
    y = rng.normal(rng.choice(3.5 * (np.arange(k - 1) - (k - 2) / 2), n), 1)
    with pm.Model() as model:
        w, centre = pm.Dirichlet("w", np.ones(k)), pm.Normal("centre", 0, 6, shape=k)
        if labels:
            pm.Normal("y", centre[pm.Categorical("label", w, shape=n)], 1, observed=y)
        else:
            pm.NormalMixture("y", w, centre, 1, observed=y)
    log_evidence, centres = filter_labels(y, k, rng)
    quantities = {
        f"centre[{j}]": Quantity(element("centre", j), centres.mean(), centres.std())
        for j in range(k)
    }
    top = centres.max(axis=1)
    quantities["top"] = Quantity(lambda p: np.asarray(p["centre"]).max(-1), top.mean(), top.std())
    return Case(model, quantities, log_evidence, evidence_error=0.02)


def filter_labels(y, k, rng, particles=200_000):
    """The log evidence (to about 0.02) and draws of the centres, by a filter over the labels."""
    counts, sums, log_evidence = np.zeros((particles, k)), np.zeros((particles, k)), 0.0
    for seen, value in enumerate(y):
        spread = 1 / (counts + 1 / 36)
        mass = np.exp(-0.5 * (value - sums * spread) ** 2 / (1 + spread))
        mass *= (counts + 1) / (seen + k) / np.sqrt(2 * np.pi * (1 + spread))
        total = np.cumsum(mass)
        log_evidence += np.log(total[-1] / particles)
        levels = (np.arange(particles) + rng.random(particles)) / particles
        parent, label = np.divmod(np.searchsorted(total, levels * total[-1]), k)
        counts, sums = counts[parent], sums[parent]
        counts[np.arange(particles), label] += 1
        sums[np.arange(particles), label] += value
    spread = 1 / (counts + 1 / 36)
    return log_evidence, rng.normal(sums * spread, np.sqrt(spread))


def labelled_clusters(k=3, n=100, seed=0):
    """The same with three components, and each point's label as an unknown."""
    return clusters(k, n, seed, labels=True)


def two_tones(n=40, seed=0):
    """Two sinusoids of unknown frequency at uneven times, the second barely there."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 30, n))
    y = 2 * np.sin(2.3 * t) + 0.75 * np.cos(5.1 * t) + rng.normal(size=n)
    with pm.Model() as model:
        phase = t[:, None] * pm.Uniform("omega", 0.5, 8, shape=2)
        a, b = pm.Normal("a", 0, 2, shape=2), pm.Normal("b", 0, 2, shape=2)
        pm.Normal("y", pt.sin(phase) @ a + pt.cos(phase) @ b, 1, observed=y)
    line = 0.5 + 7.5 * (np.arange(1200) + 0.5) / 1200
    waves = np.concatenate([np.sin(np.outer(line, t)), np.cos(np.outer(line, t))])
    gram, fit = waves @ waves.T, waves @ y
    i, j = np.divmod(np.arange(line.size**2), line.size)
    rows = np.stack([i, j, i + line.size, j + line.size], axis=1)
    precision = gram[rows[:, :, None], rows[:, None, :]] + np.eye(4) / 4
    explained = (fit[rows] * np.linalg.solve(precision, fit[rows][..., None])[..., 0]).sum(axis=1)
    log_like = stats.norm.logpdf(y).sum() + 0.5 * (explained - np.linalg.slogdet(4 * precision)[1])
    values = {
        "omega[0]": (element("omega", 0), line[i]),
        "higher": (lambda p: np.asarray(p["omega"]).max(-1), np.maximum(line[i], line[j])),
    }
    return on_grid(model, log_like, -2 * np.log(line.size), values)


def rival_predictors(pairs=20, seed=0):
    """Variable selection where each effect has two nearly equal candidates."""
    rng = np.random.default_rng(seed)
    n = 6 * pairs
    basis = np.linalg.qr(rng.normal(size=(n, 2 * pairs)))[0] * np.sqrt(n)
    block = np.array([[1, 0.995], [0, np.sqrt(1 - 0.995**2)]])
    design = basis @ np.kron(np.eye(pairs), block)
    y = design[:, ::2] @ rng.choice([0, 0.8], pairs) + rng.normal(size=n)
    with pm.Model() as model:
        keep = pm.Bernoulli("keep", 0.2, shape=2 * pairs)
        pm.Normal("y", design @ (keep * pm.Normal("beta", 0, 1, shape=2 * pairs)), 1, observed=y)
    subsets = np.array(list(itertools.product([0, 1], repeat=2)))
    quantities, log_evidence = {}, stats.norm.logpdf(y).sum()
    for pair, seen in enumerate((basis.T @ y).reshape(pairs, 2) / np.sqrt(n)):
        covariances = [np.eye(2) + n * (block * s) @ block.T for s in subsets]
        log_joint = np.array([stats.multivariate_normal.logpdf(seen, cov=c) for c in covariances])
        log_joint += stats.bernoulli.logpmf(subsets, 0.2).sum(1) - stats.norm.logpdf(seen).sum()
        log_evidence += special.logsumexp(log_joint)
        for j, p in enumerate(special.softmax(log_joint) @ subsets, start=2 * pair):
            if 0.02 < p < 0.98:
                quantities[f"keep[{j}]"] = event(element("keep", j), p)
    return Case(model, quantities, log_evidence)


def occupancy(sites=200, seed=0):
    """Is the species at each site? Four visits each, with the presences left as unknowns."""
    rng = np.random.default_rng(seed)
    seen = rng.binomial(4, 0.3 * (rng.random(sites) < 0.6))
    with pm.Model() as model:
        psi, detect = pm.Beta("psi", 1, 1), pm.Beta("detect", 1, 1)
        pm.Binomial("seen", 4, detect * pm.Bernoulli("present", psi, shape=sites), observed=seen)
    model.set_initval(model["present"], np.ones(sites, int))
    (psi, detect), log_cell = grid(*[(np.arange(400) + 0.5) / 400] * 2)
    log_joint = sum(
        times * np.log(psi * stats.binom.pmf(count, 4, detect) + (1 - psi) * (count == 0))
        for count, times in enumerate(np.bincount(seen))
    )
    values = {"psi": (element("psi"), psi), "detect": (element("detect"), detect)}
    return on_grid(model, log_joint, log_cell, values)


def rosenbrock(d=10):
    with pm.Model() as model:
        x = pm.Uniform("x", -5, 5, shape=d)
        pm.Potential("ridge", -(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())
    line = -5 + (np.arange(2500) + 0.5) / 250
    link = np.exp(-100 * (line - line[:, None] ** 2) ** 2 - (1 - line[:, None]) ** 2) / line.size
    forward, backward = [np.full(line.size, 1 / line.size)], [np.ones(line.size)]
    for _ in range(d - 1):
        forward.append(forward[-1] @ link)
        backward.insert(0, link @ backward[0])
    quantities = {
        f"x[{j}]": from_weights(element("x", j), line, forward[j] * backward[j]) for j in range(d)
    }
    return Case(model, quantities, np.log(forward[-1].sum()))


def spike_in_slab(d=10, offset=1.0, seed=0):
    """Half the mass is in a spike ten times narrower than the slab, and off its centre."""
    direction = np.random.default_rng(seed).normal(size=d)
    centre = offset * direction / np.linalg.norm(direction)
    with pm.Model() as model:
        x = pm.Uniform("x", -8, 8, shape=d)
        parts = [pm.logp(pm.Normal.dist(m, s), x).sum() for m, s in ((0, 1), (centre, 0.1))]
        pm.Potential("both", pt.logaddexp(*parts))

    def in_spike(posterior):
        x = np.asarray(posterior["x"])
        return stats.norm.logpdf(x, centre, 0.1).sum(-1) > stats.norm.logpdf(x).sum(-1)

    return Case(model, {"spike": event(in_spike, 0.5)}, np.log(2) - d * np.log(16))


CASES = [
    clusters,
    labelled_clusters,
    two_tones,
    rival_predictors,
    occupancy,
    rosenbrock,
    spike_in_slab,
]
