"""New data cost no compiling, plans can be saved, and tuning can start from an earlier plan."""

import json
import zipfile

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import (
    STORED,
    assert_evidence,
    assert_mean,
    assert_normal_mean,
    assert_same,
    assert_two_modes,
    normal_mean,
    run,
    values,
)
from hypothesis import given
from hypothesis import strategies as st
from numba.core import event
from scipy import special, stats

import pymc_restore as pmr
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.unpack import components_of


def counts_data(seed, n):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    return {"x": x, "y": rng.poisson(np.exp(x @ [0.3, 0, -0.3])), "sd": rng.uniform(1, 2)}


@pytest.fixture(scope="module")
def counts():
    with pm.Model() as model:
        x, y, sd = (pm.Data(*item) for item in counts_data(0, 30).items())
        rate = pm.math.exp((x - x.mean(axis=0)) @ pm.Normal("b", 0, sd, shape=3))
        pm.Deterministic("total", rate.sum())
        pm.Poisson("seen", rate, observed=y, shape=y.shape)
    assert Target(model).enable_gradient()
    return model


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(2, 300))
def test_the_same_code_gives_the_density_and_gradient_of_any_data(counts, seed, n):
    pm.set_data(data := counts_data(seed, n), model=counts)
    with event.install_recorder("numba:compile") as compiles:
        target = Target(counts)
        assert target.enable_gradient()
    b, gradient = np.array([[0.2, -0.1, 0.4]]), np.empty((1, 3))
    x, y = data["x"] - data["x"].mean(axis=0), data["y"]
    rate = np.exp(x @ b[0])
    truth = stats.poisson.logpmf(y, rate).sum() + stats.norm.logpdf(b, 0, data["sd"]).sum()
    assert [*target.evaluate(b), *target.evaluate(b, gradient)] == pytest.approx([truth] * 2)
    assert gradient[0] == pytest.approx((y - rate) @ x - b[0] / data["sd"] ** 2)
    assert target.native and not compiles.buffer


@pytest.mark.slow
def test_a_second_fit_compiles_nothing(counts, monkeypatch):
    run(counts)
    pm.set_data(counts_data(1, 45), model=counts)
    maker = type(pytensor.function([], [], mode="FAST_COMPILE").maker)
    made, make = [], maker.__init__
    monkeypatch.setattr(maker, "__init__", lambda *a, **k: made.append(1) or make(*a, **k))
    with event.install_recorder("numba:compile") as compiles:
        run(counts)
    assert not made and not compiles.buffer


def hierarchy(changed=0, groups=30, n=600):
    rng = np.random.default_rng(0)
    group = np.arange(n) % groups
    y = rng.poisson(np.exp(rng.normal(1, 0.5, groups))[group])
    y[:changed] = rng.permutation(y)[:changed]
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("sd"), shape=groups)
        pm.Poisson("y", pm.math.exp(effects[group]), observed=y)
    return model


@pytest.fixture(scope="module")
def hierarchy_plan():
    return pmr.RestoreStep(model=hierarchy(n=60)).plan


def test_a_saved_plan_gives_the_same_draws(bimodal, bimodal_step, hierarchy_plan, tmp_path):
    assert hierarchy_plan.whitened
    for model, plan in (bimodal, bimodal_step.plan), (hierarchy(n=60), hierarchy_plan):
        plan.save(tmp_path / "plan")
        loaded = pmr.load_plan(tmp_path / "plan")
        assert repr(loaded) == repr(plan) and loaded.whitened == plan.whitened
        assert loaded.modes.equals(plan.modes) and loaded.history.equals(plan.history)
        assert_same(run(model, plan=loaded), run(model, plan=plan))
        with pytest.raises(pmr.RestoreError, match="model=model"):
            loaded.draw_mu(3)
        drawn = pmr.load_plan(tmp_path / "plan", model=model).draw_mu(3, 1)
        np.testing.assert_equal(drawn, plan.draw_mu(3, 1))


def test_a_plan_of_format_1_still_samples(bimodal):
    assert_two_modes(run(bimodal, plan=pmr.load_plan(STORED / "plan-format-1.npz")))
    whitened = pmr.load_plan(STORED / "plan-format-1-whitened.npz")
    old, new = (pmr.evidence(run(hierarchy(), plan=x)) for x in (whitened, None))
    assert abs(old.log_evidence - new.log_evidence) < 4 * np.hypot(old.se, new.se)


def test_a_stored_map_of_laplace_latents_still_samples():
    """Release 0.4.0 wrote it, with factors that are no longer read from this graph."""
    y, logs = np.random.default_rng(0).normal(size=40), np.linspace(-3, 2, 101)
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("x", 0, pm.LogNormal("s", 0, 0.5), shape=40), 0.5, observed=y)
    x = np.exp(logs)[:, None] * stats.laplace.ppf((np.arange(4000) + 0.5) / 4000)
    terms = sum(np.log(stats.norm.pdf(value, x, 0.5).mean(axis=1)) for value in y)
    truth = special.logsumexp(terms + stats.norm.logpdf(logs, 0, 0.5), b=0.05)
    assert_evidence(run(model, plan=pmr.load_plan(STORED / "plan-format-1-laplace.npz")), truth)


