"""What a burst's pilots say about gain, phase and timing, and the products equalised by them."""

from dataclasses import dataclass

import numpy as np

from hil.phy.estimation import find_delay, unwrapped_phase
from hil.phy.frames import PILOT_BANDS, Timeline
from hil.phy.ofdm import turns

_TIMING_GROUPS = 4


@dataclass(frozen=True, eq=False)
class Pilots:
    """
    Attributes:
        band_gains: measured over expected amplitude, for each quarter of the band.
        error: the standard error of one band in one pilot.
        phases: each pilot's phase, in cycles.
        misfit: how far the worst pilot is from the others, over their amplitude. A slip makes it near 1.
        timing: rows of (base-station index, how late the client was in samples, its variance).
        frequency: the frequency offset left over, in cycles a sample.
    """

    band_gains: np.ndarray
    error: float
    phases: np.ndarray
    misfit: float
    timing: np.ndarray
    frequency: float


def equalise(
    timeline: Timeline, capture: np.ndarray, expected: np.ndarray, noise: float
) -> tuple[np.ndarray, Pilots]:
    """The products (vectors, tiles, rows) in a capture, and what its pilots showed.

    Args:
        expected: the pilot's IF bins if nothing has drifted.
        noise: the noise power in one sample.
    """
    frame = timeline.frame
    pilots, data = timeline.demodulate(capture)
    pilots = pilots / expected
    times = timeline.pilot_times + frame.pilot.length / 2
    phase, frequency = unwrapped_phase(times, pilots.mean(axis=1))
    pilots *= turns(-phase[:, None])
    gain = max(float(pilots.real.mean()), 1e-20)
    between = np.interp(timeline.data_times + frame.tones.length / 2, times, phase)
    data *= (turns(-between) / np.float32(gain))[..., None]
    by_vector = data.reshape(frame.periods * frame.period_vectors, -1, frame.tones.rows)

    variance = noise / frame.pilot.size / np.mean(abs(expected) ** 2) / 2
    bands = frame.pilot.input_bins.reshape(PILOT_BANDS, -1).mean(axis=1) / frame.pilot.size
    leverage = np.sum((2 * np.pi * (bands - bands.mean())) ** 2)
    timing = [
        (
            timeline.at + times[group].mean(),
            find_delay(pilots[group].mean(axis=0), bands, 2),
            variance / len(group) / leverage,
        )
        for group in np.array_split(np.arange(len(times)), min(_TIMING_GROUPS, len(times)))
    ]
    mean = pilots.mean(axis=0)
    misfit = np.sqrt(np.mean(abs(pilots - mean) ** 2, axis=1).max()) / gain
    seen = Pilots(abs(mean), float(np.sqrt(variance)), phase, float(misfit), np.array(timing), frequency)
    return by_vector[: frame.vectors, : frame.tiles], seen
