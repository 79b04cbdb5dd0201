"""Likelihoods as plain functions, with priors in the forms that PyMC and nested samplers take."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, special, stats

import pymc_restore as pmr
from posteriors import simulated


@dataclass
class Plain:
    log_like: Callable
    prior: Callable  # adds the variables to the model, and returns them as one vector
    from_cube: Callable
    size: int
    log_evidence: float

    def model(self, function=None, **options):
        with pm.Model() as model:
            box = pmr.black_box(function or self.log_like, self.prior(), **options)
            pm.Potential("likelihood", box)
        return model


def normal_prior(centre, sd):
    return (
        lambda: pm.Normal("x", centre, sd),
        lambda u: centre + sd * special.ndtri(u),
        len(centre),
    )


def flip_flop(_=None):
    case = simulated.flip_flop()
    log_like = case.model.potentials[0].owner.op.function
    return Plain(log_like, *normal_prior(np.array([-0.5, -0.9, 1.7]), 1), case.log_evidence)


def valley(_=None, pairs=5):
    """Rosenbrock's valley in each of some pairs. It takes batches too."""

    def log_like(x):
        a, b = x[..., ::2], x[..., 1::2]
        return -(10 * (a**2 - b) ** 2 + (a - 1) ** 2).sum(axis=-1)

    def without_b(a):
        within = np.sqrt(np.pi / 10) * stats.norm.pdf(a**2, 0, np.sqrt(9 + 1 / 20))
        return stats.norm.pdf(a, 0, 3) * np.exp(-((a - 1) ** 2)) * within

    log_evidence = pairs * np.log(integrate.quad(without_b, -8, 8)[0])
    return Plain(log_like, *normal_prior(np.zeros(2 * pairs), 3), log_evidence)


def lynx_and_hare(posteriordb):
    """Lotka-Volterra behind SciPy's solver, on posteriordb's data."""
    data = json.loads((Path(posteriordb) / "hudson_lynx_hare.json").read_text())["data"]
    times, log_y = np.r_[0, data["ts"]], np.log(np.vstack([data["y_init"], data["y"]]))
    centre, sd = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    log_centre, cut = np.array([np.log(10), np.log(10), -1, -1]), special.ndtr(-centre / sd)

    def growth(z, _, a, b, c, e):
        return (a - b * z[1]) * z[0], (e * z[0] - c) * z[1]

    def log_like(x):
        path = integrate.odeint(growth, x[4:6], times, tuple(x[:4]), rtol=1e-6, atol=1e-6)
        residual = (log_y - np.log(path)) / x[6:]
        total = -(residual**2 / 2 + np.log(x[6:] * np.sqrt(2 * np.pi)) + log_y).sum()
        return np.fmax(total, -np.inf)

    def prior():
        rates = pm.TruncatedNormal("rates", centre, sd, lower=0)
        return pt.concatenate([rates, pm.LogNormal("starts_and_noise", log_centre, 1)])

    def from_cube(u):
        rates = centre + sd * special.ndtri(cut + (1 - cut) * u[:4])
        return np.concatenate([rates, np.exp(log_centre + special.ndtri(u[4:]))])

    # From 50,000 importance draws of a Student's t on the log scale, with an error of 0.004.
    return Plain(log_like, prior, from_cube, 8, -146.683)


CASES = {build.__name__: build for build in (flip_flop, valley, lynx_and_hare)}
