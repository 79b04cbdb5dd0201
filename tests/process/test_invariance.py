"""The process keeps its target, and these tests notice when it does not."""

import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, ignoring_problems, run, z_score
from scipy import stats

import pymc_restore as pmr
from pymc_restore.adapt.warmup import Moves, move_states
from pymc_restore.arguments.regeneration import read_regeneration
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import HAMILTONIAN, PROPOSAL, WALK, LocalKernel
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.mu.triangular.sparse import fit_component
from pymc_restore.mu.triangular.transport import LOC, LOG_SCALE, SCALE
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.jump import MOST_SPEEDUP, Rates
from pymc_restore.process.ladder import Ladder

N = 4000


def exact_draws(rng, n):
    """States (k, a, b) of the model below."""
    k = rng.choice(3, n, p=[0.2, 0.5, 0.3])
    a = np.log(rng.gamma(2 + k))
    return np.column_stack([k, a, rng.normal(a**2, 0.5)])


@pytest.fixture(scope="module")
def setting():
    with pm.Model() as model:
        k = pm.Categorical("k", [0.2, 0.5, 0.3])
        a = pm.math.log(pm.Gamma("a", 2 + k, 1))
        pm.Normal("b", a**2, 0.5)
    target = Target(model)
    target.enable_gradient()
    # Two components with curvature and warps, shifted so that mu is clearly not the target.
    states = exact_draws(np.random.default_rng(0), 8000) + np.array([0, 0.3, 0.4])
    halves = states[states[:, 1] < 1.2], states[states[:, 1] > 0.8]
    components = [
        fit_component(Sample(x, np.full(len(x), 1 / len(x))), target.layout) for x in halves
    ]
    return target, Mixture.of(components, np.array([0.7, 0.3]), target.layout), model


def smallest_p_value(states):
    reference = exact_draws(np.random.default_rng(1), 100_000)
    features = [lambda s: s[:, 0], lambda s: s[:, 1], lambda s: s[:, 2] - s[:, 1] ** 2]
    return min(stats.ks_2samp(f(states), f(reference), method="asymp").pvalue for f in features)


def evolved(target, process, time=3.0):
    """Start from exact draws and run each for a fixed time."""
    rng = np.random.default_rng(2)
    chain, ends = Chain(target, process, rng), []
    for start in exact_draws(rng, N):
        chain.place(start)
        chain.state["wait"] = time
        ends.append(chain.run(1, time).states[0])
    return np.array(ends)


@pytest.mark.parametrize("kind", [WALK, HAMILTONIAN])
@pytest.mark.parametrize("log_c", [0.0, -np.inf])
def test_exact_draws_stay_exact(setting, kind, log_c):
    target, mixture, _ = setting
    process = Process(mixture, LocalKernel(kind, step=0.5), Rates(log_c, 2.0, True))
    ends = evolved(target, process)
    assert np.isin(ends[:, 2], exact_draws(np.random.default_rng(2), N)[:, 2]).mean() < 0.3
    assert smallest_p_value(ends) > 1e-3


def test_steps_in_pieces_keep_exact_draws_exact(setting):
    target, mixture, _ = setting
    wide = Mixture(mixture.packed._replace(coordinates=mixture.packed.coordinates.copy()))
    wide.packed.coordinates[:, 1:, SCALE] *= 3
    wide.packed.coordinates[:, 1:, LOG_SCALE] += np.log(3)
    rng = np.random.default_rng(2)
    starts = exact_draws(rng, 5 * N)

    def moved(pieces):
        walk = Moves(wide, LocalKernel(HAMILTONIAN, step=1.0, pieces=pieces), spacing=10)
        return move_states(Workers(target), walk, starts, target.evaluate(starts), rng)

    whole, cut = moved(1), moved(32)
    assert cut.divergences < whole.divergences / 20
    assert smallest_p_value(cut.states[:, 0]) > 1e-3


def sped_up(mixture, kind):
    """A process that seldom regenerates, and whose local rate differs much from state to state."""
    return Process(mixture, LocalKernel(kind, step=0.8), Rates(-4.0, 1.0, True, slow=np.exp(-2.5)))


@pytest.mark.parametrize("kind", [WALK, HAMILTONIAN])
def test_a_state_dependent_rate_keeps_exact_draws_exact(setting, kind):
    target, mixture, _ = setting
    assert smallest_p_value(evolved(target, sped_up(mixture, kind))) > 1e-3


def test_a_faster_clock_without_the_check_of_the_level_is_noticed(setting):
    target, mixture, _ = setting
    rates, rng = sped_up(mixture, WALK).rates, np.random.default_rng(2)
    states, left = exact_draws(rng, N), np.full(N, 3.0)
    walk = Moves(mixture, LocalKernel(WALK, step=0.8))
    while (left > 0).any():
        logp = target.evaluate(states)
        kappa = np.exp(rates.log_c + mixture.logpdf(states) - logp)
        left -= rng.exponential(size=N) / np.clip(rates.slow / kappa, 1, MOST_SPEEDUP)
        if (rows := left > 0).any():
            trace = move_states(Workers(target), walk, states[rows], logp[rows], rng)
            states[rows] = trace.states[:, 0]
    assert smallest_p_value(states) < 1e-6


