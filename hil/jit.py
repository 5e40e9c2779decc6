"""One way to compile inner loops: cached on disk, and free of the interpreter lock."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    relaxed = {"nsz", "arcp", "contract", "reassoc"}  # not all of fastmath: infinities must keep working
    return cast(Function, numba.njit(cache=True, nogil=True, fastmath=relaxed, error_model="numpy")(function))
