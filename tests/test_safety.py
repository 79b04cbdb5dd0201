"""No crash, no hang and no lost draws on ordinary models."""

import io
import os
import signal
import threading
import time
import tracemalloc
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import LIMIT, assert_evidence, assert_mean, draw, ignoring_problems, run, values
from scipy import integrate, special, stats

import pymc_restore as pmr
from pymc_restore._compat import ARVIZ_MAJOR

slow = pytest.mark.slow


def box(function, prior):
    with pm.Model() as model:
        pm.Potential("likelihood", pmr.black_box(function, prior()))
    return model


def test_a_black_box_is_not_called_absurdly_far_out_in_its_prior():
    """An adaptive solver takes minutes at a rate of 1e6, and never ends at 1e36."""
    seen = []

    def log_likelihood(rate):
        seen.append(np.log(rate) / 0.5)
        return -50 * ((np.log(rate) - 0.3) ** 2).sum()

    idata = run(box(log_likelihood, lambda: pm.LogNormal("rate", 0, 0.5, shape=4)), cores=1)
    assert np.abs(seen).max() < 12
    assert_evidence(
        idata, 4 * stats.norm.logpdf(0.3, 0, np.hypot(0.5, 0.1)) + 2 * np.log(np.pi / 50)
    )


@pytest.mark.parametrize("distance", [20, 300])
def test_a_black_box_may_still_pull_far_out(distance, tmp_path):
    model = box(lambda x: stats.norm.logpdf(distance, x, 0.1), lambda: pm.Normal("x"))
    pmr.RestoreStep(model=model).plan.save(tmp_path / "plan")
    idata = run(model, 300, cores=1, plan=pmr.load_plan(tmp_path / "plan"))
    assert_evidence(idata, stats.norm.logpdf(distance, 0, np.hypot(1, 0.1)))


def test_a_likelihood_is_not_random_for_what_it_does_without_mass():
    rng = np.random.default_rng(0)

    def failing_far_out(x):
        return -2 * (x - 1) ** 2 - (abs(x) > 8) * 1e3 * rng.random()

    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("fit", pmr.black_box(failing_far_out, x))
    assert_mean(values(run(model, 300, cores=1), "x"), 1.0)


def epidemic():
    calls, days = [], np.arange(1.0, 15)
    counts = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]

    def log_likelihood(contact, recovery, first, size):
        def flow(_, y):
            new = contact * y[0] * y[1] / 763
            return -new, new - recovery * y[1]

        calls.append(1)
        ill = integrate.solve_ivp(flow, (0, 14), [763 - first, first], t_eval=days).y[1]
        return stats.nbinom.logpmf(counts, size, size / (size + np.abs(ill))).sum()

    with pm.Model() as model:
        priors = dict(contact=0.5, recovery=-0.7, first=0.0, size=2.0)
        unknowns = (pm.LogNormal(name, centre, 0.7) for name, centre in priors.items())
        pm.Potential("counts", pmr.black_box(log_likelihood, *unknowns))
    return model, calls


@slow
def test_an_unguarded_solver_ends_by_itself():
    model, calls = epidemic()
    idata = run(model, cores=1)
    assert pmr.diagnose(idata).ok and len(calls) < 20_000
    assert min(pmr.ess(idata).values()) > 400


def test_mass_beyond_what_the_unit_cube_can_hold_is_named():
    """Doubles near one end at 8.2 sd."""
    model = pmr.model_from_functions(lambda x: -50 * (x[0] - 12) ** 2, special.ndtri, ["depth"])
    with ignoring_problems():
        assert "draws of depth are at the edge" in " ".join(
            pmr.diagnose(run(model, 50, cores=1)).problems
        )


def three_peaks():
    centres = np.array([[-3, -3, 0, 1.0], [3, 2, 1, -1], [0, 4, -3, 2]])
    sd, weight, calls = np.array([0.4, 0.25, 0.5]), np.array([0.5, 0.3, 0.2]), []

    def log_likelihood(x):
        calls.append(x.tobytes())
        squares = ((x - centres) ** 2).sum(1) / sd**2
        return np.logaddexp.reduce(np.log(weight / (2 * np.pi * sd**2) ** 2) - squares / 2)

    return box(log_likelihood, lambda: pm.Uniform("x", -6, 6, shape=4)), calls


@pytest.mark.parametrize("limits", [dict(max_calls=3000), dict(max_calls=800, tuning_calls=1500)])
def test_a_call_spends_no_more_than_the_sum_of_its_limits(limits):
    model, calls = three_peaks()
    with ignoring_problems():
        attrs = run(model, cores=1, **limits)["posterior"].attrs
    assert attrs["restore_tuning_calls"] + attrs["restore_sampling_calls"] == len(calls)
    assert 0.8 * sum(limits.values()) < len(calls) <= sum(limits.values())


def test_too_few_calls_for_any_plan_are_refused():
    with pytest.raises(ValueError, match=r"`max_calls` covers tuning too.*`tuning_calls`"):
        run(three_peaks()[0], max_calls=100)


