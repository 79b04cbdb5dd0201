"""Six models of posteriordb (Stan developers, BSD-3-Clause), whose files are not included.

Each file holds `data`, `reference_draws`, and `reference`: a mean and sd for each parameter.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm

from posteriors.case import Case, Quantity, element


def eight_schools(data):
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
    pm.Normal("y", theta, data["sigma"], observed=data["y"])


def kidiq(data):
    beta = pm.Flat("beta", shape=2)
    mean = beta[0] + beta[1] * data["mom_iq"]
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])


def ark(data):
    order = int(data["K"])
    windows = np.lib.stride_tricks.sliding_window_view(data["y"], order + 1)
    past, present = windows[:, -2::-1].copy(), windows[:, -1]
    mean = pm.Normal("alpha", 0, 10) + past @ pm.Normal("beta", 0, 10, shape=order)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=present)


def nes(data):
    columns = [np.ones_like(data["income"]), data["real_ideo"], data["race_adj"]]
    columns += [data["age_discrete"] == band for band in (2, 3, 4)]
    columns += [data[name] for name in ("educ1", "gender", "income")]
    mean = np.column_stack(columns) @ pm.Flat("beta", shape=len(columns))
    pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=data["partyid7"])


def diamonds(data):
    predictors = (data["X"] - data["X"].mean(axis=0))[:, 1:].copy()
    slopes = pm.Normal("b", shape=predictors.shape[1])
    mean = pm.StudentT("Intercept", nu=3, mu=8, sigma=10) + predictors @ slopes
    pm.Normal("y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=data["Y"])


def ordered_mixture(data):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=[-1.0, 1.0])
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    pm.NormalMixture("y", pm.math.stack([theta, 1 - theta]), mu, sigma, observed=data["y"])


FILES = {
    eight_schools: "eight_schools-eight_schools_noncentered",
    kidiq: "kidiq-kidscore_momiq",
    ark: "arK-arK",
    nes: "nes2000-nes",
    diamonds: "diamonds-diamonds",
    ordered_mixture: "low_dim_gauss_mix-low_dim_gauss_mix",
}


def load(build, folder):
    record = json.loads((Path(folder) / f"{FILES[build]}.json").read_text())
    with pm.Model() as model:
        build({name: np.array(values, dtype=float) for name, values in record["data"].items()})
    quantities = {}
    for label, moments in record["reference"].items():
        name, *position = label.replace("]", "").split("[")
        series = element(name, *(int(i) - 1 for i in position))  # Stan counts from one
        error = moments["sd"] / record["reference_draws"] ** 0.5
        quantities[label] = Quantity(series, moments["mean"], moments["sd"], error)
    return Case(model, quantities)
