import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from helpers import STORED, assert_refused, assert_same, assert_two_modes, normal_mean, run
from scipy import stats

import pymc_restore as pmr
from pymc_restore.plan.archive import Archive
from pymc_restore.run.checkpoint import load

DIES_IN_MID_RUN = """
import os, signal, sys
import pymc_restore.run.driver as driver
from helpers import run, two_modes
from pymc_restore.run.checkpoint import save

def save_then_die(self, now=False):
    save(self._path, self._checkpoint)
    if self._checkpoint.ledgers[0].count:
        os.kill(os.getpid(), signal.SIGKILL)
driver.Saver.__call__ = save_then_die
run(two_modes(), 300_000, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_run_resumes_bit_for_bit(bimodal, tmp_path):
    path = tmp_path / "run.npz"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run([sys.executable, "-c", DIES_IN_MID_RUN, path], env=environment)
    assert child.returncode == -9
    assert 0 < load(path).ledgers[0].count < 300_000
    assert_same(run(bimodal, 300_000, checkpoint=path), run(bimodal, 300_000))


@pytest.mark.parametrize(
    "settings",
    [
        lambda model: {"keep_path": True},
        lambda model: {"regeneration": stats.norm(0, 4), "holding_rate": 0.1},
        lambda model: {"local": pm.Metropolis(model=model)},
    ],
    ids=["path", "own mu", "own step"],
)
def test_a_run_extends(bimodal, tmp_path, settings):
    path = tmp_path / "run.npz"
    run(bimodal, 150, checkpoint=path, **settings(bimodal))
    extended = run(bimodal, 300, checkpoint=path, random_seed=None, **settings(bimodal))
    groups = ["posterior", "sample_stats"] + ["restore_path"] * ("restore_path" in extended)
    assert_same(extended, run(bimodal, 300, **settings(bimodal)), groups)
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.fixture
def saved(conjugate, tmp_path):
    run(conjugate, 200, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_another_run_is_refused(saved, conjugate, bimodal):
    assert_refused(saved, bimodal, "different model")
    assert_refused(saved, normal_mean((1.2, 0.4, 2.1, 1.700001)), "different data")
    for name, value in {"random_seed": 2, "chains": 3, "keep_path": True, "log_c": -6}.items():
        assert_refused(saved, conjugate, f"different `{name}`", **{name: value})


def test_other_rounding_is_not_other_data(tmp_path):
    rng = np.random.default_rng(0)
    table, noise = 1e4 + rng.normal(size=(300, 4)), 0.01 * rng.normal(size=300)

    def regression(add_up, shift=0.0):
        with pm.Model() as model:
            mean = add_up(pm.Normal("b", shape=4))
            pm.Normal("y", mean, 0.01, observed=table.sum(axis=1) + noise + shift)
        return model

    path = tmp_path / "run.npz"
    first = run(regression(lambda b: table @ b), 200, checkpoint=path)
    reordered = regression(lambda b: sum(table[:, j] * b[j] for j in (3, 1, 0, 2)))
    assert_same(run(reordered, 200, checkpoint=path), first)
    assert_refused(path, regression(lambda b: table @ b, shift=1e-7), "different data")


def test_a_missing_python_object_is_asked_for(conjugate, tmp_path):
    run(conjugate, 200, checkpoint=tmp_path / "run.npz", regeneration=stats.norm(1, 1))
    assert_refused(tmp_path / "run.npz", conjugate, "same `regeneration`")


def test_damage_is_refused(saved, conjugate):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(load(saved).ledgers[2].blocks[0].pieces[0].states.tobytes()) + 40] ^= 1
    for damaged in (b"notes", whole[: len(whole) // 2], flipped):
        saved.write_bytes(damaged)
        assert_refused(saved, conjugate, "damaged")


def test_a_failed_write_leaves_the_old_file(saved, conjugate, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.warns(pmr.RestoreWarning, match="could not be written.*No space left"):
        assert run(conjugate, 400, checkpoint=saved)["posterior"].sizes["draw"] == 400
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == ["run.npz"]


@pytest.mark.parametrize("version", [1, 3])
def test_a_stored_checkpoint_keeps_its_draws_and_extends(bimodal, tmp_path, version):
    path = Path(shutil.copy(STORED / f"checkpoint-format-{version}.npz", tmp_path))
    stored = load(path).ledgers[0].blocks[0].pieces[0].states
    idata = run(bimodal, 1000, checkpoint=path)
    np.testing.assert_array_equal(idata["posterior"]["x"][0, : len(stored)], stored)
    assert_two_modes(idata)


def test_a_run_that_drew_from_mu_in_batches_goes_on_without_the_unused_ones(bimodal, tmp_path):
    run(bimodal, 100, checkpoint=(path := tmp_path / "run.npz"))
    archive = Archive.read(path)
    archive.header["batched"] = True
    for arrays in (archive[f"chain{chain}"] for chain in range(4)):
        arrays["scalars"]["pooled"], arrays["pool"] = 5, np.ones((5 * len(arrays["scalars"]), 3))
    archive.write(path)
    assert_same(run(bimodal, checkpoint=path), run(bimodal))
