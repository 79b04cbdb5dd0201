"""Python functions that compiled code calls through a pointer."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.errors import CallFailed
from pymc_restore.jit.decorators import call_pointer, inlined

# A callee writes to `link[0]` last. Anything but DONE there means that it did not finish.
PENDING, DONE = 0, 1
ANNOUNCING = 1  # the word of a link to Python that says "this point will soon be wanted"

SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_raised = threading.local()


def _view(address: int, size: int) -> Array:
    return np.frombuffer((ctypes.c_double * size).from_address(address))


class Callback:
    """A pointer to `function(vector) -> vector`, valid while this object lives.

    `announce`, if there is one, is called instead while the link is ANNOUNCING.
    """

    def __init__(
        self,
        function: Callable[[Array], Any],
        n_in: int,
        n_out: int,
        announce: Callable[[Array], Any] | None = None,
    ) -> None:
        def call(source: int, destination: int, link: int) -> None:
            # C would swallow an exception, so it is carried out.
            try:
                callee = function
                if announce and ctypes.c_int64.from_address(link + 8 * ANNOUNCING).value:
                    callee = announce
                _view(destination, n_out)[:] = callee(_view(source, n_in).copy())
                ctypes.c_int64.from_address(link).value = DONE
            except BaseException as error:
                _raised.error = error

        self._pointer = SIGNATURE(call)
        self.address: int = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0


@inlined
def try_call(address: int, source: Array, destination: Array, link: Array) -> bool:
    """Call a pointer and say whether it finished."""
    link[0] = PENDING
    call_pointer(address, source.ctypes.data, destination.ctypes.data, link.ctypes.data)
    return link[0] == DONE


@inlined
def call(address: int, source: Array, destination: Array, link: Array) -> None:
    """Call a pointer that has to finish."""
    if not try_call(address, source, destination, link):
        raise CallFailed


def run_compiled(function: Callable, *args: Any, quota: Array | None = None) -> Any:
    """Call compiled code, and raise whatever a callback raised beneath it."""
    try:
        return function(*args)
    except CallFailed:
        pass
    # Only Ctrl-C can strike a callback outside its `try`. A plugin may also have run out of calls.
    spent = quota is not None and quota[0] <= 0
    raise _raised.__dict__.pop("error", OutOfCalls() if spent else KeyboardInterrupt())
