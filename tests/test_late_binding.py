"""A step that is made outside any model binds to each model that is sampled with it."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import assert_mean, assert_normal_mean, assert_two_modes, draw, normal_mean, values
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_restore as pmr


def test_it_binds_to_each_model_once(bimodal, conjugate):
    step = pickle.loads(pickle.dumps(pmr.RestoreStep()))
    with pytest.raises(pmr.RestoreError, match=r"RestoreStep\(model=model\)"):
        _ = step.plan
    assert_normal_mean(draw(conjugate, step))
    plan = step.plan
    with bimodal:  # `model=` has the last word, as in PyMC
        assert_normal_mean(draw(conjugate, step))
    assert step.plan is plan
    with bimodal:
        assert_two_modes(draw(None, step, cores=2))
    assert_normal_mean(draw(freeze_dims_and_data(conjugate), step))


def test_it_takes_some_variables_by_name():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("k", 0.3))
    with pytest.raises(ValueError, match=r"`vars` has \['z'\]"):
        draw(model, pmr.RestoreStep(["z"]))
    with pytest.warns(pmr.RestoreWarning, match="other steps"):
        pmr.summary(idata := draw(model, pmr.RestoreStep(["x"])))
    assert_mean(values(idata, "x"), 0.3)


def test_a_step_of_another_model_is_refused_before_it_tunes_again(monkeypatch):
    step = pmr.RestoreStep(model=(model := normal_mean()))
    pm.set_data({"data": [1.0, 2.0]}, model=model)
    monkeypatch.setattr("pymc_restore.planning.binding.make_plan", None)
    with pytest.raises(ValueError, match="outside any `with` block"):
        draw(freeze_dims_and_data(model), step)


def test_a_term_that_was_added_after_the_step_counts():
    with pm.Model() as model:
        x, step = pm.Normal("x"), pmr.RestoreStep()
        pm.Normal("y", x, observed=2.0)
    assert_mean(values(draw(model, step), "x"), 1)


@pytest.mark.slow
def test_inside_bambi():
    import bambi as bmb

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(5, 1, 50)})
    data["y"] = rng.normal(1 + 0.5 * data["x"])
    priors = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=100),
        "x": bmb.Prior("Normal", mu=0, sigma=100),
    }
    model = bmb.Model("y ~ x", data, priors=priors)
    idata = model.fit(step=pmr.RestoreStep(), chains=2, cores=1, random_seed=1, progressbar=False)
    slope, intercept = np.polyfit(data["x"], data["y"], 1)
    assert_mean(values(idata, "x"), slope)
    assert_mean(values(idata, "Intercept"), intercept)
    assert pmr.evidence(idata, model=model) == pmr.evidence(idata)
    assert pmr.evidence(idata, model=model.backend.model) == pmr.evidence(idata)
    predicted = model.predict(idata, data=pd.DataFrame({"x": [7.0]}), inplace=False)
    assert_mean(values(predicted, "mu")[..., 0], intercept + 7 * slope)
