"""How this package's functions are compiled and cached, and how they call a pointer."""

import gc
import hashlib
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import caching, cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from pymc_restore._compat import compile_folder
from pymc_restore.core.arrays import Array

# Infinities and NaNs carry meaning here, so the flags that assume them away stay off.
_OPTIONS = dict(error_model="numpy", fastmath={"reassoc", "contract"}, no_cfunc_wrapper=True)


@cache
def _imports_and_code(module: str) -> tuple[list[bytes], bytes]:
    """Return the modules of ours that one imports, and its text if it has compiled code."""
    path = Path(__file__).parents[3].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.exists() else b""
    compiled = re.search(rb"@(inner|inlined|entry|plugin)", text)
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
    is_coming: Callable[[], bool] | None = None  # whether another process is compiling this

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        while True:
            coming = self.is_coming and self.is_coming()
            if (found := super().load_overload(sig, target_context)) or not coming:
                return found
            time.sleep(0.1)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs the next process a compilation
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _digest(self._py_func))


class PrivateCallees(JITCodeLibrary):
    """A library that keeps its callees to itself, and drops those that it has inlined."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                # An internal one would still have a symbol. The JIT would link other code's calls
                # to that, though the optimiser may have changed its arguments.
                function.linkage = binding.Linkage.private
        super()._optimize_final_module()


class _OnlyForLinking(JITCodeLibrary):
    """Numba would optimise and assemble a callee by itself, and again within each caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        whole = self._get_module_for_linking()
        # Numba still looks up where the function's environment is kept.
        kept = (str(x) for x in whole.global_variables if x.name.startswith("_ZN08NumbaEnv"))
        self._final_module = binding.parse_assembly("\n".join(kept))
        self._final_module.triple, self._final_module.name = whole.triple, whole.name
        super()._finalize_final_module()


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off garbage collection. A compiler's many new objects would keep setting it off."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class SelfContained(Compiler):
    """Compiles code that rounds alike whether it is fresh or comes from the cache.

    Numba gives a function its own copy of each callee, optimises that copy again, and then links
    to whichever copy the process loaded first. After compiling that is the callee's original, and
    after loading from the cache it is not. Fast math lets the two add in different orders.
    """

    library: type = PrivateCallees

    def compile_extra(self, func: Callable) -> Any:
        """Compile into a library that calls only its own copies."""
        self.state.library = self.library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        with collector_paused():
            return super().compile_extra(func)


class _Callee(SelfContained):
    library = _OnlyForLinking


_CALLEE = dict(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)


def inner(function: Callable) -> Any:
    """Compile a function that only compiled code calls. It must not allocate.

    Reference counting is off: counting each array of each argument costs more than a cheap
    density call, and threads would contend for the counters.
    """
    return numba.njit(function, pipeline_class=_Callee, **_CALLEE)


def inlined(function: Callable) -> Any:
    """Like `inner`, for a small function whose arguments would cost more to pass than it does."""
    return numba.njit(function, pipeline_class=_Callee, forceinline=True, **_CALLEE)


def _cached(dispatcher: Any) -> Any:
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):  # no folder can be written to, so it runs uncached
            dispatcher._cache = _PackageCache(dispatcher.py_func)
    return dispatcher


def entry(function: Callable) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _cached(numba.njit(function, nogil=True, pipeline_class=SelfContained, **_OPTIONS))


def plugin(function: Callable) -> Any:
    """Like `inner`, for a function that few runs need. It returns nothing.

    It is compiled and cached by itself, when `plugin_address` asks, for use by `call_plugin`.
    """
    return _cached(numba.njit(function, pipeline_class=SelfContained, **_CALLEE))


def plugin_address(dispatcher: Any, example: Callable[[], tuple]) -> int:
    """Return where a plugin is. Its arguments must always have the types of `example()`'s."""
    if not hasattr(dispatcher, "address"):
        with global_compiler_lock:
            types = tuple(map(numba.typeof, example()))
            dispatcher.compile(types)
            result = dispatcher.overloads[types]
            name = result.fndesc.llvm_func_name
            dispatcher.address = result.library.get_pointer_to_function(name)
    return dispatcher.address


def is_on_disk(dispatcher: Any) -> bool | None:
    """Whether an entry will need no compiling. None if it has no cache."""
    if not isinstance(getattr(dispatcher, "_cache", None), _PackageCache):
        return None
    digest = _digest(dispatcher.py_func)
    return any(key[-1] == digest for key in dispatcher._cache._cache_file._load_index())


def expect(dispatcher: Any, is_coming: Callable[[], bool]) -> None:
    """Have an entry wait for its cache to be filled, for as long as `is_coming()`."""
    dispatcher._cache.is_coming = is_coming


def _call_plugin(typingctx: Any, address: Any, arguments: Any) -> Any:
    """Call a plugin at an address with a tuple of arguments, and pass on what it raises."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, types = context.call_conv, tuple(arguments)
        pointer = convention.get_function_type(numba.none, types).as_pointer()
        values = cgutils.unpack_tuple(builder, args[1])
        callee = builder.inttoptr(args[0], pointer)
        status, _ = convention.call_function(builder, callee, numba.none, types, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return numba.void(numba.int64, arguments), codegen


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


call_plugin: Any = intrinsic(_call_plugin)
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
