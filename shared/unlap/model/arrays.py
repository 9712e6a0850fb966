"""This module has the array types, and the decorators that compile loops with numba."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from unlap.model.kernels.lazy import Kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records: TypeAlias = Any  # a structured array or one record of it, which numpy's types cannot express

# Kernels cast with this, since numba compiles a callee again for each literal or narrower integer.
int64: Callable[[int], int] = cast(Any, np.int64)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile a function on its first call, unless its machine code is stored. See `unlap.precompile`.

    Nothing checks bounds inside, so callers check their input. A kernel cannot allocate either: its caller
    gives it the arrays that it writes to, as a NamedTuple if they are many.
    """
    return cast(_Function, Kernel(function, options))


def inline_kernel(function: _Function) -> _Function:
    """Compile a kernel into each caller. This suits a short one with many arrays, which are slow to pass."""
    return kernel(function, forceinline=True)


def summing_kernel(function: _Function) -> _Function:
    """Compile a kernel that may reorder its arithmetic, which lets sums run on vectors."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def number_or_none(value: float | None) -> float | None:
    """Return a finite value as a float, else None. Arrays hold NaN for "not known", and JSON holds null."""
    return None if value is None or not math.isfinite(value) else float(value)
