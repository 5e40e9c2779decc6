import configparser
import signal
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hil
from hil.bench.hardware import Hardware
from hil.bench.limits import client_transmitter, station_transmitter
from hil.bench.loading import load_bench, shipped
from sim_backend.backend import Simulator
from sim_backend.emulators.backend import Emulator
from tests.support import db, error, gaussian, sets, until

HOLD = """
import sys, time, hil
with hil.open_bench("served.toml") as bench:
    bench.station.radio.set_tx_gain(-10)
    print("on", flush=True)
    time.sleep(600)
"""


@given(st.integers(0, 1000), st.floats(-10, 35), st.floats(1, 8))
def test_nothing_over_a_limit_reaches_a_port(seed, level_dbm, spike):
    config = load_bench(
        "wired", {"base_station.antennas": 3, "sim.phase_offset": False, "sim.timing_offset_samples": 0}
    )
    backend = Simulator(config, 0)
    samples = (gaussian(seed, 3, 256) * 10 ** (level_dbm / 20) / 4).astype(np.complex64)
    samples[:, 100] *= spike
    try:
        station_transmitter(config, backend.open_station()).send(samples, 0)
    except hil.InputError:
        assert not backend.air.station.bursts
    else:
        at_port = abs(backend.air.lo(0, 0, 256))
        assert db(np.sqrt(np.mean(at_port**2))) <= 20.01
        assert db(at_port.max()) <= 29.01


@pytest.mark.parametrize(
    "key", ["max_power_dbm", "max_peak_dbm", "max_rf_dbm", "max_rf_peak_dbm", "max_rx_dbm", "max_rx_peak_dbm"]
)
def test_each_limit_of_a_client_counts_its_pads(key):
    config = load_bench("wired", {"clients": {"rf_pad_db": 10, "if_pad_db": 3, key: -20}})
    transmitter = client_transmitter(config, 0, Simulator(config, 0).open_client(0))
    at_rf_port = -20 + (3 if "rx" in key else 0 if "rf" in key else -10)
    tone = np.full((1, 8), 10 ** (at_rf_port / 20), np.complex64)
    transmitter.send(tone * 0.99, 10**6)
    with pytest.raises(hil.InputError, match=f"clients.{key}"):
        transmitter.send(tone * 1.01, 10**6)


@pytest.fixture
def served():
    """Emulated radios in this process, and a hardware bench file for them."""
    with closing(
        Emulator(load_bench("emulated-iio", {"clients.count": 1, "sim.clock_ppm": 0}), 0)
    ) as backend:
        addresses = "".join(f"{key} = {value}\n" for key, value in backend.serve(0)[0].items())
        Path("served.toml").write_text(
            'base = "emulated-iio"\nbackend = "hardware"\nallow_transmit = true\n'
            f"clients.count = 1\n{addresses}"
        )
        yield [device for own in backend.devices.values() for device in own]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_turns_a_command_off(served, spawn, number):
    process = spawn("calibrate", "mixer", "--bench", "served.toml")
    until(lambda: served[0].port.bursts > 2)
    process.send_signal(number)
    process.ends(130)
    assert all(device.is_off for device in served)


def test_a_script_is_turned_off_and_its_claim_dies_with_it(served, spawn):
    for end, left_on in (("terminate", False), ("kill", True)):
        process = spawn.command(sys.executable, "-c", HOLD)
        until(lambda process=process: process.out)
        with pytest.raises(hil.DeviceError, match="in use by another process"):
            hil.open_bench("served.toml")
        assert not served[0].is_off
        getattr(process, end)()
        process.wait()
        assert served[0].is_off != left_on
    with closing(Hardware(load_bench("served.toml"), 0).open_station()):
        assert served[0].is_off


def test_only_the_bench_file_can_allow_transmitting(served, cli):
    Path("served.toml").write_text(Path("served.toml").read_text().replace("= true", "= false"))
    cli("calibrate", "mixer", "--bench", "served.toml").refused(2, "allow_transmit is false")
    cli("calibrate", "mixer", "--bench", "served.toml", *sets(allow_transmit="true")).refused(
        2, "only the bench file"
    )
    assert "not run" in cli("doctor", "--bench", "served.toml").out
    assert not any(device.port.bursts for device in served)


@pytest.mark.parametrize(
    ("template", "address"),
    [
        ("two-plutos", ""),
        ("two-plutos", "ip:"),
        ("two-plutos", "usb:"),
        ("x310", "driver=uhd"),
        ("x310", "serial=1"),
    ],
)
def test_a_vague_address_never_reaches_a_library(monkeypatch, template, address):
    monkeypatch.setattr("hil.bench.hardware.open_radio", lambda *_: pytest.fail("a driver was called"))
    backend = Hardware(load_bench(shipped("templates")[template], {"base_station.address": address}), 0)
    backend.listen_only = True
    with pytest.raises(hil.InputError, match=r"base_station\.address"):
        backend.open_station()


@pytest.mark.parametrize("name", list(shipped("templates")))
def test_templates_are_inert_and_their_link_budgets_close(cli, name):
    assert cli("init", name).code == 0
    cli("init", name).refused(2, "never overwritten")
    config = load_bench("bench.toml")
    assert not any([config.allow_transmit, *config.base_station.address, *config.settings_of(0).address])
    found = cli("doctor", "--bench", "bench.toml")
    assert (found.code, found.out.count("PROBLEM")) == (2, 1 + config.clients.count)
    weights, inputs = gaussian(0, 12, 64), gaussian(1, 100, 64)
    with hil.open_bench("bench.toml", overrides={"backend": "sim", "radio.sync_window_s": 1e-3}) as bench:
        assert error(bench.mvm(weights, inputs)[0], inputs @ weights.T) == pytest.approx(0.1, rel=0.1)
    assert (
        "PROBLEM"
        not in cli("doctor", "--bench", "bench.toml", *sets(backend="emulator", sim__stock_pluto="true")).out
    )


def test_the_pluto_files(cli):
    assert cli("init", "pluto-setup").code == 0
    subnets = set()
    for path in Path("pluto-setup").glob("config-*.txt"):
        (parser := configparser.ConfigParser()).read(path)
        assert int(parser["SYSTEM"]["xo_correction"]) == 40e6
        subnets |= {parser["NETWORK"][key].rpartition(".")[0] for key in ("ipaddr", "ipaddr_host")}
    assert len(subnets) == 2
    lines = [
        line.split()
        for path in Path("pluto-setup").glob("*.env")
        for line in path.read_text().splitlines()
        if line[0] != "#"
    ]
    assert {name for name, _ in lines} == {
        "attr_name",
        "attr_val",
        "mode",
        "refclk_source",
        "ad936x_ext_refclk_override",
    }


def test_the_pytest_plugin(pytester):
    pytester.makepyfile("def test_it(bench):\n    assert bench.mvm([[2.0]], [[3.0]]).shape == (2, 1, 1)\n")
    pytester.runpytest_subprocess("--hil-bench", "wired", "--hil-set", "clients.count=2").assert_outcomes(
        passed=1
    )
