"""What a bench file may hold. Each field's description is also its entry in the reference."""

import hashlib
import json
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, model_validator

VERSION = 1
MAX_ANTENNAS = 1024
MAX_CLIENTS = 128


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


AnyCase = BeforeValidator(_lower)
Number = Annotated[float, BeforeValidator(_not_boolean)]
Count = Annotated[int, BeforeValidator(_not_boolean)]
Decibels = Annotated[Number, Field(ge=-200, le=200)]
Level = Decibels | Annotated[list[tuple[Number, Decibels]], Field(min_length=1)]
"""One level, or a table of [frequency in Hz, level] pairs."""


def key(default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, **bounds)


def level_at(level: float | list[tuple[float, float]], frequency_hz: float) -> float:
    if isinstance(level, list):
        frequencies, levels = np.array(sorted(level)).T
        return float(np.interp(frequency_hz, frequencies, levels))
    return level


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class RadioSettings(Section):
    sample_rate_hz: Number = key(31.25e6, "Complex sample rate of every radio.", ge=1e4, le=1e9)
    bandwidth_hz: Number = key(25e6, "B, the occupied bandwidth: 0.2 to 0.8 of the sample rate.", gt=0)
    weight_carrier_hz: Number = key(915e6, "The base station's carrier, at the LO port.", ge=1e6, le=1e11)
    input_carrier_hz: Number = key(1.2e9, "The clients' carrier, at the RF port.", ge=1e6, le=1e11)
    lead_s: Number = key(1e-3, "How far ahead a burst is scheduled. It grows if bursts are late.", gt=0, le=5)
    sync_window_s: Number = key(1e-4, "How far clocks may differ after the link has set them.", gt=0, le=1)
    buffer_samples: Count = key(32768, "Size of one stream buffer on IIO radios.", ge=4096, le=1 << 20)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0.2 <= self.occupancy <= 0.8 + 1e-9:
            raise ValueError(
                f"bandwidth_hz {self.bandwidth_hz:g} is {self.occupancy:.2g} of sample_rate_hz "
                f"{self.sample_rate_hz:g}; make it 0.2 to 0.8 of it"
            )
        if abs(self.input_carrier_hz - self.weight_carrier_hz) < 2 * self.sample_rate_hz:
            raise ValueError(
                f"the carriers {self.weight_carrier_hz:g} and {self.input_carrier_hz:g} Hz leave no room for "
                "an IF; put them at least twice the sample rate apart"
            )
        if self.sync_window_s * self.sample_rate_hz > 1 << 20:
            raise ValueError(f"sync_window_s {self.sync_window_s:g} is over 1,048,576 samples; shorten it")
        return self

    @property
    def occupancy(self) -> float:
        return self.bandwidth_hz / self.sample_rate_hz


class Device(Section):
    driver: Annotated[Literal["iio", "soapy"], AnyCase] | None = key(None, "`iio` or `soapy`.")
    model: Annotated[Literal["pluto", "ad9361", "fmcomms5", "uhd", "lime", "bladerf"], AnyCase] | None = key(
        None, "`pluto`, `ad9361` or `fmcomms5` for IIO; `uhd`, `lime` or `bladerf` for Soapy."
    )
    address: Annotated[list[str], BeforeValidator(_listed)] = key(
        [], "An IIO URI or Soapy device arguments. A Soapy base station may list several."
    )
    clock_source: str | None = key(None, "Soapy: the frequency reference, such as `external`.")
    time_source: str | None = key(None, "Soapy: the source of the pulse a second, such as `external`.")
    tx_antenna: str | None = key(None, "Soapy: the transmit port, such as `TX/RX`.")
    rx_antenna: str | None = key(None, "Soapy: the receive port, such as `RX2`.")
    full_scale_dbm: Level = key(
        7.0, "A full-scale tone at most gain, after any amplifier. One level, or [[Hz, dBm], ...]."
    )
    max_power_dbm: Decibels | None = key(None, "Limit on average power, all antennas together.")
    max_peak_dbm: Decibels | None = key(None, "Limit on each antenna's peak power; full scale if not set.")


