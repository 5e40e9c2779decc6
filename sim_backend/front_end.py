"""Converters, modulators and the noise of a receiver."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hil.hashing import scrambled
from hil.units import amplitude
from sim_backend import kernels
from sim_backend.settings import SimSettings

_POOL = 1 << 21
_PHASE_KNOTS = 1 << 16
_PHASE_MEMORY_S = 1e-4


@cache
def _noise_pool() -> np.ndarray:
    """Drawing noise afresh would cost more than all else; stretches of it are picked from here instead."""
    return (np.random.default_rng(0).standard_normal(2 * _POOL, np.float32) * np.float32(0.5**0.5)).view(
        np.complex64
    )


@dataclass(frozen=True, eq=False)
class Converter:
    """The image and the leak of each channel, and the resolution that they share."""

    images: np.ndarray
    leaks: np.ndarray
    steps: float
    limit: float

    @classmethod
    def draw(cls, sim: SimSettings, channels: int, rng: np.random.Generator) -> "Converter":
        images, leaks = (
            np.exp(2j * np.pi * rng.random(channels)) * (0.0 if level is False else amplitude(level))
            for level in (sim.iq_image_db, sim.lo_leakage_dbfs)
        )
        steps = 2.0 ** (sim.converter_bits - 1) if sim.noise and sim.converter_bits else 0.0
        return cls(images, leaks, steps, 1.0 if sim.clipping else 1e30)

    def transmit(self, samples: np.ndarray, channels: tuple[int, ...], gains: np.ndarray) -> np.ndarray:
        """Digital samples (channels, n) as waves in sqrt(mW), given each channel's full-scale amplitude."""
        out = np.array(samples, np.complex64, order="C")
        for row, channel, gain in zip(out, channels, gains, strict=True):
            kernels.convert(row.view(np.float32), self.steps, self.limit)
            kernels.modulate(row, self.images[channel], self.leaks[channel], float(gain))
        return out

    def digitise(self, samples: np.ndarray) -> None:
        if self.images[0]:
            kernels.modulate(samples, self.images[0], 0j, 1.0)
        kernels.convert(samples.view(np.float32), self.steps, self.limit)


class Receiver:
    """Brings the IF to baseband, with the phase noise of both carriers and the thermal noise."""

    def __init__(self, sim: SimSettings, sample_rate_hz: float, rng: np.random.Generator) -> None:
        self.converter = Converter.draw(sim, 1, rng)
        self._phase = rng.random() * sim.phase_offset
        self._key = rng.integers(1 << 62)
        memory = np.exp(-kernels.KNOT_SAMPLES / (_PHASE_MEMORY_S * sample_rate_hz))
        # Filtered around a circle, so that it repeats without a jump.
        decay = np.sqrt(1 - memory**2) * memory ** np.arange(_PHASE_KNOTS)
        wander = np.fft.irfft(np.fft.rfft(rng.standard_normal(_PHASE_KNOTS)) * np.fft.rfft(decay))
        self._wander = wander * np.sqrt(2) * sim.phase_noise_deg * sim.noise / 360

    def receive(self, samples: np.ndarray, at: int, frequency: float, gain: float, noise: float) -> None:
        """In place: turn by `frequency` cycles a sample, scale to full scale, and add noise of that
        amplitude."""
        size = kernels.KNOT_SAMPLES
        knots = np.arange(at // size, (at + len(samples) - 1) // size + 2)
        phase = self._phase + frequency * size * knots + self._wander[knots % len(self._wander)]
        picks = (scrambled((knots + self._key).astype(np.uint64)) % np.uint64(_POOL - size)).astype(np.int64)
        kernels.receive(samples, at % size, phase, gain, _noise_pool(), picks, noise)
