"""The process keeps its target, and these tests notice when it does not."""

import numpy as np
import pymc as pm
import pytest
from helpers import LIMIT, ignoring_problems, run, z_score
from scipy import stats

import pymc_restore as pmr
from pymc_restore.arguments.regeneration import read_regeneration
from pymc_restore.local.kernel import HAMILTONIAN, WALK, LocalKernel
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.jump import Rates
from pymc_restore.regeneration.fit import Sample, fit_component
from pymc_restore.regeneration.mixture import Mixture
from pymc_restore.target.model import Target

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


class WrongDensity:
    """Draws from one distribution and reports the density of another, which makes kappa wrong."""

    def __init__(self, mixture):
        self.mixture = mixture

    def rvs(self, size, random_state):
        return self.mixture.draw(random_state, size)

    def logpdf(self, x):
        return self.mixture.logpdf(np.atleast_2d(x)) + 0.5 * x[..., 1]


def test_a_wrong_kappa_is_noticed(setting):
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
