"""Stepped tones: one tone on each port at a time, for sounding channels and sweeping mixers.

A tone keeps its constant envelope through any channel, so the IF amplitude is exactly G(|w|, |x|) |x|.
"""

import numpy as np

from hil.phy.clock import Clock
from hil.phy.ofdm import read_bins, turns

SIZE = 256
PREFIX = 48
LENGTH = SIZE + PREFIX
_OUTPUT_BIN = 2
_N = np.arange(-PREFIX, SIZE)


def station_samples(bins: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """One row of samples for each row of complex amplitudes (antennas, steps)."""
    tones = turns(bins[:, None] * _N / SIZE)
    return (amplitudes.astype(np.complex64)[..., None] * tones).reshape(len(amplitudes), -1)


def _place(clock: Clock, at: int, steps: int, delay: float) -> tuple[int, np.ndarray, np.ndarray]:
    """The first index, each step's start after it, and its remaining fraction of a sample."""
    times = LENGTH * np.arange(steps)
    offsets = clock.offset_at(at + times + LENGTH / 2) + delay
    whole = np.rint(offsets).astype(np.int64)
    return at + int(whole[0]), times + whole - whole[0], offsets - whole


def client_samples(clock: Clock, at: int, bins: np.ndarray, amplitudes: np.ndarray) -> tuple[int, np.ndarray]:
    """When to send what, to meet steps that the base station starts at its index `at`."""
    first, starts, delays = _place(clock, at, len(bins), 0.0)
    tones = turns((bins[:, None] + _OUTPUT_BIN) * (_N - delays[:, None]) / SIZE)
    samples = np.zeros(starts[-1] + LENGTH, np.complex64)
    samples[starts[:, None] + np.arange(LENGTH)] = amplitudes[:, None] * tones
    return first, samples


def window(clock: Clock, at: int, steps: int) -> tuple[int, int]:
    """The first index and the number of samples to capture."""
    first, starts, _ = _place(clock, at, steps, clock.loop)
    return first, int(starts[-1]) + LENGTH


def read(clock: Clock, at: int, steps: int, capture: np.ndarray) -> np.ndarray:
    """The IF amplitude of each step."""
    _, starts, delays = _place(clock, at, steps, clock.loop)
    symbols = np.lib.stride_tricks.sliding_window_view(capture, LENGTH)[starts]
    return read_bins(symbols, SIZE, np.array([_OUTPUT_BIN]), starts, delays, clock.frequency)[:, 0]
