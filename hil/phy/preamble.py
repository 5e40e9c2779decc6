"""Finding each other through a mixer.

With a steady tone on one port, the IF copies the other port. The client first sends its chirp under the
base station's tone, then holds a tone under the base station's chirp. One capture so gives both arrival
times and the frequency offset, although the clocks agree only to within `window` samples.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from hil.phy.estimation import find_delay
from hil.phy.ofdm import turns
from hil.units import power_db

_SIZE = 2048
_EDGE = 128
_CHIRP = _SIZE + 2 * _EDGE
_STEADY = 8192
_TONE = 1 / 16
_SWEEP = 0.5
_BINS = np.arange(-int(0.22 * _SIZE), int(0.22 * _SIZE) + 1)
_MIN_MATCH = 0.25


def _chirp(direction: int) -> np.ndarray:
    """A periodic constant-envelope sweep, with cyclic edges."""
    n = np.arange(-_EDGE, _SIZE + _EDGE) % _SIZE
    return turns(direction * _SWEEP * n * (n - _SIZE) / (2 * _SIZE))


@dataclass(frozen=True)
class Heard:
    """How late each chirp came, in samples, and the IF's frequency in cycles a sample."""

    own: float
    station: float
    frequency: float
    snr_db: float


@dataclass(frozen=True)
class Preamble:
    window: int

    @property
    def length(self) -> int:
        return 4 * self.window + 2 * _CHIRP + _STEADY

    @property
    def _station_start(self) -> int:
        return 2 * self.window + _CHIRP + _STEADY

    @property
    def station_time(self) -> int:
        """The middle of the base station's chirp."""
        return self._station_start + _CHIRP // 2

    def _samples(self, start: int, chirp: np.ndarray) -> np.ndarray:
        samples = turns(_TONE * np.arange(self.length))
        samples[start : start + _CHIRP] *= chirp
        return samples

    def station_samples(self) -> np.ndarray:
        return self._samples(self._station_start, _chirp(1))

    def client_samples(self) -> np.ndarray:
        # The mixer conjugates the station's chirp, so at the IF the two sweep in opposite directions.
        return self._samples(self.window, _chirp(1))

    def listen(self, capture: np.ndarray, frequency: float, search: float) -> Heard | None:
        """Look for the preamble within `search` cycles a sample of `frequency`; None if it is not there."""
        n = np.arange(len(capture))
        size = scipy.fft.next_fast_len(4 * len(capture))
        spectrum = abs(scipy.fft.fft(capture - capture.mean(), size))
        near = np.arange(round((frequency - search) * size), round((frequency + search) * size) + 1)
        frequency = near[spectrum[near].argmax()] / size
        rough = capture * turns(-frequency * n)
        found = [_locate(rough, _chirp(1)), _locate(rough, _chirp(-1))]
        own, station = found
        if own is None or station is None or station < _STEADY:
            return None
        steady = (
            rough[station - _STEADY + _EDGE : station - _EDGE].astype(complex).reshape(-1, 256).mean(axis=1)
        )
        frequency -= find_delay(steady, 256.0 * np.arange(len(steady)), 1 / _STEADY)
        fine = capture * turns(-frequency * n)
        tone = fine[station - _STEADY + _EDGE : station - _EDGE].reshape(-1, 256)
        return Heard(
            _arrival(fine, own, _chirp(1)) - self.window,
            _arrival(fine, station, _chirp(-1)) - self._station_start,
            float(frequency),
            float(power_db(np.mean(abs(steady) ** 2) / max(float(tone.var(axis=1).mean()), 1e-30))),
        )


def _locate(capture: np.ndarray, chirp: np.ndarray) -> int | None:
    size = scipy.fft.next_fast_len(len(capture))
    match = abs(scipy.fft.ifft(scipy.fft.fft(capture, size) * scipy.fft.fft(chirp, size).conj()))
    match = match[: len(capture) - len(chirp) + 1]
    index = int(match.argmax())
    energy = np.linalg.norm(capture[index : index + _CHIRP]) * np.sqrt(_CHIRP)
    return index if match[index] > _MIN_MATCH * energy else None


def _arrival(capture: np.ndarray, index: int, chirp: np.ndarray) -> float:
    got, sent = (
        scipy.fft.fft(s[_EDGE : _EDGE + _SIZE].astype(complex))[_BINS] for s in (capture[index:], chirp)
    )
    return index + find_delay(got * sent.conj(), _BINS / _SIZE, 2)
