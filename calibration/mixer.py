"""Calibrating each client's mixer through the radios alone."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from msgspec.structs import replace

from calibration.fitting import DeadCableError, fit_sweep
from calibration.levels import Scales, measure_scales
from hil.files.sweeps import Sweep
from hil.mixer.record import Calibration, MixerFit
from hil.nodes import stepping
from hil.nodes.bench import RadioBench
from hil.nodes.station import Station
from hil.phy import steps
from hil.units import amplitude, amplitude_db, power, power_db

_LO_SPAN_DB, _LO_STEP_DB = 60.0, 0.5
_KNEE_DB, _BELOW_KNEE_DB = 4.0, 32.0
_RF_STEPS_DB = np.array([0, 3, 6, 9, 12, 15, 18, 21, 24, 28, 32, 36, 40, 44, 48, 53, 58, 63, 68, 73.0])
_ROWS_A_BURST = 4
_RESOLVED_DB = 48.0
_PROBE_VALUES = 5000
"""About how many products kappa is measured from."""


def _sweep(station: Station, client: int, beam: np.ndarray, scales: Scales) -> Sweep:
    """Every LO level at every RF level, down from the most that the limits allow by file and by meter."""
    own = station.config.settings_of(client)
    top = min(
        float(amplitude_db(station.most_drive(beam))), min(own.max_lo_dbm, own.max_lo_peak_dbm) - scales.lo_db
    )

    def measure(levels_db: np.ndarray, rf: np.ndarray, gain_db: float) -> np.ndarray:
        bins, drives = np.full(len(levels_db), stepping.CENTRE_BIN), np.outer(beam, amplitude(levels_db))
        return stepping.measure(station, bins, drives, range(len(beam)), drives[:, 0], {client: rf}, gain_db)[
            client
        ]

    drives_db, weak = (
        top - np.arange(0, _LO_SPAN_DB, _LO_STEP_DB),
        np.array([station.contacts[client].amplitude]),
    )
    rough_db = amplitude_db(measure(drives_db, weak, 0.0)[0] / weak[0])
    gain_db = float(rough_db.max())
    # The transmitter's carrier leak follows its gain, so levels below the knee get a burst at less gain.
    knee = max(1, int(np.argmax(rough_db < gain_db - _KNEE_DB)))
    drives_db = top - _LO_STEP_DB * np.arange(knee + _BELOW_KNEE_DB / _LO_STEP_DB)
    # The receiver's limits take the mixer as lossless. If the path to it gains instead, turn down by as much.
    rf_dbm = float(amplitude_db(station.most_rf(client))) - max(scales.rf_db, gain_db, 0) - _RF_STEPS_DB
    parts = (drives_db[:knee], float(rough_db[0])), (drives_db[knee:], float(rough_db[knee]))
    points = []
    for rows, (part, top_gain_db) in product(rf_dbm.reshape(-1, _ROWS_A_BURST), parts):
        out = amplitude_db(measure(part, amplitude(rows), top_gain_db + 2))
        # The burst's references set the receive gain; far below them, a converter's steps bend the reading.
        resolved = out > max(rows[0], amplitude_db(weak[0])) + top_gain_db - _RESOLVED_DB
        lo, rf = np.meshgrid(part + scales.lo_db, rows + scales.rf_db)
        points.append([lo[resolved], rf[resolved], out[resolved] + scales.if_db])
    lo, rf, out = np.hstack(points)
    return Sweep(lo, rf, out, f"The sweep of client {client + 1}")


def _with_noise(fit: MixerFit, station: Station, noise: float) -> tuple[float | None, float | None]:
    """kappa and the noise density at the IF port, from the noise power in one sample."""
    density = noise * power(fit.if_correction_db) / station.tuning.sample_rate_hz
    if density < 1e-21:  # 36 dB under thermal noise: only a simulator without noise gets here
        return None, None
    return float(fit.rho_mixer_per_mw / (density * station.config.radio.bandwidth_hz)), float(
        power_db(density)
    )


def measure_mixers(bench: RadioBench, clients: Sequence[int]) -> None:
    """Add these clients' mixers to the bench's calibration."""
    station, config = bench.station, bench.config
    bench.progress("Calibrating", 0, len(clients) + 1)
    noise = stepping.noise(station, clients)
    assert station.beacon is not None
    rf = {k: station.contacts[k].amplitude for k in clients}
    heard = stepping.each_antenna(station, np.array([stepping.CENTRE_BIN]), np.array([station.beacon[1]]), rf)
    fits = dict(bench.calibration.mixers) if bench.calibration else {}
    for done, k in enumerate(clients, 1):
        beam = np.exp(1j * np.angle(heard[k][0, :, 0]))  # the mixer has conjugated each path already
        scales = measure_scales(station, bench.backend, k, beam)
        try:
            fit = fit_sweep(
                _sweep(station, k, beam, scales),
                floor_dbm=float(power_db(noise[k] / steps.SIZE)) + scales.if_db,
            )
        except DeadCableError as error:
            station.fail(k, str(error))
        path_db = scales.lo_db - float(amplitude_db(station.antennas))
        fit = replace(
            fit, lo_path_gain_db=path_db, rf_correction_db=scales.rf_db, if_correction_db=scales.if_db
        )
        kappa, density = _with_noise(fit, station, noise[k])
        fits[k + 1] = replace(fit, kappa=kappa, kappa_fit=kappa, noise_dbm_per_hz=density)
        bench.progress("Calibrating", done, len(clients) + 1)
    bench.calibration = calibration = Calibration(
        source=config.name,
        kind=bench.kind,
        units="relative" if config.levels.source == "none" else "dBm",
        fingerprint=config.fingerprint(bench.backend.identity()),
        mixers=fits,
    )
    bench.forget()
    for k, in_products in bench.product_noise().items():
        if k in clients:
            fit = fits[k + 1]
            spread = float(np.hypot(fit.uncertainty_db["rho_mixer"], power_db(1 + _PROBE_VALUES**-0.5)))
            kappa = fit.kappa_fit and _with_noise(fit, station, in_products)[0]
            calibration.mixers[k + 1] = replace(
                fit, kappa=kappa, uncertainty_db=fit.uncertainty_db | {"kappa": spread}
            )
    bench.progress("Calibrating", len(clients) + 1, len(clients) + 1)
