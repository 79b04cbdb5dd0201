"""Every use of numba's private API. That is why `pyproject.toml` bounds numba's version.

It buys quicker compiling, cheaper calls, a cache that survives damage, and draws that are the same
whether the code is fresh or cached.
"""

import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FunctionType
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.extending import intrinsic

from pymc_restore.jit.collector import collector_paused
from pymc_restore.jit.store import Store, short_digest
from pymc_restore.jit.vector_math import inline_elementary_functions

_CALLEE_NAME = re.compile(r"_Z(?!N7cpython)|cfunc\.|__excinfo")
# Counting references to each array of each argument costs more than a cheap density call, and
# threads would contend for the counters.
_CALLEE = dict(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _machine() -> str:
    """Name the processor, and the versions that its code depends on."""
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    return short_digest(cpu_target.target_context.codegen().magic_tuple(), versions)


class _Cache:
    """What a dispatcher needs of a cache. Any failure to load is a miss."""

    is_coming: Callable[[], bool] | None = None  # whether another process is compiling this

    def __init__(self, store: Store) -> None:
        self.store, self.cache_path = store, None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        while True:
            coming = self.is_coming and self.is_coming()
            with suppress(Exception):
                if code := self.store.load(_machine(), short_digest(str(signature))):
                    return CompileResult._rebuild(context, *pickle.loads(code))
            if not coming:
                return None
            time.sleep(0.1)

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:  # addresses of this process alone
                self.store.save(_machine(), short_digest(str(signature)), dumps(result._reduce()))

    def flush(self) -> None:
        """Keep everything, since no entry can be out of date."""


class _PrivateCallees(JITCodeLibrary):
    """A library that keeps its callees to itself, and drops those that it has inlined."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                # An internal one would still have a symbol. The JIT would link other code's calls
                # to that, though the optimiser may have changed its arguments.
                function.linkage = binding.Linkage.private
        super()._optimize_final_module()


class _OnlyForLinking(JITCodeLibrary):
    """Numba would optimise and assemble a callee by itself, and again within each caller.

    Code that Python may call is left to numba. Any other is assembled if its address is wanted.
    """

    _is_callee = True

    def add_llvm_module(self, module: Any) -> None:
        defined = (x for x in module.functions if not x.is_declaration)
        exported = [x.name for x in defined if x.linkage == binding.Linkage.external]
        self._is_callee &= all(map(_CALLEE_NAME.match, exported))
        super().add_llvm_module(module)

    def _optimize_final_module(self) -> None:
        if not self._is_callee:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._is_callee:
            self._finalized = True
            whole = self._get_module_for_linking()
            # Numba still looks up where the function's environment is kept.
            kept = (str(x) for x in whole.global_variables if x.name.startswith("_ZN08NumbaEnv"))
            self._final_module = binding.parse_assembly("\n".join(kept))
            self._final_module.triple, self._final_module.name = whole.triple, whole.name
        super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        if not (self._is_callee and name.startswith("cfunc.")):
            return super().get_pointer_to_function(name)
        module = self._get_module_for_linking().clone()
        module.get_function(name).linkage = binding.Linkage.external
        self._assembled = JITCodeLibrary(self._codegen, self.name)
        self._assembled.add_llvm_module(module)
        return self._assembled.get_pointer_to_function(name)


@contextmanager
def _callees_only_linked() -> Iterator[None]:
    """Treat other packages' callees like ours. Numba's lock must be held."""
    codegen = cpu_target.target_context.codegen()
    before, codegen._library_class = codegen._library_class, _OnlyForLinking
    try:
        yield
    finally:
        codegen._library_class = before


class _StoredForLinking(_OnlyForLinking):
    """A callee that is stored as it is linked: neither optimised nor assembled."""

    def _optimize_final_module(self) -> None:
        # Numba numbers its functions within a process, so another's may have the same names.
        for function in self._final_module.functions:
            shared = function.linkage == binding.Linkage.linkonce_odr
            if shared and _CALLEE_NAME.match(function.name):
                function.linkage = binding.Linkage.private

    @property
    def has_dynamic_globals(self) -> bool:
        variables = self._get_module_for_linking().global_variables
        return any(x.name.startswith("numba.dynamic.globals") for x in variables)

    def serialize_using_object_code(self) -> tuple[str, str, bytes]:
        code = self._get_module_for_linking().as_bitcode()
        self._shared_module = binding.parse_bitcode(code)  # just as a later process will have it
        return self.name, "bitcode", code


class _VectorisedLibrary(_PrivateCallees):
    def _optimize_final_module(self) -> None:
        inline_elementary_functions(self._final_module, self._codegen._tm_features)
        super()._optimize_final_module()


class _SelfContained(Compiler):
    """Compiles code that rounds alike whether it is fresh or comes from the cache.

    Numba gives a function its own copy of each callee, optimises that copy again, and then links
    to whichever copy the process loaded first. After compiling that is the callee's original, and
    after loading from the cache it is not. Fast math lets the two add in different orders.
    """

    library: type = _PrivateCallees

    def compile_extra(self, func: Callable) -> Any:
        """Compile into a library that calls only its own copies."""
        self.state.library = self.library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        with collector_paused(), _callees_only_linked():
            return super().compile_extra(func)


class _Callee(_SelfContained):
    library = _OnlyForLinking


class _StoredCallee(_SelfContained):
    library = _StoredForLinking


class _Vectorised(_SelfContained):
    library = _VectorisedLibrary


def _cached(dispatcher: Any) -> Any:
    dispatcher._cache = _Cache(Store.of_ours(dispatcher.py_func))
    return dispatcher


def inner(function: Callable, **options: Any) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(function, pipeline_class=_Callee, **_CALLEE, **options)


def entry(function: Callable, **options: Any) -> Any:
    """Compile and cache a function that Python calls."""
    options |= dict(pipeline_class=_SelfContained, no_cfunc_wrapper=True)
    return _cached(numba.njit(function, **options))


def plugin(function: Callable, **options: Any) -> Any:
    """Compile and cache a function that is called by its address."""
    return _cached(numba.njit(function, pipeline_class=_SelfContained, **_CALLEE, **options))


def stored_callee(function: Callable, name: str, store: Store, inline: bool) -> Any:
    """Cache another package's function that only compiled code calls, under a unique `name`.

    A loop is only vectorised if all that it calls is `inline`.
    """
    options = dict(getattr(function, "targetoptions", {}), nopython=True)
    options["forceinline"] = inline or options.get("forceinline", False)
    if options.get("inline") == "always":
        return function
    plain = getattr(function, "py_func", lambda *arguments: function(*arguments))
    renamed = FunctionType(
        plain.__code__, plain.__globals__, name, plain.__defaults__, plain.__closure__
    )
    renamed.__qualname__ = name
    options |= dict(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=_StoredCallee)
    dispatcher = numba.jit(renamed, locals=getattr(function, "locals", {}), **options)
    dispatcher._cache = _Cache(store)
    return dispatcher


def c_function(function: Callable, signature: Any, store: Store | None, vectorised: bool) -> Any:
    """Compile a function that C could call."""
    pipeline = _Vectorised if vectorised else _SelfContained
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, {}, pipeline)
    if store:
        compiled._cache = _Cache(store)
    compiled.compile()
    return compiled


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


def is_on_disk(dispatcher: Any) -> bool:
    """Whether an entry will need no compiling."""
    return dispatcher._cache.store.has_any(_machine())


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


call_plugin: Any = intrinsic(_call_plugin)
