"""Restore over zigzag and bouncy flows."""

from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    LIMIT,
    assert_case,
    assert_mean,
    assert_normal_mean,
    assert_same,
    assert_two_modes,
    run,
    z_score,
)
from posteriors.simulated import BlackBox, modes_10d, paper_mixture
from scipy import stats

import pymc_restore as pmr
from pymc_restore.paper import flow_design, pdmp
from pymc_restore.paper.flow_chain import run_flow
from pymc_restore.paper.flow_design import design_flow
from pymc_restore.paper.session import Session

FLOWS = ["zigzag", "bouncy"]
RIGHT_MODE = 0.7 * stats.norm.cdf(4) + 0.3 * stats.norm.cdf(-4)


def flow(model, draws=1000, **options):
    return run(model, draws, pmr.sample_pdmp, **options)


def designed(session, dynamics="zigzag", mu=None, **changes):
    learned, rng = session.learned, np.random.default_rng(0)
    process = design_flow(
        session.target, learned, mu or learned.mixture, dynamics == "zigzag", None, rng
    )
    return process._replace(flow=process.flow._replace(**changes))


def output(session, process, interval=5.0):
    runs = session.run(session.target, run_flow, process, interval)
    return session.results.values(np.array([chain.states for chain in runs])), runs


@pytest.fixture(scope="module")
def session(bimodal):
    return Session(bimodal, None, draws=1000, chains=4, random_seed=1)


