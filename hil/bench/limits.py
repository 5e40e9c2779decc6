"""The safety limits and the tuning that a bench file sets for each radio."""

import math

from hil.bench.schema import BenchConfig, level_at
from hil.devices.radio import Radio, Tuning
from hil.devices.safety import Limit, Transmitter
from hil.errors import DeviceError

IF_OFFSET = 1 / 32
"""Receivers are tuned this far, in cycles a sample, off the IF: their DC correction would eat the outputs."""


def station_limits(config: BenchConfig) -> list[Limit]:
    own = config.base_station
    full_scale = level_at(own.full_scale_dbm, config.radio.weight_carrier_hz)
    limits = [Limit("base_station.full_scale_dbm", "an antenna", full_scale, True)]
    if own.max_peak_dbm is not None:
        limits.append(Limit("base_station.max_peak_dbm", "an antenna", own.max_peak_dbm, True))
    if own.max_antenna_power_dbm is not None:
        limits.append(
            Limit("base_station.max_antenna_power_dbm", "an antenna", own.max_antenna_power_dbm, False)
        )
    if own.max_power_dbm is not None:
        limits.append(Limit("base_station.max_power_dbm", "the array", own.max_power_dbm, False, "power"))
    for k in range(config.clients.count):
        client, place = config.settings_of(k), f"the LO port of client {k + 1}"
        limits.append(
            Limit("clients.max_lo_dbm", place, client.max_lo_dbm, False, "in phase", client.lo_path_loss_db)
        )
        limits.append(
            Limit(
                "clients.max_lo_peak_dbm",
                place,
                client.max_lo_peak_dbm,
                True,
                "in phase",
                client.lo_path_loss_db,
            )
        )
    return limits


def client_limits(config: BenchConfig, client: int) -> list[Limit]:
    """Limits on a client's waveform, whose levels are those at the RF port."""
    own = config.settings_of(client)
    full_scale = level_at(own.full_scale_dbm, config.radio.input_carrier_hz)
    rows = [
        ("full_scale_dbm", "the transmitter", full_scale, True, -own.rf_pad_db),
        ("max_peak_dbm", "the transmitter", own.max_peak_dbm, True, -own.rf_pad_db),
        ("max_power_dbm", "the transmitter", own.max_power_dbm, False, -own.rf_pad_db),
        ("max_rf_dbm", "the RF port", own.max_rf_dbm, False, 0.0),
        ("max_rf_peak_dbm", "the RF port", own.max_rf_peak_dbm, True, 0.0),
        ("max_rx_dbm", "the receiver", own.max_rx_dbm, False, own.if_pad_db),
        ("max_rx_peak_dbm", "the receiver", own.max_rx_peak_dbm, True, own.if_pad_db),
    ]
    return [
        Limit(f"clients.{name}", place, level, peak, loss_db=loss)
        for name, place, level, peak, loss in rows
        if level is not None
    ]


def station_transmitter(config: BenchConfig, radio: Radio) -> Transmitter:
    full_scale = level_at(config.base_station.full_scale_dbm, config.radio.weight_carrier_hz)
    return Transmitter(radio, full_scale, station_limits(config))


def client_transmitter(config: BenchConfig, client: int, radio: Radio) -> Transmitter:
    own = config.settings_of(client)
    full_scale = level_at(own.full_scale_dbm, config.radio.input_carrier_hz) - own.rf_pad_db
    return Transmitter(radio, full_scale, client_limits(config, client))


def wanted_tuning(config: BenchConfig, receives: bool) -> Tuning:
    settings = config.radio
    rate, gap = settings.sample_rate_hz, settings.input_carrier_hz - settings.weight_carrier_hz
    if receives:
        return Tuning(rate, settings.input_carrier_hz, abs(gap) - math.copysign(IF_OFFSET * rate, gap))
    return Tuning(rate, settings.weight_carrier_hz)


def tune(config: BenchConfig, radio: Radio, receives: bool) -> Tuning:
    """Tune a client's radio, or the base station's. Small roundings are kept; a refusal is an error."""
    wanted, rate = wanted_tuning(config, receives), config.radio.sample_rate_hz
    got = radio.tune(wanted)
    carrier = "radio.input_carrier_hz" if receives else "radio.weight_carrier_hz"
    checks = [
        ("radio.sample_rate_hz", rate, got.sample_rate_hz, 1e-2 * rate),
        (carrier, wanted.tx_hz, got.tx_hz, 2e-3 * rate),
        ("the IF, the gap between the carriers,", wanted.rx_hz or 0, got.rx_hz or 0, 2e-3 * rate),
    ]
    for name, asked, set_to, tolerance in checks:
        if abs(set_to - asked) > tolerance:
            raise DeviceError(
                f"{radio.name}: {name} is {asked:,.0f} Hz, but the radio set {set_to:,.0f} Hz. "
                "Choose a value within its range; hil doctor checks them all."
            )
    return got
