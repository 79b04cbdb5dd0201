"""On a first run, another core compiles the later stages while this one compiles the model."""

import atexit
import gc
import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache

import numpy as np

from pymc_restore.jit.private import expect, is_on_disk
from pymc_restore.model.trifle import trifle
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.mu.triangular.scores import fit_rows
from pymc_restore.mu.triangular.sparse import fit_component
from pymc_restore.search.blur import Blur
from pymc_restore.search.maxima import problem_of
from pymc_restore.search.optimiser import optimise, optimise_many

_PATIENCE = 60.0  # seconds


def fill_cache() -> None:
    """Compile the optimiser and then the fit of mu, by running them on a trifle."""
    gc.disable()
    target = trifle()
    optimise(target, problem_of(target, Blur.of([], np.ones(1)), np.ones((1, 1))), np.zeros((1, 1)))
    states = np.random.default_rng(0).standard_normal((100, 1))
    fit_component(Sample(states, np.full(100, 0.01)), target.layout)


@cache
def start_compiling() -> None:
    """Begin to fill an empty cache, in a new interpreter. A fork of this one could deadlock."""
    if is_on_disk(optimise_many) or getattr(sys, "frozen", False):
        return
    code = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; "
    code += f"from {__name__} import fill_cache; fill_cache()"
    parent, deadline, null = os.getpid(), time.monotonic() + _PATIENCE, subprocess.DEVNULL
    with suppress(OSError):  # this process will meet any error itself, and report it
        child = subprocess.Popen([sys.executable, "-c", code], stdin=null, stdout=null, stderr=null)
        atexit.register(child.wait)
        atexit.register(child.kill)  # which is called first

        def is_coming() -> bool:
            return os.getpid() == parent and time.monotonic() < deadline and child.poll() is None

        for function in (optimise_many, fit_rows):
            expect(function, is_coming)
