"""Dear likelihoods: calls are counted, bounded, batched, never repeated and never lost."""

import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from helpers import (
    STORED,
    assert_evidence,
    assert_mean,
    assert_same,
    assert_two_modes,
    draw,
    environment,
    ignoring_problems,
    interpreted,
    run,
    values,
)
from hypothesis import given
from hypothesis import strategies as st
from posteriors import plain
from scipy import stats

import pymc_restore as pmr
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.core.lockstep import ask, in_step
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.mu.triangular.values import fit_to_values
from pymc_restore.run.driver import Saver
from pymc_restore.run.journal import read_journal


class Noted:
    """The likelihood of `two_modes`, which notes where it was called."""

    def __init__(self, shift=0.0, fatal=None):
        self.points, self.batches, self.shift, self.fatal = [], 0, shift, fatal

    def __call__(self, x):
        if len(self.points) == self.fatal:
            raise KeyboardInterrupt
        self.points += [row.tobytes() for row in np.atleast_2d(x)]
        self.batches += 1
        left = np.log(0.3 / 0.25) - 2 * ((x + 3) ** 2).sum(-1)
        right = np.log(0.7) - 0.5 * ((x - 3) ** 2).sum(-1)
        return np.logaddexp(left, right) - 2 + np.log(25) + (x**2).sum(-1) / 50 + self.shift


def boxed(function, sd=5, **options):
    with pm.Model() as model:
        x = pm.Normal("x", 0, sd, shape=2)
        pm.Potential("likelihood", pmr.black_box(function, x, **options))
    return model


@pytest.fixture(scope="module")
def whole():
    function = Noted()
    return function, run(boxed(function), 300, cores=1)


def test_every_call_is_new_and_on_record(whole):
    function, idata = whole
    assert_two_modes(idata)
    attrs = idata["sample_stats"].attrs
    assert attrs["restore_tuning_calls"] + attrs["restore_sampling_calls"] == len(function.points)
    assert (idata["sample_stats"]["restore_tuning_calls"] == attrs["restore_tuning_calls"]).all()
    assert len(set(function.points)) == len(function.points)


def test_calls_come_in_batches(whole):
    function = Noted()
    assert_same(run(boxed(function, vectorized=True), 300, cores=1), whole[1])
    assert len(function.points) > 10 * function.batches


def test_slow_calls_are_spread_and_change_nothing(whole):
    function, threads = Noted(), set()

    def slow(x):
        time.sleep(0.003)
        sys.modules["threading"].test_callers.add(sys.modules["threading"].get_ident())
        return function(x)

    threading.test_callers = threads  # the workers get copies of the function
    with ThreadPoolExecutor(8) as executor:
        assert_same(run(boxed(slow), 300, executor=executor), whole[1])
    del threading.test_callers
    assert len(threads) > 4


def test_the_prior_alone_is_no_call():
    function = Noted()
    with pm.Model() as model:
        x, _ = pm.Uniform("x", -1, 1, shape=2, default_transform=None), pm.Normal("unrelated")
        pm.Potential("likelihood", pmr.black_box(function, x))
    target = interpreted(model)
    logp = target.evaluate(np.array([[0, 0.5, 0.5], [1, 0.5, 0.5], [0, 2, 0.5]]))
    assert logp[0] - logp[1] == pytest.approx(0.5) and logp[2] == -np.inf
    assert target.meter.spent == len(function.points) == 1


def test_a_box_inside_an_expression_is_batched_too():
    function = Noted()
    with pm.Model() as model:
        box = pmr.black_box(function, pm.Normal("x", shape=2), vectorized=True)
        pm.Potential("likelihood", pm.math.logaddexp(3 * box, -20))
    x = np.arange(10.0).reshape(5, 2) / 2
    truth = np.logaddexp(3 * Noted()(x), -20) + stats.norm.logpdf(x).sum(axis=1)
    assert interpreted(model).evaluate(x) == pytest.approx(truth)
    assert function.batches == 1


@pytest.mark.parametrize("limit", [200, 400, 700])
def test_a_limit_is_kept_and_explained(limit):
    function = Noted()
    explained = pytest.warns(pmr.RestoreWarning, match="tuning skipped.*`tuning_calls`")
    with ignoring_problems(), explained:  # so short a search may also say that it is unfinished
        step = pmr.RestoreStep(model=boxed(function), tuning_calls=limit)
    assert limit / 3 < step.plan.tuning_calls == len(function.points) <= limit


def test_a_short_plan_is_still_right():
    with ignoring_problems():
        idata = run(boxed(Noted()), 500, cores=1, tuning_calls=700)
        assert_two_modes(idata)
    assert "tuning_calls" in pmr.diagnose(idata).problems[0]


def test_an_ample_limit_changes_nothing(whole):
    assert_same(run(boxed(Noted()), 300, cores=1, tuning_calls=100_000), whole[1])


