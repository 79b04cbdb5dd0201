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
    with conjugate:
        assert_normal_mean(draw(None, step))
    plan = step.plan
    assert_normal_mean(draw(conjugate, step))
    assert step.plan is plan
    with bimodal:
        assert_two_modes(draw(None, step, cores=2))
    with freeze_dims_and_data(conjugate):
        assert_normal_mean(draw(None, step))


def test_it_takes_some_variables_by_name():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("k", 0.3))
    wrong, right = pmr.RestoreStep(["z"]), pmr.RestoreStep(["x"])
    with model, pytest.raises(ValueError, match=r"`vars` has \['z'\]"):
        draw(None, wrong)
    with model, pytest.warns(pmr.RestoreWarning, match="other steps"):
        pmr.summary(idata := draw(None, right))
    assert_mean(values(idata, "x"), 0.3)


def test_a_step_never_samples_another_model_than_its_own(conjugate):
    with pytest.raises(ValueError, match="not a value variable in the model"):
        draw(normal_mean((0.0, 1.0)), pmr.RestoreStep(model=conjugate))
    with pytest.raises(pmr.RestoreError, match="inside the model's `with` block"):
        draw(conjugate, pmr.RestoreStep())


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
