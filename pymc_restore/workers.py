"""Runs independent tasks here, on threads, or on an executor, with the same results."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_restore._jit import Array
from pymc_restore.target.model import Target

# Work is cut into this many pieces, whatever the number of workers, so that results agree.
LANES = 8
_WORTH_SHARING = 2e6


def default_cores() -> int:
    """Return the number of cores to use when the user does not say."""
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(4, len(available) or os.cpu_count() or 1)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """Limit BLAS to one thread, since its rounding depends on their number. Usable in `with`."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _gradients(target: Target, states: Array) -> Array:
    gradients = np.empty(states.shape)
    gradients[~np.isfinite(target.evaluate(states, gradients))] = np.nan
    return gradients


class Workers:
    """Calls `function(target, *task)` for each task, in this thread."""

    count = 1

    def __init__(self, target: Target) -> None:
        self.target = target

    def map(self, function: Callable, tasks: Sequence[tuple]) -> list:
        """Return the results in the order of the tasks."""
        return [function(self.target, *task) for task in tasks]

    def evaluate(self, states: Array) -> Array:
        """Return the log density of each state, NaN included."""
        if len(states) * self.target.cost < _WORTH_SHARING:
            return self.target.evaluate(states)
        most = max(self.target.calls_per_slice, 1)
        pieces = np.array_split(states, max(min(self.count, len(states)), len(states) // most))
        return np.concatenate(self.map(Target.evaluate, [(piece,) for piece in pieces]))

    def gradients(self, states: Array) -> Array:
        """Return the gradient at each state, and NaN where the density is not finite."""
        if len(states) * self.target.cost < _WORTH_SHARING:
            return _gradients(self.target, states)
        pieces = np.array_split(states, min(self.count, len(states)))
        return np.concatenate(self.map(_gradients, [(piece,) for piece in pieces]))


class Threads(Workers):
    """Shares one compiled target between threads, which run without the GIL."""

    def __init__(self, target: Target, pool: ThreadPoolExecutor, count: int) -> None:
        super().__init__(target)
        self._pool, self.count = pool, count

    def map(self, function: Callable, tasks: Sequence[tuple]) -> list:
        """Return the results in the order of the tasks."""
        return list(self._pool.map(lambda task: function(self.target, *task), tasks))


@contextmanager
def local_workers(target: Target, cores: int) -> Iterator[Workers]:
    """Use threads if the target is native code, and this thread alone otherwise.

    Even one core gets a thread, since Ctrl-C cannot reach a thread that is in native code.
    """
    with single_threaded_blas():
        if not target.native:
            yield Workers(target)
            return
        pool = ThreadPoolExecutor(cores)
        try:
            yield Threads(target, pool, cores)
        finally:
            target.halt(True)
            pool.shutdown(cancel_futures=True)
            target.halt(False)
