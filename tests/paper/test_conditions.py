"""The paper's conditions on the density, the local moves and mu are checked."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from catalogue import RING
from helpers import assert_normal_mean, interpreted, run
from scipy import special, stats

import pymc_restore as pmr
from pymc_restore.arguments.regeneration import read_regeneration
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.paper.smoothness import require_continuous, require_smooth

DATA = np.random.default_rng(0).normal(size=400)


def check_smooth(
    term, centre=0.0, scale=1.0, dtype="float64", law=stats.norm, require=require_smooth
):
    """Check a density of three coordinates with an extra term, which takes them standardised."""

    def evaluate(states):
        z = (states.astype(dtype) - centre) / scale
        with np.errstate(all="ignore"):
            return (law.logpdf(z).sum(axis=1) + term(*z.T)).astype(dtype).astype(float)

    layout, precision = Layout([Variable("x", (3,), dtype)]), float(np.finfo(dtype).eps)
    target = SimpleNamespace(evaluate=evaluate, native=True, layout=layout, precision=precision)
    z = law.rvs(size=(2000, 3), random_state=1)
    with np.errstate(all="ignore"):
        weights = special.softmax(np.fmax(term(*z.T), -np.inf))
    require(target, centre + scale * z, weights)


@pytest.mark.parametrize("place", [{}, dict(centre=1e4, scale=1e-3)])
@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda a, b, c: -0.01 * abs(a - 0.3), "kink"),
        (lambda a, b, c: -np.maximum(a * b, c), "kink"),
        (lambda a, b, c: -abs(a[:, None] / 20 - DATA).sum(axis=1), "kink"),
        (lambda a, b, c: -np.sqrt(abs(b)), "kink"),
        (lambda a, b, c: 0.002 * (a + b > 1), "step"),
        (lambda a, b, c: np.where(a > -2, 0, -1e9), "step"),
        (lambda a, b, c: np.where(a**2 + b**2 < 9, 0, -np.inf), "hard constraint"),
        (lambda a, b, c: np.log(c + 1), "hard constraint"),
    ],
)
def test_flaws_are_found(term, message, place):
    with pytest.raises(pmr.RestoreError, match=message):
        check_smooth(term, **place)


@pytest.mark.parametrize(
    "place", [{}, dict(centre=1e4, scale=1e-3), dict(dtype="float32"), dict(law=stats.cauchy)]
)
@pytest.mark.parametrize(
    "term",
    [
        lambda a, b, c: np.logaddexp(-300 * a, 0) / -300,
        lambda a, b, c: np.sin(20 * a * np.tanh(b)),
        lambda a, b, c: -special.huber(1, a),
        lambda a, b, c: 1e-8 * (a > 0),
        lambda a, b, c: (1e7 + np.tanh(a)) * 1.1 - 1.1e7 if a.dtype == float else 0 * a,
        lambda a, b, c: np.where(abs(a) < 1e6, 0, -np.inf),
    ],
    ids=["steep", "wavy", "huber", "seam", "cancellation", "wall beyond the mass"],
)
def test_smooth_densities_pass(term, place):
    check_smooth(term, **place)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda a, b, c: 0.002 * (a + b > 1), "a step"),
        (lambda a, b, c: 0.1 * (a > 1) - abs(b), "a step"),
        (lambda a, b, c: -np.sqrt(abs(b)), "infinite slope"),
        (lambda a, b, c: np.where(a**2 + b**2 < 9, 0, -np.inf), "hard constraint"),
    ],
)
def test_flows_refuse_steps_and_walls(term, message):
    with pytest.raises(pmr.RestoreError, match=message):
        check_smooth(term, require=require_continuous)


@pytest.mark.parametrize(
    "term", [lambda a, b, c: -abs(a - 0.3), lambda a, b, c: -np.maximum(a * b, c)]
)
def test_flows_accept_the_kinks_that_diffusions_refuse(term):
    check_smooth(term, require=require_continuous)
    with pytest.raises(pmr.RestoreError, match="kink"):
        check_smooth(term)


@pytest.mark.slow
def test_exact_draws_refuse_a_wall():
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x", shape=2)[0] > -2, 0, -np.inf))
    with pytest.raises(pmr.RestoreError, match=r"hard constraint at x\[0\]=-(2\.0|1\.99)"):
        run(model, sampler=pmr.sample_exact, dynamics="diffusion")


def test_finite_states_that_nothing_reaches():
    rates = np.zeros((5, 5))
    rates[:3, :3], rates[3, 4], rates[4, 3] = RING, 1, 1
    with pytest.raises(pmr.RestoreError, match=r"Nothing reaches the states \[3, 4\]"):
        pmr.FiniteProcess(rates, np.ones(5), regeneration=[1, 0, 0, 0, 0])
    with pytest.warns(pmr.RestoreWarning, match="misses a mode"):
        pmr.FiniteProcess(rates, np.ones(5), regeneration=[1, 0, 0, 1e-12, 0]).sample(random_seed=1)
    process = pmr.FiniteProcess(rates, np.ones(5), regeneration=[1, 0, 0, 1, 0])
    assert pmr.diagnose(process.sample(random_seed=1)).ok


@pytest.mark.parametrize("mu", [stats.uniform(0.3, 5), stats.norm(1.3, 0.1)])
def test_mu_must_reach_everything_without_local_moves(conjugate, mu):
    with pytest.raises(pmr.RestoreError, match="cannot reach about"):
        run(conjugate, regeneration=mu, holding_rate=0)
    with pytest.raises(pmr.RestoreError, match="cannot reach about"):
        pmr.RestoreStep(model=conjugate, regeneration=mu, holding_rate=0)


def test_a_bounded_mu_that_covers_the_mass_is_fine(conjugate):
    assert_normal_mean(run(conjugate, regeneration=stats.uniform(-2, 7), holding_rate=0))


@pytest.mark.slow
def test_general_jumps_at_rate_zero_need_a_mu_that_reaches(conjugate):
    options = dict(move=lambda x, noise: x, log_inflow=lambda x: -np.inf, holding_rate=0, log_c=-6)
    with pytest.raises(pmr.RestoreError, match="cannot reach about"):
        run(conjugate, sampler=pmr.sample_jump, regeneration=stats.uniform(1, 5), **options)


def own(logpdf, draws):
    return SimpleNamespace(
        logpdf=logpdf, rvs=lambda size, random_state: draws.rvs((size, 1), random_state)
    )


@pytest.mark.parametrize(
    ("mu", "message"),
    [
        (stats.poisson(3), "point masses in mu"),
        (stats.poisson(1e7), "point masses in mu"),
        (stats.binom(5, 0.3, loc=0.5), "point masses in mu|no finite density"),
        (pm.Censored.dist(pm.Normal.dist(), -3, None), "point masses"),
        (pm.Normal.dist(pm.Normal.dist(), 1), "random parameters"),
        (own(lambda x: -0.5 * x**2, stats.norm()), "not that of its draws"),
        (own(stats.norm(0, 2).logpdf, stats.norm()), "not that of its draws"),
        (own(stats.norm().logpdf, stats.halfnorm()), "not that of its draws"),
    ],
)
def test_mu_must_have_the_density_of_its_draws(conjugate, mu, message):
    with pytest.raises(ValueError, match=message):
        read_regeneration(mu, interpreted(conjugate), conjugate)
