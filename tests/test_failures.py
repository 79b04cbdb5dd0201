"""What cannot work ends with an error that names the cause."""

import _thread
import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import draw, ignoring_problems, run
from posteriors.simulated import BlackBox
from pytensor.raise_op import Assert
from scipy import stats

import pymc_restore as pmr


def simulator():
    pm.Simulator(
        "y", lambda rng, m, size: rng.normal(m, 1, size), pm.Normal("x"), observed=np.zeros(3)
    )


def minibatch():
    pm.Normal(
        "y", pm.Normal("x"), observed=pm.Minibatch(np.arange(100.0), batch_size=5), total_size=100
    )


def nowhere():
    pm.Potential("never", pt.switch(pm.Normal("x") < np.inf, -np.inf, 0))


def infinite():
    pm.Potential("pole", pt.switch(pm.Normal("x") > 1, np.inf, 0))


def flat():
    pm.Normal("fine")
    pm.Flat("loose")


def half_flat():
    pm.HalfFlat("loose")


def ridge():
    pm.Normal("y", pm.Flat("loose") + pm.Flat("other"), observed=[1.0, 2.0])


def separated():
    pm.Bernoulli("y", logit_p=pm.Flat("loose") * np.array([-1.0, 1.0]), observed=[0, 1])


def slow_tails():
    pm.Potential("tails", -0.4 * pt.log1p(pm.Flat("loose") ** 2))


def growing():
    pm.Potential("growth", pm.Normal("loose") ** 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (simulator, "pm.Simulator"),
        (minibatch, "pm.Minibatch"),
        (nowhere, "-inf at all"),
        (infinite, r"\+inf at x="),
        (flat, "improper.* along loose\\."),
        (half_flat, "improper.*loose"),
        (ridge, "improper.*loose, other"),
        (separated, "improper.*loose"),
        (slow_tails, "improper.*loose"),
        (growing, "(improper|inf at).*loose"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_models_that_cannot_be_sampled(build, message):
    with pm.Model():
        build()
        with pytest.raises(pmr.RestoreError, match=message):
            pmr.RestoreStep()


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"regeneration": stats.norm(100, 1)}, pmr.RestoreError, "misses the posterior"),
        ({"regeneration": stats.norm(3, 0.7)}, pmr.RestoreWarning, "misses a mode|local sampler"),
        ({"log_c": 50}, pmr.RestoreError, "C is far too large"),
        ({"log_c": -50}, pmr.RestoreError, "C is far too small"),
        ({"log_c": "1"}, TypeError, "log_c"),
        ({"log_c": np.nan}, ValueError, "log_c"),
        ({"holding_rate": -1}, ValueError, "holding_rate"),
        ({"search_starts": 2.5}, TypeError, "search_starts"),
        ({"regeneration": "posterior"}, ValueError, "regeneration"),
        ({"regeneration": [1, 2]}, TypeError, "regeneration"),
        ({"regeneration": stats.multivariate_normal(np.zeros(3))}, ValueError, "draws 3 numbers"),
        ({"regeneration": pm.Normal.dist(shape=3)}, ValueError, "draws 3 numbers"),
        ({"S": np.ones(3)}, ValueError, "`S` has shape"),
        ({"S": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        ({"proposal_dist": "normal"}, TypeError, "proposal_dist"),
        ({"proposal_dist": pm.step_methods.NormalProposal(1)}, TypeError, "proposal_dist"),
        ({"local": pm.Metropolis}, TypeError, "`local` must be a step"),
        ({"local": [], "S": 1}, ValueError, "not both"),
        ({"start_points": [{"z": 1}]}, ValueError, "not free variables"),
        ({"start_points": [{"x": np.ones(3)}]}, ValueError, "start point"),
        ({"start_points": [1, 2]}, TypeError, "list of dicts"),
        ({"rng": "seed"}, TypeError, "seed"),
        ({"plan": {}}, TypeError, "plan"),
        ({"compile_kwargs": "cvm"}, TypeError, "compile_kwargs"),
        ({"regeneraton": "prior"}, TypeError, "regeneraton"),
    ],
)
def test_bad_settings(bimodal, settings, error, message):
    with pytest.raises(error, match=message):
        pmr.RestoreStep(model=bimodal, **settings)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"chains": 1.5},
        {"target_ess": -1},
        {"max_seconds": "1"},
        {"executor": 4},
        {"var_names": ["z"]},
        {"checkpoint": "no/such/folder/run.npz"},
    ],
)
def test_bad_arguments_of_sample(bimodal, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        run(bimodal, **options)


class Tripwire:
    """A likelihood that acts once it has been called some number of times after being armed."""

    def __init__(self, action):
        self.action, self.left = action, np.inf
        with pm.Model() as self.model:
            pm.Potential("like", BlackBox(self)(pm.Normal("x")))

    def __call__(self, x):
        self.left -= 1
        if self.left == 0:
            self.action()
        return 0.0


def explode():
    raise ArithmeticError("the solver blew up")


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("sampler", [draw, run])
def test_an_exception_while_sampling_reaches_the_user(sampler, cores):
    wire = Tripwire(explode)
    step = pmr.RestoreStep(model=wire.model)
    wire.left = 200
    with pytest.raises(Exception, match="the solver blew up"):
        sampler(
            wire.model, cores=cores, **({"step": step} if sampler is draw else {"plan": step.plan})
        )


def test_an_exception_in_compiled_code_reaches_the_user():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("checked", Assert("x is too large")(x, x < 1.5))
    with pytest.raises(AssertionError, match="x is too large"):
        pmr.RestoreStep(model=model)


@pytest.mark.parametrize("sampler", [draw, run])
def test_ctrl_c_answers_within_a_call_and_keeps_the_draws(sampler):
    wire = Tripwire(_thread.interrupt_main)
    step = pmr.RestoreStep(model=wire.model)
    wire.left = 1500
    with ignoring_problems():
        source = {"step": step} if sampler is draw else {"plan": step.plan}
        idata = sampler(wire.model, draws=5000, chains=1, cores=1, **source)
    assert wire.left >= -1
    assert 100 < idata["posterior"].sizes["draw"] < 1500
    assert pmr.diagnose(idata).ok


def test_ctrl_c_stops_compiled_code(bimodal, bimodal_step):
    """Without the interrupt, this would run for hours."""
    stopped = threading.Event()

    def press():
        while not stopped.wait(2.0):  # again, since Python drops one that strikes a finaliser
            _thread.interrupt_main()

    threading.Thread(target=press).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            pmr.RestoreStep(model=bimodal, search_starts=10**10)
    finally:
        stopped.set()