@pytest.mark.parametrize("dynamics", FLOWS)
def test_weights_and_evidence(bimodal, dynamics):
    idata = flow(bimodal, dynamics=dynamics)
    assert_two_modes(idata)
    stored, x = idata["sample_stats"], idata["posterior"]["x"].values
    assert stored.attrs["restore_bound"] == "numerical"
    assert stored.attrs["restore_missed_share"] < 0.25 / np.sqrt(4000)
    assert stored["restore_local_moves"][:, -1].min() > 1000
    density = 0.3 * stats.norm.pdf(x, -3, 0.5).prod(-1) + 0.7 * stats.norm.pdf(x, 3).prod(-1)
    np.testing.assert_allclose(stored["restore_logp"], np.log(density) - 2, atol=1e-6)
    times = stored["restore_time"].values
    np.testing.assert_allclose(np.diff(times), times[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("build", [paper_mixture, modes_10d])
def test_flows_weigh_modes_only_by_regenerating(build, monkeypatch):
    case = build()
    session = Session(case.model, None, draws=1000, chains=4, random_seed=1)
    events = [quantity for name, quantity in case.quantities.items() if name != "x"]
    monkeypatch.setattr(pdmp, "Session", lambda *_: session)  # so as to search only once
    rng = session.rng
    for dynamics in FLOWS:
        session.rng = deepcopy(rng)
        assert_case(case, flow(case.model, dynamics=dynamics))
        posterior, runs = output(session, designed(session, dynamics, log_c=-np.inf), 2.0)
        for event in events:
            # Each chain moves, and stays in the mode that it first falls into.
            shares = event.of(posterior)[:, 100:].mean(axis=1)
            assert np.isin(shares, [0, 1]).all()
        gaps = [abs(event.of(posterior).mean() - event.mean) / event.sd for event in events]
        assert max(gaps) > LIMIT / np.sqrt(4000)
        assert all(chain.draws["local_moves"][-1] > 50 for chain in runs)
        assert all(chain.draws["tour"][-1] == 0 for chain in runs)  # so there is no evidence


@pytest.mark.parametrize("dynamics", FLOWS)
def test_a_flow_alone_keeps_a_mode_in_its_shape(session, dynamics):
    """Regenerations from a good mu would hide a fault in the turns."""
    x = output(session, designed(session, dynamics, log_c=-np.inf), 2.0)[0]["x"][:, 50:]
    z = np.where(x.sum(axis=-1, keepdims=True) < -2, (x + 3) / 0.5, x - 3)
    assert_mean((z**2).sum(axis=-1), 2)
    assert_mean(z.prod(axis=-1), 0)


def test_a_wrong_rate_is_noticed(session):
    """The rate is that of one mu, and regenerations come from it or from a shifted one."""
    mu = session.mu(pm.Normal.dist(0, 3))
    shifted = SimpleNamespace(
        draw=lambda rng, n: mu.draw(rng, n) - 0.5, logpdf=mu.logpdf, density=mu.density
    )
    for dynamics in FLOWS:
        right = designed(session, dynamics, mu)
        assert_mean(output(session, right, 10.0)[0]["x"][..., 0] > -1, RIGHT_MODE)
        x = output(session, right._replace(mu=shifted), 10.0)[0]["x"]
        assert z_score(x[..., 0] > -1, RIGHT_MODE) > LIMIT


@pytest.mark.slow
def test_slices_of_work_and_cores_change_nothing(bimodal, monkeypatch):
    reference = flow(bimodal, 200, cores=1)
    monkeypatch.setattr("pymc_restore.model.target.Target.calls_per_slice", 500)
    assert_same(reference, flow(bimodal, 200, cores=2))


@pytest.mark.slow
def test_bounds_that_fail_are_counted_and_corrected(conjugate, monkeypatch):
    narrow = dict(regeneration=pm.Normal.dist(1.4, 0.05))
    assert_normal_mean(flow(conjugate, **narrow))
    # From here on the windows are forty times as wide as mu.
    monkeypatch.setattr(flow_design, "_reach", lambda *_: 4.0)
    assert_normal_mean(flow(conjugate, **narrow))
    monkeypatch.setattr("pymc_restore.paper.flow_chain._CAUTIONS", (1.0,))
    with pytest.raises(pmr.RestoreError, match=r"broke its numerical bound .* at mu=1\.[345]"):
        flow(conjugate, **narrow)
    monkeypatch.setattr("pymc_restore.paper.flow_chain._HARMLESS", np.inf)
    unguarded = flow(conjugate, **narrow)
    attrs = unguarded["sample_stats"].attrs
    assert attrs["restore_bound_violations"] > 100 and attrs["restore_missed_share"] > 0.1
    with pytest.raises(AssertionError):
        assert_normal_mean(unguarded)


class WrongGradient(BlackBox):
    def grad(self, inputs, outer):
        return [outer[0] * pt.cos(inputs[0]) / 2]

    def pullback(self, inputs, outputs, outer):  # its name from PyTensor 3 on
        return self.grad(inputs, outer)


def with_term(term):
    with pm.Model() as model:
        pm.Potential("term", term(pm.Normal("x")))
    return model


@pytest.mark.slow
def test_a_kink_does_no_harm():
    idata = flow(with_term(lambda x: x**2 / 2 - abs(x) - x**2 / 200))
    grid = np.linspace(0, 50, 50_001)
    assert_mean(
        abs(idata["posterior"]["x"]), np.average(grid, weights=np.exp(-grid - grid**2 / 200))
    )


@pytest.mark.slow
def test_a_step_is_refused_even_if_the_search_misses_it(monkeypatch):
    model = with_term(lambda x: 0.5 * (x > 1))
    with pytest.raises(pmr.RestoreError, match=r"a step or an infinite slope at x=(1|0\.99)"):
        flow(model)
    monkeypatch.setattr(flow_design, "require_continuous", lambda *_: None)
    with pytest.raises(pmr.RestoreError, match=r"broke its numerical bound .* at x=(1|0\.99)"):
        flow(model, 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "message"),
    [
        (WrongGradient(np.sin), "gradient does not match"),
        (lambda x: pt.sqrt(x + abs(x)) ** 5 / -10, "gradient is NaN"),
        (BlackBox(np.sin), "needs the gradient"),
        (lambda x: x * pm.Bernoulli("k", 0.5), r"\['k'\] are discrete"),
    ],
    ids=["wrong gradient", "NaN gradient", "no gradient", "integer"],
)
def test_unsuitable_targets_are_refused(term, message):
    with pytest.raises(pmr.RestoreError, match=message):
        flow(with_term(term))


def test_bad_settings(bimodal, session, monkeypatch):
    monkeypatch.setattr(pdmp, "Session", lambda *_: session)
    with pytest.raises(ValueError, match="`dynamics` must be one of"):
        flow(bimodal, dynamics="boomerang")
    with pytest.raises(ValueError, match="it would be the target itself"):
        flow(bimodal, regeneration="minimal")
    for log_c, effect in ((40, "large"), (-40, "small")):
        with pytest.raises(pmr.RestoreError, match=f"C is far too {effect}"):
            flow(bimodal, log_c=log_c)


@pytest.mark.slow
def test_a_mu_that_misses_a_mode_is_reported(bimodal):
    with pytest.warns(pmr.RestoreWarning, match="misses a mode"):
        flow(bimodal, regeneration=pm.Normal.dist(3, 1))
