"""Array types, and the decorator for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records: TypeAlias = Any
"""A structured array, or one record of it. numpy's types cannot say that."""

int64: Callable[[int], int] = cast(Any, np.int64)
"""For kernels: numba compiles a callee again for each literal or narrower integer that it is given."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first call and cache on disk.

    Nothing checks bounds inside, so callers check their input. A kernel cannot allocate either: without
    numba's reference counting, passing arrays between kernels costs nothing and compiling takes half as long.
    """
    return _compiled(function)


def summing_kernel(function: _Function) -> _Function:
    """A kernel that may reorder its arithmetic, which lets sums run on vectors."""
    return _compiled(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def _compiled(function: _Function, **options: Any) -> _Function:
    import numba  # 0.3 s and 60 MB that the bridge, the recorder and the dashboard never need

    options |= {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return cast(_Function, numba.njit(**options)(function))


def number_or_none(value: float | None) -> float | None:
    """Arrays hold NaN for "not known", and JSON holds null."""
    return None if value is None or not np.isfinite(value) else float(value)
