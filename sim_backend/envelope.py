"""The mixer on an oversampled envelope, block by block."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from hil.devices.radio import cyclic_part
from hil.mixer.curve import GainCurve
from sim_backend import kernels
from sim_backend.mixer import TABLE_START_DBM, TABLE_STEP_DB, Mixer

BLOCK, MARGIN = 4096, 128
_HOP = BLOCK - 2 * MARGIN
_OVERSAMPLING = 6
_BATCH = 4
_EDGE = int(0.58 * BLOCK)
_BINS = np.arange(-_EDGE, _EDGE)


@cache
def _low_pass(passband: float, stopband: float) -> np.ndarray:
    along = np.clip((abs(_BINS) / BLOCK - passband) / (stopband - passband), 0, 1)
    return (0.5 + 0.5 * np.cos(np.pi * along)).astype(np.float32)


def spectra(samples: np.ndarray) -> np.ndarray:
    """Overlapping blocks (..., blocks, BLOCK) of periodic samples (..., n), transformed."""
    blocks = -(-samples.shape[-1] // _HOP)
    extended = cyclic_part(samples, -MARGIN, blocks * _HOP + MARGIN)
    return scipy.fft.fft(sliding_window_view(extended, BLOCK, axis=-1)[..., ::_HOP, :], norm="forward")


def _samples(band: np.ndarray, factor: int) -> np.ndarray:
    """Blocks at `factor` times the sample rate, from their spectra on _BINS."""
    full = np.zeros((len(band), factor * BLOCK), np.complex64)
    full[:, :_EDGE] = band[:, _EDGE:]
    full[:, -_EDGE:] += band[:, :_EDGE]
    return scipy.fft.ifft(full, norm="forward", overwrite_x=True)


def _band(blocks: np.ndarray) -> np.ndarray:
    return scipy.fft.fft(blocks, norm="forward", overwrite_x=True).take(_BINS, axis=1)


def _converted(blocks: np.ndarray) -> np.ndarray:
    """The DAC's filter, whose edge is symmetric about half the sample rate, so that it keeps every sample."""
    return blocks.take(_BINS, axis=1) * _low_pass(0.42, 0.58)


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _BATCH) for start in range(0, count, _BATCH))


def lo_waveform(blocks: np.ndarray, count: int, curve: GainCurve | None) -> np.ndarray:
    """One period of `count` samples at twice the sample rate, padded for `kernels.resample`.

    With a curve it is w G(|w|) / |w|, less what could never reach the IF's passband: all that weak RF meets.
    """
    out = np.empty((len(blocks), 2 * _HOP), np.complex64)
    for batch in _batches(len(blocks)):
        band = _converted(blocks[batch])
        if curve is not None:
            envelope = _samples(band, _OVERSAMPLING)
            envelope *= curve.ratio(envelope.real**2 + envelope.imag**2)
            band = _band(envelope) * _low_pass(0.45, 0.55)
        out[batch] = _samples(band, 2)[:, 2 * MARGIN : -2 * MARGIN]
    before = kernels.TAPS // 2 - 1
    return np.ascontiguousarray(
        cyclic_part(out.ravel()[: 2 * count], -before, 2 * count + kernels.TAPS - before)
    )


def _table_position(envelope: np.ndarray, size: int) -> np.ndarray:
    position = np.log10(envelope.real**2 + envelope.imag**2 + np.float32(1e-30))
    position *= np.float32(10 / TABLE_STEP_DB)
    position -= np.float32(TABLE_START_DBM / TABLE_STEP_DB)
    return np.clip(position, 0, size - 1.001, out=position)


def mix_strong(rf: np.ndarray, lo: np.ndarray, mixer: Mixer) -> np.ndarray:
    """The IF through the whole table G(|w|, |x|), for RF that compresses it."""
    rf_blocks, lo_blocks, size = spectra(rf), spectra(lo), len(mixer.ratios)
    out = np.empty((len(rf_blocks), _HOP), np.complex64)
    for batch in _batches(len(out)):
        x, w = (
            _samples(_converted(blocks[batch]), _OVERSAMPLING).ravel() for blocks in (rf_blocks, lo_blocks)
        )
        kernels.mix(x, w, _table_position(x, size), _table_position(w, size), mixer.ratios)
        band = _band(x.reshape(-1, _OVERSAMPLING * BLOCK)) * _low_pass(0.42, 0.5)
        out[batch] = _samples(band, 1)[:, MARGIN:-MARGIN]
    return out.ravel()[: len(rf)]
