"""What `private.py` offers, by numba's documented API alone. It is slower."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import overload

from pymc_restore.backends.numba.store import Store

_plugins: list[Any] = []


def inner(function: Callable, **options: Any) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(function, **options)


def entry(function: Callable, **options: Any) -> Any:
    """Compile and cache a function that Python calls."""
    with suppress(RuntimeError):  # no folder can be written to
        return numba.njit(function, cache=True, **options)
    return numba.njit(function, **options)


def plugin(function: Callable, **options: Any) -> Any:
    """Compile a function into every caller that could need it."""
    _plugins.append(inner(function, **options))
    return _plugins[-1]


def _in_order() -> list[Any]:
    return sorted(_plugins, key=lambda x: (x.py_func.__module__, x.py_func.__name__))


def plugin_address(dispatcher: Any, example: Callable[[], tuple]) -> int:
    """Return the number by which `call_plugin` knows a plugin."""
    return 1 + _in_order().index(dispatcher)


def call_plugin(address: int, arguments: tuple) -> None:
    """Call a plugin by its number."""
    _in_order()[address - 1](*arguments)


def _takes(dispatcher: Any, types: tuple) -> bool:
    if dispatcher.py_func.__code__.co_argcount == len(types):
        with suppress(numba.NumbaError):
            return bool(dispatcher.compile(types))
    return False


@overload(call_plugin)
def _call_plugin(address, arguments):  # type: ignore[no-untyped-def]  # as in the source below
    numbered = enumerate(_in_order(), start=1)
    fitting = {f"plugin_{i}": x for i, x in numbered if _takes(x, tuple(arguments))}
    cases = (f"    if address == {name[7:]}: {name}(*arguments)\n" for name in fitting)
    exec("def call(address, arguments):\n" + "".join(cases), fitting)
    return fitting["call"]


def c_function(function: Callable, signature: Any, store: Store | None, vectorised: bool) -> Any:
    """Compile a function that C could call."""
    return numba.cfunc(signature)(function)


def is_on_disk(dispatcher: Any) -> bool | None:
    """Say that it is not known whether an entry will need compiling."""
    return None


def expect(dispatcher: Any, is_coming: Callable[[], bool]) -> None:
    """Wait for no other process."""
