"""Diffusions whose drift is the gradient of a potential."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_evidence, assert_mean, run, values, z_score
from posteriors.simulated import BlackBox
from scipy import linalg, stats

import pymc_restore as pmr
from pymc_restore.model.dynamics import diffusion_target
from pymc_restore.paper import session as sessions
from pymc_restore.paper.general_chain import move_all
from pymc_restore.paper.potential import UNBOUNDED
from pymc_restore.paper.session import Session


def waves(y):
    return pt.sin(2 * y).sum()


BOUNDS = (2.0, 4.0)


def diffuse(model, draws=1000, **options):
    return run(model, draws, pmr.sample_diffusion, **options)


def assert_standard(idata):
    x = values(idata, "x")
    assert_mean(x, 0)
    assert_mean(x**2, 1)
    assert_mean(np.sin(2 * x), 0)
    assert_evidence(idata, 0)


def test_exact_paths_keep_the_target(standard):
    idata = diffuse(standard, potential=waves, potential_bounds=BOUNDS)
    assert_standard(idata)
    assert "restore_time_step" not in idata["sample_stats"].attrs


def test_discretised_paths_keep_it_and_say_what_they_are(standard):
    idata = diffuse(standard, potential=waves)
    assert_standard(idata)
    assert 0 < idata["sample_stats"].attrs["restore_time_step"] < 0.05


def test_a_rate_that_ignores_the_potential_is_noticed(standard, monkeypatch):
    monkeypatch.setattr(sessions, "diffusion_target", lambda *parts: diffusion_target(*parts[:4]))
    idata = diffuse(standard, potential=waves, potential_bounds=BOUNDS)
    assert z_score(np.sin(2 * values(idata, "x")), 0) > LIMIT


def transition_law(start, time):
    """Solve the forward equation of dY = 2 cos(2 Y) dt + dB on a grid."""
    grid, gap = np.linspace(start - 5, start + 5, 501, retstep=True)
    rise = np.diff(np.sin(2 * grid))
    rates = (np.diag(np.exp(rise), 1) + np.diag(np.exp(-rise), -1)) / (2 * gap**2)
    return grid, linalg.expm(time * (rates - np.diag(rates.sum(axis=1))))[250]


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [BOUNDS, UNBOUNDED], ids=["exact", "discretised"])
def test_transitions_solve_the_forward_equation(standard, bounds):
    n, (grid, mass) = 50_000, transition_law(-0.6, 0.7)
    session = Session(standard, None, draws=n)
    designer, x = session.diffusion(0.0, False, waves, bounds), np.full((n, 1), -0.6)
    move_all(designer.target, designer.motion, np.random.default_rng(1), x, np.full(n, 0.7))
    for f in (np.positive, np.square, lambda x: np.sin(2 * x), lambda x: np.cos(4 * x)):
        assert abs(f(x).mean() - mass @ f(grid)) < LIMIT * f(x).std() / np.sqrt(n)


@pytest.mark.slow
def test_exact_draws_under_a_potential():
    """The logistic density's slope is bounded, so the rate is too."""
    with pm.Model() as model:
        pm.Logistic("x")
    options = dict(dynamics="diffusion", potential=waves, potential_bounds=BOUNDS)
    idata = run(model, 2000, pmr.sample_exact, **options)
    assert stats.kstest(values(idata, "x").ravel(), stats.logistic.cdf).pvalue > 1e-3
    assert_evidence(idata, 0)


@pytest.mark.slow
def test_the_potential_sees_the_variables_in_the_models_order():
    """States put the scalar first, and the model puts it last."""
    with pm.Model() as model:
        pm.Normal("x", shape=2)
        pm.Normal("z")
    options = dict(potential=lambda y: y[2] ** 2 - y[2] ** 4 / 4, whiten=False)
    points = np.random.default_rng(0).normal(size=(5, 3))
    z = points[:, 2]
    expected = ((points**2).sum(axis=1) - 3) / 2 - (2 - 3 * z**2) + z * (2 * z - z**3)
    minimal = pmr.MinimalRegeneration(model=model, **options)
    np.testing.assert_allclose(minimal.partial_rate(points), expected, rtol=1e-9)
    idata = diffuse(model, **options)
    assert_mean(values(idata, "z") ** 2, 1)
    assert_mean(values(idata, "x")[..., 0] ** 2, 1)
    assert_evidence(idata, 0)


@pytest.mark.slow
def test_bounds_that_fail_are_an_error(standard, monkeypatch):
    for bounds in ((1.9, 4), (2, 3.9)):
        with pytest.raises(pmr.RestoreError, match=r"`potential_bounds` .* do not hold at x="):
            diffuse(standard, potential=waves, potential_bounds=bounds)
    with pytest.raises(pmr.RestoreError, match="far too short"):
        diffuse(standard, potential=waves, potential_bounds=(1e4, 4))
    monkeypatch.setattr("pymc_restore.paper.potential.supremum", lambda *_: (-np.inf, None))
    with pytest.raises(pmr.RestoreError, match=r"`potential_bounds` .* do not hold at x="):
        diffuse(standard, potential=waves, potential_bounds=(1.9, 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (lambda y: abs(y).sum(), "kink"),
        (lambda y: pt.log(y).sum(), "no finite derivatives"),
        (BlackBox(np.sum), "no second derivatives"),
    ],
    ids=["kink", "NaN", "black box"],
)
def test_potentials_that_are_not_smooth_are_refused(standard, potential, message):
    with pytest.raises(pmr.RestoreError, match=message):
        diffuse(standard, potential=potential)


@pytest.mark.slow
def test_a_drift_that_outgrows_the_tails_is_refused():
    with pm.Model() as model:
        pm.StudentT("x", 2)
    with pytest.raises(pmr.RestoreError, match="grows faster than the target's tails fall"):
        diffuse(model, potential=lambda y: -(y**4).sum() / 20, whiten=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(potential=waves, drift=1), "not both"),
        (dict(potential=2.0), "must be a function"),
        (dict(potential_bounds=BOUNDS), "no meaning without"),
        (dict(potential=waves, potential_bounds=2), "two numbers"),
        (dict(potential=waves, potential_bounds=(2, -1)), "positive"),
        (dict(potential=lambda y: pt.stack([y[0], y[0]])), "1 number"),
        (dict(potential=lambda y: y[0] * pm.Normal.dist()), "its argument alone"),
        (dict(sampler=pmr.sample_exact, dynamics="diffusion", potential=waves), "Exact draws need"),
        (dict(sampler=pmr.sample_exact, potential=waves), "no meaning with"),
    ],
)
def test_bad_arguments(standard, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(standard, **{"sampler": pmr.sample_diffusion} | options)
