"""The normal of the latents given the other unknowns: its structure, its map, and runs with it."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    STORED,
    assert_case,
    assert_evidence,
    assert_mean,
    assert_same,
    draw,
    run,
    values,
)
from hypothesis import given
from hypothesis import strategies as st
from posteriors import awkward
from scipy import sparse, special, stats

import pymc_restore as pmr
from pymc_restore.adapt.sites import SiteFitter
from pymc_restore.jit.calling import evaluate
from pymc_restore.jit.decorators import call_plugin, plugin, plugin_address
from pymc_restore.jit.density import ADDRESS, IS_HELD, JACOBIAN, TO_MODEL
from pymc_restore.kernels import blocked
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.model.code.graph import python_mode
from pymc_restore.model.latents.reading import candidates, read_latents
from pymc_restore.model.target import Target
from pymc_restore.mu.conditional.stored import StoredWhitening
from pymc_restore.mu.conditional.system import Assembly, factor_pattern
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.ladder import Ladder
from pymc_restore.run.checkpoint import load

N = 40
RNG = np.random.default_rng(0)
T, Y, X = np.linspace(0, 1, N), RNG.normal(size=N), RNG.normal(size=(N, 3))
GROUP, RING = (
    np.arange(N) % 5,
    np.roll(np.eye(N, dtype=int), 1, 0) + np.roll(np.eye(N, dtype=int), -1, 0),
)


def correlated(centred):
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))[0]
    if centred:
        effects = pm.MvNormal("x", np.zeros(2), chol=root, shape=(5, 2))
    else:
        effects = (root @ pm.Normal("x", shape=(2, 5))).T
    return effects[GROUP, 0] + effects[GROUP, 1] * T


START = pm.Normal.dist(0, 1)
# Each is a predictor with latents `x`, given a scale.
TERMS = {
    "centred": lambda s: pm.Normal("x", pm.Normal("x mean"), s, shape=5)[GROUP],
    "log scale": lambda s: pm.Normal("x", 0, s * pt.exp(pm.Normal("v")), shape=5)[GROUP],
    "nested": lambda s: pm.Normal("x", (s * pm.Normal("x outer", shape=5))[GROUP], 0.3),
    "cumsum": lambda s: (s * pm.Normal("x", shape=N) + pm.Normal("x drift")).cumsum(),
    "two cumsums": lambda s: s * pm.Normal("x", shape=N).cumsum().cumsum(),
    "walk": lambda s: pm.GaussianRandomWalk("x", sigma=s, init_dist=START, shape=N),
    "AR": lambda s: pm.AR("x", pm.Normal("rho", 0, 0.3, shape=2), s, init_dist=START, shape=N),
    "two ICARs": lambda s: pm.ICAR("x", W=RING, sigma=s) + s * T * pm.ICAR("x slope", W=RING),
    "CAR": lambda s: pm.CAR("x", np.zeros(N), RING, pm.Beta("alpha", 2, 2), s),
    "zero sum": lambda s: pm.ZeroSumNormal("x", s, shape=5)[GROUP],
    "HSGP": lambda s: pm.gp.HSGP([8], c=1.5, cov_func=pm.gp.cov.Matern52(1, s)).prior(
        "x", T[:, None]
    ),
    "horseshoe": lambda s: X @ (s * pm.HalfCauchy("local", 1, shape=3) * pm.Normal("x", shape=3)),
    "true covariate": lambda s: pm.Normal("effect") * pm.Normal("x", T, s),
    "indicators": lambda s: X @ (pm.Bernoulli("on", 0.5, shape=3) * pm.Normal("x", 0, s, shape=3)),
    "wave": lambda s: pm.Normal("x", 0, s) * pt.sin(pm.Normal("frequency") * T),
    "switch": lambda s: pt.switch(s > T, *pm.Normal("x", shape=2)),
    "correlated": lambda s: s * correlated(False),
    "correlated and centred": lambda s: s * correlated(True),
}
QUICK = ("cumsum",)


def normal_model(name):
    with pm.Model() as model:
        pm.Normal("y", TERMS[name](pm.HalfNormal("s")), pm.HalfNormal("sigma"), observed=Y)
    return model


def near_the_start(target, n, rng):
    states = np.tile(target.initial[target.layout.order], (n, 1))
    reals = states[:, target.layout.n_discrete :]
    reals += 0.3 * rng.normal(size=reals.shape)
    return states


def whitening_of(model):
    target, rng = Target(model), np.random.default_rng(1)
    assembly = Assembly(read_latents(target, candidates(model, target)))
    return target, SiteFitter(target, assembly, rng).fit(near_the_start(target, 4, rng), None, 4)


@pytest.mark.parametrize("name", TERMS)
def test_the_latents_are_told_from_the_other_unknowns(name):
    model = normal_model(name)
    target = Target(model, {"mode": python_mode()})
    mask = read_latents(target, candidates(model, target)).mask
    for variable, where in target.layout.slices.items():
        assert (mask[where] == variable.startswith("x")).all(), variable


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in TERMS]
)
def test_with_a_normal_likelihood_the_whitened_latents_are_standard(name):
    target, whitening = whitening_of(normal_model(name))
    rng, latents = np.random.default_rng(2), whitening.layout.whitened
    for others in near_the_start(target, 3, rng):
        states = np.where(latents, rng.normal(size=(5, latents.size)), others)
        logp = target.whitened(whitening).evaluate(states)
        assert np.ptp(logp + (states[:, latents] ** 2).sum(axis=1) / 2) < 1e-6


SCALED = {
    "t": (lambda s: pm.StudentT("x", 3, sigma=s, shape=N), stats.t(3)),
    "Laplace": (lambda s: pm.Laplace("x", 0, s, shape=N), stats.laplace()),
    "Gumbel": (lambda s: pm.Gumbel("x", 0, s, shape=N), stats.gumbel_r()),
    "lognormal": (lambda s: pt.log(pm.LogNormal("x", 0, s, shape=N)), stats.norm()),
}


def centred_model(family):
    """The data say little, so the mass reaches far down the funnel's neck."""
    with pm.Model() as model:
        x = SCALED[family][0](pm.LogNormal("s", -1, 1.5))
        pm.StudentT("y", 4, mu=x + pt.tanh(x), observed=Y)
    return model


