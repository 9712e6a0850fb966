"""A kernel stands in for numba's function, so that only a process which calls one imports numba."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from operator import attrgetter
from typing import Any


class Kernel:
    """This is a function that is compiled, or loaded from the disk, at its first call."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.py_func, self.options = function, options
        update_wrapper(self, function)

    @cached_property
    def dispatcher(self) -> Any:
        from unlap.model.kernels.dispatch import new_dispatcher

        return new_dispatcher(self)

    __call__ = property(attrgetter("dispatcher"))  # unlike a method, this adds no Python frame to a call

    # numba reads these two where another kernel calls this one.
    _numba_type_ = property(attrgetter("dispatcher._numba_type_"))
    targetoptions = property(attrgetter("dispatcher.targetoptions"))
