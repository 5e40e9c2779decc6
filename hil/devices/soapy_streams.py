"""Timed bursts on one SoapySDR device.

Its calls return their errors as codes, and may move only part of a block.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from hil.devices.radio import LateError, MissedError, cyclic_part
from hil.errors import DeviceError, HilError

TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(-1, -8, -1)
END_BURST, HAS_TIME = 2, 4
PATIENCE_S = 6.0
"""How long a stream that is due may make no progress."""
_BLOCK, _TAIL = 1 << 15, 64
_POLL_US = 100_000


def error_for(code: int, name: str) -> HilError:
    if code == TIME_ERROR:
        return LateError(f"{name} was late for a burst")
    if reason := {
        CORRUPTION: "received a corrupt packet",
        OVERFLOW: "overflowed",
        UNDERFLOW: "underflowed",
    }.get(code):
        return MissedError(f"{name} {reason}")
    if code == NOT_SUPPORTED:
        return DeviceError(f'{name} does not support timed streaming. For a Pluto, use driver = "iio".')
    reason = "stalled" if code == TIMEOUT else f"gave the stream error {code}"
    return DeviceError(f"{name} {reason}. Check its cable and power, then run hil doctor.")


class Ticks:
    """Sample indices and nanoseconds, as the Python ints that the binding insists on."""

    def __init__(self, library: Any, device: Any, rate: float) -> None:
        self._library, self._device, self.rate = library, device, rate

    def to_ns(self, index: int) -> int:
        return self._library.ticksToTimeNs(int(index), self.rate)

    def to_index(self, time_ns: int) -> int:
        return self._library.timeNsToTicks(time_ns, self.rate)

    def now(self) -> int:
        return self.to_index(self._device.getHardwareTime())


class Sender:
    """Writes bursts from a thread of its own, as the device takes only a little ahead of time."""

    def __init__(self, name: str, device: Any, stream: Any, ticks: Ticks) -> None:
        self._name, self._device, self._stream, self._ticks = name, device, stream, ticks
        self._pool, self._aborting = ThreadPoolExecutor(1, name), threading.Event()
        self._queued: list[tuple[int, Future]] = []

    def queue(self, samples: np.ndarray, at: int, length: int) -> None:
        self._queued.append((at + length, self._pool.submit(self._send, samples, at, length)))

    def _write(self, block: np.ndarray, flags: int, at: int) -> None:
        rows, done = np.ascontiguousarray(block, np.complex64), 0  # the binding passes bare pointers
        deadline = time.monotonic() + PATIENCE_S + max(0, at - self._ticks.now()) / self._ticks.rate
        while done < rows.shape[1]:
            parts = [row[done:] for row in rows]
            moved = self._device.writeStream(
                self._stream, parts, len(parts[0]), flags, self._ticks.to_ns(at), _POLL_US
            ).ret
            if moved > 0:
                done, flags = done + moved, flags & ~HAS_TIME
            elif moved < TIMEOUT or time.monotonic() > deadline:
                raise error_for(moved or TIMEOUT, self._name)
            elif self._aborting.is_set():
                return

    def _send(self, samples: np.ndarray, at: int, length: int) -> None:
        for start in range(0, length, _BLOCK):
            if self._aborting.is_set():
                break
            try:
                self._write(
                    cyclic_part(samples, start, min(start + _BLOCK, length)),
                    0 if start else HAS_TIME,
                    at + start,
                )
            except MissedError:
                self._end(len(samples), at)
                raise
        self._end(len(samples), at)

    def _end(self, channels: int, at: int) -> None:
        """On zeros: some converters hold their last sample."""
        self._write(np.zeros((channels, _TAIL)), END_BURST, at)

    def finish(self, until: int) -> None:
        """Wait until the bursts that end by an index are written."""
        due = [future for end, future in self._queued if end <= until]
        self._queued = [item for item in self._queued if item[0] > until]
        for future in due:
            future.result()

    def trouble(self) -> HilError | None:
        """What the device has reported since the last call. UHD tells of a late burst only here."""
        codes: list[int] = []
        while len(codes) < 1000 and (code := self._device.readStreamStatus(self._stream, 0).ret) not in (
            TIMEOUT,
            NOT_SUPPORTED,
        ):
            codes.append(code)
            if code == STREAM_ERROR:
                break
        return (
            error_for(STREAM_ERROR if STREAM_ERROR in codes else min(codes), self._name)
            if any(codes)
            else None
        )

    def abort(self) -> None:
        self._aborting.set()
        for _, future in self._queued:
            future.exception()
        self._queued = []
        self._aborting.clear()

    def close(self) -> None:
        self.abort()
        self._pool.shutdown()


def read_window(
    name: str, device: Any, stream: Any, ticks: Ticks, at: int, count: int, closed: Callable[[], bool]
) -> np.ndarray:
    """Samples are placed by their timestamps, so stale ones fall outside the window and a gap shows."""
    samples, block, filled = np.empty(count, np.complex64), np.empty(_BLOCK, np.complex64), 0
    deadline = time.monotonic() + PATIENCE_S + max(0, at - ticks.now()) / ticks.rate
    while filled < count and not closed():
        got = device.readStream(stream, [block], len(block), 0, _POLL_US)
        if got.ret > 0:
            if not got.flags & HAS_TIME:
                raise error_for(NOT_SUPPORTED, name)
            skip = at + filled - ticks.to_index(got.timeNs)
            if skip < 0:
                raise error_for(OVERFLOW if filled else TIME_ERROR, name)
            if (useful := min(got.ret - skip, count - filled)) > 0:
                samples[filled : filled + useful] = block[skip : skip + useful]
                filled, deadline = filled + useful, time.monotonic() + PATIENCE_S
        elif got.ret == STREAM_ERROR and not filled and ticks.now() > at:
            raise error_for(TIME_ERROR, name)  # UHD's way of saying that the request came late
        elif got.ret < TIMEOUT and (filled or got.ret != OVERFLOW):
            raise error_for(got.ret, name)
        if time.monotonic() > deadline:
            raise error_for(TIMEOUT, name)
    if filled < count:
        raise DeviceError(f"{name} is closed. Open the bench again.")
    return samples
