"""Labels are summed out only where that is exact, and come back in the output."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    assert_evidence,
    assert_mean,
    assert_same,
    draw,
    interpreted,
    run,
    values,
    z_score,
)
from scipy import special, stats

import pymc_restore as pmr
from pymc_restore.model.code.graph import python_mode
from pymc_restore.model.summed import LabelDraws
from pymc_restore.model.target import Target

N = 10
Y = np.array([-1.2, 0.3, 0.8, -0.4, 0.1, 3.5, 2.2, 4.1, 1.6, 2.9])
TABLE = np.column_stack([Y, Y[::-1]])


def with_labels(likelihood):
    with pm.Model() as model:
        shift = pm.Normal("shift", 2, 1)
        likelihood(pm.Bernoulli("z", 0.4, shape=N), shift)
    return model


def observe(mean, sd=1, y=Y):
    pm.Normal("y", mean, sd, observed=y)


def own_density(mean, of_residuals):
    pm.CustomDist("y", mean, logp=lambda value, mean: of_residuals(value - mean), observed=Y)


def summed(model):
    return Target(model, {"mode": python_mode()}, sum_out=True)


SEPARABLE = {
    "product": lambda z, s: observe(s * z),
    "look-up": lambda z, s: observe(pt.stack([0, s])[z], pt.as_tensor([1.0, 2.0])[z]),
    "columns": lambda z, s: observe(s * z[:, None], y=TABLE),
    "rows": lambda z, s: observe(s * z, y=TABLE.T),
    "vectors": lambda z, s: pm.MvNormal("y", (s * np.eye(2))[z], np.eye(2), observed=TABLE),
    "invalid in one row": lambda z, s: observe(z, 1 - z * s * (np.arange(N) == 0)),
    "own density": lambda z, s: own_density(s * z, lambda r: -(r**2)),
    "potential": lambda z, s: (observe(s * z), pm.Potential("extra", 0.3 * s * z)),
}
LINKED = {
    "neighbours": lambda z, s: observe(s * z * pt.roll(z, 1)),
    "reversed": lambda z, s: observe(s * z + z[::-1]),
    "outer": lambda z, s: observe(s * z[:, None] * z, y=np.outer(Y, Y)),
    # No trial at random labels would see this one.
    "rare": lambda z, s: (observe(s * z), pm.Potential("some", pt.switch(z.any(), 0, -np.inf))),
    "one vector": lambda z, s: pm.MvNormal("y", s * z, np.eye(N) + 1, observed=Y),
    "own density": lambda z, s: own_density(s * z, lambda r: -((r - pt.roll(r, 1)) ** 2)),
    "parent": lambda z, s: observe(s + pm.Normal("effect", 0, 1 + z)),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_sum_is_that_over_all_labellings(name):
    model = with_labels(SEPARABLE[name])
    states = np.array([[*z, 1.3] for z in itertools.product([0, 1], repeat=N)])
    truth = special.logsumexp(interpreted(model).evaluate(states))
    assert summed(model).evaluate(np.array([[1.3]])) == pytest.approx([truth])


@pytest.mark.parametrize("name", LINKED)
def test_linked_integers_stay(name):
    assert summed(with_labels(LINKED[name])).layout.n_discrete == N


@pytest.fixture(scope="module")
def case():
    """The model, its log evidence, and the means of shift, of z, and of shift z."""
    shift = np.linspace(-4, 8, 1201)[:, None]
    on, off = 0.4 * stats.norm.pdf(Y, shift), 0.6 * stats.norm.pdf(Y)
    mass = (on + off).prod(axis=1) * stats.norm.pdf(shift[:, 0], 2)
    weights, z = mass / mass.sum(), on / (on + off)
    means = weights @ shift[:, 0], weights @ z, weights @ (shift * z)
    return with_labels(SEPARABLE["product"]), np.log(mass.sum() * 0.01), means


@pytest.mark.parametrize("door", [run, draw])
def test_the_output_has_the_joint_posterior(case, door):
    model, log_evidence, (shift, z, product) = case
    idata = door(model)
    assert_evidence(idata, log_evidence)
    assert pmr.evidence(idata, model=model).log_evidence == pmr.evidence(idata).log_evidence
    assert_mean(values(idata, "shift"), shift)
    for j in (2, 6, 8):
        assert_mean(values(idata, "z")[..., j], z[j])
        assert_mean(values(idata, "z")[..., j] * values(idata, "shift"), product[j])


def test_wrong_draws_of_the_labels_would_be_seen(case, monkeypatch):
    model, _, (_, z, _) = case
    step, right = pmr.RestoreStep(model=model), LabelDraws.log_odds
    monkeypatch.setattr(LabelDraws, "log_odds", lambda *x: [0.5 * y for y in right(*x)])
    assert z_score(values(draw(model, step), "z")[..., 6], z[6]) > 4


def test_checkpoints_keep_to_what_they_began_with(case, tmp_path, monkeypatch):
    model, path = case[0], tmp_path / "run.npz"
    run(model, 100, checkpoint=path)
    assert_same(run(model, 300, checkpoint=path, cores=1), run(model, 300))
    with monkeypatch.context() as patch:  # as an earlier release sampled it
        patch.setattr("pymc_restore.model.target.sum_out_labels", lambda *_: None)
        first = run(model, 100, checkpoint=tmp_path / "whole.npz")
    longer = run(model, 200, checkpoint=tmp_path / "whole.npz")
    np.testing.assert_array_equal(values(longer, "z")[:, :100], values(first, "z"))
