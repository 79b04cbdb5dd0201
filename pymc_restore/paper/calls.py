"""Calls from compiled code to the user's moves and potentials."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import call, try_call
from pymc_restore.jit.decorators import entry, inlined
from pymc_restore.jit.density import Pointer
from pymc_restore.model.code.graph import FlatFunction


def pointer_to(function: FlatFunction | None) -> Pointer:
    """Return one thread's handle on a function, or one that must not be called."""
    return function.pointer() if function else Pointer(0, 0, np.zeros(1, np.int64))


@inlined
def apply(function: Pointer, inputs: Array, outputs: Array) -> None:
    """Run native code if there is any, and Python where that fails."""
    if function.native == 0 or not try_call(function.native, inputs, outputs, function.link):
        call(function.python, inputs, outputs, function.link)


@entry
def apply_to_rows(function: Pointer, inputs: Array, outputs: Array) -> None:
    """Fill each row of `outputs` from that row of `inputs`."""
    for i in range(len(inputs)):
        apply(function, inputs[i], outputs[i])
