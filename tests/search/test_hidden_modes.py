"""A mode that holds mass is in the draws, however the model is written or surrounded."""

import logging
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import LIMIT, assert_evidence, assert_mean, draw, ignoring_problems, run, values
from hidden_modes import sample_case
from hypothesis import given, settings
from hypothesis import strategies as st
from posteriors import awkward, hidden
from scipy import special, stats

import pymc_restore as pmr
from pymc_restore.adapt import account, loop
from pymc_restore.adapt.smc import Particles
from pymc_restore.search.turns import Turns

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    ("grammar", "seed"),
    [("first", 0), ("first", 2), ("first", 36), ("first", 6015), ("second", 1), ("second", 2)],
)
def test_a_trap_gives_its_exact_evidence(grammar, seed):
    case = hidden.generate(seed, grammar)
    assert_evidence(sample_case(case, seed)[0], case.log_evidence)


def population_pk(subjects=12):
    """Swapping absorption and elimination keeps the likelihood, and the priors of tau and z."""
    rng, t = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])

    def level(p, exp):
        ka, ke, clearance = p[:, :1], p[:, 1:2], p[:, 2:]
        return 320 * ka * ke / (clearance * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))

    true = np.exp(rng.normal([0.4, -2.45, 1.0], [0.5, 0.15, 0.25], (subjects, 3)))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", [-0.6, -1.2, 1.0], 1.5), pm.HalfNormal("tau", 0.5, shape=3)
        p = pt.exp(mu + tau * pm.Normal("z", shape=(subjects, 3)))
        observed = rng.normal(level(true, np.exp), 0.7)
        pm.Normal("y", level(p, pt.exp), pm.HalfNormal("sd"), observed=observed)
    return model


@slow
def test_a_hierarchy_keeps_modes_in_which_its_latents_differ():
    """Their odds are the mean ratio of mu's prior, swapped and not."""
    model = population_pk()
    plan = pmr.RestoreStep(model=model).plan
    with ignoring_problems():  # in one seed of four, a funnel's tours are heavy-tailed
        mu = values(run(model, plan=plan), "mu")
    usual = mu[mu[..., 0] > mu[..., 1]]
    odds = np.exp(-0.6 * (usual[:, 0] - usual[:, 1]) / 1.5**2).mean()
    assert_mean(mu[..., 0] < mu[..., 1], odds / (1 + odds))
    listed = plan.modes["mass"] @ (plan.modes["mu[0]"] < plan.modes["mu[1]"])
    assert listed == pytest.approx(odds / (1 + odds), abs=0.06)


def dip(square=lambda z: z * z):
    t = np.linspace(1410, 1412, 80)

    def curve(at, exp):
        return 1 - 0.01 * exp(-square((t - at) / 0.08) / 2)

    y = np.random.default_rng(17).normal(curve(1411.2, np.exp), 0.002)
    with pm.Model() as model:
        mean = curve(pm.Normal("time", 0, 3000), pt.exp) + pm.Normal("offset", 0, 0.1)
        pm.Normal("y", mean, 0.002, observed=y)
    at = np.arange(1405, 1417, 0.002)
    noise = stats.multivariate_normal(cov=4e-6 * np.eye(80) + 0.01)
    terms = noise.logpdf(y - curve(at[:, None], np.exp)) + stats.norm.logpdf(at, 0, 3000)
    return model, special.logsumexp(terms, b=0.002)


def test_a_dip_under_a_vague_prior_is_found():
    model, truth = dip()
    assert_evidence(run(model), truth)


def conflict():
    """A walk whose data jump far, where heavy tails can excuse them or the level can follow."""
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=pm.Normal("level"), sigma=0.01, observed=np.full(40, 50.0))
    grid = np.arange(49.9, 50.1, 1e-5)
    terms = 40 * stats.t.logpdf(50, 4, grid, 0.01) + stats.norm.logpdf(grid)
    return model, special.logsumexp(terms, b=1e-5)


def test_data_far_beyond_their_prior_are_found_by_weakening_it(monkeypatch):
    model, truth = conflict()
    assert_evidence(run(model), truth)
    monkeypatch.setattr(Turns, "weakenings", lambda *_: [])
    monkeypatch.setattr("pymc_restore.search.redraw._NEARBY", 1.0)
    with ignoring_problems():
        assert pmr.evidence(run(model)).log_evidence < truth - 10