class StationSettings(Device):
    antennas: Count = key(1, "Transmit antennas.", ge=1, le=MAX_ANTENNAS)
    max_antenna_power_dbm: Decibels | None = key(None, "Limit on each antenna's average power.")


class ClientSettings(Device):
    lo_path_loss_db: Decibels = key(0.0, "Least loss from one base-station antenna to the LO port.")
    rf_pad_db: Decibels = key(0.0, "Loss from the transmitter to the RF port.")
    if_pad_db: Decibels = key(0.0, "Loss from the IF port to the receiver.")
    rx_full_scale_dbm: Level = key(0.0, "The input that fills the converter at 0 dB of receive gain.")
    noise_figure_db: Decibels = key(
        6.0, "Nominal, for `hil doctor` and `hil calibrate fit`. Runs measure it."
    )
    max_lo_dbm: Decibels = key(13.0, "Limit on average power at the LO port.")
    max_lo_peak_dbm: Decibels = key(17.0, "Limit on peak power at the LO port.")
    max_rf_dbm: Decibels = key(0.0, "Limit on average power at the RF port.")
    max_rf_peak_dbm: Decibels = key(10.0, "Limit on peak power at the RF port.")
    max_rx_dbm: Decibels = key(-5.0, "Limit on average power at the receiver, taking the mixer as lossless.")
    max_rx_peak_dbm: Decibels = key(2.5, "Limit on peak power at the receiver, likewise.")
    lo_meter: str | None = key(None, "VISA resource of a power meter at the LO port.")
    rf_meter: str | None = key(None, "VISA resource of a power meter at the RF port.")
    if_meter: str | None = key(None, "VISA resource of a power meter at the IF port.")
    meter_coupling_db: Decibels = key(0.0, "Loss from a port to its meter.")


class ClientsSettings(ClientSettings):
    count: Count = key(
        1, "Clients. `[client.2]` overrides any key of this section for client 2.", ge=1, le=MAX_CLIENTS
    )


class LevelSettings(Section):
    source: Annotated[Literal["table", "meter", "none"], AnyCase] = key(
        "none",
        "Where dBm comes from: this file's `table` of scales and losses, a `meter`, or `none` (relative).",
    )
    visa_library: str = key("@py", "The pyvisa backend.")
    dwell_s: Number = key(1.0, "How long a tone is held for one meter reading.", gt=0, le=30)


class WaveformSettings(Section):
    layout: Annotated[Literal["fixed", "auto"], AnyCase] = key(
        "fixed", "`auto` picks each layer's row block, guard and pilot spacing for least energy."
    )
    row_block: Count = key(6, "M', the most rows in one symbol.", ge=1, le=64)
    guard: Number = key(0.33, "Empty tones between inputs, as a share of the row block.", ge=0.01, le=4)
    cyclic_prefix: Number = key(0.125, "The prefix, as a share of the symbol.", ge=0, le=1)
    min_prefix_samples: Count = key(
        24, "The shortest prefix. Two thirds of it must hold the echoes.", ge=6, le=128
    )
    max_symbol_samples: Count = key(8192, "Wider layers are split by columns.", ge=512, le=65536)
    pilot_interval_samples: Count = key(
        16384, "The most data samples between two pilots.", ge=512, le=1 << 18
    )
    pack_real_rows: bool = key(True, "Carry two real rows in one complex row.")
    scramble: bool = key(True, "Put a Zadoff-Chu phase on each input, to tame peaks.")
    predistort: bool = key(True, "Predistort the weights wherever that lowers energy or error.")
    sounding_tones: Count = key(32, "Frequencies at which each antenna is sounded.", ge=4, le=96)


