"""A mixture's draws in one labelling."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, run, values
from hypothesis import given
from hypothesis import strategies as st

import pymc_restore as pmr
from pymc_restore._compat import from_groups
from pymc_restore.output.container import dataset


def mixture(count, ordered=False, labels=False):
    rng = np.random.default_rng(count)
    centres = 4.0 * np.arange(count) - 2 * (count - 1)
    y = rng.normal(centres.repeat(rng.integers(15, 40, count)), 0.5)
    order = dict(transform=pm.distributions.transforms.ordered, initval=centres) if ordered else {}
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(count)), pm.Normal("mu", 0, 8, shape=count, **order)
        sd = pm.LogNormal("sd", -0.5, 0.3, shape=count)
        pm.Deterministic("precision", sd**-2)
        if labels:
            z = pm.Categorical("z", w, shape=y.size)
            pm.Normal("y", mu[z], sd[z], observed=y)
        else:
            pm.NormalMixture("y", w, mu, sd, observed=y)
    return model, np.abs(y[:, None] - centres).argmin(axis=1)


@pytest.fixture(scope="module")
def three():
    model, labels = mixture(3, labels=True)
    with model:
        pm.Deterministic("gap", model["mu"][2] - model["mu"][0])
    return model, labels, run(model)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_the_means_are_those_under_an_ordered_prior(count):
    free, ordered = (run(mixture(count, x)[0]) for x in (False, True))
    one, other = pmr.summary(pmr.relabel(free)), pmr.summary(ordered)
    errors = np.hypot(one["mcse_regen"], other["mcse_regen"])
    assert (np.abs(one["mean"] - other["mean"]) < LIMIT * errors).all() and errors.max() < 0.05
    table = pmr.modes(free)
    assert table["mass"].iloc[0] > 0.99 and table["copies"].iloc[0] == math.factorial(count)
    assert table["mu[0]"].iloc[0] == pytest.approx(other.loc["mu[0]", "mean"], abs=0.02)


def test_labels_and_deterministics_follow(three):
    model, labels, idata = three
    before, one = values(idata, "mu").copy(), pmr.relabel(idata, model=model)
    mu = values(one, "mu")
    assert (np.diff(mu) > 0).all() and (values(one, "z") == labels).mean() > 0.99
    np.testing.assert_allclose(values(one, "precision"), values(one, "sd") ** -2)
    np.testing.assert_allclose(values(one, "gap"), mu[..., 2] - mu[..., 0])
    np.testing.assert_array_equal(values(idata, "mu"), before)
    with pytest.warns(pmr.RestoreWarning, match=r"draws of gap.*`model=`"):
        assert "gap" not in pmr.relabel(idata)["posterior"]
    by_weight = values(pmr.relabel(idata, by="w", model=model), "w")
    assert (np.diff(by_weight.mean(axis=(0, 1))) > 0).all()


def test_switching_is_noted_and_each_answer_is_shown_once(three):
    model, _, idata = three
    assert any("`relabel(idata)`" in x for x in pmr.diagnose(idata).notes)
    assert not pmr.diagnose(pmr.relabel(idata, model=model)).notes
    assert list(pmr.modes(idata, "mu")["copies"]) == [6]
    with pytest.warns(pmr.RestoreWarning, match=r"gap cannot be matched.*relabel"):
        assert pmr.modes(idata, ["mu", "gap"])["gap"].isna().all()
    with pytest.warns(pmr.RestoreWarning, match="gap cannot be matched"):
        assert pmr.plot_modes(idata, ["mu[0]", "gap"]).shape == (1, 1)
    legend = pmr.plot_modes(idata, "mu")[0, 0].figure.legends[0]
    assert [x.get_text() for x in legend.texts] == ["0: 100.0%, 6 copies"]
    plt.close("all")


def test_another_samplers_fit_in_one_labelling_is_right(three):
    model, _, idata = three
    posterior = pmr.relabel(idata, model=model)["posterior"]
    fit = from_groups(posterior=dataset({name: x.values for name, x in posterior.items()}))
    assert pmr.diagnose(fit, model=model, progressbar=False).ok


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_any_scrambling_of_labels_is_undone(seed, count):
    rng, n = np.random.default_rng(seed), 400
    order = rng.permuted(np.tile(np.arange(count), (n, 1)), axis=1)
    rows = np.arange(n)[:, None]
    mu = rng.normal(10.0 * np.arange(count) - 5, 0.5, (n, count))
    moves = rng.normal(rng.permutation(count**2).reshape(count, count), 0.5, (n, count, count))
    z = np.tile(np.arange(12) % count, (n, 1))
    slopes = rng.normal(np.arange(count), 0.1, (n, count))  # as many, but no part of the mixture
    scrambled = dict(
        mu=mu[rows, order],
        moves=moves[rows[..., None], order[..., None], order[:, None]],
        z=np.argsort(order)[rows, z],
        slopes=slopes,
    )
    found = pmr.relabel(from_groups(posterior=dataset({k: x[None] for k, x in scrambled.items()})))
    for name, truth in dict(mu=mu, moves=moves, z=z, slopes=slopes).items():
        np.testing.assert_array_equal(values(found, name)[0], truth, err_msg=name)


def test_alike_unknowns_that_are_not_apart_are_left_alone():
    x = np.random.default_rng(0).normal(size=(2, 500, 5))
    np.testing.assert_array_equal(
        values(pmr.relabel(from_groups(posterior=dataset({"x": x}))), "x"), x
    )


def test_bad_input_is_refused(three):
    with pytest.raises(KeyError, match="the posterior has"):
        pmr.relabel(three[-1], by="nu")
    with pytest.raises(ValueError, match="follows the labels"):
        pmr.relabel(three[-1], by="gap")
    with pytest.raises(TypeError, match="ArviZ output"):
        pmr.relabel({"mu": 1})
