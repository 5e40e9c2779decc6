"""Spectra to samples and back. A delay is in samples, and positive when late."""

import numpy as np
import scipy.fft

from hil.phy.tones import ToneMap

_STRETCH_SAMPLES = 0.004
"""Drift within one symbol below this adds an error under 0.002."""


def turns(cycles: np.ndarray) -> np.ndarray:
    """exp(2 pi j cycles) in single precision, exact however many whole cycles there are."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    np.cos(angle, out=out.real)
    np.sin(angle, out=out.imag)
    return out


def synthesise(spectra: np.ndarray, band: np.ndarray, size: int) -> np.ndarray:
    """`size` samples of one period, for spectra (..., bins) on a run of bins that holds 0 or ends
    below it."""
    full = np.zeros((*spectra.shape[:-1], size), np.complex64)
    below = min(-band[0], len(band))
    full[..., size + band[0] : size + band[0] + below] = spectra[..., :below]
    full[..., : len(band) - below] = spectra[..., below:]
    return scipy.fft.ifft(full, norm="forward", overwrite_x=True)


def analyse(samples: np.ndarray, band: np.ndarray) -> np.ndarray:
    """The inverse of `synthesise`."""
    return scipy.fft.fft(samples, norm="forward", overwrite_x=True).take(band, axis=-1)


def weight_symbols(tones: ToneMap, spectra: np.ndarray) -> np.ndarray:
    """(..., length) samples, with the cyclic prefix."""
    samples = synthesise(spectra, tones.band, tones.size)
    return samples.take(np.arange(-tones.prefix, tones.size), axis=-1, mode="wrap")


def write_inputs(
    symbols: np.ndarray, tones: ToneMap, values: np.ndarray, delays: np.ndarray, rate: float
) -> None:
    """Fill symbols (..., length) from values (..., inputs).

    Inputs use every stride-th bin, so a symbol repeats `stride` times and a short transform will do.
    Turning each input by its own phase delays the symbol by a fraction of a sample. Where the delay moves
    within one symbol, at `rate`, the waveform's derivative makes that up.
    """
    bins, period = tones.input_bins, tones.size // tones.stride
    turned = values * (tones.phases * turns(bins * (-tones.prefix / tones.size)))
    if delays.any():
        turned *= turns(delays[..., None].astype(np.float32) * (bins / -tones.size).astype(np.float32))
    periods, slopes = synthesise(turned, bins // tones.stride, period), None
    if abs(rate) * tones.size > _STRETCH_SAMPLES:
        slopes = synthesise(turned * (2j * np.pi * bins / tones.size), bins // tones.stride, period)
    for start in range(0, tones.length, period):
        part = symbols[..., start : start + period]
        width = part.shape[-1]
        part[...] = periods[..., :width]
        if slopes is not None:
            part -= slopes[..., :width] * (rate * (start + np.arange(width) - tones.length / 2)).astype(
                np.float32
            )


def read_bins(
    symbols: np.ndarray, size: int, bins: np.ndarray, starts: np.ndarray, delays: np.ndarray, frequency: float
) -> np.ndarray:
    """The amplitudes (..., bins) in received symbols (..., prefix + size).

    Args:
        starts: each symbol's first sample, counted from any one origin.
        delays: how late each symbol really starts.
        frequency: where IF bin 0 lies, in cycles a sample.
    """
    prefix = symbols.shape[-1] - size
    first = prefix - prefix // 3  # leaves room for filters' precursors after it, and echoes before it
    n = np.arange(first, first + size)
    kernel = turns(-np.outer(n - prefix, bins) / size - (frequency * n)[:, None]) / np.float32(size)
    values = symbols[..., first : first + size] @ kernel
    return values * turns(delays[..., None] * bins / size - (frequency * starts)[..., None])
