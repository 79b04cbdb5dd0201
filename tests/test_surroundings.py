"""Read-only folders, cold caches, killed parents and runs too large for memory."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import assert_normal_mean, environment, run

import pymc_restore as pmr

USES_A_CACHE = """
import numpy as np, pymc_restore as pmr
pmr.FiniteProcess(1 - np.eye(2), [1, 2]).sample(random_seed=1)
print(pmr.__file__)
"""
PRINTS_BITS = """
import hashlib, numpy as np, pymc as pm
from pymc_restore.model.target import Target
rng = np.random.default_rng(0)
with pm.Model() as model:
    weights, centres = pm.Dirichlet("w", np.ones(4)), pm.Normal("centres", shape=4)
    spreads = pm.HalfNormal("spreads", 5, shape=4)
    pm.NormalMixture("y", weights, centres, spreads, observed=5 * rng.normal(size=1701))
target = Target(model)
assert target.native
print(hashlib.sha256(target.evaluate(rng.normal(size=(300, 11))).tobytes()).hexdigest())
"""
KEEPS_WORKERS = """
import time
from types import SimpleNamespace
from pymc_restore.run.executors import open_workers
log = SimpleNamespace(seconds_per_call=0)
target = SimpleNamespace(native=False, vectorized=False, call_log=log)
with open_workers(target, 2, None, True) as in_step:
    workers = in_step.for_sampling(python_moves=True)
    for future in [workers._executor.submit(time.sleep, 0.1) for _ in range(4)]:
        future.result()
    workers._executor.submit(time.sleep, 60)
    print("ready", flush=True)
    time.sleep(60)
"""


def output_of(code, folder, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=folder, env=environment(**variables), text=True)


@pytest.mark.slow
def test_a_read_only_install_and_home(tmp_path):
    copy = tmp_path / "pymc_restore"
    shutil.copytree(Path(pmr.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops root too, as permissions would not.
    for source in copy.rglob("__init__.py"):
        (source.parent / "__pycache__").touch()
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "numba").touch()
    variables = dict(
        XDG_CACHE_HOME=str(tmp_path / "cache"),
        NUMBA_CACHE_DIR="",
        PYTENSOR_FLAGS=f"base_compiledir={tmp_path / 'compiled'}",
    )
    assert str(copy) in output_of(USES_A_CACHE, tmp_path, **variables)
    if sys.platform == "linux":  # elsewhere the home cache does not follow XDG_CACHE_HOME
        assert list((tmp_path / "compiled" / "numba").rglob("*advance_finite*.nbc"))


@pytest.mark.slow
def test_fresh_and_cached_code_give_the_same_bits(tmp_path):
    flags = f"base_compiledir={tmp_path}"
    cold, warm = (output_of(PRINTS_BITS, tmp_path, PYTENSOR_FLAGS=flags) for _ in range(2))
    assert list((tmp_path / "numba" / "pymc_restore").glob("model-*.nbc"))
    assert cold == warm


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_workers_end_with_a_killed_parent():
    command = [sys.executable, "-c", KEEPS_WORKERS]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, text=True) as parent:
        assert parent.stdout.readline() == "ready\n"
        workers = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
    deadline = time.monotonic() + 10
    while any(map(is_running, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    orphans = list(filter(is_running, workers))
    for orphan in orphans:
        orphan.kill()
    assert len(workers) >= 2 and not orphans


@pytest.mark.parametrize(
    "call",
    [
        lambda model: run(model, target_ess=1e12),
        lambda model: run(model, 1, chains=10**9),
        lambda model: run(model, 10**12),
        lambda model: run(model, sampler=pmr.sample_exact, chains=10**9),
        lambda model: run(model, 10**12, sampler=pmr.sample_diffusion),
        lambda model: pmr.FiniteProcess(1 - np.eye(2), [1, 2]).sample(chains=10**9),
        lambda model: pmr.to_inference_data([1.0], [1.0], draws=10**12),
    ],
)
def test_a_run_too_large_is_refused_before_any_work(call, conjugate, monkeypatch):
    monkeypatch.setattr("pymc_restore.planning.plans.Target", None)
    with pytest.raises(pmr.RestoreError, match="GB of memory"):
        call(conjugate)


def test_an_ess_that_outgrows_memory_keeps_its_draws(conjugate, monkeypatch):
    monkeypatch.setattr("pymc_restore.run.driver.usable_memory", lambda: 5e6)
    with pytest.warns(pmr.RestoreWarning, match="stopped early at the limit of memory"):
        idata = run(conjugate, target_ess=1e5)
    assert idata["posterior"].sizes["draw"] == 4001
    assert_normal_mean(idata)
