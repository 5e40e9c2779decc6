"""One process owns a radio at a time, and turns it off on every way out."""

import atexit
import contextlib
import fcntl
import hashlib
import os
import signal
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hil.errors import DeviceError


def _leave(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)


class Claim:
    """A lock that the system lets go of when its process dies, however it dies."""

    def __init__(self, identity: str, name: str, close: Callable[[], None]) -> None:
        path = Path(
            tempfile.gettempdir(), f"rf-hil-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.lock"
        )
        try:
            # Another user's file may be opened, but not with O_CREAT.
            self._descriptor = os.open(
                path, os.O_RDONLY | os.O_NOFOLLOW | (0 if path.exists() else os.O_CREAT), 0o644
            )
        except OSError as error:
            raise DeviceError(
                f"{name} cannot be claimed: {path}: {error.strerror}. Remove that file."
            ) from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._descriptor)
            raise DeviceError(
                f"{name} is in use by another process, or is named twice in the bench file. "
                "Stop the other one first."
            ) from None
        self._close: Callable[[], None] | None = close
        atexit.register(close)
        # By default these signals end Python without unwinding, which would leave the transmitter on.
        for number in (signal.SIGTERM, signal.SIGHUP):
            if (
                threading.current_thread() is threading.main_thread()
                and signal.getsignal(number) == signal.SIG_DFL
            ):
                signal.signal(number, _leave)

    def release(self) -> None:
        if self._close is not None:
            atexit.unregister(self._close)
            self._close = None
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