class DesignSettings(Section):
    method: Annotated[Literal["fast", "sca"], AnyCase] = key("fast", "`fast`, or `sca` for Algorithm 1.")
    bs_weight: Number = key(0.0, "lambda, the weight of the base station's energy.", ge=0, le=1)
    nominal_lo_dbm: Decibels = key(-3.0, "a_max where the mixer shows no threshold, and for `hil design`.")
    nominal_rho_mixer_per_mw: Number = key(
        0.35, "The mixer's conversion, for `hil design` without a calibration.", gt=0
    )


class EnergySettings(Section):
    client_efficiency: Number = key(0.3, "rho_radio.", gt=0, le=1)
    bs_efficiency: Number = key(1.0, "eta_BS.", gt=0, le=1)
    adc_pj: Number = key(1.0, "Energy of one real ADC sample.", ge=0)
    operation_pj: Number = key(1.0, "Energy of one read-out operation.", ge=0)
    digital_pj_per_mac: Number = key(3.0, "The digital reference.", gt=0)


class LinkSettings(Section):
    heartbeat_s: Number = key(
        1.0, "Time between heartbeats. A peer silent for three is lost.", ge=0.05, le=60
    )
    timeout_s: Number = key(60.0, "How long a living client may take over one request.", gt=0, le=3600)


class BenchConfig(Section):
    version: Count = key(VERSION, "The format of this file.")
    name: str = key("bench", "Shown in reports; the file's name if not set.")
    backend: Annotated[str, AnyCase] = key(
        "hardware", "`hardware`, `sim`, `emulator`, or one that a package has registered."
    )
    allow_transmit: bool = key(False, "Physical radios transmit only when the bench file sets this.")
    radio: RadioSettings = RadioSettings()
    base_station: StationSettings = StationSettings()
    clients: ClientsSettings = ClientsSettings()
    client: dict[int, ClientSettings] = {}
    levels: LevelSettings = LevelSettings()
    waveform: WaveformSettings = WaveformSettings()
    design: DesignSettings = DesignSettings()
    energy: EnergySettings = EnergySettings()
    link: LinkSettings = LinkSettings()
    sim: dict[str, Any] = {}
    _origins: dict[str, str] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _clients_exist(self) -> Self:
        for number in self.client:
            if not 1 <= number <= self.clients.count:
                raise ValueError(
                    f"[client.{number}] is not one of clients 1 to {self.clients.count}; "
                    "raise clients.count or remove it"
                )
        return self

    def origin(self, name: str = "") -> str:
        """Where a key was set, for an error message; the bench's file if it was not."""
        return self._origins.get(name, self._origins.get("", self.name))

    def settings_of(self, client: int) -> ClientSettings:
        """The settings of a client, counted from 0."""
        own = self.client.get(client + 1, ClientSettings())
        return self.clients.model_copy(update={name: getattr(own, name) for name in own.model_fields_set})

    def stored(self) -> dict[str, Any]:
        """Every setting as plain data, which `parse_bench` reads back."""
        overrides = {
            str(k): own.model_dump(mode="json", exclude_unset=True) for k, own in self.client.items()
        }
        return self.model_dump(mode="json") | {"client": overrides}

    def shared(self) -> dict[str, float]:
        """The settings on which a base station and its clients must agree."""
        names = "sample_rate_hz", "bandwidth_hz", "weight_carrier_hz", "input_carrier_hz"
        return {f"radio.{name}": getattr(self.radio, name) for name in names}

    def fingerprint(self, backend_identity: Any) -> dict[str, Any]:
        """What must not change between a calibration and its use."""
        wiring = {
            "driver",
            "model",
            "address",
            "full_scale_dbm",
            "rf_pad_db",
            "if_pad_db",
            "rx_full_scale_dbm",
        }
        nodes = [self.base_station, *map(self.settings_of, range(self.clients.count))]
        return self.shared() | {
            "backend": self.backend,
            "base_station.antennas": self.base_station.antennas,
            "clients.count": self.clients.count,
            "radios, pads and scales": _digest(
                [node.model_dump(mode="json", include=wiring) for node in nodes]
            ),
            "simulated mixers and losses": _digest(backend_identity),
        }


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]
