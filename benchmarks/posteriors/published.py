"""Evidence benchmarks from the literature. Each reads its data, not included, from a folder.

galaxies.txt: Postman, Huchra and Geller (1986), with the priors of Chib (1995).
sonar.csv: Gorman and Sejnowski, in the UCI repository.
finpines.csv: Moller, Syversveen and Waagepetersen (1998).
rvs_toi141.dat: Espinoza et al. (2020), with the priors of the juliet tutorial.
eprv3_0001.txt: the evidence challenge of Nelson et al. (2020).
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from posteriors.case import Case, element, event


def galaxies(folder, k=3, equal=False):
    """The mixture on which Chib's estimate went wrong for want of label switching."""
    with pm.Model() as model:
        w, centre = pm.Dirichlet("w", np.ones(k)), pm.Normal("centre", 20, 10, shape=k)
        variance = pm.InverseGamma("variance", 3, 20, shape=() if equal else k)
        y = np.loadtxt(folder / "galaxies.txt")
        pm.NormalMixture("y", w, centre, pt.sqrt(variance), observed=y)
    order = event(lambda p: element("centre", 0)(p) < element("centre", 1)(p), 0.5)
    known = {(2, True): -239.764, (3, True): -226.803, (3, False): -226.791}
    return Case(model, {"order": order}, known.get((k, equal)), 0.02)


def sonar(folder):
    """Logistic regression with 61 coefficients and 208 nearly separable rows."""
    table = np.loadtxt(folder / "sonar.csv", delimiter=",", skiprows=1)
    y, x = table[:, 0], table[:, 1:]
    design = np.column_stack([np.ones(len(y)), (x - x.mean(0)) / x.std(0)])
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=design @ pm.Normal("w", shape=61), observed=y.astype(int))
    return Case(model, {}, -108.381, 0.005)


def pines(folder):
    """A log-Gaussian Cox process on a 32 by 32 grid."""
    points = np.genfromtxt(folder / "finpines.csv", delimiter=",")[1:, 1:]
    counts = np.histogram2d(*points.T, bins=32, range=[[0, 1]] * 2)[0].ravel()
    cells = np.indices((32, 32)).reshape(2, -1).T
    distance = np.linalg.norm(cells[:, None] - cells, axis=-1)
    root = np.linalg.cholesky(1.91 * np.exp(-distance * 33 / 32))
    with pm.Model() as model:
        x = np.log(126) - 1.91 / 2 + root @ pm.Normal("z", shape=1024)
        pm.Potential("points", (counts * x - pt.exp(x) / 1024).sum())
    return Case(model, {}, 503.34, 0.1)


def toi141(folder):
    """Radial velocities with a known planet, and a second whose period has a yearly alias."""
    table = np.genfromtxt(folder / "rvs_toi141.dat", dtype=None, encoding="ascii")
    t, velocity, error = table["f0"] - 2458325, table["f1"], table["f2"]
    instrument = np.unique(table["f3"], return_inverse=True)[1]
    with pm.Model() as model:
        offset = pm.Uniform("offset", -100, 100, shape=4)
        jitter = pt.exp(pm.Uniform("log_jitter", np.log(1e-3), np.log(100), shape=4))
        amplitude = pm.Uniform("amplitude", 0, 100, shape=2)
        inner = (t - pm.Normal("t_b", 0.5386, 0.0011)) / pm.Normal("period_b", 1.007917, 0.000073)
        outer = (t - pm.Uniform("t_c", 0, 5)) / pm.Uniform("period_c", 1, 10)
        signal = amplitude[0] * pt.sin(2 * np.pi * inner) + amplitude[1] * pt.sin(2 * np.pi * outer)
        spread = pt.sqrt(error**2 + jitter[instrument] ** 2)
        pm.Normal("y", offset[instrument] - signal, spread, observed=velocity)
    longer = event(lambda p: element("period_c")(p) > 4.772, 0.499)
    return Case(model, {"longer period": replace(longer, error=0.01)}, -689.11, 0.02)


def eprv3(folder, planets=2):
    """The EPRV3 evidence challenge: eccentric orbits of any period."""
    t, velocity, error = np.loadtxt(folder / "eprv3_0001.txt").T
    lag = t[:, None] - t
    noise = 3 * np.exp(-0.5 * (np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500))
    variances, axes = np.linalg.eigh(noise + np.diag(error**2))
    with pm.Model() as model:
        period = pt.exp(pm.Uniform("log_period", np.log(1.25), np.log(1e4), shape=planets))
        amplitude = pt.expm1(pm.Uniform("log_amplitude", 0, np.log(1000), shape=planets))
        e = pm.Truncated("e", pm.Weibull.dist(2, 0.2 * np.sqrt(2)), upper=1, shape=planets)
        omega, start = (
            pm.Uniform(name, 0, 2 * np.pi, shape=planets) for name in ("omega", "start")
        )
        anomaly = mean = 2 * np.pi * t[:, None] / period + start
        for _ in range(5):  # Kepler's equation, by Newton's method
            anomaly -= (anomaly - e * pt.sin(anomaly) - mean) / (1 - e * pt.cos(anomaly))
        cos, sin = pt.cos(anomaly), pt.sin(anomaly)
        wave = (cos - e) * pt.cos(omega) - pt.sqrt(1 - e**2) * sin * pt.sin(omega)
        signal = (amplitude * (wave / (1 - e * cos) + e * pt.cos(omega))).sum(axis=1)
        jitter = pt.expm1(pm.Uniform("log_jitter", 0, np.log(100)))
        fitted = axes.T @ (signal + pm.Uniform("offset", -1000, 1000))
        pm.Normal("y", fitted, pt.sqrt(variances + jitter**2), observed=axes.T @ velocity)
    quantities = {}
    if planets == 2:
        quantities["order"] = event(lambda p: np.diff(p["log_period"])[..., 0] > 0, 0.5)
    return Case(model, quantities, np.log(10) * {1: -193.68, 2: -173.20}[planets], 0.3)


CASES = [galaxies, sonar, pines, toi141, eprv3]
