"""Connects numba to the stored machine code. No other module relies on numba's internals.

Loading needs nothing of numba's compiler, whose set-up takes most of a second and imports scipy.linalg.
Should the internals change, a kernel fails to load and is compiled, which costs only time.
"""

import pickle
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.caching import NullCache
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from unlap.model.kernels import store
from unlap.model.kernels.fingerprint import digest, fingerprint
from unlap.model.kernels.lazy import Kernel
from unlap.model.progress import KERNEL_LOG, report_compiling

# These undocumented options of numba only save time. Without reference counting (`_nrt`), passing arrays
# between kernels costs nothing and compiling takes half as long. No kernel needs a wrapper for C.
PRIVATE_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}

_LAYOUT = 1  # of a stored file
_SETTINGS = "OPT", "BOUNDSCHECK", "USING_SVML", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"


def new_dispatcher(kernel: Kernel) -> Any:
    """Return numba's function for the kernel. It looks for stored code before it compiles any."""
    dispatcher: Any = numba.njit(**(kernel.options | _options()))(kernel.py_func)
    if hasattr(dispatcher, "_cache"):  # a plain function comes back under NUMBA_DISABLE_JIT
        dispatcher._cache = stored = _StoredCode(kernel, dispatcher)
        dispatcher.compile = stored.compile_once
        dispatcher._compilation_chain_init_hook = lambda: None  # it searches all packages for extensions
    return dispatcher


def file_prefix(kernel: Kernel) -> str:
    """Return how the files of this kernel begin. Digests of the arguments' types and the processor follow."""
    settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
    tools = _LAYOUT, numba.__version__, llvm.llvm_version_info, sys.implementation.cache_tag
    system = llvm.get_process_triple(), getattr(sys, "abiflags", "")
    name = kernel.py_func.__name__.strip("<>_")
    return f"{name}-{digest(fingerprint(kernel), _options(), settings, tools, system)}-"


class _StoredCode(NullCache):
    """This takes the place of numba's cache for one kernel."""

    def __init__(self, kernel: Kernel, dispatcher: Any) -> None:
        self._dispatcher, self._compile = dispatcher, dispatcher.compile
        self._prefix = file_prefix(kernel)

    def compile_once(self, signature: Any) -> Any:
        """Compile unless the code is stored. Of several processes, one compiles and the others load."""
        with global_compiler_lock:  # taken first, so that no two threads wait for each other
            if signature in self._dispatcher.overloads or store.read(self._name(signature)):
                return self._compile(signature)
            with store.turn_to_compile(self._stem(signature)):
                return self._compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if content := store.read(self._name(signature)) or self._from_other_processor(signature):
                if b"NRT_" in content:  # the code counts references
                    context.refresh()
                return _loaded(context, *pickle.loads(content))
        except Exception:
            KERNEL_LOG.debug("the stored code of %s cannot be loaded", self._stem(signature), exc_info=True)
        KERNEL_LOG.debug("compiling %s for %s", self._stem(signature), signature)
        report_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if not result.library.has_dynamic_globals:  # which are addresses in this process
                parts = result._replace(type_annotation=None)._reduce()
                store.keep(self._name(signature), dumps(parts))
        except Exception:
            KERNEL_LOG.debug("the code of %s cannot be stored", self._stem(signature), exc_info=True)

    def _from_other_processor(self, signature: Any) -> bytes | None:
        """Make machine code from the LLVM bitcode of another processor's file, which skips most of the work.

        On x86-64, bitcode suits every processor unless it names an instruction.
        """
        for other in store.names(self._stem(signature)):
            if llvm.get_process_triple().startswith("x86_64") and (content := store.read(other)):
                (library, kind, (_, bitcode)), *rest = pickle.loads(content)
                module = llvm.parse_bitcode(bitcode)
                if not any(function.name.startswith("llvm.x86.") for function in module.functions):
                    code = self._dispatcher.targetctx.codegen()._tm.emit_object(module)
                    ours: bytes = dumps(((library, kind, (code, bitcode)), *rest))
                    store.keep(self._name(signature), ours)
                    return ours
        return None

    def _stem(self, signature: Any) -> str:
        return f"{self._prefix}{digest(_spelt_out(signature))}-"

    def _name(self, signature: Any) -> str:
        return self._stem(signature) + digest(self._dispatcher.targetctx.codegen().magic_tuple())


def _loaded(context: Any, stored_library: Any, function: Any, *rest: Any) -> Any:
    """Load machine code. Its bitcode, which is slow to read, waits until a caller has to be compiled.

    numba reads bitcode to learn which names the code defines, so it is given a stand-in with that one name.
    """
    library, kind, (code, bitcode) = stored_library
    if not hasattr(CPUCodeLibrary, "_get_module_for_linking"):
        return CompileResult._rebuild(context, stored_library, function, *rest)
    stand_in = llvm.parse_assembly(f'define void @"{function.llvm_cpython_wrapper_name}"() {{ ret void }}')
    result = CompileResult._rebuild(context, (library, kind, (code, stand_in.as_bitcode())), function, *rest)
    result.library._get_module_for_linking = cache(lambda: llvm.parse_bitcode(bitcode))
    return result


def _spelt_out(kind: Any) -> object:
    """Describe a type in full. numba's name for a named tuple leaves out its module and its fields."""
    members = [_spelt_out(one) for one in (kind if isinstance(kind, tuple) else getattr(kind, "types", ()))]
    if named := getattr(kind, "instance_class", None):
        return str(kind), named.__module__, getattr(named, "_fields", ()), members
    return str(kind), members


@cache
def _options() -> dict[str, Any]:
    """Ask numba's parser about each private option now, since numba itself would object only at a call."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    for name, value in PRIVATE_OPTIONS.items():
        with suppress(Exception):  # the parser is private too, so any failure means that we do without
            from numba.core.compiler import Flags

            probe: Any = numba.njit(**{name: value})(lambda: None)
            probe.targetdescr.options.parse_as_flags(Flags(), probe.targetoptions)
            options[name] = value
    return options
