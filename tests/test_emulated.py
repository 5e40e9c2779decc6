"""The real drivers, through the real libraries, against emulated radios."""

import json
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.bench.limits import tune
from hil.bench.loading import load_bench
from hil.devices import libraries
from sim_backend.emulators.backend import Emulator
from sim_backend.mixer import RINGS
from sim_backend.settings import Fault
from tests.support import error, gaussian, sets, until

W, X = gaussian(1, 24, 100, real=True), gaussian(2, 100, 100, real=True)
SMALL = {"clients.count": 1, "sim.clock_ppm": 0, "base_station.antennas": 2, "waveform.sounding_tones": 4}


def small(driver, client=None, **more):
    models = {"iio": ("ad9361", "pluto"), "soapy": ("uhd", client or "uhd")}[driver]
    nodes = {
        node: {"driver": driver, "model": model}
        for node, model in zip(("base_station", "clients"), models, strict=True)
    }
    return SMALL | nodes | more


def devices(bench):
    return [device for own in bench.backend.devices.values() for device in own]


@pytest.mark.parametrize("name", ["emulated-iio", "emulated-soapy"])
def test_the_whole_pipeline(cli, name):
    found = cli("calibrate", "mixer", "--bench", name, "--out", "c.json", "--json").json
    assert (found["kind"], found["lo_threshold_dbm"]) == ("emulated", pytest.approx(-1.56, abs=0.5))
    np.save("W.npy", W)
    np.save("X.npy", X)
    common = "--bench", name, "--calibration", "c.json", "--json"
    assert cli("mvm", "W.npy", "X.npy", "--out", "Y.npy", *common).json["kind"] == "emulated"
    assert [error(y, X @ W.T) for y in np.load("Y.npy")] == pytest.approx([0.1, 0.1], rel=0.1)
    run = cli("run", "--images", 6, *common).json
    assert run["predictions"] == [7, 2, 1, 0, 4, 1]
    for layer in run["layers"]:
        # Six images give the last layer 60 outputs, whose own scatter is 9%.
        scatter = (2 * sum(client["outputs"] for client in layer["clients"])) ** -0.5
        assert layer["measured_root_nmse"] == pytest.approx(0.1, rel=max(0.1, 4 * scatter))


def strike(bench, client, kind, times):
    """Aim a fault at a radio's next bursts."""
    port = bench.backend.devices[client][0].port
    port.faults[:] = [Fault(kind=kind, burst=port.bursts + 1, times=times)]
    return port


@pytest.mark.parametrize(
    ("driver", "model"), [("iio", None), ("soapy", "uhd"), ("soapy", "lime"), ("soapy", "bladerf")]
)
def test_a_passing_fault_gives_a_correct_result(driver, model):
    faults = [(0, kind) for kind in ("stale", "underflow", "overflow", "late", "short", "corrupt")]
    faults += [(None, "underflow"), (None, "late")] * (model in (None, "uhd"))
    with hil.open_bench(
        "emulated-iio", overrides=small(driver, model), calibration=hil.fit_sweep(RINGS["ring"])
    ) as bench:
        layer = bench.load(W, X, 0.1)
        for client, kind in faults:
            port = strike(bench, client, kind, 1)
            miss = layer.multiply([X])[0] - X @ W.T
            assert kind in port.fired
            assert miss.std() / (X @ W.T).std() == pytest.approx(0.1, rel=0.1), (client, kind)
            assert miss.std(axis=1).max() < 2 * miss.std()
            port.fired.clear()
    assert all(device.is_off for device in devices(bench))


@pytest.mark.parametrize("driver", ["iio", "soapy"])
@pytest.mark.parametrize(
    ("client", "kind"), [(1, "disconnect"), (0, "disconnect"), (1, "stall"), (0, "stall"), (1, "underflow")]
)
def test_a_lasting_fault_names_the_radio_and_leaves_it_off(driver, client, kind):
    faults = {"sim.faults": [{"kind": kind, "client": client, "burst": 4, "times": 1000}]}
    named = "client 1's" if client else "the base station's"
    bench = hil.open_bench("emulated-iio", overrides=small(driver, **faults))
    with pytest.raises(hil.DeviceError, match=named), bench:
        bench.mvm(W, X)
    assert until(lambda: all(device.is_off for device in devices(bench)), 10)


