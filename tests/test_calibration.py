import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import hil
from calibration.fitting import fit_sweep
from hil.devices.meter import VisaMeter
from hil.files.sweeps import Sweep, read_sweep
from sim_backend.mixer import RINGS
from tests.support import ROOT, circuit_table, db, error, gaussian, sets

THRESHOLDS = {"a": -1.56, "b": -8.33, "c": 0.01}


def write_sweep(path, lo, rf, out):
    np.savetxt(
        path, np.column_stack([lo, rf, out]), "%.4f", ",", header="p_lo_dbm,p_rf_dbm,p_if_dbm", comments=""
    )
    return str(Path(path).absolute())


def grid(top=13):
    return (values.ravel() for values in np.meshgrid(np.arange(-40.0, top + 1), np.arange(-60.0, -19, 10)))


@pytest.mark.parametrize("seed", range(6))
def test_an_untold_mixer_behind_untold_losses_is_recovered(seed):
    rng, ring = np.random.default_rng(seed), "abc"[seed % 3]
    sweep, (moved_db, gain_db) = read_sweep(RINGS[f"ring-{ring}"]), rng.uniform(-4, 2, 2)
    path = write_sweep("mixer.csv", sweep.lo_dbm + moved_db, sweep.rf_dbm, sweep.if_dbm + gain_db)
    lo, rf, out, figure = rng.uniform([-2, 0, 0, 3], [6, 25, 10, 12])
    sim = {"mixer": path, "lo_loss_db": lo, "rf_loss_db": rf, "if_loss_db": out, "noise_figure_db": figure}
    with hil.open_bench("wired", seed=seed, overrides={"sim": sim}) as bench:
        fit = hil.calibrate_mixer(bench).mixers[1]
    weak = sweep.rf_dbm == sweep.rf_dbm.min()
    rho_db = np.max((sweep.if_dbm - sweep.rf_dbm - sweep.lo_dbm)[weak]) + gain_db - moved_db
    kappa_db = rho_db - 10 * np.log10(1.380649e-20 * 300 * 25e6) - figure - out
    assert fit.lo_threshold_dbm == pytest.approx(THRESHOLDS[ring] + moved_db, abs=0.5)
    assert 10 * np.log10([fit.kappa, fit.kappa_fit]) == pytest.approx(kappa_db, abs=1)


def test_the_papers_clipped_multiplier(cli):
    found = cli("calibrate", "mixer", "--bench", "wired", *sets(sim__mixer="clipped"), "--json").json
    assert found["a_max"] == pytest.approx(0.708, abs=0.003)
    lo, rf = grid()
    found = cli("calibrate", "fit", write_sweep("s.csv", lo, rf, np.minimum(lo, -3) + rf - 6), "--json").json
    assert (found["a_max"], found["rho_mixer_per_mw"]) == pytest.approx((0.708, 0.2512), abs=0.003)
    assert np.diff([point["lo_dbm"] for point in found["floor"]]).max() <= 1
    assert found["lo_window_dbm"][0] < found["lo_window_dbm"][1] <= -2.99


@pytest.mark.parametrize("ring", "abc")
@pytest.mark.parametrize("floor_dbm", [-300, -90])
def test_a_noisy_sweep_predicts_the_circuits_floor(ring, floor_dbm):
    sweep = read_sweep(RINGS[f"ring-{ring}"])
    keep = (sweep.lo_dbm >= -40) & (sweep.lo_dbm <= 13)
    noise = gaussian(0, keep.sum())
    out = (
        10 * np.log10(10 ** (sweep.if_dbm[keep] / 10) + 10 ** ((floor_dbm + 0.5 * noise.imag) / 10))
        + 0.1 * noise.real
    )
    fit = fit_sweep(Sweep(sweep.lo_dbm[keep], sweep.rf_dbm[keep], out))
    assert fit.lo_threshold_dbm == pytest.approx(THRESHOLDS[ring], abs=0.25)
    assert 0.07 < fit.residual_rms_db < 0.2
    table = circuit_table(ring)
    table = table[(table["p_rf_dbm"] == -60) & (table["p_lo_dbm"] >= -10) & (table["p_lo_dbm"] <= 0)]
    predicted = np.interp(table["p_lo_dbm"], [p.lo_dbm for p in fit.floor], [p.root_nmse for p in fit.floor])
    assert abs(db(predicted / table["root_nmse"])).max() < 1


def test_no_a_max_is_made_up(cli):
    lo, rf = grid()
    noise = gaussian(0, len(lo), real=True)
    found = cli(
        "calibrate", "fit", write_sweep("rising.csv", lo, rf, lo + rf - 6 + 0.1 * noise), "--json"
    ).json
    assert (found["a_max"], found["lo_threshold_dbm"]) == (None, None)
    assert "never saturates" in found["notes"][0]
    cli("calibrate", "fit", write_sweep("dead.csv", lo, rf, noise - 100)).refused(2, "dead cable")
    cli("calibrate", "mixer", "--bench", "wired", *sets(sim__if_loss_db=190)).refused(4, "client 1", "cables")


