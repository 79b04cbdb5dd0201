"""Compile a graph in a fork of this process, while this one compiles another.

The fork only fills the cache on disk, whose keys are content. So whether it finishes, fails or
hangs cannot change a draw.
"""

import logging
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress

_PATIENCE = 4.0  # times its head start; machine code takes about twice as long as rewriting


def _may_fork() -> bool:
    """Whether PyMC would fork its own chains here."""
    method = multiprocessing.get_start_method(allow_none=True)
    method = method or multiprocessing.get_all_start_methods()[0]
    return method == "fork" and not multiprocessing.current_process().daemon


def _quietly(build: Callable[[], object]) -> None:
    """Build, and leave at once. The parent will meet any error itself, and report it."""
    try:
        logging.disable()
        warnings.simplefilter("ignore")
        build()
    finally:
        os._exit(0)


class Ahead:
    """A fork that runs `build`, where processes are forked. It ends with this object."""

    def __init__(self, build: Callable[[], object] | None = None) -> None:
        self._fork, self._parent, self._began = None, os.getpid(), time.monotonic()
        if build and _may_fork():
            fork = multiprocessing.get_context("fork").Process(None, _quietly, args=[build])
            fork.daemon = True
            with suppress(OSError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of other threads: `wait` outlasts a deadlock
                fork.start()
                self._fork = fork

    def wait(self) -> None:
        """Give the fork a fair time to finish, and then end it."""
        self.end(_PATIENCE * (time.monotonic() - self._began))

    def end(self, seconds: float = 0.0) -> None:
        """End the fork within so many seconds."""
        if self._fork and os.getpid() == self._parent:
            self._fork.join(seconds)
            self._fork.kill()
            self._fork.join()
        self._fork = None

    __del__ = end

    def __reduce__(self) -> tuple:
        return Ahead, ()
