"""Runs independent tasks here, on threads, or on an executor, with the same results."""

import copy
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_restore.core.arrays import Array
from pymc_restore.core.lockstep import in_step
from pymc_restore.core.meter import OutOfCalls, with_quota
from pymc_restore.core.protocols import LogDensity
from pymc_restore.core.threads import lending, on_threads

# Work is cut into this many pieces, whatever the number of workers, so that results agree.
PIECES = 8
_PIECES_IN_STEP, _MOST_THREADS = 128, 320
_GROUPS = 6
_WORTH_SHARING = 2e6
_SLOW_CALL = 0.002  # seconds; above it, to send each call to a worker costs little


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


class Helpers(NamedTuple):
    """Other workers. `each(function, tasks)` yields the results of calls there, in order."""

    workers: int
    each: Callable[[Callable, Sequence[tuple]], Iterator[Any]]
    fewest: int = 2  # calls that are worth sending; a single one is quicker here


def _values(target: LogDensity, states: Array) -> Array:
    return target.evaluate(states)


def _gradients(target: LogDensity, states: Array) -> Array:
    gradients = np.empty(states.shape)
    gradients[~np.isfinite(target.evaluate(states, gradients))] = np.nan
    return gradients


class Workers:
    """Calls `function(target, *task)` for each task, in this thread."""

    count = 1
    pieces = PIECES
    tasks_each = 8  # in a round of sampling

    def __init__(self, target: LogDensity) -> None:
        self.target: Any = target  # tasks know more of it than the protocol says

    def each(self, function: Callable, tasks: Sequence[tuple]) -> Iterator[Any]:
        """Yield `function(*task)` for each task, in order."""
        return (function(*task) for task in tasks)

    def map(self, function: Callable, tasks: Sequence[tuple]) -> list:
        """Return the results in the order of the tasks, which share the calls that are left."""
        meter = self.target.meter
        share = meter.left // max(len(tasks), 1)
        done = list(self.each(with_quota, [(self.target, function, share, *x) for x in tasks]))
        meter.spend(sum(calls for _, calls in done))
        if any(isinstance(result, OutOfCalls) for result, _ in done):
            raise OutOfCalls
        return [result for result, _ in done]

    def on(self, target: LogDensity) -> "Workers":
        """Return the same workers for another view of their target."""
        workers = copy.copy(self)
        workers.target = target
        return workers

    def reduced(self, symmetry: Any) -> "Workers":
        """Return the same workers for states that are reduced by a symmetry, or by none."""
        return self.on(self.target.reduced(symmetry))

    def for_sampling(self, python_moves: bool) -> "Workers":
        """Return the workers that suit long tasks, whose calls are too many to send one by one."""
        return self

    def _is_one_task(self, states: Array) -> bool:
        # Near a limit, how the calls were shared out would decide whether they suffice.
        scarce = 2 * len(states) > self.target.meter.left
        return not self.target.native or scarce or len(states) * self.target.cost < _WORTH_SHARING

    def evaluate(self, states: Array) -> Array:
        """Return the log density of each state, NaN included."""
        if self._is_one_task(states):
            return self.target.evaluate(states)
        slices = min(len(states) // self.target.calls_per_slice, self.tasks_each * self.count)
        pieces = np.array_split(states, min(max(self.count, slices), len(states)))
        return np.concatenate(self.map(_values, [(piece,) for piece in pieces]))

    def gradients(self, states: Array) -> Array:
        """Return the gradient at each state, and NaN where the density is not finite."""
        if self._is_one_task(states):
            return _gradients(self.target, states)
        pieces = np.array_split(states, min(self.count, len(states)))
        return np.concatenate(self.map(_gradients, [(piece,) for piece in pieces]))


class Threads(Workers):
    """Shares one compiled target between threads, which run without the GIL."""

    def __init__(self, target: LogDensity, pool: ThreadPoolExecutor, count: int) -> None:
        super().__init__(target)
        self._pool, self.count = pool, count

    def each(self, function: Callable, tasks: Sequence[tuple]) -> Iterator[Any]:
        """Yield `function(*task)` for each task, in order."""
        return on_threads(self._pool, function, tasks)


class InStep(Workers):
    """Runs tasks here, in step, for a target in Python. Only its calls go to the `helpers`."""

    pieces = _PIECES_IN_STEP

    def __init__(self, helpers: Workers) -> None:
        super().__init__(helpers.target)
        self._helpers = helpers
        self.count = max(helpers.count, PIECES if self.target.vectorized else 1)
        self.tasks_each = max(_MOST_THREADS // self.count, 1) if self.count >= PIECES else 8
        if helpers.count > 1:
            self.target.call_log.helpers = Helpers(helpers.count, helpers.each)

    def map(self, function: Callable, tasks: Sequence[tuple]) -> list:
        """Return the results in the order of the tasks."""
        return in_step([partial(function, self.target, *task) for task in tasks])

    def for_sampling(self, python_moves: bool) -> Workers:
        """Stay in step only if calls are worth gathering, and moves have no state to share."""
        slow = self.count > 1 and self.target.call_log.seconds_per_call > _SLOW_CALL
        if python_moves or not (slow or self.target.vectorized):
            return self._helpers
        return _Staggered(self._helpers) if slow and self._helpers.count > 1 else self


class _Staggered(InStep):
    """Several groups in step, so that the helpers work for one while another gets its next points.

    The groups take turns here, and overlap only while they wait. Their order depends on the clock,
    which suits sampling but not a limit on calls.
    """

    def __init__(self, helpers: Workers) -> None:
        super().__init__(helpers)
        self._turn = threading.Lock()

    def _each(self, function: Callable, tasks: Sequence[tuple]) -> Iterator[Any]:
        self._turn.release()
        try:
            return iter(list(self._helpers.each(function, tasks)))
        finally:
            self._turn.acquire()

    def _group(self, function: Callable, tasks: Sequence[tuple]) -> list:
        with self._turn:
            return super().map(function, tasks)

    def map(self, function: Callable, tasks: Sequence[tuple]) -> list:
        """Return the results in the order of the tasks."""
        call_log, size = self.target.call_log, -(-len(tasks) // _GROUPS)
        plain, call_log.helpers = (
            call_log.helpers,
            Helpers(-(-self._helpers.count // 2), self._each, 1),
        )
        pool = ThreadPoolExecutor(_GROUPS)
        try:
            groups = (tasks[start : start + size] for start in range(0, len(tasks), size))
            return [x for group in pool.map(partial(self._group, function), groups) for x in group]
        finally:
            self.target.halt(True)
            pool.shutdown(cancel_futures=True)
            self.target.halt(False)
            call_log.helpers = plain


@contextmanager
def local_workers(target: LogDensity, cores: int) -> Iterator[Workers]:
    """Use threads if the target is native code, and this thread alone otherwise.

    Even one core gets a thread, since Ctrl-C cannot reach a thread that is in native code.
    """
    with single_threaded_blas():
        if not target.native:
            yield InStep(Workers(target))
            return
        pool = ThreadPoolExecutor(cores)
        try:
            with lending(pool if cores > 1 else None):
                yield Threads(target, pool, cores)
        finally:
            target.halt(True)
            pool.shutdown(cancel_futures=True)
            target.halt(False)