@slow
def test_a_precise_term_beside_a_loose_one_in_15_dimensions():
    with pm.Model() as model:
        x = pm.Uniform("x", -10, 10, shape=15)
        terms = (pm.logp(pm.Normal.dist(m, sd), x).sum() for m, sd in ((-3, 0.6), (4, 0.2)))
        pm.Potential("fit", pt.logaddexp(*(np.log(w) + y for w, y in zip((0.95, 0.05), terms))))
    idata = run(model)
    assert_mean(values(idata, "x")[..., 0] > 1, 0.05)
    assert_evidence(idata, -15 * np.log(20))


@slow
def test_narrow_modes_under_a_vague_prior():
    assert_evidence(run(awkward.vague_prior().model), 0.0)


def islands():
    """Two balls that hold 0.2% and 0.06% of the prior. All else is rejected."""
    centres, radii = np.array([[-5, 2, 4.0], [6, -4, -3]]), np.array([1.56, 1.05])

    def log_likelihood(x):
        squares = ((x - centres) ** 2).sum(1) / radii**2
        return -2 * squares.min() if squares.min() < 1 else -np.inf

    with pm.Model() as model:
        pm.Potential("fit", pmr.black_box(log_likelihood, pm.Uniform("x", -10, 10, shape=3)))
    masses = (np.pi / 2) ** 1.5 * radii**3 * stats.chi2.cdf(4, 3) / 20**3
    return model, masses


@slow
def test_a_black_box_that_rejects_nearly_all_of_its_prior():
    model, masses = islands()
    idata = run(model, cores=1)
    assert_mean(values(idata, "x")[..., 0] > 0, masses[1] / masses.sum())
    assert_evidence(idata, np.log(masses.sum()))


@slow
def test_a_warm_start_finds_what_a_cold_one_does():
    def model_of(*centres):
        def log_likelihood(x):
            sharp = (-((x - c) ** 2).sum() / 0.18 - np.log(0.09) for c in centres)
            return np.logaddexp.reduce([-0.5 * x @ x, *sharp]) - np.log(2 * np.pi)

        with pm.Model() as model:
            pm.Potential("fit", pmr.black_box(log_likelihood, pm.Normal("x", 0, 3, shape=2)))
        return model

    plan, centre = pmr.RestoreStep(model=model_of()).plan, (5.0, 3.0)
    masses = stats.norm.pdf([[0, 0], centre], 0, np.hypot(3, [[1], [0.3]])).prod(1)
    assert_evidence(run(model_of(centre), cores=1, warm_start=plan), np.log(masses.sum()))


@slow
def test_a_robust_walk_with_known_scales():
    """The truth is from a filter on a grid."""
    rng, grid = np.random.default_rng(0), np.arange(-10, 15, 0.02)
    y = np.cumsum(0.15 * rng.normal(size=60)) + 0.3 * rng.normal(size=60)
    y[24:37] += 8.1
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", sigma=0.3, init_dist=pm.Normal.dist(0, 2), shape=60)
        pm.StudentT("y", nu=4, mu=level, sigma=0.3, observed=y)
    forward, step = 0.02 * stats.norm.pdf(grid, 0, 2), stats.norm.pdf(grid[:, None], grid, 0.3)
    for value in y:
        forward = forward * stats.t.pdf(value, 4, grid, 0.3) @ (0.02 * step)
    assert_evidence(run(model, rng=3), np.log(forward.sum()))


PLACE = np.array([4.1, -6.2, 2.3])


