"""Finding each client's clock and carrier through its mixer."""

from collections.abc import Iterable, Iterator

import numpy as np

from hil.link import messages as m
from hil.nodes.station import Contact, Station
from hil.phy.clock import Clock
from hil.phy.preamble import Preamble
from hil.units import amplitude

MAX_RATE = 45e-6
"""Two radios that are each within 20 ppm, with a little to spare."""
MAX_CARRIER_OFFSET = 0.06
_FIRST_RF = 10 ** (-35 / 20)
_GOOD_SNR_DB = 22.0
_BASELINE = 1 << 18
_WIDEST_WINDOW = 1 << 18
_SHARE_A_REFERENCE = "Give all radios one reference clock, or correct each board's xo_correction."


def _attempts(station: Station, clients: list[int]) -> Iterator[tuple[int, float, int, float]]:
    """Antenna, drive, window and RF boost: gently first, then harder, wider and on other antennas."""
    config = station.config
    window = max(256, round(config.radio.sync_window_s * station.tuning.sample_rate_hz))
    most = station.most_drive(np.ones(1))
    loss_db = max(config.settings_of(k).lo_path_loss_db for k in clients)
    antenna, drive = station.beacon or (
        0,
        min(most, float(amplitude(config.design.nominal_lo_dbm + 3 + loss_db))),
    )
    yield antenna, drive, window, 1.0
    yield antenna, drive, max(window, min(4 * window, _WIDEST_WINDOW)), 1.0
    for tried in range(max(2, min(station.antennas, 4))):
        wider = max(window, min(window * 4 ** min(tried + 1, 2), _WIDEST_WINDOW))
        yield (antenna + tried) % station.antennas, most, wider, 10.0 ** (tried + 1)


def _coarse_offsets(station: Station, clients: list[int]) -> dict[int, int]:
    """Each client's index less ours, to within the link's delay."""
    offsets = {}
    for k in clients:
        readings = []
        for _ in range(3):
            before, theirs = station.radio.now(), station.ask({k: m.Now()}, m.Time)[k].index
            after = station.radio.now()
            readings.append((after - before, theirs - (before + after) // 2))
        offsets[k] = min(readings)[1]
    return offsets


def _hear(
    station: Station, beacon: tuple[int, float], window: int, offsets: dict[int, int], rf: dict[int, float]
) -> dict[int, tuple[int, m.Arrivals]]:
    preamble = Preamble(window)

    def request(k: int, at: int, change_db: float) -> m.Listen:
        return m.Listen(at + offsets[k], window, rf[k], station.tuning.tx_hz, change_db - 3)

    samples = preamble.station_samples()[None] * np.float32(beacon[1])
    heard = station.burst(samples, rf, request, m.Arrivals, channels=[beacon[0]], margin=2 * window)
    return {
        k: (at + preamble.station_time, arrivals) for k, (at, arrivals) in heard.items() if arrivals.found
    }


def acquire(station: Station, clients: Iterable[int]) -> None:
    """Set `station.contacts` for these clients.

    Echoes bias the offset by part of a sample; pilots mend that.
    """
    waiting = sorted(clients)
    for antenna, drive, window, boost in _attempts(station, waiting) if waiting else ():
        beacon, offsets = (antenna, drive), _coarse_offsets(station, waiting)
        known = {k: station.contacts[k].amplitude if k in station.contacts else _FIRST_RF for k in waiting}
        rf = {k: min(known[k] * boost, station.most_rf(k)) for k in waiting}
        first = _hear(station, beacon, window, offsets, rf)
        if weak := [k for k, (_, heard) in first.items() if heard.snr_db < _GOOD_SNR_DB - 3]:
            rf |= {
                k: min(rf[k] * amplitude(_GOOD_SNR_DB - first[k][1].snr_db), station.most_rf(k)) for k in weak
            }
            first = _hear(station, beacon, window, offsets, {k: rf[k] for k in first})
        if not first:
            continue
        station.radio.wait(max(station.radio.now(), min(time for time, _ in first.values()) + _BASELINE))
        for k, (time, heard) in _hear(station, beacon, window, offsets, {k: rf[k] for k in first}).items():
            span, moved = (
                time - first[k][0],
                heard.station - heard.own - (first[k][1].station - first[k][1].own),
            )
            # A jump in either arrival is a slip between the two preambles, not a rate.
            if abs(heard.own - first[k][1].own) > 0.5 or abs(moved) > 1e-3 * span:
                continue
            _check_trackable(station, k, moved / span, heard.offset)
            offset, covariance = offsets[k] + heard.station - heard.own, (1.0, 0.0, (0.01 / span) ** 2)
            clock = Clock(
                time, offset, moved / span, heard.own, heard.frequency - heard.shift, heard.shift, covariance
            )
            station.contacts[k], station.beacon = Contact(clock, float(rf[k]), heard.offset), beacon
            waiting.remove(k)
        if not waiting:
            return
    for k in waiting:
        station.fail(
            k,
            f"{station.readbacks[f'client {k + 1}']['name']} does not hear {station.radio.name} through its "
            "mixer. Check the LO, RF and IF cables with hil doctor. "
            f"If they are sound, raise radio.sync_window_s. If the radios run free: {_SHARE_A_REFERENCE}",
        )


def _check_trackable(station: Station, client: int, rate: float, offset: float) -> None:
    name, sample_rate = station.readbacks[f"client {client + 1}"]["name"], station.tuning.sample_rate_hz
    if abs(rate) > MAX_RATE or abs(offset) > MAX_CARRIER_OFFSET:
        station.fail(
            client,
            f"{name} is {rate * 1e6:+.1f} ppm and {offset * sample_rate / 1e3:+.1f} kHz off "
            f"{station.radio.name}; {MAX_RATE * 1e6:g} ppm and {MAX_CARRIER_OFFSET * sample_rate / 1e3:.0f} "
            "kHz can be tracked. " + _SHARE_A_REFERENCE,
        )


def refresh(station: Station, clients: Iterable[int]) -> None:
    """Acquire the clients that are new, or all of them after a pause in which a carrier could have moved."""
    paused = station.radio.now() - station.last_burst > 3 * station.tuning.sample_rate_hz
    acquire(station, [k for k in clients if paused or k not in station.contacts])