@pytest.mark.parametrize(
    ("driver", "keys", "words"),
    [
        ("iio", {"sim.stock_pluto": True}, "outside its 325 to 3800 MHz"),
        ("iio", {"radio.input_carrier_hz": 7e9}, "the carrier is 7000 MHz"),
        ("iio", {"radio.sample_rate_hz": 4e5, "radio.bandwidth_hz": 3e5}, "the sample rate"),
        ("soapy", {"radio.input_carrier_hz": 7e9}, "the radio set 6,000,000,000"),
        ("soapy", {"radio.sample_rate_hz": 60e6, "radio.bandwidth_hz": 40e6}, "the radio set 66,666,667"),
        ("soapy", {"clients.clock_source": "gpsdo"}, "stayed at 'internal'"),
        (
            "soapy",
            {"clients.clock_source": "external", "sim.faults": [{"kind": "unlocked", "client": 1}]},
            "does not lock",
        ),
    ],
)
def test_settings_are_read_back(driver, keys, words):
    with pytest.raises(hil.DeviceError, match=words):
        hil.open_bench("emulated-iio", overrides=small(driver, **keys))


def test_the_iio_traps_are_emulated_and_avoided():
    config = load_bench("emulated-iio")
    with closing(Emulator(config, 0)) as backend:
        backend.start()
        station, pluto = (backend.devices[k][0] for k in (None, 0))
        plain = libraries.load_iio()[1].Pluto(pluto.address)
        plain.ctx.find_device("ad9361-phy").find_channel("voltage0").attrs["hardwaregain"].value = "10"
        assert (plain.gain_control_mode_chan0, plain.rx_hardwaregain_chan0, pluto.is_off) == (
            "slow_attack",
            71,
            False,
        )
        with closing(backend.open_client(0)) as radio:
            assert pluto.is_off
            tune(config, radio, receives=True)
            assert (radio.set_rx_gain(10), radio.set_rx_gain(99)) == (10, 73)
        with closing(backend.open_station()) as radio:
            tune(config, radio, receives=False)
            radio.set_tx_gain(-7.3)
            assert (station.board.synchronised, station.board.gains_db().tolist()) == (True, [-7.25] * 4)
        wrong = {"base_station.address": pluto.address, "backend": "hardware"}
        Path("wrong.toml").write_text('base = "emulated-iio"\nallow_transmit = true\n')
        with pytest.raises(hil.DeviceError, match="is an emulated pluto"):
            hil.open_bench("wrong.toml", overrides=wrong)


@pytest.mark.parametrize("name", ["emulated-iio", "emulated-soapy"])
def test_served_radios_work_as_hardware(spawn, name):
    server = spawn("emulate", "--bench", name, "--out", "served.toml", "--json")
    served = json.loads(until(lambda: server.out.endswith("\n") and server.out))
    assert load_bench("served.toml").backend == "hardware"
    setting = [f"{key}={value}" for key, value in served["environment"].items()]
    checks = spawn("doctor", "--bench", "served.toml", "--json", within=["env", *setting]).result()["checks"]
    assert {check["check"] for check in checks} >= {
        "libraries",
        "reachable",
        "ranges",
        "throughput",
        "clock",
        "link budget",
        "cables",
    }
    server.terminate()
    assert not (server.ends(130) and Path("served.toml").exists())


def test_the_doctor_lists_every_problem(cli):
    found = cli(
        "doctor",
        *sets(sim__dead_antennas=[3], sim__if_loss_db=[0, 190, 0], client__3__lo_path_loss_db=75),
        "--json",
    )
    problems = {(p["subject"], p["check"]): p["detail"] for p in json.loads(found.out)["problems"]}
    assert found.code == 4
    assert "antenna 3" in problems["client 1", "cables"]
    assert "does not hear" in problems["client 2", "clock"]
    assert "dB of gain" in problems["client 3", "link budget"]


def test_missing_libraries_get_their_commands(monkeypatch, tmp_path):
    libraries.load_soapy()
    monkeypatch.delitem(sys.modules, "SoapySDR")
    monkeypatch.setattr(libraries, "DEBIAN_PACKAGES", tmp_path)
    with pytest.raises(hil.DeviceError, match="apt install python3-soapysdr"):
        libraries.load_soapy()
    (tmp_path / "_SoapySDR.cpython-39-x86_64-linux-gnu.so").touch()
    with pytest.raises(hil.DeviceError, match="/usr/bin/python3 -m venv"):
        libraries.load_soapy()
    monkeypatch.setitem(sys.modules, "iio", None)
    with pytest.raises(hil.DeviceError, match="pip install 'pyadi-iio"):
        libraries.load_iio()


def test_the_simulator_needs_neither_library(spawn):
    script = "import sys; sys.modules.update(iio=None, adi=None, SoapySDR=None); import hil\n"
    script += "with hil.open_bench('wired') as b: print(b.mvm([[2.0]], [[3.0]], 0.05).item())"
    assert float(spawn.command(sys.executable, "-c", script).ends().out) == pytest.approx(6, rel=0.25)