@pytest.mark.parametrize("family", SCALED)
def test_latents_follow_their_scale_though_sites_were_fitted_in_a_tail(family):
    target, rng = Target(model := centred_model(family)), np.random.default_rng(1)
    assembly = Assembly(read_latents(target, candidates(model, target)))
    centres = np.tile(np.append(-2, np.linspace(-0.1, 0.8, N)), (24, 1))
    whitening = SiteFitter(target, assembly, rng).fit(centres, None, 3)
    deep, deeper = (
        whitening.to_model(np.append(log_s, np.ones(N))[None])[0][0, 1:] / np.exp(log_s)
        for log_s in (-9.0, -12.0)
    )
    np.testing.assert_allclose(deep, deeper, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("family", SCALED)
def test_the_neck_of_a_funnel_that_is_not_normal_has_its_mass(family):
    logs, scores = np.linspace(-9, 3, 241), SCALED[family][1].ppf((np.arange(1000) + 0.5) / 1000)
    x = np.exp(logs)[:, None] * scores
    terms = sum(np.log(stats.t.pdf(y, 4, x + np.tanh(x)).mean(axis=1)) for y in Y)
    terms += stats.norm.logpdf(logs, -1, 1.5)
    idata = run(centred_model(family))
    assert_evidence(idata, special.logsumexp(terms, b=0.05))
    assert_mean(np.log(values(idata, "s")), special.softmax(terms) @ logs)


COUNTS = np.random.default_rng(1).binomial(30, 0.3, 20)
# A likelihood given a concentration, and the same with its latents integrated out.
CONCENTRATED = {
    "beta": (
        lambda k: pm.Binomial("y", 30, pm.Beta("x", 0.3 * k, 0.7 * k, shape=20), observed=COUNTS),
        lambda k: stats.betabinom(30, 0.3 * k, 0.7 * k).logpmf(COUNTS),
    ),
    "Dirichlet": (
        lambda k: pm.Binomial(
            "y", 30, pm.Dirichlet("x", k * [0.3, 0.2, 0.5], shape=(20, 3))[:, 0], observed=COUNTS
        ),
        lambda k: stats.betabinom(30, 0.3 * k, 0.7 * k).logpmf(COUNTS),
    ),
    "gamma": (
        lambda k: pm.Poisson("y", pm.Gamma("x", k, k / 9, shape=20), observed=COUNTS),
        lambda k: stats.nbinom(k, k / (k + 9)).logpmf(COUNTS),
    ),
    "inverse gamma": (
        lambda k: pm.Normal("y", 0, pm.InverseGamma("x", k, k, shape=N) ** 0.5, observed=Y),
        lambda k: stats.t(2 * k).logpdf(Y),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", CONCENTRATED)
def test_a_concentration_is_followed_as_far_as_its_mass_goes(family):
    (build, marginal), logs = CONCENTRATED[family], np.linspace(-5, 18, 461)
    with pm.Model() as model:
        build(pm.LogNormal("k", 4, 2.5))
    terms = marginal(np.exp(logs)[:, None]).sum(axis=1) + stats.norm.logpdf(logs, 4, 2.5)
    plan = pmr.RestoreStep(model=model).plan
    assert plan.whitened == (model.value_vars[1].name,)
    idata = run(model, plan=plan)
    assert_evidence(idata, special.logsumexp(terms, b=0.05))
    assert_mean(1.0 * (values(idata, "k") > np.exp(9.025)), special.softmax(terms) @ (logs > 9.025))


@pytest.fixture(scope="module")
def hierarchy():
    return whitening_of(normal_model("centred"))


def test_the_conditional_is_the_closed_form(hierarchy):
    target, whitening = hierarchy
    latents, s, sigma = whitening.layout.whitened, 0.07, 1.6
    prior = np.ones((6, 6)) + np.diag([0, *[s**2] * 5])
    design = np.eye(6)[1 + GROUP]
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / sigma**2)
    states = np.zeros((7, latents.size))
    states[:, ~latents], states[1:, latents] = np.log([s, sigma]), np.eye(6)
    found = whitening.to_model(states)[0][:, latents]
    np.testing.assert_allclose(found[0], covariance @ design.T @ Y / sigma**2, atol=1e-9)
    np.testing.assert_allclose(
        (found[1:] - found[0]).T @ (found[1:] - found[0]), covariance, atol=1e-9
    )
    marginal = stats.multivariate_normal(cov=design @ prior @ design.T + sigma**2 * np.eye(N))
    scales = stats.halfnorm.logpdf([s, sigma]).sum() + np.log(s * sigma)
    logp = target.whitened(whitening).evaluate(states[:1])[0] + 3 * np.log(2 * np.pi)
    assert logp == pytest.approx(marginal.logpdf(Y) + scales, abs=1e-5)


def test_where_the_factors_overflow_the_map_is_the_identity(hierarchy):
    whitening = hierarchy[1]
    states = np.where(whitening.layout.whitened, 0.5, -600.0)[None]
    found, log_jacobians = whitening.to_model(states)
    np.testing.assert_array_equal(found, states)
    assert log_jacobians == 0


@pytest.mark.slow
def test_the_gradient_the_inverse_and_the_determinant_are_the_maps():
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        eta = TERMS["two ICARs"](s) + (0.1 * s * pm.Normal("step", shape=N)).cumsum()
        pm.NegativeBinomial("y", pt.exp(eta), pm.Gamma("alpha", 4, 1), observed=np.arange(N) % 7)
    target, whitening = whitening_of(model)
    assert target.enable_gradient()
    (state,) = near_the_start(target, 1, np.random.default_rng(3))
    steps, gradient = 1e-5 * np.eye(state.size), np.empty((1, state.size))
    target = target.whitened(whitening)
    target.evaluate(state[None], gradient)
    rises = target.evaluate(state + steps) - target.evaluate(state - steps)
    np.testing.assert_allclose(gradient[0], rises / 2e-5, 1e-4, 1e-4)
    # The factor is kept from call to call, with any two dense rows.
    density, again, latents = target.density(), np.empty((2, state.size)), target.layout.whitened
    for held in (0, 1):
        density.whitening[IS_HELD] = held
        evaluate(target.layout, density, np.array([state, state]), again)
        np.testing.assert_allclose(again[1, latents], gradient[0, latents], 1e-9, 1e-9)
    found, log_jacobian = whitening.to_model(state[None])
    matrix = (whitening.to_model(state + steps)[0] - whitening.to_model(state - steps)[0]) / 2e-5
    assert np.linalg.slogdet(matrix)[1] == pytest.approx(log_jacobian[0], abs=1e-4)
    np.testing.assert_allclose(whitening.from_model(found)[0][0], state, atol=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 25))
def test_the_pattern_is_that_of_a_dense_factor(seed, size):
    links = np.random.default_rng(seed).random((size, size))
    links = np.where(links + links.T > 1.5, links + links.T, 0)
    pattern = factor_pattern(sparse.csr_array(links))
    found = sparse.csc_array((np.ones(pattern.rows.size), pattern.rows, pattern.starts)).toarray()
    # No entry of this matrix's factor can cancel.
    np.testing.assert_array_equal(
        found > 0, np.linalg.cholesky(3 * size * np.eye(size) - links) != 0
    )


@pytest.mark.parametrize("name, most", [("cumsum", 5), ("two cumsums", 4), ("two ICARs", 9)])
def test_series_and_lattices_stay_sparse(name, most):
    model = normal_model(name)
    target = Target(model, {"mode": python_mode()})
    assembly = Assembly(read_latents(target, candidates(model, target)))
    assert assembly.pattern.rows.size < most * assembly.places.size


@plugin
def _half_the_determinant(table, vector, task):
    call_plugin(table[-1], (table, vector, task))
    if task == TO_MODEL:
        table.view(np.float64)[JACOBIAN] *= 0.5


class WrongDeterminant(Whitening):
    def table(self):
        table = super().table()
        table[-1] = table[ADDRESS]
        table[ADDRESS] = plugin_address(
            _half_the_determinant, lambda: (table, np.empty(0), TO_MODEL)
        )
        return table


@pytest.mark.slow
@pytest.mark.parametrize("rungs", [False, True])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_exact_draws_stay_exact_unless_the_determinant_is_wrong(rungs, in_blocks, monkeypatch):
    monkeypatch.setattr(blocked, "_MOST_OF_A_CALL", 0.0)
    monkeypatch.setattr(blocked, "_DEAR", 0.0)
    size = 12 if in_blocks else 3
    with pm.Model() as model:  # heavy tails, so that the map is not exact
        pm.StudentT("x", nu=5, mu=0, sigma=pm.LogNormal("s"), shape=size)
    target, whitening = whitening_of(model)
    target.enable_gradient()
    assert blocked.moves_in_blocks(target.whitened(whitening)) == in_blocks
    rng = np.random.default_rng(4)
    log_s = rng.normal(size=(3000, 1))
    starts = np.hstack([log_s, np.exp(log_s) * rng.standard_t(5, (3000, size))])
    mu = Mixture.of(
        [gaussian(np.full(1 + size, 0.3), np.ones(1 + size), None, [])],
        np.ones(1),
        whitening.layout,
        0.3,
    )
    ladder = (
        Ladder(np.array([0, 0.4, 1]), np.zeros(3), np.full(3, 0.6), HAMILTONIAN)
        if rungs
        else Ladder()
    )

    def p_value(whitening):
        kernel, rates = LocalKernel(HAMILTONIAN, step=0.6), Rates(0.0, 1.0, True)
        chain, ends = (
            Chain(target, Process(mu, kernel, rates, ladder=ladder, whitening=whitening), rng),
            [],
        )
        for start in whitening.from_model(starts)[0]:
            chain.place(start)
            chain.state["wait"] = 4.0
            ends.append(chain.run(1, 4.0).states[0])
        log_s, x = np.transpose(ends)[:2]
        return min(
            stats.kstest(log_s, "norm").pvalue, stats.kstest(x / np.exp(log_s), "t", (5,)).pvalue
        )

    assert p_value(whitening) > 1e-3
    assert p_value(WrongDeterminant(**vars(whitening))) < 1e-9


@pytest.fixture(scope="module")
def funnel():
    case = awkward.centred_funnel()
    return case, pmr.RestoreStep(model=case.model)


def test_a_centred_hierarchy_is_whitened_and_right(funnel):
    case, step = funnel
    assert step.plan.whitened == ("mu", "theta")
    idata = draw(case.model, step, 2000)
    assert_case(case, idata)
    assert "restore_centred_theta" not in idata["sample_stats"]
    # Everything that users see is on the model's scale.
    assert pmr.evidence(idata, model=case.model) == pmr.evidence(idata)
    drawn = step.plan.draw_mu(2000, random_seed=1)
    assert np.median(drawn["theta"]) == pytest.approx(np.median(values(idata, "theta")), abs=1)


def test_the_draws_are_the_same_on_any_workers(funnel):
    model = funnel[0].model
    with ThreadPoolExecutor(2) as executor:
        assert_same(run(model, 200, executor=executor), run(model, 200, cores=1))


def test_a_checkpoint_keeps_its_map(funnel, tmp_path):
    model, path = funnel[0].model, tmp_path / "run.npz"
    run(model, 150, checkpoint=path, keep_path=True)
    groups = "posterior", "sample_stats", "restore_path"
    assert_same(
        run(model, 400, checkpoint=path, keep_path=True), run(model, 400, keep_path=True), groups
    )


def test_a_stored_checkpoint_with_a_map_extends(funnel, tmp_path):
    path = Path(shutil.copy(STORED / "checkpoint-format-4.npz", tmp_path))
    stored = load(path).ledgers[0].blocks[0].pieces[0].states
    idata = run(funnel[0].model, 2000, checkpoint=path)
    np.testing.assert_array_equal(values(idata, "mu")[0, : len(stored)], stored[:, 0])
    assert_case(funnel[0], idata)


def test_stored_factors_are_found_in_any_order(hierarchy):
    target, whitening = hierarchy
    states, system = near_the_start(target, 5, np.random.default_rng(5)), whitening.system
    stored, count = StoredWhitening.of(whitening, states), whitening.n_factors
    numbers = np.arange(1 + count + system.products.size // 2, dtype=np.uint32)
    numbers[1 : 1 + count] = numbers[count:0:-1]
    renumbered = {name: numbers[getattr(system, name)] for name in ("products", "term_features")}
    other = stored._replace(system=system._replace(**renumbered), factors=stored.factors[:, ::-1])
    assert count > 1
    np.testing.assert_array_equal(
        other.rebuilt(target).to_model(states)[0], whitening.to_model(states)[0]
    )
    assert stored._replace(factors=stored.factors + 1).rebuilt(target) is None


@pytest.mark.slow
def test_modes_of_the_other_unknowns_are_weighed_and_labelled():
    """A walk's data rise like a wave's, whose frequency has a mirror image with a lighter prior."""
    y = np.cos(9 * T) + 0.1 * Y
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("x", sigma=pm.HalfNormal("s", 0.05), init_dist=START, shape=N)
        pm.Normal("y", walk + pt.cos(pm.Normal("f", 1, 5) * T), 0.1, observed=y)
    f, log_s = np.linspace(-30, 30, 3001), np.linspace(-14, -1, 261)
    steps, rows = np.minimum.outer(np.arange(N), np.arange(N)), []
    for s in np.exp(log_s):
        noise = stats.multivariate_normal(cov=1 + s**2 * steps + 0.01 * np.eye(N))
        rows.append(noise.logpdf(y - np.cos(np.outer(f, T))) + stats.halfnorm.logpdf(s, 0, 0.05))
    log_joint = np.array(rows) + log_s[:, None] + stats.norm.logpdf(f, 1, 5) + np.log(0.02 * 0.05)
    step = pmr.RestoreStep(model=model)
    assert step.plan.whitened == ("x",)
    idata = run(model, plan=step.plan)
    assert_evidence(idata, special.logsumexp(log_joint))
    assert_mean(values(idata, "f") > 0, special.softmax(log_joint)[:, f > 0].sum())
    np.testing.assert_array_equal(idata["sample_stats"]["restore_mode"], values(idata, "f") < 0)


@pytest.mark.slow
@pytest.mark.parametrize("error, kept", [(1.0, True), (1.8, False)])
def test_a_dear_map_is_given_up_if_it_fits_poorly(error, kept, monkeypatch, caplog):
    rng, right = np.random.default_rng(0), SiteFitter._precisions
    x = rng.normal(size=(30, 30))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, pm.HalfNormal("sd", 0.1), shape=30)
        pm.Normal("y", x @ beta, 1, observed=rng.normal(size=30))
    monkeypatch.setattr(SiteFitter, "_precisions", lambda *found: error * right(*found))
    with caplog.at_level("DEBUG", "pymc_restore"):
        plan = pmr.RestoreStep(model=model).plan
    assert bool(plan.whitened) == kept
    assert ("costs more than it saves" in caplog.text) != kept
