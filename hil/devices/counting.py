"""A sample clock for radios without timestamps: stream without gaps, and count."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hil.devices.radio import LateError, MissedError, cyclic_part
from hil.errors import DeviceError

KERNEL_BUFFERS = 4
_SETTLING_READS = 12


@dataclass(frozen=True, eq=False)
class _Burst:
    samples: np.ndarray
    at: int
    end: int
    channels: list[int]


@dataclass(eq=False)
class _Capture:
    at: int
    samples: np.ndarray
    spoilt: bool = False


class CountedStream:
    """Keeps `push` fed with blocks (channels, size), zeros where there is no burst, and drains `pull`.

    Both block as the radio's queues do. That puts the two counts within a buffer or so of each other; the
    preamble finds the rest.
    """

    def __init__(
        self,
        name: str,
        channels: int,
        size: int,
        push: Callable[[np.ndarray], None],
        pull: Callable[[], np.ndarray] | None,
    ) -> None:
        self._name, self._channels, self._size = name, channels, size
        self._changed = threading.Condition()
        self._bursts: list[_Burst] = []
        self._capture: _Capture | None = None
        self._cursor = self._pushed = self._received = 0
        self._gaps: list[int] = []
        self._failure: str | None = None
        self._receives = pull is not None
        steps = [lambda: self._send(push)] + ([lambda: self._receive(pull())] if pull else [])
        self._threads = [
            threading.Thread(target=self._repeat, args=(step,), name=name, daemon=True) for step in steps
        ]
        for thread in self._threads:
            thread.start()

    def _repeat(self, step: Callable[[], None]) -> None:
        try:
            while self._failure is None:
                step()
        except Exception as error:  # pyadi-iio raises plain Exception
            self._fail(f"stopped streaming ({error}). Check its cable and power, then run hil doctor.")

    def _fail(self, reason: str) -> None:
        with self._changed:
            self._failure = self._failure or reason
            self._changed.notify_all()

    def _until(self, reached: Callable[[], bool]) -> None:
        """With the lock held. The library's own timeouts end a stalled stream."""
        self._changed.wait_for(lambda: self._failure is not None or reached())
        if self._failure is not None:
            raise DeviceError(f"{self._name} {self._failure}")

    def _send(self, push: Callable[[np.ndarray], None]) -> None:
        with self._changed:
            start, self._cursor = self._cursor, self._cursor + self._size
            self._bursts = bursts = [burst for burst in self._bursts if burst.end > start]
        block = np.zeros((self._channels, self._size), np.complex64)
        for burst in bursts:
            if (first := max(start, burst.at)) < (last := min(start + self._size, burst.end)):
                block[burst.channels, first - start : last - start] = cyclic_part(
                    burst.samples, first - burst.at, last - burst.at
                )
        push(block)
        with self._changed:
            self._pushed = start + self._size
            self._changed.notify_all()

    def _receive(self, block: np.ndarray) -> None:
        with self._changed:
            start, self._received = (
                self._received,
                self._received + len(block),
            )  # a short read counts as short
            if (capture := self._capture) is not None:
                first, last = max(start, capture.at), min(self._received, capture.at + len(capture.samples))
                if first < last:
                    capture.samples[first - capture.at : last - capture.at] = block[
                        first - start : last - start
                    ]
            self._align()
            self._changed.notify_all()

    def _align(self) -> None:
        """Set the receive count from the transmit count, at the start and after lost buffers have
        parted them."""
        gap = self._pushed - self._received
        if self._aligned and -self._size <= gap <= (2 * KERNEL_BUFFERS + 3) * self._size:
            return
        if self._aligned:
            self._gaps.clear()
        if self._capture is not None:
            self._capture.spoilt = True
        if self._pushed > KERNEL_BUFFERS * self._size:
            self._gaps.append(gap)
        if self._aligned:
            self._received += int(np.median(self._gaps) - (KERNEL_BUFFERS - 0.5) * self._size)

    @property
    def _aligned(self) -> bool:
        return not self._receives or len(self._gaps) >= _SETTLING_READS

    def now(self) -> int:
        with self._changed:
            self._until(lambda: self._aligned and self._pushed > KERNEL_BUFFERS * self._size)
            return self._cursor

    def transmit(self, samples: np.ndarray, at: int, length: int, channels: Sequence[int]) -> None:
        with self._changed:
            if at < self.now():
                raise LateError(f"{self._name} was {self._cursor - at} samples late for a burst")
            self._bursts = [*self._bursts, _Burst(samples, at, at + length, list(channels))]

    def capture(self, at: int, count: int) -> np.ndarray:
        if not self._receives:
            raise DeviceError(f"{self._name} was tuned without a receiver.")
        with self._changed:
            self._until(lambda: self._aligned)
            if at < self._received:
                raise LateError(f"{self._name} was {self._received - at} samples late for a capture")
            self._capture = capture = _Capture(at, np.zeros(count, np.complex64))
            try:
                self._until(lambda: capture.spoilt or self._received >= at + count)
            finally:
                self._capture = None
        if capture.spoilt:
            raise MissedError(f"{self._name} lost receive buffers")
        return capture.samples

    def wait(self, until: int) -> None:
        with self._changed:
            self._until(lambda: self._pushed >= until + KERNEL_BUFFERS * self._size)

    def drop(self) -> int:
        """Forget the queued bursts.

        Returns the index up to which the radio's own queue may still hold one.
        """
        with self._changed:
            self._bursts = []
            return self._cursor

    def close(self) -> None:
        self._fail("is closed. Open the bench again.")
        for thread in self._threads:
            thread.join()
