"""Models with a large design matrix, evaluated at several points together."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_evidence, assert_mean, assert_same, draw, run, values
from scipy import stats

import pymc_restore as pmr
from pymc_restore.model.code.batches import Batches
from pymc_restore.model.target import Target
from pymc_restore.run.checkpoint import load

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(70_000, 6))
Y = RNG.normal(DESIGN @ np.linspace(-1, 1, 6))
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(6))
MEAN = COVARIANCE @ DESIGN.T @ Y


@pytest.fixture(scope="module")
def regression():
    with pm.Model() as model:
        pm.Normal("y", DESIGN @ pm.Normal("b", shape=6), 1, observed=Y)
    return model, pmr.RestoreStep(model=model)


def squared_distance(idata):
    return (((b := values(idata, "b") - MEAN) @ np.linalg.inv(COVARIANCE)) * b).sum(axis=-1)


@pytest.mark.slow
def test_one_products_vector_may_be_computed_from_anothers():
    other = np.ascontiguousarray(DESIGN[::-1])
    with pm.Model() as model:
        b = np.tril(np.ones((6, 6))) @ pm.Normal("z", shape=6)
        pm.Normal("y", DESIGN @ b + other @ (np.linspace(0.5, 0.9, 6) * b), 1, observed=Y)
    states, logp = np.random.default_rng(0).normal(size=(16, 6)), model.compile_logp()
    np.testing.assert_allclose(Target(model).evaluate(states), [logp({"z": z}) for z in states])


def test_batches_agree_with_single_calls_whatever_the_states():
    other = np.ascontiguousarray(DESIGN[::-1].T)
    with pm.Model() as model:
        b, k = pm.Normal("b", shape=6), pm.DiscreteUniform("k", 0, 2)
        nested = (other @ pt.tanh(DESIGN @ b)).sum() / 1e5
        pm.Normal("y", pt.sqrt(b[0] + 1) * (pt.sin(b) @ other) + nested + k, 1, observed=Y)
        pm.Potential("wall", pt.switch(b[1] > 1, -1e99, 0))
    target = Target(model)
    assert target.batch > 1
    rng = np.random.default_rng(1)
    states = np.column_stack([rng.integers(4, size=51), rng.normal(size=(51, 6))])
    singly = np.concatenate([target.evaluate(state[None]) for state in states])
    assert min(np.isfinite(singly).sum(), np.isnan(singly).sum(), np.isinf(singly).sum()) > 2
    np.testing.assert_allclose(target.evaluate(states), singly, rtol=1e-12)


def test_a_small_model_is_not_batched(conjugate):
    assert Target(conjugate).batch == 1


@pytest.mark.slow
def test_batched_draws_are_right_and_most_calls_come_in_batches(regression, monkeypatch):
    sizes, evaluate = [], Batches.__call__
    monkeypatch.setattr(Batches, "__call__", lambda b, x: sizes.append(len(x)) or evaluate(b, x))
    idata = draw(*regression)
    assert sum(sizes) > 0.8 * idata["sample_stats"]["restore_calls"][:, -1].sum()
    assert_mean(squared_distance(idata), 6)
    log_joint = stats.norm.logpdf(Y, DESIGN @ MEAN).sum() + stats.norm.logpdf(MEAN).sum()
    assert_evidence(idata, log_joint - stats.multivariate_normal.logpdf(MEAN, MEAN, COVARIANCE))


@pytest.mark.slow
def test_values_given_to_the_wrong_points_are_noticed(regression, monkeypatch):
    evaluate = Batches.__call__
    monkeypatch.setattr(Batches, "__call__", lambda b, x: np.roll(evaluate(b, x), 1))
    # Chains that are so broken hardly move, and have error bars that would cover anything.
    with pytest.raises(AssertionError):
        assert_mean(squared_distance(draw(*regression)), 6)


@pytest.mark.slow
def test_a_batched_run_is_the_same_on_any_cores_and_when_resumed(regression, tmp_path):
    model, path = regression[0], tmp_path / "run.npz"
    run(model, 110, cores=1, checkpoint=path)
    assert load(path).plan.pace.process.batched
    assert_same(run(model, 200, checkpoint=path), run(model, 200, cores=2))
