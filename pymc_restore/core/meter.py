"""Counts a target's density calls, and refuses those beyond a limit."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array

_UNLIMITED, _ENDLESS = 2**62, 2**42  # any share of the first is still more than the second
_task = threading.local()


class OutOfCalls(Exception):
    """The next density calls would pass the limit, so they were not made."""


class Meter:
    """The calls that have been made, and those that are left."""

    def __init__(self) -> None:
        self._left, self._granted = np.array([_UNLIMITED]), _UNLIMITED

    @property
    def quota(self) -> Array:
        """The calls left to this thread, which compiled code counts down."""
        quota = getattr(_task, "quota", None)
        return self._left if quota is None else quota

    @property
    def left(self) -> int:
        """How many more calls may be made."""
        return int(self.quota[0])

    @property
    def spent(self) -> int:
        """How many calls have been made, but for those of tasks that are still running."""
        return self._granted - int(self._left[0])

    def spend(self, calls: int) -> None:
        """Count some calls, or refuse them all."""
        if calls > self.left:
            raise OutOfCalls
        self.quota[0] -= calls

    @contextmanager
    def at_most(self, calls: float | None) -> Iterator[None]:
        """Allow no more than so many calls within the block."""
        binds = calls is not None and calls < _ENDLESS
        withheld = max(self.left - int(max(calls or 0, 0)), 0) if binds else 0
        self._left[0], self._granted = self._left[0] - withheld, self._granted - withheld
        try:
            yield
        finally:
            self._left[0], self._granted = self._left[0] + withheld, self._granted + withheld


def with_quota(target: Any, function: Callable, calls: int, *arguments: Any) -> tuple[Any, int]:
    """Run a task on calls of its own. Return its result or `OutOfCalls`, and the calls made.

    Tasks that shared their calls would run out in an order that depends on the workers.
    """
    outer, _task.quota = getattr(_task, "quota", None), (quota := np.array([calls]))
    try:
        return function(target, *arguments), calls - int(quota[0])
    except OutOfCalls as error:
        return error, calls - int(quota[0])
    finally:
        _task.quota = outer
