"""A mixer's conversion gain against LO level, at weak RF."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from hil.units import amplitude

_STEP_DB = 0.01
_MARGIN_DB = 40.0


@dataclass(frozen=True, eq=False)
class GainCurve:
    """G(|w|): the mixer gives IF = x conj(w) G(|w|) / |w|.

    Below its first point the curve falls 1 dB per dB, as every mixer does. Above its last it stays flat,
    unless it was still rising like a multiplier.
    """

    lo_dbm: np.ndarray
    gain_db: np.ndarray

    @cached_property
    def is_linear(self) -> bool:
        """Whether this is a pure multiplier."""
        return bool(np.ptp(self.gain_db - self.lo_dbm) < 1e-6)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Levels and gains in dB on a fine, even grid that reaches well past both ends."""
        first, last = self.lo_dbm[0], self.lo_dbm[-1]
        levels = np.arange(first - _MARGIN_DB, last + _MARGIN_DB, _STEP_DB)
        inside = PchipInterpolator(self.lo_dbm, self.gain_db)
        span = min(3.0, last - first)
        rising = (self.gain_db[-1] - inside(last - span)) / span > 0.9
        gains = inside(np.clip(levels, first, last)) + np.minimum(levels - first, 0)
        return levels, gains + rising * np.maximum(levels - last, 0)

    def at(self, lo_dbm: np.ndarray | float) -> np.ndarray:
        """The conversion gain in dB."""
        levels, gains = self._table
        return np.interp(lo_dbm, levels, gains) + np.minimum(lo_dbm - levels[0], 0)

    def slope(self, lo_dbm: np.ndarray) -> np.ndarray:
        """dB of gain per dB of LO."""
        return (self.at(lo_dbm + 0.1) - self.at(lo_dbm - 0.1)) / 0.2

    def level_for(self, gain_db: np.ndarray) -> np.ndarray:
        """The LO level that gives a gain; ill-defined where the mixer saturates."""
        levels, gains = self._table
        rising = np.maximum.accumulate(gains) + 1e-12 * np.arange(len(gains))
        return np.interp(gain_db, rising, levels) + np.minimum(gain_db - rising[0], 0)

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        levels, gains = self._table
        ratio = amplitude(gains - levels)
        return ratio.astype(np.float32), (ratio * self.slope(levels)).astype(np.float32)

    def _index(self, power: np.ndarray) -> np.ndarray:
        levels = self._table[0]
        position = np.log10(power + np.float32(1e-30))
        position *= np.float32(10 / _STEP_DB)
        position -= np.float32(levels[0] / _STEP_DB - 0.5)
        return np.clip(position, 0, len(levels) - 1, out=position).astype(np.intp)

    def ratio(self, power: np.ndarray) -> np.ndarray:
        """G(|w|) / |w| for samples of |w|^2 in mW."""
        return self._samples[0].take(self._index(power))

    def ratio_and_derivative(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G(|w|) / |w| and dG / d|w|."""
        index = self._index(power)
        return self._samples[0].take(index), self._samples[1].take(index)


def mean_curve(curves: list[GainCurve], levels_dbm: np.ndarray) -> GainCurve:
    """The average of several mixers, each driven at its own level, which becomes 0 dBm and 0 dB."""
    offsets = np.arange(-50, 25, 0.25)
    shapes = [amplitude(c.at(offsets + lo) - c.at(lo)) for c, lo in zip(curves, levels_dbm, strict=True)]
    return GainCurve(offsets, 20 * np.log10(np.mean(shapes, axis=0)))
