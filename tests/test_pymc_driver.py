"""The step under every way of calling pm.sample."""

import sys
import threading

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import (
    assert_mean,
    assert_normal_mean,
    assert_same,
    assert_two_modes,
    draw,
    normal_mean,
    run,
    two_modes,
    values,
)
from posteriors.simulated import BlackBox
from pymc.step_methods.state import equal_dataclass_values

import pymc_restore as pmr


def test_default_run(bimodal_draws):
    assert_two_modes(bimodal_draws)
    assert pmr.diagnose(bimodal_draws).ok


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
@pytest.mark.slow
def test_start_methods_give_the_same_draws(bimodal, bimodal_step, method):
    here = draw(bimodal, bimodal_step, 200)
    assert_same(here, draw(bimodal, bimodal_step, 200, cores=2, mp_ctx=method))


def test_a_black_box_gives_the_same_draws_in_workers():
    model = two_modes(black_box=True)
    idata = draw(model, draws=600)
    assert_two_modes(idata)
    assert_same(idata, draw(model, draws=600, cores=2))


def test_seeds_differ(bimodal, bimodal_step):
    one, other = (values(draw(bimodal, bimodal_step, 50, random_seed=s), "x") for s in (1, 2))
    assert not np.isin(one, other).any()
    assert pmr.RestoreStep(model=bimodal, rng=3).plan.log_c != bimodal_step.plan.log_c


@pytest.mark.parametrize("options", [{"tune": 0}, {"initvals": {"x": [50.0, 50.0]}}])
def test_the_start_does_not_matter(bimodal, bimodal_step, options):
    assert_two_modes(draw(bimodal, bimodal_step, **options))


def test_kept_warmup(bimodal, bimodal_step):
    idata = draw(bimodal, bimodal_step, tune=50, discard_tuned_samples=False)
    assert idata["warmup_posterior"].sizes["draw"] == 50
    assert_two_modes(idata)


def test_var_names(conjugate):
    idata = draw(conjugate, var_names=["twice"])
    assert list(pmr.summary(idata).index) == ["twice"]
    assert_mean(values(idata, "twice"), 2 * 5.4 / 4.25)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("mode", [True, "combined", "split", "combined+stats", "split+stats"])
def test_progress_bars(bimodal, bimodal_step, mode, cores, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr, raising=False)
    draw(bimodal, bimodal_step, 100, progressbar=mode, cores=cores)
    shown = "".join(capsys.readouterr())
    assert ("Tours" in shown and "ESS" in shown) == (mode not in ("combined", "split"))


def test_the_running_ess_tracks_the_final_one(bimodal_draws):
    running = bimodal_draws["sample_stats"]["restore_ess"][:, -1].sum()
    assert 0.7 < running / pmr.ess(bimodal_draws)["x"].min() < 1.1


@pytest.mark.parametrize("cores", [1, 2])
def test_zarr_trace(bimodal, bimodal_step, tmp_path, cores, monkeypatch):
    from pymc.backends.zarr import ZarrTrace

    # PyMC 5 pickles the sampling state into the store, and reads back what it wrote.
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    trace = ZarrTrace(store=str(tmp_path / "trace"), draws_per_chunk=100)
    stored = draw(bimodal, bimodal_step, 300, tune=100, trace=trace, cores=cores)
    plain = draw(bimodal, bimodal_step, 300, tune=100)
    assert_same(stored, plain, ["posterior"])
    assert pmr.evidence(stored) == pmr.evidence(plain)


def test_sampling_state_round_trip(bimodal, bimodal_step):
    point = bimodal.initial_point()
    bimodal_step.set_rng(np.random.default_rng(0))
    bimodal_step.stop_tuning()
    bimodal_step.step(point)
    state = bimodal_step.sampling_state
    expected = [bimodal_step.step(point)[0]["x"] for _ in range(20)]
    assert not equal_dataclass_values(state, bimodal_step.sampling_state)
    other = pmr.RestoreStep(model=bimodal, plan=bimodal_step.plan)
    other.sampling_state = state
    assert equal_dataclass_values(state, other.sampling_state)
    np.testing.assert_array_equal([other.step(point)[0]["x"] for _ in range(20)], expected)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("y", [(-30.0, -31.0, -29.5, -30.2), (7.0, 8.0)])
def test_new_data_give_the_new_posterior(y, cores):
    with normal_mean() as model:
        step = pmr.RestoreStep()
        pm.set_data({"data": np.array(y)})
    assert_normal_mean(draw(model, step, cores=cores), y)


def test_new_data_may_reshape_a_variable():
    with pm.Model() as model:
        centres = pm.Data("centres", np.zeros(2))
        pm.Normal("x", centres, 1, shape=centres.shape)
        step, wrapping = pmr.RestoreStep(), pmr.RestoreStep(local=pm.Metropolis())
        pm.set_data({"centres": np.array([1.0, 2.0, 30.0])})
    assert_mean(values(draw(model, step), "x")[..., 2], 30)
    with pytest.raises(pmr.RestoreError, match="changed the shape"):
        draw(model, wrapping)


def test_an_op_that_cannot_be_pickled():
    lock = threading.Lock()

    def log_like(x):
        with lock:
            return -0.5 * (x - 2) ** 2

    with pm.Model() as model:
        pm.Potential("like", BlackBox(log_like)(pm.Normal("x")))
    kwargs = {"mode": "cvm"}
    step = pmr.RestoreStep(model=model, compile_kwargs=kwargs)
    assert_mean(values(draw(model, step, compile_kwargs=kwargs), "x"), 1)
    assert_mean(values(run(model, cores=2), "x"), 1)


def test_bambi():
    import bambi

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=50)}).assign(
        y=lambda d: 2 * d.x + rng.normal(size=50)
    )
    priors = {name: bambi.Prior("Normal", mu=0, sigma=1) for name in ("x",)} | {"sigma": 1}
    regression = bambi.Model("y ~ 0 + x", data, priors=priors)
    regression.build()
    step = pmr.RestoreStep(model=regression.backend.model)
    idata = regression.fit(
        step=step, chains=2, cores=1, random_seed=1, progressbar=False, inference_method="pymc"
    )
    assert_mean(values(idata, "x"), data.x @ data.y / (1 + data.x @ data.x))
    assert pmr.diagnose(idata).ok


@pytest.mark.parametrize("sampler", [draw, run])
def test_arviz_and_pymc_carry_on(sampler):
    conjugate = normal_mean()  # a fresh one: PyMC 5's predictive sampling alters it
    idata = sampler(conjugate)
    assert az.summary(idata, round_to="none").loc["mu", "ess_bulk"] > 1000
    az.plot_trace(idata)
    options = dict(model=conjugate, progressbar=False)
    predicted = pm.sample_posterior_predictive(idata, random_seed=1, **options)
    assert_mean(predicted["posterior_predictive"]["y"].values[..., 0], 5.4 / 4.25)
    pm.compute_log_likelihood(idata, **options)
    assert np.all(az.loo(idata, pointwise=True).pareto_k < 0.7)
