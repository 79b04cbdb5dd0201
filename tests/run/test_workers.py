"""The model goes to each worker once, whatever the executor, and workers may die."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from helpers import assert_same, environment, run, two_modes
from hypothesis import given
from hypothesis import strategies as st

from pymc_restore.core.threads import in_parallel, lending
from pymc_restore.run import parcels
from pymc_restore.run.parcels import Parcel, Shelf


@given(st.permutations([40, 30, 2]), st.sampled_from("CF"), st.sampled_from(["f8", "i8"]))
def test_copies_of_an_array_are_one_piece_and_come_back_as_they_were(shape, order, dtype):
    array, pieces = np.arange(2400, dtype=dtype).reshape(shape).copy(order), {}
    sent = [array, array, array.T.copy(), array.copy("F")]
    received = Shelf(pieces).open(Parcel.of(sent, True, pieces))
    assert len(pieces) == 1 and received[0] is received[1]
    for before, after in zip(sent, received):
        np.testing.assert_array_equal(before, after, strict=True)
        assert before.strides == after.strides and after.flags.writeable


class Counting(ThreadPoolExecutor):
    """Its workers lose all that they have before some tasks."""

    def __init__(self, forgetful):
        super().__init__(2)
        self.sent, self.tasks, self.forgetful = 0, 0, forgetful

    def submit(self, *task):
        self.sent, self.tasks = self.sent + len(cloudpickle.dumps(task)), self.tasks + 1
        if self.forgetful and self.tasks % 41 == 0:
            parcels._shelves.clear()
        return super().submit(*task)


def megabyte_model():
    with pm.Model() as model:
        y = np.random.default_rng(0).normal(size=125_000)
        pm.StudentT("y", nu=5, mu=pm.Normal("m"), observed=y)
    return model


@pytest.mark.parametrize("forgetful", [False, True])
def test_data_are_sent_once_or_when_asked_for(forgetful):
    with Counting(forgetful) as executor:
        idata = run(megabyte_model(), 100, executor=executor)
    assert executor.tasks > 41 and (forgetful or executor.sent < 5e6)
    assert_same(idata, run(megabyte_model(), 100))


def fit_on_two_cores(_):
    return run(two_modes(black_box=True), 100, cores=2)["posterior"].sizes["draw"]


def test_lent_threads_keep_the_order_and_never_wait_for_themselves():
    def outer(i):
        return threading.get_ident(), in_parallel(abs, [-i, -2 * i])

    with ThreadPoolExecutor(1) as pool, lending(pool):
        threads, found = zip(*in_parallel(outer, range(3)))
    assert found == ([0, 0], [1, 2], [2, 4]) and threading.get_ident() not in threads
    assert in_parallel(outer, range(2))[1][0] == threading.get_ident()


@pytest.mark.slow
def test_a_black_box_inside_a_pool_worker():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(fit_on_two_cores, [0]) == [100]


UNDER_JOBLIB = """
import joblib
from test_workers import fit_on_two_cores
print(joblib.Parallel(2)(joblib.delayed(fit_on_two_cores)(i) for i in range(1)))
"""
UNGUARDED = """
import multiprocessing
multiprocessing.set_start_method("spawn", force=True)
from test_workers import fit_on_two_cores
fit_on_two_cores(0)
"""


def script(code, folder):
    (folder / "script.py").write_text(code)
    command = [sys.executable, folder / "script.py"]
    return subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=200)


@pytest.mark.slow
def test_a_black_box_under_joblib(tmp_path):
    done = script(UNDER_JOBLIB, tmp_path)
    assert done.stdout == "[100]\n" and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_missing_main_guard_is_named(tmp_path):
    assert '`if __name__ == "__main__":`' in script(UNGUARDED, tmp_path).stderr.splitlines()[-1]
