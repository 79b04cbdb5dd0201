"""A fork compiles the gradient beside the density, and nothing depends on how it fares."""

import multiprocessing
import os
import pickle
import time

import numpy as np
import pymc as pm
import pytest

from pymc_restore.model.code import ahead
from pymc_restore.model.target import Target
from pymc_restore.planning.plans import build_target

pytestmark = pytest.mark.skipif(not ahead._may_fork(), reason="processes are not forked here")


def normals(size):
    with pm.Model() as model:
        pm.Normal("x", 1, 2, shape=size)
    return model


def assert_gradient(target):
    assert target.enable_gradient()
    states = np.random.default_rng(0).normal(size=(3, target.layout.size))
    target.evaluate(states, gradients := np.empty_like(states))
    np.testing.assert_allclose(gradients, (1 - states) / 4)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_restore.jit.store.cache_folders", lambda: [tmp_path])
    monkeypatch.setattr(ahead, "_PATIENCE", 30.0)  # the machine may be busy


@pytest.mark.parametrize("size, cores, hits", [(41, 2, 1), (42, 1, 0), (7, 2, 0)])
def test_a_second_core_compiles_a_gradient_that_will_be_used(size, cores, hits):
    target = build_target(normals(size), None, cores=cores)
    assert_gradient(target)
    assert target._gradient.native._cfunc.cache_hits == hits


@pytest.mark.parametrize("size, fate", [(43, lambda: os._exit(1)), (44, lambda: time.sleep(1e4))])
def test_a_fork_that_dies_or_hangs_is_done_without(size, fate, monkeypatch):
    monkeypatch.setattr(ahead, "_quietly", lambda build: fate())
    monkeypatch.setattr(ahead, "_PATIENCE", 0.1)
    target = build_target(normals(size), None, cores=2)
    fork = target.ahead._fork
    assert_gradient(target)
    assert fork.exitcode not in (None, 0)


def test_there_is_no_fork_for_a_known_graph_or_under_spawn(monkeypatch):
    assert_gradient(Target(normals(45)))
    assert build_target(normals(45), None, cores=2).ahead._fork is None
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: "spawn")
    assert build_target(normals(46), None, cores=2).ahead._fork is None


def test_a_fork_ends_with_its_owner_and_not_with_a_copy():
    owner = ahead.Ahead(lambda: time.sleep(1e4))
    fork = owner._fork
    pickle.loads(pickle.dumps(owner)).end()
    assert fork.is_alive()
    del owner
    assert not fork.is_alive()
