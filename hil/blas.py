"""One thread for BLAS.

Our matrices are small, and numpy's and scipy's pools of threads spin against each other.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_before: list[int] = []


@cache
def _libraries() -> list:
    import scipy.linalg  # noqa: F401  (so that its own BLAS is loaded, and found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def single_threaded() -> Iterator[None]:
    """Any number of threads may be inside at once; the last to leave restores the setting."""
    global _users, _before
    with _lock:
        if not _users:
            _before = [library.num_threads for library in _libraries()]
            for library in _libraries():
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            for library, threads in zip(_libraries(), _before, strict=True) if not _users else ():
                library.set_num_threads(threads)
