"""The layout of a burst of products: segments of one pilot and some data symbols, then a closing pilot.

So every symbol lies between two pilots, which give its phase and show whether a stream slipped.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.phy import ofdm
from hil.phy.clock import Clock
from hil.phy.tones import ToneMap, even_split

PILOT_BANDS = 4
_PILOT_INPUTS = 64


def pilot_tones(occupancy: float, prefix: int) -> ToneMap:
    return ToneMap.fit(_PILOT_INPUTS, PILOT_BANDS, 0.33, occupancy, 0.0, prefix, scramble=False)


@cache
def pilot_product() -> tuple[np.ndarray, np.ndarray]:
    """The pilot's tile and input, each of unit power.

    Each row matches the input on one quarter of the band, so its terms add coherently, and the phase from
    row to row gives the timing. Scattered phases give it the envelope of data, so the mixer treats it alike.
    """
    n = np.arange(_PILOT_INPUTS)
    values = ofdm.turns(n**3 * np.sqrt(2)) / np.float32(np.sqrt(_PILOT_INPUTS))
    tile = (n * PILOT_BANDS // _PILOT_INPUTS == np.arange(PILOT_BANDS)[:, None]) * values.conj()
    return tile, values


@dataclass(frozen=True)
class Frame:
    """`vectors` inputs, each against `tiles` tiles.

    The base station repeats one period of `period_segments` segments, which serves `period_vectors` inputs.
    """

    tones: ToneMap
    pilot: ToneMap
    tiles: int
    vectors: int
    symbols: int
    period_segments: int
    period_vectors: int

    @classmethod
    def fit(cls, tones: ToneMap, pilot: ToneMap, tiles: int, vectors: int, interval: int) -> "Frame":
        """Pilots at most `interval` samples apart, where a symbol is not longer than that."""
        most = max(1, interval // tones.length)
        if tiles <= most:
            group = even_split(vectors, most // tiles)[1]
            return cls(tones, pilot, tiles, vectors, group * tiles, 1, group)
        segments, symbols = even_split(tiles, most)
        return cls(tones, pilot, tiles, vectors, symbols, segments, 1)

    @property
    def periods(self) -> int:
        return -(-self.vectors // self.period_vectors)

    @property
    def segments(self) -> int:
        return self.periods * self.period_segments

    @property
    def segment_length(self) -> int:
        return self.pilot.length + self.symbols * self.tones.length

    @property
    def length(self) -> int:
        return self.segments * self.segment_length + self.pilot.length

    def _split(self, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the pilots and the data symbols in (..., segment_length) samples."""
        data = segments[..., self.pilot.length :].reshape(
            *segments.shape[:-1], self.symbols, self.tones.length
        )
        return segments[..., : self.pilot.length], data

    def _slots(self, per_product: np.ndarray) -> np.ndarray:
        """Values (vectors, tiles, n) in the order they go on air: (segments, symbols, n), zero where idle."""
        width = per_product.shape[-1]
        if self.vectors * self.tiles < self.segments * self.symbols:
            spare = self.period_segments * self.symbols // self.period_vectors - self.tiles
            idle = self.periods * self.period_vectors - self.vectors
            per_product = np.pad(per_product, ((0, idle), (0, spare), (0, 0)))
        return per_product.reshape(self.segments, self.symbols, width)

    def station_period(self, pilot: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """One period for each antenna, from spectra (antennas, band) and (antennas, tiles, band)."""
        period = np.empty((len(pilot), self.period_segments, self.segment_length), np.complex64)
        pilots, data = self._split(period)
        pilots[...] = ofdm.weight_symbols(self.pilot, pilot)[:, None]
        order = np.arange(self.period_segments * self.symbols).reshape(-1, self.symbols) % self.tiles
        data[...] = ofdm.weight_symbols(self.tones, spectra)[:, order]
        return period.reshape(len(pilot), -1)


class Timeline:
    """A frame that the base station starts at its index `at`, on a client's clock.

    Each segment starts on a whole sample; the rest of each symbol's delay is made up by turning its tones.
    """

    def __init__(self, frame: Frame, clock: Clock, at: int) -> None:
        self.frame, self.clock, self.at = frame, clock, at
        self.pilot_times = np.arange(frame.segments + 1) * frame.segment_length
        within = frame.pilot.length + np.arange(frame.symbols) * frame.tones.length
        self.data_times = self.pilot_times[:-1, None] + within
        self._pilot_offsets = clock.offset_at(at + self.pilot_times + frame.pilot.length / 2)
        self._data_offsets = clock.offset_at(at + self.data_times + frame.tones.length / 2)

    def _place(self, delay: float) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The first index, each pilot's start after it, and the delays left for pilots and data."""
        whole = np.rint(self._pilot_offsets + delay).astype(np.int64)
        starts = self.pilot_times + whole - whole[0]
        data_delays = self._data_offsets + delay - whole[:-1, None]
        return self.at + int(whole[0]), starts, self._pilot_offsets + delay - whole, data_delays

    def modulate(self, pilot: np.ndarray, values: np.ndarray) -> tuple[int, np.ndarray]:
        """When to send what, for the pilot's input and values (vectors, tiles, inputs)."""
        frame, rate = self.frame, self.clock.rate
        first, starts, pilot_delays, data_delays = self._place(0.0)
        segments = np.empty((frame.segments + 1, frame.segment_length), np.complex64)
        pilots, data = frame._split(segments)
        ofdm.write_inputs(
            pilots, frame.pilot, np.broadcast_to(pilot, (len(pilots), len(pilot))), pilot_delays, rate
        )
        ofdm.write_inputs(data[:-1], frame.tones, frame._slots(values), data_delays, rate)
        if np.array_equal(starts, self.pilot_times):
            return first, segments.ravel()[: frame.length]
        samples = np.zeros(starts[-1] + frame.segment_length, np.complex64)
        for start, segment in zip(starts[::-1], segments[::-1], strict=True):  # an overlap costs only prefix
            samples[start : start + len(segment)] = segment
        return first, samples[: starts[-1] + frame.pilot.length]

    @property
    def window(self) -> tuple[int, int]:
        """The first index and the number of samples to capture."""
        first, starts, _, _ = self._place(self.clock.loop)
        return first, int(starts[-1]) + self.frame.pilot.length

    def demodulate(self, capture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The IF bins of the pilots (segments + 1, bands) and of the data (segments, symbols, rows)."""
        frame, frequency = self.frame, self.clock.frequency
        _, starts, pilot_delays, data_delays = self._place(self.clock.loop)
        pilots = sliding_window_view(capture, frame.pilot.length)[starts]
        _, data = frame._split(sliding_window_view(capture, frame.segment_length)[starts[:-1]])
        data_starts = self.data_times + (starts - self.pilot_times)[:-1, None]
        return (
            ofdm.read_bins(
                pilots, frame.pilot.size, frame.pilot.output_bins, starts, pilot_delays, frequency
            ),
            ofdm.read_bins(
                data, frame.tones.size, frame.tones.output_bins, data_starts, data_delays, frequency
            ),
        )
