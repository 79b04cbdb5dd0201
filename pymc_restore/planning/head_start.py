"""On a first run, another core compiles the later stages while this one compiles the model."""

import gc
import multiprocessing
import os
import sys
import time
import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pymc as pm
import pytensor
from numba.core.compiler_lock import global_compiler_lock

from pymc_restore.adapt.maxima import terrain
from pymc_restore.adapt.optimiser import optimise, optimise_many
from pymc_restore.backends.numba.jit import expect, is_on_disk
from pymc_restore.backends.pymc.graph import COMPILE_LOCK, python_mode
from pymc_restore.backends.pymc.model import Target
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.jump import Rates, advance

_PATIENCE = 60.0  # seconds


def fill_cache() -> None:
    """Compile the optimiser and then the process, by running them on a trifle."""
    with pm.Model(model=None) as model:
        pm.Flat("x")
    target = Target(model, {"mode": python_mode()})
    optimise(target, terrain(target, np.ones((1, 1)), []), np.zeros((1, 1)))
    mixture = Mixture.single(gaussian(np.zeros(1), np.ones(1), None, []), target.layout)
    process = Process(mixture, LocalKernel(), Rates(0.0, 1.0, False))
    Chain(target, process, np.random.default_rng(0), with_moves=False).run(0, 1.0)


def _quietly() -> None:
    gc.disable()
    with suppress(BaseException):  # the parent will meet any error itself, and report it
        pytensor.config.cxx = ""  # or it would first build a C module that a trifle does not need
        fill_cache()


@cache
def start_compiling() -> None:
    """Begin to fill an empty cache, where a process can be forked as PyMC's chains are."""
    if is_on_disk(advance) is not False or sys.platform != "linux":
        return
    child = multiprocessing.get_context("fork").Process(target=_quietly, daemon=True)
    parent, deadline = os.getpid(), time.monotonic() + _PATIENCE
    with suppress(OSError, AssertionError), warnings.catch_warnings():  # a daemon cannot fork
        warnings.simplefilter("ignore", DeprecationWarning)  # of a deadlock, which we outwait
        with COMPILE_LOCK, global_compiler_lock:
            child.start()

        def is_coming() -> bool:
            return os.getpid() == parent and time.monotonic() < deadline and child.is_alive()

        for function in (optimise_many, advance):
            expect(function, is_coming)
