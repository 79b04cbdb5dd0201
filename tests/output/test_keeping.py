"""Finished draws are kept, in little memory, and output that would mislead is refused."""

import os
import time
import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import assert_mean, draw, ignoring_problems, normal_mean, run, values
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_restore as pmr
from pymc_restore._compat import from_groups, group


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_scalar_deterministic_of_many_rows_takes_little_memory():
    t = np.linspace(-1, 1, 30_000)
    with pm.Model() as model:
        pm.Deterministic("spread", ((pm.Normal("a") * t) ** 2).mean())
    plan = pmr.RestoreStep(model=model).plan
    assert peak_megabytes(lambda: run(model, 250, plan=plan)) < 50


@pytest.mark.parametrize("by", ["dims", "data"])
def test_an_open_size_is_refused_at_once(by):
    with pm.Model(coords={"a": range(4000), "b": range(5000)}) as model:
        n = pm.Data("rows", np.zeros(4000)).shape[0]
        pm.Normal("x", **({"dims": ("a", "b")} if by == "dims" else {"shape": (n, n)}))

    def refused():
        with pytest.raises(pmr.RestoreError, match="unknowns"):
            run(model)

    assert peak_megabytes(refused) < 20


def with_deterministic(function):
    with pm.Model() as model:
        pm.Deterministic("slow", wrap_py([pt.dscalar], [pt.dscalar])(function)(pm.Normal("x")))
    return model


@pytest.mark.parametrize("var_names", [None, ["slow"]])
def test_ctrl_c_among_the_deterministics_keeps_the_draws(var_names, monkeypatch):
    monkeypatch.setattr("pymc_restore.run.assemble._BATCH_VALUES", 100)
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 1000:
            raise KeyboardInterrupt
        return x

    with pytest.warns(pmr.RestoreWarning, match="compute_deterministics"):
        idata = run(with_deterministic(interrupted), var_names=var_names)
    assert list(idata["posterior"].data_vars) == ["x"]
    whole = run(with_deterministic(np.copy))
    np.testing.assert_array_equal(values(idata, "x"), values(whole, "x"))


def test_max_seconds_leaves_time_for_the_deterministics():
    def slow(x):
        time.sleep(0.005)
        return x

    with ignoring_problems():
        idata = run(with_deterministic(slow), 1000, max_seconds=1, tuning_seconds=600)
    assert idata["posterior"].attrs["restore_stopped_by"] == "`max_seconds`"
    assert 0 < values(idata, "slow").size * 0.005 < 1.1  # however slow the machine is


def test_multiindex_coords_become_labels(tmp_path):
    with pm.Model(coords={"cell": pd.MultiIndex.from_product([["a", "b"], [1, 2]])}) as model:
        pm.Normal("x", [0, 1, 2, 3], dims="cell")
    idata = run(model)
    assert_mean(idata["posterior"]["x"].sel(cell="b, 1"), 2)
    idata.to_netcdf(tmp_path / "run.nc")


def test_a_checkpoint_follows_the_umask(conjugate, tmp_path):
    before = os.umask(0o027)
    try:
        run(conjugate, checkpoint=tmp_path / "run")
    finally:
        os.umask(before)
    assert (tmp_path / "run").stat().st_mode & 0o777 == 0o640


def test_repeated_and_stacked_chains_are_refused(bimodal_draws):
    groups = {name: group(bimodal_draws, name) for name in ("posterior", "sample_stats")}
    twice = {k: xr.concat([x, x], "chain").assign_coords(chain=range(8)) for k, x in groups.items()}
    with pytest.raises(pmr.RestoreError, match="Two chains of this output are the same"):
        pmr.mcse(from_groups(**twice))
    stacked = {name: x.stack(sample=("chain", "draw")) for name, x in groups.items()}
    with pytest.raises(pmr.RestoreError, match="stacked"):
        pmr.evidence(from_groups(**stacked))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"var_names": []}, ValueError, "`var_names` is empty"),
        ({"model": "a model"}, TypeError, "must be a `pm.Model`"),
        ({"tune": 500}, TypeError, "tuning_calls"),
        ({"initvals": {"mu": 1}}, TypeError, "start_points"),
        ({"target_accept": 0.95}, TypeError, "target_ess"),
        ({"idata_kwargs": {"log_likelyhood": True}}, ValueError, "takes only"),
        ({"idata_kwargs": {"log_likelihood": True}, "var_names": "twice"}, ValueError, "free"),
    ],
)
def test_mistakes_are_explained(conjugate, options, error, message):
    with pytest.raises(error, match=message):
        pmr.sample(**{"model": conjugate} | options)


def test_variables_of_size_zero():
    with pm.Model() as model:
        pm.Normal("none", shape=0)
        with pytest.raises(ValueError, match="none with any element"):
            pmr.sample()
        pm.Normal("x", 1)
    idata = run(model)
    assert values(idata, "none").shape == (4, 1000, 0)
    assert_mean(values(idata, "x"), 1)


def test_the_standard_stats_and_groups(conjugate):
    idata = run(conjugate, idata_kwargs={"log_likelihood": True})
    terms = stats.norm.logpdf([1.2, 0.4, 2.1, 1.7], values(idata, "mu")[..., None])
    np.testing.assert_allclose(idata["log_likelihood"]["y"], terms)
    assert az.loo(idata) is not None
    assert list(idata["posterior"].attrs["sample_dims"]) == ["chain", "draw"]
    for own in idata, draw(model := normal_mean(), pmr.RestoreStep(model=model), 100):
        mu = values(own, "mu")
        terms = stats.norm.logpdf([1.2, 0.4, 2.1, 1.7], mu[..., None])
        lp = stats.norm.logpdf(mu, 0, 2) + terms.sum(axis=-1)
        np.testing.assert_allclose(own["sample_stats"]["lp"], lp, 1e-6)
        assert own["sample_stats"]["diverging"].dtype == bool


def test_a_narrow_summary_shows_each_ess(conjugate, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    idata = run(conjugate)
    with pd.option_context("display.max_columns", 0):
        shown = repr(pmr.summary(idata))
    assert all(name in shown for name in ("ess_regen", "ess_bulk", "ess_tail"))
