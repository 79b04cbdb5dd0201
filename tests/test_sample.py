"""Our own driver: stopping rules and workers."""

import os
import signal
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pymc as pm
import pytest
from helpers import assert_same, assert_two_modes, run, two_modes, values
from posteriors.simulated import BlackBox

import pymc_restore as pmr


@pytest.fixture(scope="module", params=["compiled", "black box"])
def reference(request):
    model = two_modes(black_box=request.param == "black box")
    return model, run(model, cores=1)


def test_one_core_and_two_agree(reference):
    model, expected = reference
    assert_two_modes(expected)
    assert_same(run(model, cores=2), expected)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_executors_agree(reference, kind):
    with kind(3) as executor:
        assert_same(run(reference[0], executor=executor), reference[1])


@pytest.mark.slow
def test_a_dask_cluster_agrees_though_a_worker_is_killed(bimodal, monkeypatch):
    from distributed import Client, LocalCluster

    expected = run(bimodal, 100_000, cores=1)
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim, submit, blocks = next(iter(client.run(os.getpid).values())), client.submit, []

        def sabotage(task, *args, **kwargs):
            blocks.append(any(getattr(x, "__name__", "") == "_run_block" for x in args))
            if blocks[-1] and sum(blocks) == 4:
                os.kill(victim, signal.SIGKILL)
            return submit(task, *args, **kwargs)

        monkeypatch.setattr(client, "submit", sabotage)
        assert_same(run(bimodal, 100_000, executor=client), expected)
        assert victim not in client.run(os.getpid).values()
    assert 4 < sum(blocks) < len(blocks)  # the search ran there too


def test_pymc_steps_run_in_processes(bimodal):
    plan = pmr.RestoreStep(model=bimodal, local=pm.Slice(model=bimodal)).plan
    assert_same(run(bimodal, plan=plan, cores=1), run(bimodal, plan=plan, cores=2))


def test_a_longer_run_starts_like_a_shorter_one(bimodal, bimodal_step):
    short, long = (run(bimodal, n, plan=bimodal_step.plan) for n in (9000, 70_000))
    assert_same(short, long.isel(draw=slice(9000)))
    assert_two_modes(long)


def test_target_ess(conjugate):
    ess = pmr.ess(run(conjugate, 100, target_ess=20_000))
    assert 20_000 <= min(ess["mu"], ess["twice"]) < 26_000


def test_target_evidence_se(bimodal, bimodal_step):
    idata = run(bimodal, 100, plan=bimodal_step.plan, target_evidence_se=0.001)
    assert 0.0008 < pmr.evidence(idata).se <= 0.001
    assert_two_modes(idata)
    with pytest.raises(ValueError, match="target_evidence_se"):
        run(bimodal, target_evidence_se=0)


def test_max_calls_is_never_exceeded():
    model = two_modes(black_box=True)
    plan = pmr.RestoreStep(model=model).plan
    before = BlackBox.calls
    with pytest.warns(pmr.RestoreWarning, match="stopped early at `max_calls`"):
        idata = run(model, 10**5, plan=plan, max_calls=4000, cores=1)
    assert BlackBox.calls - before <= 4000 + len(plan._tuned.fingerprint.states)
    assert values(idata, "x")[..., 0].size > 2000
    assert_two_modes(idata)


def test_max_seconds_says_so(bimodal, bimodal_step):
    with pytest.warns(pmr.RestoreWarning, match="stopped early at `max_seconds`"):
        idata = run(bimodal, plan=bimodal_step.plan, target_ess=1e12, max_seconds=0.3)
    assert idata["sample_stats"].attrs["restore_stopped_by"] == "`max_seconds`"


def test_ctrl_c_returns_the_draws_of_compiled_threads(bimodal, bimodal_step, monkeypatch):
    def interrupt(scheduler):
        threading.Timer(
            0, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]
        ).start()
        monkeypatch.undo()
        return 0.0

    monkeypatch.setattr("pymc_restore.run.driver._running_ess", interrupt)
    with pytest.warns(pmr.RestoreWarning, match="stopped early at Ctrl-C"):
        idata = run(bimodal, 5_000_000, plan=bimodal_step.plan, progressbar=True)
    n = idata["posterior"].sizes["draw"]
    assert_same(idata, run(bimodal, n, plan=bimodal_step.plan))


def test_memory_follows_the_output():
    with pm.Model() as model:
        pm.Normal("x", shape=20)
    plan = pmr.RestoreStep(model=model).plan
    tracemalloc.start()
    idata = run(model, 100_000, plan=plan)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * (values(idata, "x").nbytes + idata["sample_stats"].nbytes)


def test_a_path_too_large_to_keep_is_refused(bimodal, bimodal_step):
    with pytest.raises(pmr.RestoreError, match=r"path of about .* too large"):
        run(bimodal, 10**11, plan=bimodal_step.plan, keep_path=True)
