"""Power limits, and the one gate through which samples reach a transmitter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hil.devices.radio import Radio
from hil.errors import DeviceError, InputError
from hil.units import amplitude, amplitude_db

_GAIN_GRID_DB = 3.0
"""Gains move in coarse steps, so that like bursts go out at one setting."""
_ROUNDING = 1.0001


@dataclass(frozen=True)
class Limit:
    """A bound on the power that reaches one place, after `loss_db` from the transmitter.

    `combine` says how antennas add there: each on its own, by power, or all in phase.
    """

    key: str
    place: str
    level_dbm: float
    peak: bool
    combine: Literal["each", "power", "in phase"] = "each"
    loss_db: float = 0.0

    def reached(self, averages: np.ndarray, peaks: np.ndarray) -> float:
        """The amplitude at the place, for each antenna's root mean square and peak amplitude."""
        sizes = peaks if self.peak else averages
        total = np.linalg.norm(sizes, {"each": np.inf, "power": 2.0, "in phase": 1.0}[self.combine])
        return float(total * amplitude(-self.loss_db))

    def room(self, averages: np.ndarray, peaks: np.ndarray) -> float:
        """The factor by which a waveform may grow; below 1 if it passes the limit."""
        return float(amplitude(self.level_dbm)) / max(self.reached(averages, peaks), 1e-100)


def tightest(limits: Sequence[Limit], averages: np.ndarray, peaks: np.ndarray) -> tuple[float, Limit]:
    """The least room under any limit, and that limit."""
    return min(((limit.room(averages, peaks), limit) for limit in limits), key=lambda pair: pair[0])


def measure(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square and the peak amplitude of each row."""
    sizes = np.abs(samples)
    return np.sqrt(np.square(sizes).mean(axis=-1).astype(float)), sizes.max(axis=-1).astype(float)


class Transmitter:
    """Takes samples in sqrt(mW), checks them against the limits, and picks the radio's gain."""

    def __init__(self, radio: Radio, full_scale_dbm: float, limits: Sequence[Limit]) -> None:
        self.radio, self.full_scale_dbm, self.limits = radio, full_scale_dbm, tuple(limits)

    def send(
        self, samples: np.ndarray, at: int, length: int | None = None, channels: Sequence[int] | None = None
    ) -> float:
        """Queue a burst as `Radio.transmit` does. Returns its average power in mW."""
        averages, peaks = measure(samples)
        if not np.isfinite(averages).all():
            raise InputError(
                f"{self.radio.name}: a burst holds NaN or infinity, and was not sent. Scale the input."
            )
        for limit in self.limits:
            sizes = averages, peaks
            if limit.combine == "in phase" and limit.room(*sizes) < 1:  # antennas that take turns do not add
                sizes = measure(abs(samples).sum(axis=0, keepdims=True))
            if limit.room(*sizes) * _ROUNDING < 1:
                raise InputError(
                    f"{self.radio.name}: a burst would put {amplitude_db(limit.reached(*sizes)):.1f} dBm "
                    f"({'peak' if limit.peak else 'average'}) on {limit.place}, over {limit.key} = "
                    f"{limit.level_dbm:g}. It was not sent. "
                    "Lower the level, or raise the limit if that is safe."
                )
        needed_db = max(float(amplitude_db(peaks.max())) - self.full_scale_dbm, -200.0)
        gain_db = self.radio.set_tx_gain(min(0.0, _GAIN_GRID_DB * math.ceil(needed_db / _GAIN_GRID_DB + 0.4)))
        if gain_db < needed_db - 0.01:
            raise DeviceError(
                f"{self.radio.name} stayed at {gain_db:g} dB of transmit gain where {needed_db:.1f} dB was "
                "needed. Check that no other program is setting it."
            )
        self.radio.transmit(
            samples * np.float32(amplitude(-self.full_scale_dbm - gain_db)), at, length, channels
        )
        return float(np.sum(averages**2))
