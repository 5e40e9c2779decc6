"""The simulator's loops over samples."""

import math
from functools import cache

import numpy as np

from hil.jit import compiled

TAPS, PHASES = 8, 1024
KNOT_SAMPLES = 256
"""Phase is worked out this often, and moves evenly in between."""


@cache
def interpolator() -> np.ndarray:
    """Least-squares taps (phases, taps) for signals within a quarter of the sample rate."""
    n, delays = np.arange(TAPS) - (TAPS // 2 - 1), np.arange(PHASES) / PHASES
    taps = np.linalg.solve(np.sinc(0.52 * (n[:, None] - n)), np.sinc(0.52 * (n[:, None] - delays))).T
    taps[0] = n == 0
    return np.ascontiguousarray(taps, np.float32)


@compiled
def resample(
    source: np.ndarray, period: int, start: float, step: float, taps: np.ndarray, out: np.ndarray
) -> None:
    """out[n] = source at start + n step, modulo `period`. `source` has TAPS more samples, from index -3."""
    parts = source.view(np.float32)
    one = 1 << 32
    position, stride, wrap = int((start % period + 0.5 / PHASES) * one), round(step * one), period * one
    for n in range(len(out)):
        if position >= wrap:
            position -= wrap
        first, phase = np.uint64(2 * (position >> 32)), np.uint64((position & (one - 1)) >> 22)
        real = imag = np.float32(0)
        for tap in range(np.uint64(TAPS)):
            real += taps[phase, tap] * parts[first + tap + tap]
            imag += taps[phase, tap] * parts[first + tap + tap + np.uint64(1)]
        out[n] = complex(real, imag)
        position += stride


@compiled
def convert(parts: np.ndarray, steps: float, limit: float) -> None:
    """Round interleaved I and Q to a converter's steps, if it has any, and clip them."""
    scale, top = np.float32(steps), np.float32(limit)
    if steps:
        for n in range(len(parts)):
            parts[n] = np.rint(parts[n] * scale) / scale
    for n in range(len(parts)):
        parts[n] = min(max(parts[n], -top), top)


@compiled
def modulate(samples: np.ndarray, image: complex, leak: complex, gain: float) -> None:
    """An IQ modulator with an image and a carrier leak, and the amplifier after it."""
    mirror, carrier, scale = np.complex64(image), np.complex64(leak), np.float32(gain)
    for n in range(len(samples)):
        samples[n] = (samples[n] + mirror * np.conj(samples[n]) + carrier) * scale


@compiled
def receive(
    samples: np.ndarray,
    first: int,
    knots: np.ndarray,
    gain: float,
    pool: np.ndarray,
    picks: np.ndarray,
    noise: float,
) -> None:
    """Turn samples by the phase, in cycles, at `knots`, scale them, and add noise from the pool.

    The first sample lies `first` after the first knot. Each stretch between knots has its own pick.
    """
    sigma = np.float32(noise)
    for knot in range(len(knots) - 1):
        begin, end = max(knot * KNOT_SAMPLES, first), min((knot + 1) * KNOT_SAMPLES, first + len(samples))
        slope, skipped = (knots[knot + 1] - knots[knot]) / KNOT_SAMPLES, begin - knot * KNOT_SAMPLES
        angle = 2 * math.pi * (knots[knot] % 1 + slope * skipped)
        turn = gain * complex(math.cos(angle), math.sin(angle))
        advance = complex(math.cos(2 * math.pi * slope), math.sin(2 * math.pi * slope))
        part, drawn = samples[begin - first : end - first], pool[picks[knot] + skipped :]
        for n in range(end - begin):
            part[n] = part[n] * np.complex64(turn) + sigma * drawn[n]
            turn *= advance


@compiled
def mix(rf: np.ndarray, lo: np.ndarray, rf_at: np.ndarray, lo_at: np.ndarray, ratios: np.ndarray) -> None:
    """rf becomes rf conj(lo) G / |lo|, with that ratio read from a table at these fractional rows
    and columns."""
    for n in range(len(rf)):
        row, column = int(lo_at[n]), int(rf_at[n])
        down, across = lo_at[n] - np.float32(row), rf_at[n] - np.float32(column)
        upper = ratios[row, column] + across * (ratios[row, column + 1] - ratios[row, column])
        lower = ratios[row + 1, column] + across * (ratios[row + 1, column + 1] - ratios[row + 1, column])
        rf[n] *= np.conj(lo[n]) * (upper + down * (lower - upper))
