"""Tasks on anything with a `submit` method: a pool of processes, or a Dask cluster."""

import os
import socket
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from pymc_restore.core.workers import Workers, single_threaded_blas
from pymc_restore.errors import RestoreError
from pymc_restore.model.python.calls import Callee
from pymc_restore.model.target import Target
from pymc_restore.process.chain import Process
from pymc_restore.run.parcels import Missing, Parcel, Pieces, forget, receive, shelf_with

_DELIVERIES = 2  # after which a task takes all of its pieces along, and so cannot lack any


class Unpicklable(RestoreError):
    """The model cannot be sent to another process."""


def _needs(arguments: Sequence[Any]) -> frozenset[str]:
    return frozenset().union(*(x.needs for x in arguments if isinstance(x, Parcel)))


def _run_task(run: str, on_dask: bool, pieces: Pieces, function: Callable, *arguments: Any) -> Any:
    shelf = shelf_with(run, pieces)
    if names := frozenset(x for x in _needs(arguments) if x not in shelf.pieces):
        if on_dask:
            from distributed import get_worker

            return Missing(get_worker().address, names)
        return Missing(f"{socket.gethostname()} {os.getpid()}", names)
    opened = [shelf.open(x) if isinstance(x, Parcel) else x for x in arguments]
    with single_threaded_blas():
        return function(*opened)


class Remote(Workers):
    """Sends tasks to an executor, and the model once to each of its workers."""

    def __init__(self, target: Target, executor: Any, count: int) -> None:
        super().__init__(target)
        self._executor, self.count, self._run = executor, count, uuid.uuid4().hex
        self._on_dask = hasattr(executor, "scheduler_info")
        self._pieces: Pieces = {}
        self._offered: set[str] = set()
        self._parcels: dict[Any, tuple[Any, Parcel]] = {}
        self._pack(target)

    def _pack(self, item: Any) -> Any:
        key: Any
        if isinstance(item, Target):
            held = item.layout.order.tobytes(), item.initial.tobytes()
            key = item.has_gradient, item.symmetry, item.whitening, held, item.screen.floor
            thread_safe = item.native
        elif isinstance(item, Process):
            key, thread_safe = id(item), item.kernel.python is None
        elif isinstance(item, Callee):
            key, thread_safe = id(item), False
        else:
            return item
        if key not in self._parcels:
            try:
                self._parcels[key] = item, Parcel.of(item, thread_safe, self._pieces)
            except Exception as error:
                raise Unpicklable(
                    f"The model cannot be pickled, so it cannot be sent to workers ({error}). Open "
                    "files and locks inside the Op's `perform`, or sample with `cores=1` and no "
                    "executor."
                ) from error
        return self._parcels[key][1]

    def _submit(self, task: tuple, along: frozenset[str] = frozenset()) -> Any:
        # Dask would take two tasks with equal arguments for one.
        options = {"pure": False} if self._on_dask else {}
        pieces = {name: self._pieces[name] for name in along}
        return self._executor.submit(_run_task, self._run, self._on_dask, pieces, *task, **options)

    def _deliver(self, names: frozenset[str], workers: list[str] | None) -> None:
        # A Dask worker that has died in between leaves its tasks to others, which will ask.
        with suppress(OSError, KeyError):
            pieces = {name: self._pieces[name] for name in names}
            self._executor.run(receive, self._run, pieces, workers=workers, on_error="ignore")

    def _submit_all(
        self, tasks: Sequence[tuple], names: frozenset[str], workers: list[str] | None
    ) -> list[Any]:
        """Submit tasks, and send some pieces to some workers, or to all of them."""
        if self._on_dask and names:
            self._deliver(names, workers)
        # Other executors cannot be told which worker to use, so the first tasks take the pieces.
        carriers = 0 if self._on_dask else len(workers or ()) or self.count
        first = [self._submit(task, names) for task in tasks[:carriers]]
        return first + [self._submit(task) for task in tasks[carriers:]]

    def _resubmit(self, tasks: list[tuple], futures: list[Any], start: int, last: bool) -> None:
        """Submit again every task from `start` on that has come back for lack of pieces."""
        ended = (i for i in range(start, len(tasks)) if futures[i].done())
        rows = [i for i in ended if not futures[i].exception()]
        rows = [i for i in rows if isinstance(futures[i].result(), Missing)]
        lacks = [futures[i].result() for i in rows]
        if last and rows:
            futures[rows[0]] = self._submit(tasks[rows[0]], _needs(tasks[rows[0]]))
            return
        names, workers = frozenset().union(*(x.names for x in lacks)), {x.worker for x in lacks}
        for i, future in zip(rows, self._submit_all([tasks[i] for i in rows], names, [*workers])):
            futures[i] = future

    def _gather(self, futures: list[Any]) -> list[Any]:
        # Dask makes a round trip for each result that is fetched by itself.
        return self._executor.gather(futures) if self._on_dask else [x.result() for x in futures]

    def each(self, function: Callable, tasks: Sequence[tuple]) -> Iterator[Any]:
        """Yield `function(*task)` for each task, in order."""
        packed, futures = [(function, *map(self._pack, task)) for task in tasks], []
        new = frozenset().union(*map(_needs, packed)) - self._offered
        self._offered |= new
        try:
            futures = self._submit_all(packed, new, None)
            for start in range(0, len(futures), wave := self.count if self._on_dask else 1):
                tries = 0
                while True:
                    results = self._gather(futures[start : start + wave])
                    if not any(isinstance(x, Missing) for x in results):
                        break
                    self._resubmit(packed, futures, start, (tries := tries + 1) > _DELIVERIES)
                yield from results
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def close(self) -> None:
        """Free the workers' copies of the model, where they can be reached."""
        forget(self._run)
        if self._on_dask:
            with suppress(Exception):  # the draws matter more
                self._executor.run(forget, self._run, on_error="ignore")
