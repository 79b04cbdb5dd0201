"""The loop of rounds: its history, its bounds, and what stops it early."""

import numpy as np
import pymc as pm
import pytest
from helpers import (
    LIMIT,
    assert_evidence,
    assert_mean,
    assert_two_modes,
    draw,
    ignoring_problems,
    run,
    values,
)
from posteriors import builders

import pymc_restore as pmr
from pymc_restore.adapt import loop
from pymc_restore.adapt.pool import Pool
from pymc_restore.adapt.rounds import Trial, pooled, run_round
from pymc_restore.budget import constants
from pymc_restore.budget.budget import Budget
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates


@pytest.fixture
def banana(monkeypatch):
    """Whitened, it would be a standard normal, and leave the loop nothing to do."""
    monkeypatch.setattr(constants, "LEAST_GAIN", np.inf)
    return builders()["banana"]()


def test_a_round_measures_what_importance_sampling_is_known_to_cost(standard):
    """With no local moves, an effective tour takes E[(p / mu)^2] draws of mu."""
    target, rng = Target(standard), np.random.default_rng(0)
    mu = Mixture.single(gaussian(np.zeros(1), np.full(1, 3.0), None, []), target.layout)
    plan = Trial(
        Process(mu, LocalKernel(), Rates(0.0, 0.0, False)), rng.normal(size=(8, 1)), 1.0, 1.0
    )
    report = run_round(Workers(target), Budget(target), plan, 40_000, rng)
    assert report.calls * report.touring == pytest.approx(9 / np.sqrt(17), rel=LIMIT / 200)
    pool = pooled(Budget(target), Pool.of(plan.starts, np.zeros(8)), report, rng)
    assert abs(pool.weights @ pool.states[:, 0] ** 2 - 1) < LIMIT * np.sqrt(2 / pool.n_effective)


def test_rounds_double_and_get_cheaper(banana):
    history = pmr.RestoreStep(model=banana.model).plan.history
    assert {"calls", "components", "efficiency", "rungs", "calls_per_draw", "calls_per_tour"} < set(
        history
    )
    assert list(history.index) == list(range(1, len(history) + 1)) and len(history) > 2
    assert (history["calls"].to_numpy()[1:] > 1.8 * history["calls"].to_numpy()[:-1]).all()
    assert history["calls_per_tour"].iloc[-1] < 3 < 30 < history["calls_per_tour"].iloc[0]
    assert history["log_evidence"].iloc[-1] == pytest.approx(banana.log_evidence, abs=0.05)


def test_a_large_goal_buys_more_rounds(banana, monkeypatch):
    budgets, real = [], loop.run

    def noting(workers, budget, rounds, rng):
        real(workers, budget, rounds, rng)
        budgets.append(len(rounds.history))

    monkeypatch.setattr(loop, "run", noting)
    with ignoring_problems():
        for goal in ({}, {"target_ess": 400_000, "max_calls": 5000, "tuning_calls": 10**8}):
            run(banana.model, 100, **goal)
    assert budgets[1] > budgets[0]


def test_tuning_seconds_stop_adapting_and_leave_a_valid_plan(bimodal, banana, monkeypatch):
    monkeypatch.setattr(Budget, "elapsed", property(lambda self: 1000.0 * (self.spent > 0)))
    with ignoring_problems():
        assert len(pmr.RestoreStep(model=banana.model, tuning_seconds=60).plan.history) == 1
    assert_two_modes(run(bimodal, tuning_seconds=60))


def test_a_search_that_time_cut_short_is_a_problem(bimodal):
    with pytest.warns(pmr.RestoreWarning, match="may be missing.*`tuning_seconds`"):
        assert not pmr.diagnose(run(bimodal, tuning_seconds=1e-6)).ok


@pytest.mark.parametrize(
    ("seconds", "error"), [(0, ValueError), (np.nan, ValueError), ("1", TypeError)]
)
def test_bad_seconds_are_refused(standard, seconds, error):
    with pytest.raises(error, match="`tuning_seconds`"):
        run(standard, tuning_seconds=seconds)


def interrupt(*_):
    raise KeyboardInterrupt


def test_ctrl_c_returns_the_latest_rounds_draws(bimodal, monkeypatch):
    monkeypatch.setattr(loop, "is_worth_adapting", interrupt)
    with pytest.warns(pmr.RestoreWarning, match="Ctrl-C stopped tuning"):
        idata = run(bimodal)
    assert idata["posterior"].attrs["restore_stopped_by"] == "Ctrl-C"
    assert "interrupted" in pmr.diagnose(idata).problems[0]
    with ignoring_problems():
        assert_two_modes(idata)
    with pytest.raises(KeyboardInterrupt):
        pmr.RestoreStep(model=bimodal)


def test_ctrl_c_before_any_round_is_passed_on(bimodal, monkeypatch):
    monkeypatch.setattr(loop, "run_round", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(bimodal)


@pytest.mark.slow
def test_beyond_the_bound_it_is_a_local_sampler_that_names_the_price(monkeypatch):
    monkeypatch.setattr(constants, "SAMPLING", constants.Allowance(0, 100_000))
    monkeypatch.setattr(constants, "TUNING", constants.Allowance(0, 1_000_000))
    n = 200
    with pm.Model() as model:  # a chain of spins, which independent tables cannot imitate
        spins = pm.Bernoulli("spins", 0.5, shape=n)
        pm.Potential("coupling", 1.5 * pm.math.eq(spins[1:], spins[:-1]).sum())
    price = r"mostly a local.*e\+0\d density.*target_evidence_se"
    with pytest.warns(pmr.RestoreWarning, match=price):
        step = pmr.RestoreStep(model=model)
    assert step.plan.tuning_calls < 1_500_000
    spins = values(idata := draw(model, step, 500), "spins")
    assert_mean((spins[..., 1:] == spins[..., :-1]).mean(axis=-1), 1 / (1 + np.exp(-1.5)))
    assert "target_evidence_se=0.1" in pmr.diagnose(idata).problems[0]
    with ignoring_problems(), pytest.raises(pmr.RestoreError, match="target_ess"):
        run(model, plan=step.plan, target_ess=1000)
    with ignoring_problems():
        assert_evidence(run(model, target_evidence_se=0.1), (n - 1) * np.log((1 + np.exp(1.5)) / 2))