def pinhole(**options):
    """Half of the mass is in a peak with no tails, which only a start beside it can find."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 5, shape=3, **options)
        squares = ((x - PLACE) ** 2).sum() / 1e-6
        rise = -np.log(1e-9 * (2 * np.pi) ** 1.5) - stats.norm.logpdf(PLACE, 0, 5).sum()
        pm.Potential("fit", pt.maximum(rise - squares / 2, 0))
    return model


@pytest.mark.parametrize("how", ["initval", "start_points"])
def test_a_point_of_the_users_is_a_start(how):
    near = PLACE + 1e-3
    model = pinhole(initval=near if how == "initval" else None)
    idata = run(model, start_points=[{"x": near}] * (how == "start_points"))
    assert_evidence(idata, np.log(2))


def test_initvals_in_mass_that_the_plan_lacks_are_reported(caplog):
    model = pinhole()
    step = pmr.RestoreStep(model=model)
    assert pmr.diagnose(draw(model, step, initvals={"x": -PLACE})).ok
    with caplog.at_level(logging.WARNING):
        found = pmr.diagnose(draw(model, step, initvals={"x": PLACE + 1e-3}))
    assert found.verdicts["mode weights"] == "doubtful" and "start_points" in found.problems[0]
    assert "x[0]=4.1, x[1]=-6.2" in caplog.text


def forgetting_the_light_mode(monkeypatch):
    """Neither mu nor any chain starts there."""
    first_fit = loop.first_fit

    def forgetful(workers, budget, seen, rng, n):
        peak = seen.maxima[0]
        particles = Particles.of(peak.centre[None], np.array([peak.height]), peak.widths)
        return first_fit(workers, budget, replace(seen, maxima=[peak], particles=particles), rng, n)

    monkeypatch.setattr(loop, "first_fit", forgetful)
    monkeypatch.setattr(loop, "_first_starts", lambda *_: None)


def far_apart():
    return awkward.spherical_modes([[-30.0] * 4, [20.0] * 4], [0.1, 0.1], [0.7, 0.3], 30).model


def test_a_mode_that_mu_loses_is_put_back(monkeypatch):
    forgetting_the_light_mode(monkeypatch)
    idata = run(far_apart())
    assert_mean(values(idata, "x")[..., 0] > 0, 0.3)
    assert_evidence(idata, 0.0)


def test_a_mode_that_cannot_be_put_back_is_named(monkeypatch, tmp_path):
    forgetting_the_light_mode(monkeypatch)
    monkeypatch.setattr(account, "_with", lambda fit, claims: fit)
    with pytest.warns(pmr.RestoreWarning, match=r"found a mode at x\[0\]=(19|20)"):
        plan = pmr.RestoreStep(model=far_apart()).plan
    plan.save(tmp_path / "plan")
    with ignoring_problems():
        found = pmr.diagnose(run(far_apart(), plan=pmr.load_plan(tmp_path / "plan")))
    assert found.verdicts["mode weights"] == "doubtful" and "found a mode at" in found.problems[0]


def test_search_starts_only_add(bimodal, bimodal_step):
    few, many = (pmr.RestoreStep(model=bimodal, search_starts=n).plan for n in (1, 3000))
    hits = [x.modes["hits"].sum() for x in (bimodal_step.plan, few, many)]
    assert hits[0] <= hits[1] < hits[2] - 1000


def test_a_search_that_a_limit_cuts_short_says_so():
    with ignoring_problems():
        found = pmr.diagnose(run(dip()[0], tuning_calls=2000))
    assert "Mode weights: doubtful: the search for modes was cut short" in repr(found)


def rewritten(names, order, scale, square, centred, beside):
    """Eight effects, seen through their squares, so that all are positive or all negative."""
    y, made = np.random.default_rng(0).normal(np.linspace(3, 5, 8), 0.2, (5, 8)), {}
    scales = {
        "log": lambda: pm.Exponential(names[1], 5),
        "uniform": lambda: -pt.log(pm.Uniform(names[1])) / 5,
    }
    with pm.Model() as model:
        for part in order:
            if part == "beside":
                made[part] = pm.Gamma(names[3], 30, 1, shape=400) if beside else None
            else:
                made[part] = scales[scale]() if part == "tau" else pm.Normal(names[0], 0.3, 1.5)
        mu, tau = made["mu"], made["tau"]
        x = (
            pm.Normal(names[2], mu, tau, shape=8)
            if centred
            else mu + tau * pm.Normal(names[2], shape=8)
        )
        pm.Deterministic("mean", mu)
        pm.Normal("y", x * x if square == "product" else x**2, 0.2, observed=y)
    x, mu, tau = np.arange(1.4, 2.6, 0.002), np.arange(1, 3, 0.005), np.arange(0.02, 1.2, 0.005)
    fits = stats.norm.pdf(y[..., None], x**2, 0.2).prod(0) * 0.002
    terms = np.array([(stats.norm.pdf(x, mu[:, None], sd) @ fits.T).prod(1) for sd in tau])
    marginal = 0.005**2 * stats.expon.pdf(tau, scale=0.2) @ terms
    return model, np.array([marginal @ stats.norm.pdf(side * mu, 0.3, 1.5) for side in (1, -1)])


@slow
@settings(max_examples=6)
@given(
    st.permutations(["a", "b_log__x", "sigma", "z"]),
    st.permutations(["mu", "tau", "beside"]),
    st.sampled_from(["log", "uniform"]),
    st.sampled_from(["product", "power"]),
    st.booleans(),
    st.booleans(),
)
def test_any_way_to_write_a_posterior_gives_its_modes(names, order, scale, square, centred, beside):
    model, masses = rewritten(names, order, scale, square, centred, beside)
    idata = run(model, 3000)
    table = pmr.modes(idata, "mean")
    assert len(table) == 2
    assert_mean(values(idata, "mean") < 0, masses[1] / masses.sum())
    found = pmr.evidence(idata)
    assert abs(found.log_evidence - np.log(masses.sum())) < LIMIT * found.se < 0.2
