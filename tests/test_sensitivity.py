"""The evidence across priors, against exact answers."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, run
from posteriors.sensitive import MODELS, WIDTHS
from scipy import stats

import pymc_restore as pmr


def assert_rows(table, truths, name):
    log_z, means = np.array(truths).T
    assert (np.abs(table["log_evidence"] - log_z) < LIMIT * table["se"]).all()
    assert (np.abs(table[name] - means) < LIMIT * table[f"{name}_se"]).all()
    assert (table["se"] < 0.1).all()


@pytest.fixture(scope="module")
def fitted():
    model, truth, name = MODELS["normal_mean"]()
    return model, truth, name, run(model)


@pytest.mark.slow
@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_from_a_hundredth_to_a_hundred_times_the_width(build):
    model, truth, name = build()
    table = pmr.sensitivity(run(model), {"width": WIDTHS}, model=model)
    assert_rows(table, list(map(truth, WIDTHS)), name)
    assert list(table["method"][1 / 3 : 3]) == ["reweighted", "fitted", "reweighted"]
    assert table["method"].iloc[0] == "refitted" and model["width"].get_value() == 1


def test_near_the_fitted_prior_and_its_plot(fitted):
    model, truth, name, idata = fitted
    table = pmr.sensitivity(idata, {"width": [2, 0.5, 1]}, model=model)
    assert_rows(table, list(map(truth, [2, 0.5, 1])), name)
    curve = pmr.plot_sensitivity(table, against=idata).lines[0]
    np.testing.assert_array_equal(curve.get_xdata(), [0.5, 1, 2])
    factors = np.exp([truth(x)[0] - truth(1)[0] for x in (0.5, 1, 2)])
    np.testing.assert_allclose(curve.get_ydata().astype(float), factors, 0.03)
    plt.close("all")


def test_a_wider_prior_that_opens_a_mode_with_no_draws():
    """The draws explain the data as noise, and their weights are as even as can be."""
    x = np.random.default_rng(0).normal(size=60)
    y = np.random.default_rng(1).normal(30 * x, 0.3)
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, pm.Data("width", 1.0))
        pm.Normal("y", slope * x, pm.HalfNormal("noise", 100), observed=y)
    idata = run(model)
    assert float(idata["posterior"]["slope"].max()) < 10
    table = pmr.sensitivity(idata, {"width": [1.6]}, model=model)
    assert table["method"].item() == "refitted" and abs(table["slope"].item() - 30) < 0.2


def test_each_prior_is_normalised():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("above", pm.math.switch(x > pm.Data("least", 0.0), 0, -np.inf))
        pm.Normal("y", x, observed=2.0)
    ends = np.array([-2.0, 0.0, 0.5])
    table = pmr.sensitivity(run(model), {"least": ends}, model=model)
    posterior = stats.truncnorm((ends - 1) / 0.5**0.5, np.inf, 1, 0.5**0.5)
    log_z = stats.norm.logsf(ends, 1, 0.5**0.5) - stats.norm.logsf(ends)
    assert_rows(table, list(zip(log_z + stats.norm.logpdf(2, 0, 2**0.5), posterior.mean())), "x")


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ({"mu": [1.0]}, ValueError, r"no `pm\.Data`"),
        ({"y_data": [1.0]}, ValueError, "holds observations"),
        ({"width": 2.0}, TypeError, "list of values"),
        ({"width": []}, TypeError, "list of values"),
        ({"width": [[1.0, 2.0]]}, ValueError, "must be a number"),
        ({"width": [np.nan]}, ValueError, "finite"),
        ({"width": [-1.0]}, ValueError, r"cannot take width = -1\.0"),
        ([1.0], TypeError, "must be a dict"),
    ],
)
def test_bad_input_is_refused_and_the_model_is_left_as_it_was(fitted, values, error, message):
    model, *_, idata = fitted
    with pytest.raises(error, match=message):
        pmr.sensitivity(idata, values, model=model)
    assert model["width"].get_value() == 1


def test_a_fit_under_another_prior_than_the_models_is_refused(fitted):
    model = MODELS["normal_mean"]()[0]
    pm.set_data({"width": 2.0}, model=model)
    with pytest.raises(ValueError, match="the data that it had then"):
        pmr.sensitivity(fitted[-1], {"width": [1.0]}, model=model)
