"""Spectra to samples and back. A delay is in samples, and positive when late."""

import numpy as np
import scipy.fft

from hil.phy.tones import ToneMap


def turns(cycles: np.ndarray) -> np.ndarray:
    """exp(2 pi j cycles) in single precision, exact however many whole cycles there are."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    np.cos(angle, out=out.real)
    np.sin(angle, out=out.imag)
    return out


def synthesise(spectra: np.ndarray, band: np.ndarray, size: int) -> np.ndarray:
    """`size` samples of one period, for spectra (..., bins) on a run of bins that holds 0 or ends below it."""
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


def input_periods(tones: ToneMap, values: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """One period of each input symbol, from the start of its prefix, for values (..., inputs).

    Inputs use every stride-th bin, so a symbol repeats `stride` times and a short transform will do.
    Turning each input by its own phase delays the symbol by a fraction of a sample.
    """
    bins = tones.input_bins
    lead = tones.phases * turns(bins * (-tones.prefix / tones.size))
    turned = values * lead
    if delays.any():
        turned *= turns(delays[..., None].astype(np.float32) * (bins / -tones.size).astype(np.float32))
    return synthesise(turned, bins // tones.stride, tones.size // tones.stride)


def write_periods(symbols: np.ndarray, periods: np.ndarray) -> None:
    """Fill symbols (..., length) by repeating periods (..., period)."""
    period = periods.shape[-1]
    for start in range(0, symbols.shape[-1], period):
        part = symbols[..., start : start + period]
        part[...] = periods[..., : part.shape[-1]]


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
