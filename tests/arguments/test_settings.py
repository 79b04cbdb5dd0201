"""Regeneration distributions and rates of the user's own, and plans."""

import pickle

import numpy as np
import pymc as pm
import pytest
from helpers import (
    assert_evidence,
    assert_mean,
    assert_normal_mean,
    assert_same,
    assert_two_modes,
    draw,
    normal_mean,
    run,
    values,
)
from scipy import stats

import pymc_restore as pmr


@pytest.mark.parametrize(
    "regeneration",
    [
        lambda: "prior",
        lambda: pm.Normal.dist(0, 4),
        lambda: pm.MvNormal.dist(np.zeros(2), [[12, 9], [9, 12]]),
        lambda: stats.t(4, 0, 3),
        lambda: stats.multivariate_normal([0, 0], [[12, 9], [9, 12]]),
    ],
    ids=["prior", "pymc scalar", "pymc vector", "scipy scalar", "scipy vector"],
)
def test_given_distributions(bimodal, regeneration):
    assert_two_modes(run(bimodal, 300, regeneration=regeneration()))


@pytest.fixture(scope="module")
def transformed():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 3, 1)
        pm.Uniform("share", 0, rate)
        pm.Poisson("count", rate)
    return model


@pytest.mark.parametrize("source", ["prior", "draws"])
@pytest.mark.slow
def test_the_prior_and_earlier_draws_are_on_the_models_scale(transformed, source):
    regeneration = "prior" if source == "prior" else run(transformed, 300, random_seed=5)
    idata = run(transformed, regeneration=regeneration)
    assert_mean(values(idata, "share"), 1.5)
    assert_mean(values(idata, "count"), 3)
    assert_evidence(idata, 0)


def test_a_distribution_is_on_the_transformed_scale():
    with pm.Model() as model:
        pm.LogNormal("x", -3, 1)
    step = pmr.RestoreStep(model=model, regeneration=stats.norm(-3, 1.5))
    assert_mean(np.log(step.plan.draw_mu(2000, random_seed=1)["x"])[None], -3)
    assert_evidence(draw(model, step), 0)


@pytest.mark.slow
def test_draws_from_advi(conjugate):
    fitted = pm.fit(5000, model=conjugate, random_seed=1, progressbar=False)
    with conjugate:
        assert_normal_mean(run(conjugate, regeneration=fitted.sample(500, random_seed=1)))


def test_rates_set_by_hand(bimodal):
    step = pmr.RestoreStep(model=bimodal, log_c=-1.0, holding_rate=4.0)
    idata = draw(bimodal, step)
    last = {name: x.values[:, -1].sum() for name, x in idata["sample_stats"].data_vars.items()}
    assert (step.plan.log_c, step.plan.holding_rate) == (-1, 4)
    assert last["restore_local_moves"] / last["restore_time"] == pytest.approx(4, rel=0.05)
    assert_two_modes(idata)


def test_a_plan_is_reused_without_tuning(bimodal, bimodal_step, bimodal_draws, monkeypatch):
    monkeypatch.delattr("pymc_restore.planning.tuning.learn")
    step = pmr.RestoreStep(model=bimodal, plan=bimodal_step.plan)
    assert_same(draw(bimodal, step, chains=4), bimodal_draws)
    assert "2, with masses" in repr(step.plan)


def test_a_plan_for_other_data_is_refused(conjugate):
    plan = pmr.RestoreStep(model=conjugate).plan
    with pytest.raises(ValueError, match="other data"):
        pmr.RestoreStep(model=normal_mean((1.2, 0.4, 2.1, 1.71)), plan=plan)
    with pytest.raises(ValueError, match="fixes every setting"):
        pmr.RestoreStep(model=conjugate, plan=plan, log_c=0)


def test_a_plan_can_be_pickled(conjugate):
    import cloudpickle

    plan = pickle.loads(cloudpickle.dumps(pmr.RestoreStep(model=conjugate).plan))
    assert_normal_mean(run(normal_mean(), plan=plan))
