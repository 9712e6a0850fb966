"""Tells whether stored machine code still belongs to a kernel.

numba's own cache goes by the path and the date of one source file. It misses a change to a callee or a
constant in another file, and is of no use once an installer has copied the file. A fingerprint covers all
that numba builds into the code, and nothing else.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

from unlap.model.kernels.lazy import Kernel

_LIBRARIES = {"numpy", "numba", *sys.stdlib_module_names}  # their functions are known by name alone


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def fingerprint(kernel: Kernel) -> str:
    """Return a digest of the kernel's options, code and constants, and those of all that it calls."""
    reached = [kernel]
    for caller in reached:
        reached += [callee for callee in _alone(caller)[1] if callee not in reached]
    return digest([_alone(one)[0] for one in reached])


@cache
def _alone(kernel: Kernel) -> tuple[str, list[Kernel]]:
    """Return a digest of the kernel without its callees, and the callees."""
    function = kernel.py_func
    assert isinstance(function, FunctionType)
    names = sorted(set(_names(function.__code__)))
    used = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    used += [
        (name, vars(module)[name])
        for _, module in used
        if isinstance(module, ModuleType) and not _is_library(module.__name__)
        for name in names
        if name in vars(module)
    ]
    used += [("", cell.cell_contents) for cell in function.__closure__ or ()]
    parts = sorted(kernel.options.items()), function.__code__, function.__defaults__, used
    return digest(_describe(kernel), _describe(parts)), [one for _, one in used if isinstance(one, Kernel)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _describe(value: object) -> object:
    """Return something whose `repr` is the same in every process, and changes whenever the value does."""
    match value:
        case Kernel():
            return value.py_func.__module__, value.py_func.__qualname__
        case CodeType():
            return value.co_code, value.co_names, value.co_varnames, _describe(value.co_consts)
        case tuple() | list():
            return getattr(value, "_fields", ()), [_describe(item) for item in value]
        case set() | frozenset():
            return sorted(map(repr, value))
        case np.ndarray():
            return str(value.dtype), value.shape, value.tobytes()
        case ModuleType():
            return value.__name__
        case _ if callable(value) and hasattr(value, "__name__"):
            return value.__name__, _source_digest(inspect.unwrap(value))
    return repr(value)


def _source_digest(definition: object) -> str:
    """A class or an extension of numba has no single piece of code, so its whole file counts."""
    module = getattr(definition, "__module__", None) or "builtins"
    with suppress(AttributeError, KeyError, OSError):
        if not _is_library(module):
            return digest(Path(str(sys.modules[module].__file__)).read_bytes())
    return module