@pytest.mark.parametrize("limit", [300, 5000])
def test_compiled_calls_are_limited_alike_on_any_cores(bimodal, limit):
    with ignoring_problems():
        one, two = (run(bimodal, 200, cores=n, tuning_calls=limit) for n in (1, 2))
    assert 0 < one["sample_stats"].attrs["restore_tuning_calls"] <= limit
    assert_same(one, two)


def test_pm_sample_records_the_calls_of_tuning(bimodal, bimodal_step):
    recorded = draw(bimodal, bimodal_step, 10)["sample_stats"]["restore_tuning_calls"]
    assert (recorded == bimodal_step.plan.tuning_calls).all() and recorded.min() > 2**15


def test_limits_that_cannot_be_kept_are_refused(standard):
    with pytest.raises(ValueError, match="at least 200"):
        run(standard, tuning_calls=10)
    with pytest.raises(ValueError, match="uncounted"):
        run(standard, tuning_calls=1000, local=pm.Metropolis(model=standard))


KILLED_IN_TUNING = """
import os, signal, sys
from helpers import run
from test_thrift import Noted, boxed

function = Noted()
def dying(x):
    if len(function.points) == 600:
        os.kill(os.getpid(), signal.SIGKILL)
    return function(x)
run(boxed(dying), 300, cores=1, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_kill_in_tuning_costs_a_few_calls(whole, tmp_path):
    path, function = tmp_path / "run.npz", Noted()
    child = subprocess.run([sys.executable, "-c", KILLED_IN_TUNING, path], env=environment())
    assert child.returncode == -9
    with path.open("ab") as file:
        file.write(b"a record that was cut short")
    assert_same(run(boxed(function), 300, cores=1, checkpoint=path), whole[1])
    assert 0 < len(function.points) - (len(whole[0].points) - 600) <= 12


def test_a_saved_run_samples_in_short_rounds(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_restore.run.schedule._TASK_SECONDS", 1e-9)  # every call is dear
    function, at_saves = Noted(), []
    monkeypatch.setattr(Saver, "__call__", lambda *_, **__: at_saves.append(len(function.points)))
    run(boxed(function), 60, cores=1, checkpoint=tmp_path / "run.npz")
    assert 0 < np.diff(at_saves).max() <= 4  # one for each chain


def test_the_calls_of_another_model_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        run(boxed(Noted(fatal=50)), cores=1, checkpoint=path)
    before = path.read_bytes()
    for other in (boxed(Noted(shift=1e-4)), boxed(Noted(), sd=4)):
        with pytest.raises(pmr.RestoreError, match="different model or different data"):
            run(other, cores=1, checkpoint=path)
        assert path.read_bytes() == before


def test_a_journal_of_format_1_still_resumes(tmp_path):
    path = Path(shutil.copy(STORED / "journal-format-1.bin", tmp_path))
    assert len(read_journal(path)[1]) == 100
    assert_two_modes(run(boxed(Noted()), 300, cores=1, checkpoint=path))


@given(st.lists(st.integers(0, 6), min_size=2, max_size=8))
def test_jobs_in_step_ask_together(lengths):
    batches = []

    def job(n):
        for _ in range(n):
            ask(batches.append, [n])
        return n

    assert in_step([lambda n=n: job(n) for n in lengths]) == lengths
    assert batches == [[n for n in lengths if n > step] for step in range(max(lengths))]


def test_an_error_ends_every_lane():
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        in_step([lambda: ask(lambda _: 1 / 0, [])] * 5)
    assert threading.active_count() <= before


def test_values_give_a_curved_fit_from_points_that_miss_it():
    def logp(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.3)

    rng, layout = np.random.default_rng(0), Layout([Variable("x", (2,), "float64")])
    points = rng.normal([0, 2], 2.5, (300, 2))
    fit = fit_to_values(gaussian(np.zeros(2), np.ones(2), None, []), points, logp(points))
    mixture = Mixture.single(fit.component, layout)
    draws = mixture.draw(rng, 2000)
    assert np.subtract(*np.quantile(logp(draws) - mixture.logpdf(draws), [0.9, 0.1])) < 0.5
    assert fit.before > 1


@pytest.mark.slow
def test_a_valley_is_learned_without_a_walk():
    case = plain.valley(pairs=3)
    idata = run(case.model(vectorized=True), cores=1)
    assert_evidence(idata, case.log_evidence)
    # Given a, b is normal: its ridge at a^2 with precision 20, times the prior's 1 / 9.
    a, b = np.moveaxis(values(idata, "x")[..., :2], -1, 0)
    assert_mean((b - a**2 * 20 / (20 + 1 / 9)) ** 2, 1 / (20 + 1 / 9))
    # In about one seed of three, a further round adds a third.
    steps = (pmr.RestoreStep(model=case.model(vectorized=True), rng=seed) for seed in range(5))
    assert np.median([step.plan.tuning_calls for step in steps]) < 12_000
