"""Models that use each corner of PyMC. Without data, the evidence is one."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import assert_evidence, assert_mean, draw, ignoring_problems, run, values
from pytensor.compile.ops import ViewOp
from scipy import special, stats

import pymc_restore as pmr


def dirichlet():
    return pm.Dirichlet("x", [1.0, 2.0, 5.0])[2], 5 / 8


def zero_sum():
    return pm.ZeroSumNormal("x", shape=4)[0] ** 2, 0.75


def truncated():
    return pm.Truncated("x", pm.Normal.dist(), lower=0.5, upper=3), stats.truncnorm(0.5, 3).mean()


def von_mises():
    return pm.math.cos(pm.VonMises("x", 3.0, 2.0) - 3), special.i1(2) / special.i0(2)


def dependent_bounds():
    return pm.Uniform("x", 0, pm.Exponential("top", 0.5)), 1.0


def every_scalar_transform():
    return pm.Beta("a", 0.5, 2) + pm.HalfNormal("b") + pm.Pareto("c", 6, 1), 1.4 + np.sqrt(
        2 / np.pi
    )


def large_values():
    return pm.Normal("x", 1e5, 0.01) - 1e5 + 1e6 * pm.Normal("y", 0, 1e-8), 0.0


def scan():
    shocks = pm.Normal("x", shape=5)
    walk = pytensor.scan(
        lambda e, last: 0.5 * last + e, [shocks], [np.float64(0)], return_updates=False
    )
    return pm.Normal("end", walk[-1], 1) ** 2, 1 + (1 - 0.25**5) / 0.75


@pytest.mark.parametrize(
    "build",
    [
        dirichlet,
        zero_sum,
        truncated,
        von_mises,
        dependent_bounds,
        every_scalar_transform,
        large_values,
        scan,
    ],
)
def test_priors_come_back_with_evidence_one(build):
    with pm.Model() as model:
        quantity, truth = build()
        pm.Deterministic("quantity", quantity)
    idata = run(model)
    assert_mean(values(idata, "quantity"), truth)
    assert_evidence(idata, 0)


def test_shapes_dims_and_coords_match_pymcs():
    with pm.Model(coords={"row": ["a", "b"], "column": [10, 20, 30], "one": ["only"]}) as model:
        scalar = pm.Normal("scalar", 1)
        pm.HalfNormal("single", dims="one")
        table = pm.Normal("table", np.arange(6.0).reshape(2, 3), dims=("row", "column"))
        pm.Binomial("counts", 5, 0.3, shape=2)
        pm.Deterministic("positive", scalar > 0)
        pm.Deterministic("sums", table.sum(axis=1), dims="row")
        pm.Deterministic("fixed", pm.Data("offset", np.ones(3), dims="column") + 1)
        pm.Normal("y", scalar, 1, observed=[1.0, 1.0])
        pm.Normal("lone", pm.Data("centre", 0.0), (2 * np.pi) ** -0.5, observed=0.0)
    theirs, ours = draw(model), run(model, chains=2)
    for idata in (theirs, ours):
        assert_mean(idata["posterior"]["table"].sel(row="b", column=20), 4)
        assert_evidence(idata, stats.multivariate_normal(cov=np.eye(2) + 1).logpdf([0, 0]))
        assert pmr.summary(idata).loc["table[b, 20]", "ess_regen"] > 1000
    assert set(ours.groups() if callable(ours.groups) else ours.groups) == set(
        theirs.groups() if callable(theirs.groups) else theirs.groups
    )
    for group in ("posterior", "observed_data", "constant_data"):
        assert set(ours[group].data_vars) == set(theirs[group].data_vars)
        for name, array in theirs[group].data_vars.items():
            assert (ours[group][name].dims, ours[group][name].dtype) == (array.dims, array.dtype)
            assert ours[group][name].coords.equals(array.coords)


def test_deterministics_are_computed_in_bulk(conjugate, monkeypatch):
    calls, perform = [], ViewOp.perform
    monkeypatch.setattr(ViewOp, "perform", lambda *args: calls.append(perform(*args)))
    idata = run(conjugate)
    np.testing.assert_array_equal(values(idata, "twice"), 2 * values(idata, "mu"))
    assert len(calls) < 100


def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("x", shape=2), 1, observed=np.float32([1, -2]))
            pm.HalfNormal("scale")
        idata = draw(model)
    assert values(idata, "x").dtype == np.float32
    assert_mean(values(idata, "x")[..., 1], -1)
    assert_evidence(idata, stats.norm(0, np.sqrt(2)).logpdf([1, -2]).sum())


def test_censored_data():
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("x"), 1), upper=0, lower=None, observed=0.0)
    idata = run(model)
    assert_mean(values(idata, "x"), 1 / np.sqrt(np.pi))
    assert_evidence(idata, np.log(0.5))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=np.array([2.0, np.nan]))
    idata = run(model)
    assert_mean(values(idata, "y")[..., 1], 1)
    assert_evidence(idata, stats.norm(0, np.sqrt(2)).logpdf(2))


@pytest.mark.parametrize("shift", [1e6, -1e6])
def test_a_constant_only_shifts_the_evidence(shift):
    with pm.Model() as model:
        pm.Gamma("x", 3, 1, shape=2)
        pm.Potential("shift", pm.math.constant(shift))
    idata = run(model)
    assert_mean(values(idata, "x")[..., 0], 3)
    assert_evidence(idata, shift)


def test_an_ordered_prior_is_integrated_and_a_flat_one_named():
    with pm.Model() as model:
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
        pm.Normal("y", pm.Flat("level"), 1, observed=0.0)
        pm.Uniform("fine")
    idata = draw(model)
    assert_mean(values(idata, "pair")[..., 1], 1 / np.sqrt(np.pi))
    with pytest.warns(pmr.RestoreWarning, match="of level does not integrate"):
        assert_evidence(idata, 0.0)


def test_lkj():
    with pm.Model() as model:
        pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5))
    idata = run(model)
    assert_mean(values(idata, "chol_corr")[..., 0, 1] ** 2, 1 / 5)
    assert_evidence(idata, 0)


def half_prior(fill):
    with pm.Model() as model:
        x = pm.Normal("x", initval=-1.0)
        pm.Potential("half", pm.math.switch(x > 0, 0.0, fill))
    return model


@pytest.mark.slow
def test_zero_density_on_half_the_prior():
    idata = draw(half_prior(-np.inf))
    assert_mean(values(idata, "x"), np.sqrt(2 / np.pi))
    assert_evidence(idata, 0.0)  # the constraint is a part of the prior


def test_nan_on_half_the_prior_is_zero_density_and_reported(caplog):
    with pytest.warns(pmr.RestoreWarning, match="NaN on much of the prior"):
        idata = draw(half_prior(np.nan))
    assert "was NaN in" in caplog.text
    assert_mean(values(idata, "x"), np.sqrt(2 / np.pi))
    with ignoring_problems():
        assert_evidence(idata, np.log(0.5))
    assert any("was NaN in" in problem for problem in pmr.diagnose(idata).problems)
