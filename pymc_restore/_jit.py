"""How this package's functions are compiled and cached, and how they call a pointer."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import caching
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from pymc_restore._compat import compile_folder

Array = np.ndarray

# Infinities and NaNs carry meaning here, so the flags that assume them away stay off.
_OPTIONS = dict(error_model="numpy", fastmath={"reassoc", "contract"}, no_cfunc_wrapper=True)


@cache
def _imports_and_code(module: str) -> tuple[list[bytes], bytes]:
    """Return the modules of ours that one imports, and its text if it has compiled code."""
    path = Path(__file__).parent.parent.joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.exists() else b""
    compiled = re.search(rb"@(inner|inlined|entry)", text)
    return re.findall(rb"^from (pymc_restore\.[\w.]+)", text, re.M), text if compiled else b""


def _digest(function: Callable) -> str:
    """Hash the compiled code that a function could call."""
    own = Path(function.__code__.co_filename)
    found = re.findall(rb"^from (pymc_restore\.[\w.]+)", own.read_bytes(), re.M)
    for module in found:  # grows as it goes
        found += [name for name in _imports_and_code(module.decode())[0] if name not in found]
    code = (_imports_and_code(module.decode())[1] for module in sorted(set(found)))
    return hashlib.sha256(b"".join(code)).hexdigest()


class _InCompileFolder(caching._SourceFileBackedLocatorMixin, caching._CacheLocator):
    """Where code is cached when neither the install nor the home folder can be written to."""

    def __init__(self, function: Callable, file: str) -> None:
        self._py_file, self._lineno = file, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        own = self.get_suitable_cache_subpath(self._py_file)
        return str(Path(compile_folder(), "pymc_restore", own))


class _CacheAnywhere(caching.CompileResultCacheImpl):
    _locator_classes = [*caching.CompileResultCacheImpl._locator_classes, _InCompileFolder]


class _PackageCache(caching.FunctionCache):
    """Numba's own cache misses an edit to a callee that lives in another file."""

    _impl_class = _CacheAnywhere

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs the next process a compilation
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _digest(self._py_func))


class _PrivateCallees(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal


class SelfContained(Compiler):
    """Compiles code that rounds alike whether it is fresh or comes from the cache.

    Numba gives a function its own copy of each callee, optimises that copy again, and then links
    to whichever copy the process loaded first. After compiling that is the callee's original, and
    after loading from the cache it is not. Fast math lets the two add in different orders.
    """

    def compile_extra(self, func: Callable) -> Any:
        """Compile into a library that calls only its own copies."""
        self.state.library = _PrivateCallees(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


def inner(function: Callable) -> Any:
    """Compile a function that only compiled code calls. It must not allocate.

    Reference counting is off: counting each array of each argument costs more than a cheap
    density call, and threads would contend for the counters.
    """
    return numba.njit(function, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable) -> Any:
    """Like `inner`, for a small function whose arguments would cost more to pass than it does."""
    return numba.njit(function, _nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def entry(function: Callable) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = numba.njit(function, nogil=True, pipeline_class=SelfContained, **_OPTIONS)
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):  # no folder can be written to, so it runs uncached
            dispatcher._cache = _PackageCache(function)
    return dispatcher


def _call_pointer(typingctx: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call `void f(void*, void*, void*)` at an address, with the data of three arrays."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        function_type = ir.FunctionType(ir.VoidType(), [pointer] * 3)
        data = [
            builder.bitcast(context.make_array(kind)(context, builder, value).data, pointer)
            for kind, value in zip(signature.args[1:], args[1:])
        ]
        builder.call(builder.inttoptr(args[0], function_type.as_pointer()), data)
        return context.get_dummy_value()

    return numba.void(numba.int64, first, second, third), codegen


def _as_pointer(typingctx: Any, address: Any) -> Any:
    """Turn an integer address into a void pointer."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(numba.types.voidptr))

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
