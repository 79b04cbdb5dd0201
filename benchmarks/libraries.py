"""Fit inside other libraries with `step=RestoreStep()`, beside their own default sampler.

    pip install bambi causalpy exoplanet-core nutpie pymc-extras pymc-marketing statsmodels
    python benchmarks/libraries.py [NAME ...]

CausalPy 0.9 needs PyMC 5, and so an environment of its own.

Each library then predicts and plots from our draws. The distance is that of the worst mean from
the default sampler's, in their joint standard errors.
"""

import sys

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
from harness import quiet, record, timed, within

import pymc_restore as pmr

RUN = dict(chains=4, cores=1, random_seed=1, progressbar=False)
PACKAGES = ("bambi", "causalpy", "exoplanet-core", "pymc-extras", "pymc-marketing")


def bambi(options):
    import bambi as bmb

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(3, 1, 200), "g": rng.choice(list("abcdefgh"), 200)})
    data["y"] = rng.normal(0.5 * data["x"] + 0.3 * data["g"].map(ord))
    model = bmb.Model("y ~ x + (1 | g)", data)
    idata = model.fit(**options)

    def carry_on():
        model.predict(idata, kind="response", inplace=False)
        bmb.interpret.plot_predictions(model, idata, "x")

    return idata, ["Intercept", "x", "sigma", "1|g_sigma"], carry_on


def pymc_marketing(options):
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng = np.random.default_rng(0)
    x = pd.DataFrame({"tv": rng.gamma(1, 1, 104), "radio": rng.gamma(1, 1, 104)})
    y = 2 + np.tanh(np.convolve(x["tv"], [0.6, 0.3, 0.1])[:104]) + 0.5 * np.tanh(x["radio"])
    x["date"], y = pd.date_range("2020-01-06", periods=104, freq="W-MON"), rng.normal(y, 0.1)
    model = MMM(
        date_column="date",
        channel_columns=["tv", "radio"],
        target_column="y",
        adstock=GeometricAdstock(l_max=4),
        saturation=LogisticSaturation(),
    )
    idata = model.fit(x, pd.Series(y, name="y"), **options)

    def carry_on():
        model.sample_posterior_predictive(x, progressbar=False)
        model.plot.posterior_predictive()

    return idata, ["adstock_alpha", "saturation_lam", "saturation_beta", "y_sigma"], carry_on


def causalpy(options):
    import causalpy as cp

    result = cp.DifferenceInDifferences(
        cp.load_data("did"),
        formula="y ~ 1 + group*post_treatment",
        time_variable_name="t",
        group_variable_name="group",
        model=cp.pymc_models.LinearRegression(sample_kwargs=options),
    )
    return result.idata, ["beta"], result.plot


def arma(options):
    from pymc_extras.statespace import BayesianSARIMAX
    from statsmodels.datasets import nile

    flow = nile.load_pandas().data["volume"].to_numpy()
    space = BayesianSARIMAX(order=(1, 0, 1), verbose=False)
    with pm.Model(coords=space.coords):
        pm.Uniform("ar_params", -1, 1, dims="lag_ar")
        pm.Uniform("ma_params", -1, 1, dims="lag_ma")
        pm.HalfNormal("sigma_state")
        space.build_statespace_graph(((flow - flow.mean()) / flow.std())[:, None])
        return pm.sample(**options), ["ar_params", "ma_params", "sigma_state"], None


def one_planet(options):
    from exoplanet_core import kepler
    from exoplanet_core.pymc import ops

    def velocity(solve, math, period, phase, e, omega, k):
        sin, cos = solve(2 * np.pi * t / period + phase, e + np.zeros(t.size))
        return k * (math.cos(omega) * (cos + e) - math.sin(omega) * sin)

    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 100, 40))
    y = rng.normal(velocity(kepler, np, 17.3, 1.0, 0.3, 0.7, 10.0), 2.0)
    with pm.Model():
        period, e = pm.LogNormal("period", np.log(17), 0.1), pm.Beta("e", 1.12, 3.09)
        phase, omega = (pm.Uniform(name, -np.pi, np.pi) for name in ("phase", "omega"))
        mean = velocity(ops.kepler, pm.math, period, phase, e, omega, pm.HalfNormal("k", 20))
        pm.Normal("y", mean + pm.Normal("offset", 0, 5), pm.HalfNormal("jitter", 5), observed=y)
        return pm.sample(**options), ["period", "e", "k", "offset", "jitter"], None


def measure(fit, ours, report):
    options = RUN | ({"step": pmr.RestoreStep(progressbar=False)} if ours else {})
    (idata, names, carry_on), seconds = timed(lambda: fit(options))
    draws = np.concatenate([idata.posterior[x].values.reshape(4, 1000, -1) for x in names], -1)
    ess = np.array([az.ess(x) for x in np.moveaxis(draws, -1, 0)])
    report(seconds=seconds, ess=ess.min(), moments=(draws.mean((0, 1)), draws.var((0, 1)) / ess))
    if ours:
        report(problems=len(pmr.diagnose(idata).problems))
    if ours and carry_on:
        carry_on()
        report(carries_on=True)


if __name__ == "__main__":
    quiet()
    matplotlib.use("Agg")
    fits = {f.__name__: f for f in (bambi, pymc_marketing, causalpy, arma, one_planet)}
    for name in sys.argv[1:] or fits:
        row, peer = (within(200, measure, fits[name], ours) for ours in (True, False))
        if (ours := row.pop("moments", None)) and (theirs := peer.get("moments")):
            row["distance"] = np.max(np.abs(ours[0] - theirs[0]) / np.sqrt(ours[1] + theirs[1]))
        row |= {f"peer_{key}": x for key, x in peer.items() if key != "moments"}
        record("libraries", name, row | {"pymc": pm.__version__}, PACKAGES)
