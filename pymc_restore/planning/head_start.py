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
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.model.trifle import trifle
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import gaussian
from pymc_restore.process.chain import Chain, Process
from pymc_restore.process.jump import Rates, advance
from pymc_restore.search.blur import Blur
from pymc_restore.search.maxima import problem_of
from pymc_restore.search.optimiser import optimise, optimise_many

_PATIENCE = 60.0  # seconds


def fill_cache() -> None:
    """Compile the optimiser and then the process, by running them on a trifle."""
    gc.disable()
    target = trifle()
    optimise(target, problem_of(target, Blur.of([], np.ones(1)), np.ones((1, 1))), np.zeros((1, 1)))
    mixture = Mixture.single(gaussian(np.zeros(1), np.ones(1), None, []), target.layout)
    process = Process(mixture, LocalKernel(), Rates(0.0, 1.0, False))
    Chain(target, process, np.random.default_rng(0), with_moves=False).run(0, 1.0)


@cache
def start_compiling() -> None:
    """Begin to fill an empty cache, in a new interpreter. A fork of this one could deadlock."""
    if is_on_disk(advance) or getattr(sys, "frozen", False):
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

        for function in (optimise_many, advance):
            expect(function, is_coming)
