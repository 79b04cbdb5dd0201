"""Workers in other processes: a pool of our own, or the user's executor or Dask client."""

import logging
import multiprocessing
import os
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle

from pymc_restore.backends.pymc.graph import COMPILE_LOCK
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.python.calls import Callee
from pymc_restore.core.workers import LANES, InStep, Workers, local_workers, single_threaded_blas
from pymc_restore.errors import RestoreError
from pymc_restore.process.chain import Process

_log = logging.getLogger("pymc_restore")
_KEPT = 32
_unpacked: OrderedDict[tuple, Any] = OrderedDict()


@dataclass(frozen=True)
class _Parcel:
    """An object that a worker unpickles, and so compiles, only once."""

    key: str
    data: bytes
    thread_safe: bool

    def open(self) -> Any:
        key = self.key, 0 if self.thread_safe else threading.get_ident()
        with COMPILE_LOCK:
            if key not in _unpacked:
                _unpacked[key] = pickle.loads(self.data)
                if len(_unpacked) > _KEPT + 2 * threading.active_count():
                    _unpacked.popitem(last=False)
            _unpacked.move_to_end(key)
            return _unpacked[key]


def _run_task(function: Callable, *arguments: Any) -> Any:
    opened = [x.open() if isinstance(x, _Parcel) else x for x in arguments]
    with single_threaded_blas():
        return function(*opened)


class Remote(Workers):
    """Sends tasks to anything with a `submit` method."""

    def __init__(self, target: Target, executor: Any, count: int) -> None:
        super().__init__(target)
        self._executor, self.count = executor, count
        # Dask would take two tasks with equal arguments for one.
        self._options = {"pure": False} if hasattr(executor, "scheduler_info") else {}
        self._target_parcels: dict[tuple, _Parcel] = {}
        self._process_parcel: tuple[Process, _Parcel] | None = None
        self._callee_parcels: dict[Any, _Parcel] = {}
        self._pack(target)

    def _pack(self, item: Any) -> Any:
        if isinstance(item, Target):
            key = item.has_gradient, item.symmetry, item.whitening, item.layout.size
            if key not in self._target_parcels:
                self._target_parcels[key] = _parcel(item, item.native)
            return self._target_parcels[key]
        if isinstance(item, Process):
            if self._process_parcel is None or self._process_parcel[0] is not item:
                self._process_parcel = item, _parcel(item, item.kernel.python is None)
            return self._process_parcel[1]
        if isinstance(item, Callee):
            if item not in self._callee_parcels:
                self._callee_parcels[item] = _parcel(item, False)
            return self._callee_parcels[item]
        return item

    def each(self, function: Callable, tasks: Sequence[tuple]) -> Iterator[Any]:
        """Yield `function(*task)` for each task, in order."""
        futures = []
        try:
            for task in tasks:
                arguments = map(self._pack, task)
                futures.append(
                    self._executor.submit(_run_task, function, *arguments, **self._options)
                )
            for start in range(0, len(futures), self.count):
                wave = futures[start : start + self.count]
                # Dask makes a round trip for each result that is fetched by itself.
                yield from (
                    self._executor.gather(wave) if self._options else (x.result() for x in wave)
                )
        except BaseException:
            for future in futures:
                future.cancel()
            raise


class Unpicklable(RestoreError):
    """The model cannot be sent to another process."""


def _parcel(item: Any, thread_safe: bool) -> _Parcel:
    try:
        return _Parcel(uuid.uuid4().hex, cloudpickle.dumps(item), thread_safe)
    except Exception as error:
        raise Unpicklable(
            f"The model cannot be pickled, so it cannot be sent to workers ({error}). Open files "
            "and locks inside the Op's `perform`, or sample with `cores=1` and no executor."
        ) from error


def exit_with_parent() -> None:
    """Make this worker process end when its parent does, even if that is killed."""
    parent, first = multiprocessing.parent_process(), os.getppid()

    def watch() -> None:
        # Forked siblings hold the parent's pipe open, but an orphan also gets a new parent.
        while parent and parent.is_alive() and os.getppid() == first:
            parent.join(0.5)
        os._exit(1)

    if parent is not None:
        threading.Thread(target=watch, daemon=True).start()


def _size(executor: Any) -> int:
    if hasattr(executor, "nthreads"):
        return sum(executor.nthreads().values()) or LANES
    return getattr(executor, "_max_workers", LANES)


@contextmanager
def open_workers(
    target: Target, cores: int, executor: Any, needs_python: bool
) -> Iterator[Workers]:
    """Choose the executor if there is one, else threads for native code, else processes."""

    def leading(workers: Workers) -> Workers:
        return workers if target.native else InStep(workers)

    if executor is not None:
        with single_threaded_blas():
            yield leading(Remote(target, executor, _size(executor)))
        return
    if target.native and not needs_python:
        with local_workers(target, cores) as workers:
            yield workers
        return
    pool = ProcessPoolExecutor(cores, initializer=exit_with_parent)  # none starts before a task
    try:
        workers = Remote(target, pool, cores) if cores > 1 else Workers(target)
    except Unpicklable:
        _log.warning("The model cannot be pickled, so it is sampled on one core.")
        workers = Workers(target)
    try:
        with single_threaded_blas():
            yield leading(workers)
    except BaseException:
        for process in (pool._processes or {}).values():
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