@slow
def test_a_checkpoint_goes_on_under_a_higher_limit_on_tuning(tmp_path):
    (model, calls), options = three_peaks(), dict(cores=1, checkpoint=tmp_path / "run.npz")
    with ignoring_problems():
        run(model, tuning_calls=1500, max_calls=500, **options)
    paid = set(calls)
    calls.clear()
    idata = run(model, tuning_calls=15_000, **options)
    assert_evidence(idata, -4 * np.log(12))
    # A few are made again, to see that the function is unchanged and is not random.
    assert sum(x in paid for x in calls) < 0.1 * len(paid)
    calls.clear()
    with ignoring_problems():
        idata = run(model, 2000, max_calls=1, **options)
    assert len(calls) == idata["posterior"].attrs["restore_sampling_calls"] <= 64
    assert os.listdir(tmp_path) == ["run.npz"]


def test_a_black_box_takes_an_xarray():
    with pm.Model() as model:
        x, y = pm.Normal("x"), xr.DataArray([1.0])
        pm.Potential("fit", pmr.black_box(lambda x, y: stats.norm.logpdf(y, x).sum(), x, y))
    assert_evidence(run(model, 300, cores=1), stats.norm.logpdf(1, 0, 2**0.5))


@pytest.mark.parametrize(("sample", "group"), [(run, "posterior"), (draw, "sample_stats")])
def test_a_slash_in_a_name_does_not_lose_the_draws(sample, group):
    model = box(lambda x: (-(x**2), {"chi2/dof": x**2}), lambda: pm.Normal("x"))
    idata = sample(model, draws=100, cores=1)
    np.testing.assert_allclose(idata[group]["chi2\N{DIVISION SLASH}dof"], values(idata, "x") ** 2)


@pytest.mark.skipif(ARVIZ_MAJOR == 0, reason="which takes any name")
def test_a_dim_that_pymc_would_lose_the_draws_to_is_refused_first():
    with pm.Model(coords={"km/h": [30, 50]}) as model:
        pm.Normal("x", dims="km/h")
    with pytest.raises(ValueError, match="km/h"):
        pmr.RestoreStep(model=model)
    assert values(run(model, 100), "x").shape == (4, 100, 2)


@slow
def test_ctrl_c_at_any_moment_after_the_first_draw_returns_draws(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Deterministic("wide", (x[0] * np.arange(3000.0)).sum())
        pm.Potential("fit", pmr.black_box(lambda x: (-x @ x, {"radius": x @ x}), x))
    plan, began = pmr.RestoreStep(model=model).plan, threading.Event()
    running_ess = pmr.run.driver.Scheduler._round

    def one_round(scheduler, draws):
        if (more := running_ess(scheduler, draws)) and scheduler.count:
            began.set()
        return more

    def interrupt(delay, over):
        if began.wait() and not over.wait(delay):
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(pmr.run.driver.Scheduler, "_round", one_round)
    returned = 0
    for delay in np.geomspace(1e-4, 0.5, 30):
        began.clear()
        (
            thread := threading.Thread(target=interrupt, args=(delay, over := threading.Event()))
        ).start()
        idata = None
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                idata = run(model, 100, cores=1, plan=plan)
                over.set()
                thread.join()
                time.sleep(0.01)
            except KeyboardInterrupt:  # it came after the return
                thread.join()
        assert idata is not None and values(idata, "x").size
        for name in {"wide", "radius"} - set(idata["posterior"].data_vars):
            assert any(name in str(x.message) for x in said)
        returned += any("Ctrl-C" in str(x.message) for x in said)
    assert returned > 5


@slow
def test_labels_take_about_the_memory_of_their_output():
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(2000) < 0.3, -2, 2))
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("w", 1, 1), shape=y.shape)
        pm.Normal("y", pm.Normal("mu", [-2, 2], 1)[z], 1, observed=y)
    plan = pmr.RestoreStep(model=model).plan
    tracemalloc.start()
    try:
        output, peak = values(run(model, plan=plan), "z"), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * output.nbytes


def test_a_peak_across_the_ends_of_an_angle_is_one_mode():
    with pm.Model() as model:
        pm.VonMises("phase", np.pi, 20)
    idata = run(model)
    assert len(pmr.modes(idata)) == 1 and not pmr.diagnose(idata).notes


def test_an_event_that_no_draw_reached():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Deterministic("far", x > 4.5)
        pm.Deterministic("rare", x > 3.2)
    row = pmr.summary(idata := run(model, keep_path=True), "far").loc["far"]
    assert 0 < stats.norm.sf(4.5) < LIMIT * row["mcse_regen"] < 0.01 and np.isnan(row["ess_regen"])
    assert 0 < pmr.path_average(idata, lambda path: path["x"] > 9).se < 0.01
    assert values(run(model, 25, target_ess=400, var_names=["rare"]), "rare").any()
    with pytest.warns(pmr.RestoreWarning, match="`target_ess` is not met for far"):
        run(model, 100, target_ess=100, var_names=["far"])


def test_names_are_text_in_plots():
    with pm.Model(coords={"band": ["$0_$10", "more"]}) as model:
        pm.Normal("price", dims="band")
        pm.Normal("seen", pm.Normal("_$x^$"), observed=0.0)
    idata = run(model, 100, keep_path=True)
    table = pmr.compare({"under $5 #1, over $9": idata, "other": idata})
    legend = pmr.plot_ess(idata, ["_$x^$"])
    assert legend.get_legend().texts[0].get_text() == "_$x^$"
    path, density = pmr.plot_path(idata, "_$x^$"), pmr.plot_density(idata, "_$x^$")
    for ax in pmr.plot_modes(idata, "price")[0, 0], pmr.plot_compare(table), legend, path, density:
        ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
