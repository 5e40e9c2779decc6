"""The Radio seam: a sample clock, with bursts sent and captured at its indices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from hil.errors import DeviceError

Kind = Literal["simulated", "emulated", "physical"]


class MissedError(DeviceError):
    """Samples were lost or came late. The radio still works, and the burst may be tried again."""


class LateError(MissedError):
    """The index asked for had already passed."""


@dataclass(frozen=True)
class Tuning:
    """A transmitter that does not receive has no `rx_hz`."""

    sample_rate_hz: float
    tx_hz: float
    rx_hz: float | None = None


class Radio(Protocol):
    """Samples are complex64, with 1 at the converter's full scale. Every setter returns what it read back.

    A radio with timestamps counts on its own clock. One without streams without gaps and counts what it
    has streamed, so a lost buffer moves its indices for good; the pipeline sees that in the pilots.
    Transmit and receive indices tick together, but may be any fixed distance apart.
    """

    name: str
    kind: Kind
    tx_channels: int

    def tune(self, wanted: Tuning) -> Tuning:
        """Set the rate and the carriers. This comes before any burst."""

    def set_tx_gain(self, gain_db: float) -> float:
        """Set every channel's gain as near as it goes, in dB relative to the most."""

    def set_rx_gain(self, gain_db: float) -> float:
        """Set the receive gain as near as it goes."""

    def now(self) -> int:
        """The earliest index at which a burst could still start."""

    def transmit(
        self, samples: np.ndarray, at: int, length: int | None = None, channels: Sequence[int] | None = None
    ) -> None:
        """Queue samples (channels, n) from index `at`, repeated or cut to `length`, and return at once.

        The other channels send zeros. Raises LateError if `at` has passed.
        """

    def capture(self, at: int, count: int) -> np.ndarray:
        """Wait for `count` samples from index `at`. Raises MissedError if any were lost."""

    def wait(self, until: int) -> None:
        """Wait until the index has left the antenna. Raises MissedError if a burst went out broken."""

    def stop(self) -> None:
        """Drop what is queued and turn the transmitter fully off, until the next `set_tx_gain`."""

    def settings(self) -> dict[str, Any]:
        """What the radio reports of itself, for the record."""

    def close(self) -> None:
        """Stop, and let go of the radio. It never raises, and may be called twice."""


class PowerMeter(Protocol):
    def read_dbm(self, frequency_hz: float) -> float:
        """A fresh reading of the average power."""

    def close(self) -> None: ...


def cyclic_part(samples: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Columns `start` to `stop` of samples (channels, n) that repeat without end."""
    period = samples.shape[-1]
    first = start % period
    if first + stop - start <= period:
        return samples[..., first : first + stop - start]
    whole, rest = divmod(stop - start - (period - first), period)
    return np.concatenate([samples[..., first:], *[samples] * whole, samples[..., :rest]], axis=-1)
