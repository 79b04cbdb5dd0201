"""Jobs that advance in step, so that the density calls of all of them can be made together.

Compiled code asks for one point at a time, and cannot be suspended. So each job has a thread. Only
one runs at any moment, and always in the same order, so nothing depends on the clock.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

from pymc_restore.core.arrays import Array

Prepare = Callable[[list[Array]], None]
_here = threading.local()


class _Abandoned(BaseException):
    """Unwinds a job after another has failed."""


class _Runner(threading.Thread):
    def __init__(self, job: Callable[[], Any]) -> None:
        super().__init__(daemon=True)
        self._job, self._go, self._paused = job, SimpleQueue[None](), SimpleQueue[None]()
        self.asked: tuple[Prepare, list[Array]] | None = None
        self.result: Any = None
        self._error: BaseException | None = None
        self._abandoned = False

    def run(self) -> None:
        _here.runner = self
        try:
            self.result = self._job()
        except BaseException as error:
            self._error = error
        self._paused.put(None)

    def wait_for(self, prepare: Prepare, points: list[Array]) -> None:
        if not self._abandoned:
            self.asked = prepare, points
            self._paused.put(None)
            self._go.get()
        if self._abandoned:
            raise _Abandoned

    def advance(self) -> None:
        """Let the job run until it asks for points or ends."""
        self.asked = None
        if self.ident is None:
            self.start()
        else:
            self._go.put(None)
        self._paused.get()
        if self._error:
            raise self._error

    def abandon(self) -> None:
        self._abandoned = True
        self._go.put(None)
        if self.ident is not None:
            self.join()


def ask(prepare: Prepare, points: list[Array]) -> None:
    """Return once `prepare` has been called with these points, and with those of other runners."""
    if runner := getattr(_here, "runner", None):
        runner.wait_for(prepare, points)
    else:
        prepare(points)


def in_step(jobs: Sequence[Callable[[], Any]]) -> list:
    """Run jobs that `ask` for points, and return their results."""
    if len(jobs) == 1:
        return [jobs[0]()]
    runners = live = [_Runner(job) for job in jobs]
    try:
        while live:
            asked: dict[Prepare, list[Array]] = defaultdict(list)
            for runner in live:
                runner.advance()
                if runner.asked:
                    asked[runner.asked[0]] += runner.asked[1]
            live = [runner for runner in live if runner.asked]
            for prepare, points in asked.items():
                ask(prepare, points)
    finally:
        for runner in live:
            runner.abandon()
    return [runner.result for runner in runners]
