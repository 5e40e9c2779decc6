"""The simulated air against the circuit's table, with the symbols that the table was made from."""

import numpy as np
import pytest

from hil.bench.loading import load_bench
from sim_backend.backend import Simulator
from tests.support import circuit_table, db, error

SYMBOLS, ROWS, PREFIX = 128, 6, 64


def symbols(n, size):
    """Both waveforms at unit power, and their product. The table's draws come from numpy's seed 1."""
    rng = np.random.default_rng(1)
    weights = rng.normal(size=(SYMBOLS, ROWS, n)) + 1j * rng.normal(size=(SYMBOLS, ROWS, n))
    inputs = rng.normal(size=(SYMBOLS, n, 2)).view(complex)[..., 0]
    weights, inputs = (v * np.sqrt(SYMBOLS) / np.linalg.norm(v) for v in (weights, inputs))
    bins, spectra = 8 * (np.arange(n) - n // 2), np.zeros((2, SYMBOLS, size), complex)
    spectra[0][:, bins - np.arange(1, ROWS + 1)[:, None]], spectra[1][:, bins] = weights.conj(), inputs
    waves = np.fft.ifft(spectra, norm="forward").take(np.arange(-PREFIX, size + PREFIX), axis=2, mode="wrap")
    return waves.reshape(2, 1, -1).astype(np.complex64), np.einsum("srn,sn->sr", weights, inputs)


@pytest.mark.parametrize("ring", "abc")
def test_error_and_gain_match_at_every_rf_level(ring):
    table = circuit_table(ring)
    table = table[(table["p_lo_dbm"] >= -15) & (table["p_lo_dbm"] <= 3) & (table["root_nmse"] > 0.03)]
    config = load_bench(
        "wired", {"sim.mixer": f"ring-{ring}", "sim.noise": False, "sim.timing_offset_samples": 0}
    )
    backend = Simulator(config, 0)
    station, client = backend.open_station(), backend.open_client(0)
    for lo_dbm, rf_dbm, n, root_nmse, gain_db in table:
        (w, x), exact = symbols(int(n), size := 12 * int(n))
        for radio, wave, level_db in ((station, w, lo_dbm - 29), (client, x, rf_dbm - 23)):
            radio.stop()
            radio.set_tx_gain(0)
            radio.transmit(wave * np.float32(10 ** (level_db / 20)), 0)
        heard = backend.air.mixed(0, 0, w.shape[1]).reshape(SYMBOLS, -1)[:, PREFIX : PREFIX + size]
        bins = np.fft.fft(heard, norm="forward")[:, 1 : ROWS + 1]
        gain = np.vdot(exact, bins) / np.vdot(exact, exact)
        assert abs(db(error(bins / gain, exact) / root_nmse)) < 0.2, (lo_dbm, rf_dbm, n)
        assert db(abs(gain)) - rf_dbm == pytest.approx(gain_db, abs=0.1)
