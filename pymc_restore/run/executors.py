"""Choose a run's workers: threads, a pool of our own, or the user's executor or Dask client."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from pymc_restore.core.workers import PIECES, InStep, Workers, local_workers, single_threaded_blas
from pymc_restore.errors import RestoreError
from pymc_restore.model.target import Target
from pymc_restore.run.remote import Remote, Unpicklable

_log = logging.getLogger("pymc_restore")
_MOST_ON_WINDOWS = 61


def exit_with_parent() -> None:
    """Make this worker process end when its parent does, even if that is killed."""
    parent, first = multiprocessing.parent_process(), os.getppid()

    def watch() -> None:
        # Forked siblings hold the parent's pipe open, and joblib's workers have no such pipe. But
        # an orphan also gets a new parent.
        while parent and os.getppid() == first and (parent.sentinel is None or parent.is_alive()):
            time.sleep(0.5)
        os._exit(1)

    if parent is not None:
        threading.Thread(target=watch, daemon=True).start()


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends its workers
    exit_with_parent()


def _size(executor: Any) -> int:
    if hasattr(executor, "nthreads"):
        return sum(executor.nthreads().values()) or PIECES
    return getattr(executor, "_max_workers", PIECES)


@contextmanager
def _own_pool(target: Target, cores: int) -> Iterator[Workers]:
    cores = min(cores, _MOST_ON_WINDOWS) if sys.platform == "win32" else cores
    # A worker of a `multiprocessing.Pool` may start no processes.
    if cores == 1 or multiprocessing.current_process().daemon:
        yield Workers(target)
        return
    pool = ProcessPoolExecutor(cores, initializer=_start_worker)  # none starts before a task
    try:
        workers: Workers = Remote(target, pool, cores)
    except Unpicklable:
        _log.warning("The model cannot be pickled, so it is sampled on one core.")
        workers = Workers(target)
    try:
        yield workers
    except BrokenProcessPool as error:
        raise RestoreError(
            "A worker process died. Unless processes are forked, a script must sample under "
            '`if __name__ == "__main__":`. Otherwise the likelihood crashed, or memory ran out: '
            "sample with `cores=1` to see which."
        ) from error
    finally:
        # They may be in a long call, after an error or Ctrl-C.
        for process in (pool._processes or {}).values() if pool._pending_work_items else ():
            process.terminate()
        pool.shutdown(cancel_futures=True)


@contextmanager
def open_workers(
    target: Target, cores: int, executor: Any, needs_python: bool
) -> Iterator[Workers]:
    """Choose the executor if there is one, else threads for native code, else processes."""
    with ExitStack() as stack:
        if executor is None and target.native and not needs_python:
            yield stack.enter_context(local_workers(target, cores))
            return
        stack.enter_context(single_threaded_blas())
        workers: Workers = stack.enter_context(
            _own_pool(target, cores)
            if executor is None
            else closing(Remote(target, executor, _size(executor)))
        )
        yield workers if target.native else InStep(workers)
