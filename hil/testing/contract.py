"""What every Radio must do. Run it with: pytest --pyargs hil.testing.contract --hil-bench NAME|FILE

It uses the base station's first antenna and the first client, through their mixer and within their limits.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing

import numpy as np
import pytest
import scipy.fft

from hil.bench.limits import client_transmitter, station_transmitter, tune, wanted_tuning
from hil.bench.schema import BenchConfig
from hil.devices.radio import LateError, MissedError, Radio
from hil.devices.safety import tightest
from hil.errors import DeviceError
from hil.experiments.opening import backend_for
from hil.phy.ofdm import turns
from hil.units import amplitude, amplitude_db

_COUNT = 8192
_CHIRP = turns(0.2 * np.arange(_COUNT) ** 2 / (2 * _COUNT))
_TRIES = 6


class Rig:
    def __init__(self, config: BenchConfig, station: Radio, client: Radio) -> None:
        self.config, self.station, self.client = config, station, client
        self.tunings = tune(config, station, receives=False), tune(config, client, receives=True)
        rate = self.tunings[1].sample_rate_hz
        self._lead, self._margin = (
            round(config.radio.lead_s * rate),
            max(1024, round(4 * config.radio.sync_window_s * rate)),
        )
        self._lo, self._rf = station_transmitter(config, station), client_transmitter(config, 0, client)
        wanted = (
            amplitude(config.design.nominal_lo_dbm + 3 + config.settings_of(0).lo_path_loss_db),
            amplitude(-35),
        )
        rooms = (tightest(side.limits, np.ones(1), np.ones(1))[0] for side in (self._lo, self._rf))
        self._levels = [np.float32(min(level, 0.9 * room)) for level, room in zip(wanted, rooms, strict=True)]
        client.set_rx_gain(20)

    def match(
        self, scale: float = 1.0, repeats: int = 1, then: Callable[[], None] = lambda: None
    ) -> np.ndarray:
        """Send the client's chirp under a steady LO. Gives how well each delay of the capture matches it."""
        for tried in range(1, _TRIES + 1):
            lead, count = self._lead * tried, repeats * _COUNT + 2 * self._margin
            start, length = self.station.now() + lead, count + 4 * lead
            try:
                self._lo.send(turns(np.arange(64) / 16)[None] * self._levels[0], start, length, [0])
                at = self.client.now() + 3 * lead + self._margin
                self._rf.send(_CHIRP[None] * self._levels[1] * np.float32(scale), at, repeats * _COUNT)
                then()
                heard = self.client.capture(at - self._margin, count)
                self.client.wait(at + repeats * _COUNT)
                self.station.wait(start + length)
                break
            except MissedError:
                if tried == _TRIES:
                    raise
                for radio in (self.client, self.station):
                    radio.stop()
        assert (heard.shape, heard.dtype) == ((count,), np.complex64)
        heard = (
            heard
            if self.config.radio.input_carrier_hz > self.config.radio.weight_carrier_hz
            else heard.conj()
        )
        # The carriers' offset only moves a chirp's match, by the same few samples each time.
        chirp = scipy.fft.fft(_CHIRP * turns(-np.arange(_COUNT) / 32), count)
        return abs(scipy.fft.ifft(scipy.fft.fft(heard) * chirp.conj()))


@pytest.fixture(scope="module")
def rig(hil_config: BenchConfig, pytestconfig: pytest.Config) -> Iterator[Rig]:
    with ExitStack() as stack:
        backend = stack.enter_context(closing(backend_for(hil_config, pytestconfig.getoption("hil_seed"))))
        station = stack.enter_context(closing(backend.open_station()))
        yield Rig(hil_config, station, stack.enter_context(closing(backend.open_client(0))))


def test_tuning_is_read_back_and_recorded(rig: Rig) -> None:
    for radio, got, receives in zip((rig.station, rig.client), rig.tunings, (False, True), strict=True):
        wanted, settings = wanted_tuning(rig.config, receives), radio.settings()
        assert (got.tx_hz, got.rx_hz) == pytest.approx((wanted.tx_hz, wanted.rx_hz), abs=1e3)
        assert (settings["name"], settings["kind"], settings["tx_hz"]) == (radio.name, radio.kind, got.tx_hz)
    assert rig.station.tx_channels >= rig.config.base_station.antennas


def test_gains_go_as_near_as_they_can(rig: Rig) -> None:
    assert rig.client.set_tx_gain(-20.1) == pytest.approx(-20.1, abs=0.6)
    assert -100 < rig.client.set_tx_gain(-500) <= -30
    assert -30 < rig.client.set_rx_gain(-500) < 10
    assert rig.client.set_rx_gain(20.2) == pytest.approx(20.2, abs=0.6)


def test_the_clock_passes_what_is_waited_for(rig: Rig) -> None:
    for radio in (rig.station, rig.client):
        until = radio.now() + 50_000
        radio.wait(until)
        assert type(radio.now()) is int
        assert radio.now() >= until
    rig.station.wait(rig.station.now() + 50_000)


def test_the_past_is_refused(rig: Rig) -> None:
    with pytest.raises(LateError):
        rig.client.transmit(np.zeros((1, 64), np.complex64), rig.client.now() - 1000)
    with pytest.raises(MissedError):
        rig.client.capture(rig.client.now() - 2_000_000, 64)


def test_a_burst_is_heard_at_one_delay_every_time(rig: Rig) -> None:
    first, second = rig.match(), rig.match()
    assert first.max() > 30 * np.median(first)
    assert abs(first.argmax() - second.argmax()) <= 2


def test_the_level_follows_the_gain_that_was_read_back(rig: Rig) -> None:
    assert amplitude_db(rig.match(0.25).max() / rig.match().max()) == pytest.approx(-12.04, abs=1)


def test_samples_repeat_to_the_length_and_no_further(rig: Rig) -> None:
    match = rig.match(repeats=3)
    peaks = np.flatnonzero(match > 0.7 * match.max())
    assert set(np.rint((peaks - peaks[0]) / _COUNT)) == {0, 1, 2}


@pytest.mark.parametrize("side", ["station", "client"])
def test_stop_drops_what_is_queued(rig: Rig, side: str) -> None:
    assert rig.match(then=getattr(rig, side).stop).max() < 0.05 * rig.match().max()


def test_a_closed_radio_says_so(rig: Rig) -> None:
    for radio in (rig.station, rig.client):
        radio.close()
        radio.close()
        with pytest.raises(DeviceError, match="closed"):
            radio.now()
