"""What a burst's pilots say about gain, phase and timing, and the products equalised by them."""

from dataclasses import dataclass

import numpy as np

from hil.phy.estimation import find_delay, track_phase
from hil.phy.frames import PILOT_BANDS, Timeline
from hil.phy.ofdm import turns

_TIMING_GROUPS = 4


@dataclass(frozen=True, eq=False)
class Equalised:
    """
    Attributes:
        products: vectors x tiles x rows.
        band_gains: measured over expected pilot amplitude, for each quarter of the band.
        gain_error: the standard error of one of those.
        worst_misfit: how far the worst pilot is from the others, over their amplitude. A slip makes it near 1.
        timing: rows of (base-station index, how late the client was in samples, its variance).
        frequency: the frequency offset left over, in cycles a sample.
    """

    products: np.ndarray
    band_gains: np.ndarray
    gain_error: float
    worst_misfit: float
    timing: np.ndarray
    frequency: float


def equalise(timeline: Timeline, capture: np.ndarray, expected: np.ndarray, noise: float) -> Equalised:
    """Decode a capture.

    Args:
        expected: the pilot's IF bins when the data's gain is 1.
        noise: the noise power in one pilot bin.
    """
    frame = timeline.frame
    pilots, data = timeline.demodulate(capture)
    pilots = pilots / expected
    times = timeline.pilot_times + frame.pilot.length / 2
    centres = timeline.data_times + frame.tones.length / 2
    phase, frequency = track_phase(times, pilots.mean(axis=1), np.concatenate([times, centres.ravel()]))
    pilots *= turns(-phase[: len(times), None])
    gain = max(float(pilots.real.mean()), 1e-30)
    data *= (turns(-phase[len(times) :]) / np.float32(gain)).reshape(*centres.shape, 1)
    by_vector = data.reshape(frame.periods * frame.period_vectors, -1, frame.tones.rows)

    variance = noise / np.mean(abs(expected) ** 2) / 2  # of one band's amplitude in one pilot
    bands = frame.pilot.input_bins.reshape(PILOT_BANDS, -1).mean(axis=1) / frame.pilot.size
    timing = [
        (
            timeline.at + times[group].mean(),
            find_delay(pilots[group].mean(axis=0), bands, 2),
            variance / gain**2 / len(group) / np.sum((2 * np.pi * (bands - bands.mean())) ** 2),
        )
        for group in np.array_split(np.arange(len(times)), min(_TIMING_GROUPS, len(times)))
    ]
    return Equalised(
        by_vector[: frame.vectors, : frame.tiles],
        abs(pilots.mean(axis=0)),
        float(np.sqrt(variance / len(times))),
        float(np.sqrt(np.mean(abs(pilots / gain - 1) ** 2, axis=1).max())),
        np.array(timing),
        frequency,
    )