@pytest.mark.pictures
def test_a_calibration_is_stored_used_and_refused_elsewhere(cli):
    assert "LO threshold" in cli("calibrate", "mixer", "--bench", "wired", "--out", "c.json").out
    assert all(Path(name).stat().st_size > 5000 for name in ("c.html", "c-regions.png", "c-floor.png"))
    np.save("W.npy", gaussian(0, 8, 8))
    mvm = "mvm", "W.npy", "W.npy", "--calibration", "c.json", "--bench"
    used = cli(*mvm, "wired")
    assert (used.code, "Calibrating" in used.err) == (0, False)
    cli(*mvm, "lab").refused(2, "another bench")
    cli(*mvm, "wired", *sets(radio__weight_carrier_hz=9e8)).refused(2, "radio.weight_carrier_hz was")
    cli(*mvm, "wired", *sets(sim__mixer="ring-b")).refused(2, "mixers")
    text = Path("c.json").read_text()
    Path("c.json").write_text(json.dumps(json.loads(text) | {"version": 2}))
    cli(*mvm, "wired").refused(2, "version 2")
    Path("c.json").write_text(text[:5000])
    cli(*mvm, "wired").refused(2, "damaged")


def test_a_fit_from_other_instruments_serves_a_bench_with_other_losses():
    weights, inputs = gaussian(0, 24, 64), gaussian(1, 100, 64)
    with hil.open_bench(
        "wired",
        overrides={"sim.if_loss_db": 4, "sim.lo_loss_db": 3},
        calibration=hil.fit_sweep(RINGS["ring"]),
    ) as bench:
        products = bench.mvm(weights, inputs, 0.1)[0]
    assert error(products, inputs @ weights.T) == pytest.approx(0.1, rel=0.1)


def test_relative_units_are_declared(cli):
    assert (
        "Levels are relative"
        in cli("calibrate", "mixer", "--bench", "wired", *sets(levels__source="none")).out
    )


def test_the_sweep_stays_inside_the_limits_although_a_loss_is_overstated():
    limits = {
        "clients.max_lo_dbm": 8,
        "clients.max_rf_dbm": -20,
        "clients.lo_path_loss_db": 9,
        "sim.lo_loss_db": -6,
    }
    with hil.open_bench("wired", overrides=limits) as bench:
        points = hil.calibrate_mixer(bench).mixers[1].points
    assert 7 < max(points.lo_dbm) <= 8.01
    assert -21 < max(points.rf_dbm) <= -19.99


def test_the_array_is_measured(cli):
    sim = {
        "antenna_gain_db": 2,
        "antenna_delay_ns": 5,
        "clock_ppm": [3],
        "drift_deg_per_s": 1,
        "fractional_timing": True,
    }
    with hil.open_bench("wired", seed=3, overrides={"base_station.antennas": 4, "sim": sim}) as bench:
        bench.channels()
        air, start = bench.backend.air, bench.station.radio.now()
        client = hil.calibrate_array(bench, span_s=2)["clients"][0]
    found = {key: np.array([antenna[key] for antenna in client["antennas"]]) for key in client["antennas"][0]}
    first, last = (gains / gains[0] for gains in map(air.gains_at, (start, start + 2 * air.sample_rate_hz)))
    assert found["gain_db"] == pytest.approx(db(abs(air.antenna_gains)) - 1, abs=0.1)
    assert found["delay_ns"] == pytest.approx(1e9 * (air.antenna_delays_s - air.antenna_delays_s[0]), abs=0.1)
    assert found["phase_deg"] == pytest.approx(np.angle(first, deg=True), abs=0.5)
    assert found["phase_drift_deg_per_s"] == pytest.approx(np.angle(last / first, deg=True) / 2, abs=0.15)
    assert (client["clock_ppm"], client["frequency_offset_hz"]) == pytest.approx((3, 3e-6 * 915e6), rel=0.02)
    assert client["timing_drift_samples_per_s"] == pytest.approx(3e-6 * air.sample_rate_hz, rel=0.02)
    assert "phase deg" in cli("calibrate", "array", "--bench", "wired", "--span", 0.2).out


METER = """
spec: "1.1"
devices:
  sensor:
    eom:
      TCPIP INSTR: {q: "\\n", r: "\\n"}
    dialogues:
      - {q: "*IDN?", r: "Simulated,Sensor,0,1"}
      - {q: "UNIT:POW DBM"}
      - {q: "SENS:FREQ 915000000"}
      - {q: "READ?", r: "%s"}
resources:
  TCPIP::127.0.0.1::INSTR: {device: sensor}
"""


def test_a_scpi_meter(tmp_path, cli):
    def library(reading):
        (path := tmp_path / f"meter{reading}.yaml").write_text(METER % reading)
        return f"{path}@sim"

    resource = "TCPIP::127.0.0.1::INSTR"
    assert VisaMeter(resource, library("-1.25E+01")).read_dbm(915e6) == -12.5
    with pytest.raises(hil.DeviceError, match="no level"):
        VisaMeter(resource, library("9.9E37")).read_dbm(915e6)
    stuck = sets(clients__lo_meter=resource, levels__visa_library=library("-20"))
    cli("calibrate", "mixer", "--bench", "wired", *stuck).refused(4, "LO meter", "-20.0 and then -20.0")


def test_the_example_script(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example"])
    runpy.run_path(str(ROOT / "scripts" / "calibrate_example.py"))
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(0.1, rel=0.1)
    assert hil.Calibration.load("calibration.json").mixers[1].a_max == pytest.approx(0.84, abs=0.02)