def test_files_that_are_no_plans_are_explained(bimodal_step, conjugate, tmp_path):
    bimodal_step.plan.save(path := tmp_path / "plan")
    with pytest.raises(ValueError, match="other variables"):
        run(conjugate, plan=pmr.load_plan(path))
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | {"format": 99}
    np.savez(
        tmp_path / "later", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")}
    )
    path.write_bytes(path.read_bytes()[:-50])
    assert not zipfile.is_zipfile(path)
    messages = "damaged", "later release", "checkpoint="
    for file, message in zip(
        (path, tmp_path / "later.npz", STORED / "checkpoint-format-3.npz"), messages
    ):
        with pytest.raises(pmr.RestoreError, match=message):
            pmr.load_plan(file)
    with pytest.raises(pmr.RestoreError, match="holds no code"):
        pmr.RestoreStep(model=conjugate, regeneration=stats.norm(1, 2)).plan.save(path)


def test_components_can_be_unpacked(bimodal_step, hierarchy_plan):
    for plan in bimodal_step.plan, hierarchy_plan:
        process, layout = plan._tuned.pace.process, plan._tuned.layout
        mixture, layout = process.mixture, process.whitening.layout if process.whitening else layout
        tails = mixture.packed.heads[0, 2]
        again = Mixture.of(components_of(mixture.packed), mixture.weights, layout, tails)
        states = mixture.draw(np.random.default_rng(0), 50)
        np.testing.assert_allclose(again.logpdf(states), mixture.logpdf(states))


def test_a_warm_start_saves_rounds_and_agrees_with_a_cold_one(hierarchy_plan):
    plans = [
        pmr.RestoreStep(model=hierarchy(3, n=60), warm_start=x).plan for x in (hierarchy_plan, None)
    ]
    warm, cold = (run(hierarchy(3, n=60), plan=x) for x in plans)
    assert plans[0].history["calls"].sum() < plans[1].history["calls"].sum() / 2
    one, other = pmr.evidence(warm), pmr.evidence(cold)
    assert abs(one.log_evidence - other.log_evidence) < 4 * np.hypot(one.se, other.se)


@pytest.mark.parametrize("y", [(1.25, 0.4, 2.1, 1.7), (30.0, 31.0)], ids=["near", "far"])
def test_a_warm_start_is_right_however_far_the_data_move(conjugate, y):
    plan = pmr.RestoreStep(model=conjugate).plan
    assert_normal_mean(run(normal_mean(y), warm_start=plan), y)


@pytest.mark.parametrize("in_python", [False, True])
def test_a_warm_start_finds_a_mode_that_new_data_add(in_python):
    def model_of(y):
        def log_like(x, math=np):
            return math.logaddexp(-50 * (x - y[0]) ** 2, -50 * (x - y[1]) ** 2)

        with pm.Model() as model:
            x = pm.Normal("x", 0, 3)
            pm.Potential("y", pmr.black_box(log_like, x) if in_python else log_like(x, pm.math))
        return model

    plan = pmr.RestoreStep(model=model_of([2.0, 2.0])).plan
    idata = run(model_of([2.0, -3.0]), cores=1, warm_start=plan)
    masses = stats.norm.pdf([2, -3], 0, np.hypot(3, 0.1)) * np.sqrt(2 * np.pi) * 0.1
    assert_mean(values(idata, "x") < 0, masses[1] / masses.sum())
    assert_evidence(idata, np.log(masses.sum()))


@pytest.mark.slow
def test_a_warm_start_searches_latents_that_new_data_give_a_second_peak(monkeypatch):
    monkeypatch.setattr("pymc_restore.budget.constants.LEAST_GAIN", -np.inf)  # so that it has a map
    monkeypatch.setattr("pymc_restore.budget.constants.GOOD_EFFICIENCY", np.inf)
    rng = np.random.default_rng(3)
    with pm.Model() as model:
        a, bend = pm.Normal("a", 1, 3), pm.Data("bend", 0.0)
        mean = bend * a**2 + (1 - bend) * a
        pm.Normal("y", mean, 0.1, observed=4.0)
        effects = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=20)
        pm.Normal("g", effects, observed=rng.normal(0, 1.2, 20))
        plan = pmr.RestoreStep().plan
        pm.set_data({"bend": 1.0})
    assert plan.whitened == ("a", "u")
    # The peaks are at -2 and 2, where the prior's log odds are 4 / 9.
    assert_mean(values(run(model, warm_start=plan), "a") > 0, 1 / (1 + np.exp(-4 / 9)))


def test_a_warm_start_needs_a_variable_in_common_but_not_its_prior(conjugate, bimodal):
    plan = pmr.RestoreStep(model=conjugate).plan
    with pytest.raises(ValueError, match=r"variables \['mu'\], and the model has none"):
        run(bimodal, warm_start=plan)
    with pytest.raises(TypeError, match="load_plan"):
        run(conjugate, warm_start="plan.npz")
    with pm.Model() as model:
        pm.Exponential("mu", 2)
    assert_mean(values(run(model, warm_start=plan), "mu"), 0.5)