class WrongDensity:
    """Draws from one distribution and reports the density of another, which makes kappa wrong."""

    def __init__(self, mixture):
        self.mixture = mixture

    def rvs(self, size, random_state):
        return self.mixture.draw(random_state, size)

    def logpdf(self, x):
        return self.mixture.logpdf(np.atleast_2d(x)) + 0.5 * x[..., 1]


def test_a_wrong_kappa_is_noticed(setting, monkeypatch):
    monkeypatch.setattr("pymc_restore.arguments.regeneration.check_consistency", lambda *_: None)
    target, mixture, model = setting
    wrong = read_regeneration(WrongDensity(mixture), target, model)
    assert (
        smallest_p_value(
            evolved(target, Process(mixture, LocalKernel(), Rates(0.0, 2.0, True), wrong))
        )
        < 1e-6
    )


@pytest.mark.parametrize("exponential", [False, True])
def test_only_holding_times_weigh_the_path_rightly(setting, exponential):
    target, mixture, _ = setting
    process = Process(mixture, LocalKernel(), Rates(0.0, 1.0, exponential))
    chain = Chain(target, process, np.random.default_rng(3))
    chain.state["wait"] = 60.0
    stretch = chain.run(N, 60.0, keep_path=True)
    assert smallest_p_value(stretch.states) > 1e-3
    assert smallest_p_value(stretch.path_states[::100]) < 1e-6


@pytest.mark.slow
def test_the_papers_jump_example():
    weights, means, sds = np.array([0.1, 0.3, 0.6]), [-22.0, -1, 15], [3, 0.2, 1]
    with pm.Model() as model:
        pm.NormalMixture("x", weights, means, sds)
    mu = pm.NormalMixture.dist(np.ones(3) / 3, [-29.0, 3, 10], [0.3, 1, 1])
    settings = dict(regeneration=mu, log_c=0, holding_rate=1, exponential_clocks=True)
    with ignoring_problems():
        plan = pmr.RestoreStep(
            model=model, proposal_dist=pm.step_methods.NormalProposal, S=1, scaling=1, **settings
        ).plan
        draws = int(400_000 / plan.time_per_effective_draw)
        short = run(model, draws, plan=plan, chains=1, keep_path=True)
        long = run(model, 10 * draws, plan=plan)
    assert 0.46 < short["restore_path"]["restore_regenerated"].values[:300_000].mean() < 0.55
    assert short["restore_path"].sizes["jump"] >= 300_000
    x = long["posterior"]["x"].values
    for inside, mass in zip([x < -8, np.abs(x + 1) < 2, x > 8], weights):
        assert z_score(inside, mass) < LIMIT
        assert abs(inside.mean() - mass) < 0.05


def over_a_bridge(setting, kind):
    """A process that is mostly on the bridge, whose weights are far from balanced."""
    target, mixture, _ = setting
    ladder = Ladder(
        np.array([0, 0.2, 0.6, 1]), np.array([0, 0.5, 0.9, 0.3]), np.full(4, 0.7), kind, 2
    )
    kernel = LocalKernel(WALK, step=0.5, spread=np.ones((1, 3)))
    narrow = Mixture(mixture.packed._replace(coordinates=mixture.packed.coordinates.copy()))
    narrow.packed.coordinates[:, 1:, LOC] += 0.5
    return target, Process(narrow, kernel, Rates(-0.3, 0.1, True), ladder=ladder)


def log_evidence_error(target, process):
    """The model is a prior, so its log evidence is zero. Return the miss in standard errors."""
    chain = Chain(target, process, np.random.default_rng(4))
    last = chain.run(2, 250_000.0).draws[-1]
    mean = last["tour_start"] / last["tour"]
    se = np.sqrt((last["tour_squares"] / last["tour"] / mean**2 - 1) / last["tour"])
    assert se < 0.03
    return abs(process.rates.log_c + np.log(mean)) / se


@pytest.mark.parametrize("kind", [WALK, HAMILTONIAN])
def test_a_bridge_keeps_the_target_and_gives_its_evidence(setting, kind):
    target, process = over_a_bridge(setting, kind)
    assert smallest_p_value(evolved(target, process, 6.0)) > 1e-3
    assert log_evidence_error(target, process) < LIMIT


def test_a_bridge_whose_kernels_ignore_the_rung_is_noticed(setting):
    target, process = over_a_bridge(setting, PROPOSAL)
    assert smallest_p_value(evolved(target, process, 6.0)) < 1e-4
    assert log_evidence_error(target, process) > 2 * LIMIT


@pytest.mark.parametrize("kind", [WALK, HAMILTONIAN])
def test_tempered_moves_keep_their_own_density_and_no_other(setting, kind):
    target, mixture, _ = setting
    rng = np.random.default_rng(5)
    pool = exact_draws(rng, 200_000)
    logp = target.evaluate(pool)
    weights = np.exp(0.5 * (mixture.logpdf(pool) - logp))
    rows = rng.choice(len(pool), 2 * N, p=weights / weights.sum())

    def p_value(beta):
        walk = Moves(mixture, LocalKernel(kind, step=0.6), spacing=15, beta=beta)
        ends = move_states(Workers(target), walk, pool[rows[:N]], logp[rows[:N]], rng).states[:, 0]
        return min(
            stats.ks_2samp(a, b, method="asymp").pvalue for a, b in zip(ends.T, pool[rows[N:]].T)
        )

    assert p_value(0.5) > 1e-3
    assert p_value(1.0) < 1e-4
