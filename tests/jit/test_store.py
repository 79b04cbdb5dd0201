"""The cache of machine code survives damage, keeps to a size, and obeys PyTensor's settings."""

import os
import subprocess
import sys

import pytest
from helpers import environment
from hypothesis import given
from hypothesis import strategies as st

from pymc_restore.core.files import remove_leftovers, replacing
from pymc_restore.jit.store import Store


@given(st.binary(min_size=1), st.integers(0, 10**6), st.booleans())
def test_a_damaged_entry_is_a_miss_and_is_replaced(tmp_path_factory, code, place, cut):
    store = Store("f", lambda: "source", [folder := tmp_path_factory.mktemp("store")])
    store.save("cpu", "types", code)
    (path,) = folder.iterdir()
    content = bytearray(path.read_bytes())
    content[place % len(content)] ^= 1
    path.write_bytes(content[: place % len(content)] if cut else content)
    assert store.load("cpu", "types") is None
    store.save("cpu", "types", code)
    assert store.load("cpu", "types") == code


def test_processors_and_sources_never_get_each_others_code(tmp_path, monkeypatch):
    old, new = (Store("f", lambda x=x: x, [tmp_path]) for x in ("old", "new"))
    old.save("one", "types", b"old, for one")
    old.save("other", "types", b"old, for the other")
    assert old.load("one", "types") == b"old, for one"

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    new.save("one", "types", b"new")
    assert new.load("one", "types") is None and len(list(tmp_path.iterdir())) == 2


def test_a_file_that_is_being_written_is_no_leftover(tmp_path):
    (abandoned := tmp_path / ".run.0123abcd.tmp").touch()
    with replacing(tmp_path / "run"):
        remove_leftovers(tmp_path / "run")
        assert len(list(tmp_path.iterdir())) == 1 and not abandoned.exists()


def test_the_entries_that_were_used_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_restore.jit.store.cache_folders", lambda: [tmp_path])
    monkeypatch.setattr("pymc_restore.jit.store._MOST_BYTES", 2500)
    stores = [Store("model", lambda x=x: x, [tmp_path]) for x in "abc"]
    for age, store in enumerate(stores):
        store.save("cpu", "types", bytes(1000))
        os.utime(tmp_path / store._file("cpu", "types"), (age, age))
    stores[0].load("cpu", "types")
    Store.of_models("model", "d")
    assert [x.load("cpu", "types") is not None for x in stores] == [True, False, True]


SMALL_RUN = """
import warnings, numpy as np, pymc as pm, pymc_restore as pmr
from pymc_restore.model.target import Target
with pm.Model() as model:
    pm.Normal("x")
target = Target(model)
print(target.native, target.evaluate(np.zeros((1, 1))).round(3))
print(any("faster on contiguous" in str(x[1]) for x in warnings.filters))
"""
EDITED = """
import numpy as np, pymc as pm
from numba.core import event
from pymc_restore.model.target import Target
x = np.linspace(0.1, 1, 40)
with pm.Model() as model:
    mean = pm.Normal("slope") * x + {extra}
    pm.StudentT("y", nu=4, mu=mean, sigma=pm.{prior}("sigma", 1), observed=np.sin(x))
with event.install_recorder("numba:compile") as events:
    target = Target(model)
    target.enable_gradient()
names = [e.data["dispatcher"].py_func.__name__ for _, e in events.buffer if e.is_start]
states = np.random.default_rng(0).normal(size=(20, target.layout.size))
gradients = np.empty_like(states)
values = [target.evaluate(states), target.evaluate(states, gradients), gradients]
print(sum(x.startswith("node_") for x in names), np.concatenate(values, None).tobytes().hex())
"""


def child(code, folder):
    variables = dict(NUMBA_CACHE_DIR=str(folder), PYTENSOR_FLAGS=f"base_compiledir={folder}")
    command = [sys.executable, "-c", code]
    options = dict(env=environment(**variables), capture_output=True, text=True, timeout=600)
    return subprocess.run(command, **options)


@pytest.mark.slow
def test_truncated_caches_cost_only_time_and_pytensors_filters_are_kept(tmp_path):
    assert child(SMALL_RUN, tmp_path).stdout == "True [-0.919]\nTrue\n"
    files = list(tmp_path.rglob("*.nb[ci]"))
    assert len(files) >= 2
    for i, path in enumerate(files):
        path.write_bytes(path.read_bytes()[: 100 * (i % 2)])
    assert child(SMALL_RUN, tmp_path).stdout == "True [-0.919]\nTrue\n"


@pytest.mark.slow
def test_an_edited_model_compiles_only_what_is_new_and_rounds_as_from_an_empty_cache(tmp_path):
    def fit(folder, prior, extra):
        variables = environment(PYTENSOR_FLAGS=f"base_compiledir={tmp_path / folder}")
        command = [sys.executable, "-c", EDITED.format(prior=prior, extra=extra)]
        count, values = subprocess.check_output(command, env=variables, text=True).split()
        return int(count), values

    bend = "pm.Normal('bend') * x**2"
    # Two processes have then numbered their functions alike.
    fit("used", "HalfNormal", "0")
    fit("used", "Exponential", bend)
    few, edited = fit("used", "HalfNormal", bend)
    many, fresh = fit("empty", "HalfNormal", bend)
    assert edited == fresh and 0 < few < many / 2


@pytest.mark.slow
def test_pytensor_clears_the_cache_and_turns_it_off(tmp_path):
    def files_after(code, cached):
        flags = f"base_compiledir={tmp_path},numba__cache={cached}"
        subprocess.run(
            [sys.executable, "-c", code], env=environment(PYTENSOR_FLAGS=flags), check=True
        )
        return list(tmp_path.rglob("*.nbc"))

    clear = (
        "import sys; from pytensor.bin.pytensor_cache import main; sys.argv[1:] = ['clear']; main()"
    )
    assert not files_after(SMALL_RUN, False)
    assert files_after(SMALL_RUN, True)
    assert not files_after(clear, True)
