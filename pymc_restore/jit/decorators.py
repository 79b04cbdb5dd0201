"""How this package's functions are compiled and cached, and how they call a pointer."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from pymc_restore.core.arrays import Array
from pymc_restore.jit import private

# Infinities and NaNs carry meaning here, so the flags that assume them away stay off.
_OPTIONS = dict(error_model="numpy", fastmath={"reassoc", "contract"})
_BYTES = ir.IntType(8).as_pointer()


call_plugin, plugin_address = private.call_plugin, private.plugin_address


def inner(function: Callable) -> Any:
    """Compile a function that only compiled code calls. It must not allocate."""
    return private.inner(function, **_OPTIONS)


def inlined(function: Callable) -> Any:
    """Like `inner`, for a small function whose arguments would cost more to pass than it does."""
    return private.inner(function, forceinline=True, **_OPTIONS)


def entry(function: Callable) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return private.entry(function, nogil=True, **_OPTIONS)


def plugin(function: Callable) -> Any:
    """Like `inner`, for a function that few runs need. It returns nothing.

    It is compiled and cached by itself, when `plugin_address` asks, for use by `call_plugin`.
    """
    return private.plugin(function, **_OPTIONS)


def _call_pointer(typingctx: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call `void f(void*, void*, void*)` at an address, with three other addresses."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [_BYTES] * 3).as_pointer()
        pointers = [builder.inttoptr(x, _BYTES) for x in args[1:]]
        builder.call(builder.inttoptr(args[0], function), pointers)

    return numba.void(numba.int64, first, second, third), codegen


def _as_pointer(typingctx: Any, address: Any) -> Any:
    """Turn an integer address into a void pointer."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], _BYTES)

    return numba.types.voidptr(numba.int64), codegen


call_pointer: Any = intrinsic(_call_pointer)
as_pointer: Any = intrinsic(_as_pointer)


@inlined
def copy(source: Array, destination: Array) -> None:
    """Copy a vector. Slice assignment would allocate."""
    for i in range(source.size):
        destination[i] = source[i]


@inlined
def dot(a: Array, b: Array) -> float:
    """Inner product over the length of `a`."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total
