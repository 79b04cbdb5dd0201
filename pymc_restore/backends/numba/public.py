"""What `private.py` offers, by numba's documented API alone. It is slower."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from pymc_restore.backends.numba.store import Store
from pymc_restore.errors import CallFailed

_wrappers: dict[Any, Any] = {}
_lock = threading.Lock()


def inner(function: Callable, **options: Any) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(function, **options)


def entry(function: Callable, **options: Any) -> Any:
    """Compile and cache a function that Python calls."""
    with suppress(RuntimeError):  # no folder can be written to
        return numba.njit(function, cache=True, **options)
    return numba.njit(function, **options)


def plugin(function: Callable, **options: Any) -> Any:
    """Compile a function that is called by its address."""
    return entry(function, **options)


def _reader(kind: Any) -> Any:
    """Return a compiled function that reads a tuple of a `kind` from a pointer."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(builder.bitcast(args[0], context.get_value_type(kind).as_pointer()))
        context.nrt.incref(builder, kind, value)
        return value

    return intrinsic(lambda typingctx, pointer: (kind(numba.types.voidptr), codegen))


def plugin_address(dispatcher: Any, example: Callable[[], tuple]) -> int:
    """Return where a C function is that calls a plugin, and says whether that raised."""
    with _lock:
        if dispatcher not in _wrappers:
            read = _reader(numba.typeof(example()))

            def wrapper(pointer: Any) -> int:
                arguments = read(pointer)
                try:
                    dispatcher(*arguments)
                except Exception:
                    return 1
                return 0

            _wrappers[dispatcher] = numba.cfunc(numba.int64(numba.types.voidptr))(wrapper)
        return _wrappers[dispatcher].address


def _raises(typingctx: Any, address: Any, arguments: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            slot = builder.alloca(args[1].type)
        builder.store(args[1], slot)
        function = ir.FunctionType(ir.IntType(64), [slot.type]).as_pointer()
        return builder.call(builder.inttoptr(args[0], function), [slot])

    return numba.int64(numba.int64, arguments), codegen


_call_wrapper: Any = intrinsic(_raises)


@numba.njit
def call_plugin(address: int, arguments: tuple) -> None:
    """Call a plugin at an address. Whatever it raises becomes a `CallFailed`."""
    if _call_wrapper(address, arguments):
        raise CallFailed


def stored_callee(function: Callable, name: str, store: Store, inline: bool) -> Any:
    """Leave another package's function as it is."""
    return function


def c_function(function: Callable, signature: Any, store: Store | None, vectorised: bool) -> Any:
    """Compile a function that C could call."""
    return numba.cfunc(signature)(function)


def is_on_disk(dispatcher: Any) -> bool | None:
    """Say that it is not known whether an entry will need compiling."""
    return None


def expect(dispatcher: Any, is_coming: Callable[[], bool]) -> None:
    """Wait for no other process."""
