"""What a mixer makes of the weight waveform, and how to undo it in advance.

At weak RF the IF is x(t) conj(g(w(t))), with g(w) = w G(|w|) / |w|. That is still linear in x, so the
mixer multiplies by whatever g(w) holds on the loaded tones: a fixed, predictable error in the weights.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.fft import next_fast_len

from hil.mixer.curve import GainCurve
from hil.phy.ofdm import analyse, synthesise
from hil.phy.tones import ToneMap
from hil.units import amplitude

_OVERSAMPLING = 5
_BATCH_SAMPLES = 1 << 16
_MOMENTUM = 0.88
_RATE = 2.2
_STEPS = 150


def _envelope_size(tones: ToneMap) -> int:
    return next_fast_len(max(_OVERSAMPLING * len(tones.band), 256))


def _batches(tones: ToneMap, count: int) -> Iterator[slice]:
    """Runs of tiles whose envelopes fit in the processor's cache."""
    step = max(1, _BATCH_SAMPLES // _envelope_size(tones))
    return (slice(start, start + step) for start in range(0, count, step))


def through_mixer(tones: ToneMap, spectra: np.ndarray, curve: GainCurve) -> np.ndarray:
    """The tiles that a mixer multiplies by, gain included, for LO spectra (tiles, band) in sqrt(mW)."""
    if curve.is_linear:
        return tones.unload(spectra) * np.float32(amplitude(curve.at(0.0)))
    out = np.empty((len(spectra), tones.rows, tones.inputs), np.complex64)
    for batch in _batches(tones, len(spectra)):
        envelope = synthesise(spectra[batch], tones.band, _envelope_size(tones))
        envelope *= curve.ratio(envelope.real**2 + envelope.imag**2)
        out[batch] = tones.unload(analyse(envelope, tones.band))
    return out


def crest_factor(tones: ToneMap, spectra: np.ndarray) -> float:
    """The largest sample of unit-power spectra."""
    parts = (synthesise(spectra[batch], tones.band, tones.size) for batch in _batches(tones, len(spectra)))
    return max(float(abs(part).max()) for part in parts)


def gaussian_floor(curve: GainCurve, levels_dbm: np.ndarray) -> np.ndarray:
    """The noise-free root NMSE at each average LO level, for complex Gaussian tiles of 6 x 64."""
    tones = ToneMap(64, 6, 8, 640, 0)
    tiles = np.random.default_rng(0).standard_normal((48, 6, 128), np.float32).view(np.complex64)
    tiles /= np.sqrt(np.mean(abs(tiles) ** 2) * 6 * 64)
    spectra, floors = tones.load(tiles), []
    for level in levels_dbm:
        got = through_mixer(tones, spectra * np.float32(amplitude(level)), curve).astype(complex)
        gain = np.vdot(tiles, got) / np.vdot(tiles, tiles)
        floors.append(np.linalg.norm(got / gain - tiles) / np.linalg.norm(tiles))
    return np.array(floors)


def predistort(tones: ToneMap, tiles: np.ndarray, curve: GainCurve, goal: float) -> np.ndarray:
    """Unit-power spectra that come out of `curve`, driven at 0 dBm, as unit-power `tiles` times a gain.

    Every tone in the band is free, guards included. The search stops once the error is down to `goal`.
    """
    spectra = tones.load(tiles)
    loaded = abs(tones.load(np.ones((tones.rows, tones.inputs)))) > 0

    def improve(batch: slice) -> None:
        spectra[batch] = _descend(tones, spectra[batch], loaded, curve, goal)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(improve, _batches(tones, len(tiles))))
    return spectra


def _inner(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u.view(np.float32), v.view(np.float32))[:, None]


def _descend(
    tones: ToneMap, wanted: np.ndarray, loaded: np.ndarray, curve: GainCurve, goal: float
) -> np.ndarray:
    """Heavy-ball descent on each tile's error, on the sphere of unit power. Keeps each tile's best."""
    band, size = tones.band, _envelope_size(tones)
    drive, velocity = wanted.copy(), np.zeros_like(wanted)
    best, lowest = wanted.copy(), np.full((len(wanted), 1), np.inf)
    rates = np.full((len(wanted), 1), _RATE, np.float32)
    for _ in range(_STEPS):
        envelope = synthesise(drive, band, size)
        power = envelope.real**2 + envelope.imag**2
        ratio, derivative = curve.ratio_and_derivative(power)
        got = analyse(envelope * ratio, band) * loaded
        gain = _inner(wanted, got)
        miss = got - gain * wanted
        error = _inner(miss, miss) / np.maximum(gain**2, 1e-30)
        np.copyto(best, drive, where=error < lowest)
        lowest = np.minimum(error, lowest)
        if lowest.mean() <= goal**2:
            break
        # g stretches by G/|w| across the envelope's direction and by G' along it.
        back = synthesise(miss, band, size)
        along = (back.real * envelope.real + back.imag * envelope.imag) / (power + np.float32(1e-20))
        gradient = analyse(back * ratio + envelope * (along * (derivative - ratio)), band)
        stiffness = np.maximum(ratio, derivative).max(axis=1, keepdims=True) ** 2
        velocity = _MOMENTUM * velocity - gradient * (rates / stiffness)
        drive += velocity
        # Where a ring expands steeply the step can be too long: go back, and take shorter ones.
        lost = np.flatnonzero(error > 2 * lowest)
        drive[lost], velocity[lost], rates[lost] = best[lost], 0, 0.7 * rates[lost]
        drive /= np.sqrt(_inner(drive, drive))
    return best
