"""Putting dBm on a radio's scales with power meters."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from hil.bench.backends import Backend, Port
from hil.errors import DeviceError, InputError
from hil.link import messages as m
from hil.nodes import stepping
from hil.nodes.station import Station
from hil.phy import steps
from hil.units import amplitude, amplitude_db

_STEP_DB = 10.0


@dataclass(frozen=True)
class Scales:
    """The true level in dB over the base station's drive (LO), or over the bench file's level (RF, IF)."""

    lo_db: float
    rf_db: float = 0.0
    if_db: float = 0.0


def _read(
    station: Station, backend: Backend, client: int, port: Port, beam: np.ndarray, rf: float
) -> float | None:
    """The level at a port while both tones are held; None if it has no meter."""
    meter, config = backend.open_meter(client, port), station.config
    if meter is None:
        return None
    radio, carriers = config.radio, (config.radio.weight_carrier_hz, config.radio.input_carrier_hz)
    length = round(config.levels.dwell_s * radio.sample_rate_hz)
    tone = steps.station_samples(np.array([stepping.CENTRE_BIN]), beam[:, None])[:, steps.PREFIX :]
    with closing(meter):
        at = station.radio.now() + 4 * station.lead
        try:
            station.transmitter.send(tone, at, length)
            own = round(float(station.contacts[client].clock.offset_at(np.array(at))))
            station.ask({client: m.Hold(at + own, length, rf)}, m.Done)
            station.radio.wait(at + length // 10)
            level = meter.read_dbm(
                {"lo": carriers[0], "rf": carriers[1], "if": abs(carriers[1] - carriers[0])}[port]
            )
            if station.radio.now() > at + length:
                raise DeviceError(
                    f"The {port.upper()} meter took longer than the tone. Raise levels.dwell_s."
                )
        except DeviceError:
            station.radio.stop()
            station.ask({client: m.Stop()}, m.Done)
            raise
        # The tones end by themselves. Turning an LO off and on would change the array's phases.
        station.radio.wait(at + length + station.lead)
        station.last_burst = station.radio.now()
    return level + config.settings_of(client).meter_coupling_db


def _followed(port: str, client: int, low: float, high: float, step_db: float) -> None:
    if abs(high - low - step_db) > 1:
        raise DeviceError(
            f"The {port} meter of client {client + 1} read {low:.1f} and then {high:.1f} dBm for a step of "
            f"{step_db:g} dB. Check that it is on that port, in its range, and that no amplifier compresses."
        )


def measure_scales(station: Station, backend: Backend, client: int, beam: np.ndarray) -> Scales:
    """The scales of a client's ports, for a beam of unit amplitude on each antenna.

    Without meters they are the bench file's, taking every antenna to arrive with the same least loss.
    """
    config = station.config
    if config.levels.source != "meter":
        return Scales(float(amplitude_db(len(beam))) - config.settings_of(client).lo_path_loss_db)
    # Stay well under the limits: until the meters have spoken, the bench file's losses may be wrong.
    drive, rf = (
        station.most_drive(beam) * amplitude(-_STEP_DB),
        station.most_rf(client) * amplitude(-_STEP_DB),
    )
    down = amplitude(-_STEP_DB)
    low, high = (_read(station, backend, client, "lo", beam * drive * gain, 0.0) for gain in (down, 1))
    if low is None or high is None:
        raise InputError(
            f'levels.source is "meter", but client {client + 1} has no lo_meter. Set one, or use "table".'
        )
    _followed("LO", client, low, high, _STEP_DB)
    lo_db, rf_db, if_db = (low + high + _STEP_DB) / 2 - float(amplitude_db(drive)), 0.0, 0.0
    low, high = (_read(station, backend, client, "rf", beam * 0, float(rf * gain)) for gain in (down, 1))
    if low is not None and high is not None:
        _followed("RF", client, low, high, _STEP_DB)
        rf_db = (low + high + _STEP_DB) / 2 - float(amplitude_db(rf))
    if (level := _read(station, backend, client, "if", beam * drive, float(rf))) is not None:
        tone, driven = np.full(8, stepping.CENTRE_BIN), beam * drive
        heard = stepping.measure(
            station, tone, np.outer(driven, np.ones(8)), range(len(beam)), driven, {client: np.array([rf])}
        )
        if_db = level - float(amplitude_db(heard[client].mean()))
    return Scales(lo_db, rf_db, if_db)
