"""The waveform against time-domain products worked out here."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.phy import ofdm
from hil.phy.distortion import crest_factor
from hil.phy.estimation import find_delay
from hil.phy.preamble import Preamble
from hil.phy.tones import Tiling, ToneMap
from tests.support import error, gaussian


def product(tones, tile, values, late=0.0):
    """The IF bins of x(t) conj(w(t)), with x late by so many samples."""
    w = ofdm.weight_symbols(tones, tones.load(tile))
    x = np.empty((len(values), tones.length), np.complex64)
    ofdm.write_inputs(x, tones, values, np.full(len(values), late), 0.0)
    return np.fft.fft((x * w.conj())[:, tones.prefix :], norm="forward")[:, 1 : tones.rows + 1]


@given(st.integers(1, 200), st.integers(1, 12), st.floats(0.01, 2), st.booleans())
def test_the_mixed_symbols_hold_the_product(inputs, rows, guard, scramble):
    tones = ToneMap.fit(inputs, rows, guard, 0.8, 0.125, 24, scramble)
    tile, values = gaussian(1, rows, inputs), gaussian(2, 8, inputs)
    assert error(product(tones, tile, values), values @ tile.T) < 1e-5
    assert len(tones.band) <= 0.8 * tones.size + 1e-9


@pytest.mark.parametrize("late", [0.02, 0.1])
def test_a_timing_offset_costs_the_closed_form(late):
    tones = ToneMap.fit(400, 6, 0.33, 0.8, 0.125, 24, True)
    tile, values = gaussian(1, 6, 400), gaussian(2, 300, 400)
    assert error(product(tones, tile, values, late), values @ tile.T) == pytest.approx(
        2 * np.pi * 0.8 / 12**0.5 * late, rel=0.05
    )


@given(st.integers(1, 30), st.integers(1, 90), st.integers(1, 6), st.integers(1, 40), st.booleans())
def test_tiles_add_up_to_the_matrix(outputs, inputs, rows, width, packed):
    tiling = Tiling(outputs, inputs, packed, ToneMap.fit(width, rows, 0.33, 0.8, 0, 24, True))
    weights, x = gaussian(1, outputs, inputs, real=True), gaussian(2, 9, inputs, real=True)
    blocks = np.tile(tiling.cut_inputs(x), (1, tiling.row_blocks, 1))
    assert (
        error(
            tiling.join(np.einsum("tri,pti->ptr", tiling.cut_weights(weights), blocks), True), x @ weights.T
        )
        < 1e-5
    )


def test_scrambling_tames_the_peaks_of_like_weights():
    plain, scrambled = (ToneMap.fit(150, 6, 0.33, 0.8, 0, 24, choice) for choice in (False, True))
    tiles = np.full((1, 6, 150), 1 / 30)
    assert crest_factor(plain, plain.load(tiles)) == pytest.approx(30, rel=1e-3)
    assert crest_factor(scrambled, scrambled.load(tiles)) < 4


@given(st.floats(-10, 10), st.floats(0, 6))
def test_a_delay_is_found(delay, phase):
    frequencies = np.linspace(-0.4, 0.4, 32)
    assert find_delay(
        np.exp(1j * phase - 2j * np.pi * frequencies * delay), frequencies, 12
    ) == pytest.approx(delay, abs=1e-6)


def test_noise_is_no_preamble():
    preamble = Preamble(256)
    assert preamble.listen(gaussian(0, preamble.length + 512).astype(np.complex64), 0.03, 0.1) is None
