"""Coupling from the past with a truncated rate, and the closed-form bound on its error."""

import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, assert_evidence, ignoring_problems, run, values
from scipy import integrate, linalg, stats

import pymc_restore as pmr
from pymc_restore.paper.truncation import exit_chance

FLOOR = 2.0
GRID, GAP = np.linspace(-12, 12, 12_001, retstep=True)
PARTIAL = (GRID**2 - 1) / 2
INFLOW = np.maximum(FLOOR - PARTIAL, 0) * stats.norm.pdf(GRID)  # C times the minimal mu


def occupation(level):
    """Solve u'' / 2 - min(kappa, level) u = -C mu. Untruncated, u is the standard normal."""
    side = np.full(GRID.size, -0.5 / GAP**2)
    middle = 1 / GAP**2 + np.clip(PARTIAL, FLOOR, level)
    return linalg.solve_banded((1, 1), [side, middle, side], INFLOW)


def coupled(model, draws, level, floor=FLOOR):
    options = dict(independent=True, whiten=False, floor=floor, max_rate=level)
    return run(model, draws, pmr.sample_diffusion, **options)


def test_independent_draws_follow_the_truncated_law(standard):
    np.testing.assert_allclose(occupation(np.inf), stats.norm.pdf(GRID), atol=1e-6)
    with pytest.warns(pmr.RestoreWarning, match="above `max_rate`"):
        idata = coupled(standard, 25_000, 2.05)
    x, u = values(idata, "x"), occupation(2.05)

    def tail_z_score(x):
        share = u[np.abs(GRID) > 3].sum() / u.sum()
        return abs(np.mean(np.abs(x) > 3) - share) / np.sqrt(share * (1 - share) / x.size)

    def cdf(x):
        return np.interp(x, GRID + GAP / 2, np.cumsum(u) / u.sum())

    assert tail_z_score(x) < LIMIT
    assert stats.kstest(x.ravel(), cdf).pvalue > 1e-3
    assert abs(np.corrcoef(x[:, 1:].ravel(), x[:, :-1].ravel())[0, 1]) < LIMIT / np.sqrt(x.size)
    assert (np.diff(idata["sample_stats"]["restore_tour"]) > 0).all()
    with ignoring_problems():
        assert_evidence(idata, np.log(u.sum() * GAP))
        assert tail_z_score(values(coupled(standard, 25_000, 8.0), "x")) > LIMIT  # a wrong rate


def test_by_default_they_follow_the_target(standard):
    idata = run(standard, 1000, pmr.sample_diffusion, independent=True)
    assert stats.kstest(values(idata, "x").ravel(), stats.norm.cdf).pvalue > 1e-3
    assert pmr.diagnose(idata).tours == 4000
    with pytest.raises(ValueError, match="need a `floor`"):
        coupled(standard, 10, None, floor=0)


@pytest.mark.parametrize(("room", "floor", "size"), [(3, 0.5, 1), (2, 4, 3), (8, 0.5, 10)])
def test_the_closed_form_is_the_papers_integral(room, floor, size):
    def integrand(t):
        return 4 * size * stats.norm.pdf(room / np.sqrt(t)) * np.sqrt(t) / room * np.exp(-floor * t)

    found = exit_chance(np.array(room), floor, size)
    assert found == pytest.approx(floor * integrate.quad(integrand, 0, np.inf)[0], rel=1e-6)
    assert found > 1 / np.cosh(np.sqrt(2 * floor) * room)  # the truth for one coordinate
    assert (exit_chance(np.array([-1, 0, 1e-3]), floor, size) == 1).all()


@pytest.mark.parametrize("level", [4.0, 12.0])
def test_the_closed_form_bounds_the_true_error(standard, level):
    with ignoring_problems():
        attrs = coupled(standard, 5000, level)["sample_stats"].attrs
    half_side, u = np.sqrt(2 * level + 1), occupation(level)
    assert attrs["restore_cube"] == pytest.approx(half_side, rel=1e-3)
    chances, mu = exit_chance(half_side - np.abs(GRID), FLOOR, 1), INFLOW / INFLOW.sum()
    mean, mean_tour = mu @ chances, u.sum() / INFLOW.sum()
    # The bound averages over 2,000 starts, and the mean tour over 20,000 or more.
    error = np.sqrt(mu @ (chances / mean - 1) ** 2 / 2000 + 1 / 20_000)
    expected = 4 * mean / (FLOOR * mean_tour)
    assert abs(attrs["restore_brownian_bound"] / expected - 1) < LIMIT * error
    distance = np.abs(u / u.sum() - stats.norm.pdf(GRID) * GAP).sum()
    assert distance < attrs["restore_brownian_bound"]
    assert attrs["restore_tv_bound"] < attrs["restore_brownian_bound"]


@pytest.mark.slow
def test_the_cube_touches_the_truncation_at_its_corners():
    with pm.Model() as model:
        pm.Normal("x", shape=6)
    attrs = coupled(model, 100, 30.0)["sample_stats"].attrs
    assert attrs["restore_cube"] == pytest.approx(np.sqrt(2 * 30 / 6 + 1), rel=1e-3)
