"""The [sim] section of a bench file: the world that the pipeline is not told about."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hil.bench.loading import validate
from hil.bench.schema import AnyCase, BenchConfig, Count, Decibels, Number, Section, key
from hil.errors import InputError

PerClient = Decibels | list[Decibels]
Metres = Annotated[Number, Field(ge=0, le=1e4)]
FaultKind = Literal[
    "stale", "underflow", "overflow", "late", "short", "corrupt", "disconnect", "stall", "unlocked"
]


class Fault(Section):
    kind: Annotated[FaultKind, AnyCase]
    client: Count = Field(0, ge=0)
    burst: Count = Field(1, ge=1)
    times: Count = Field(1, ge=1)


class SimSettings(Section):
    fidelity: Annotated[Literal["waveform", "model"], AnyCase] = key(
        "waveform", "`waveform` (samples) or `model` (the paper's baseband equation)."
    )
    mixer: str | list[str] = key(
        "ring",
        "`ring`, `ring-b`, `ring-c`, `ideal`, `clipped` or the path of a sweep; one, or one for each client.",
    )
    rho_mixer_per_mw: Number = key(0.35, "Conversion of the `ideal` and `clipped` mixers.", gt=1e-12, le=1e3)
    lo_threshold_dbm: Decibels = key(-3.0, "Where the `clipped` mixer saturates.")
    noise: bool = key(True, "`false` removes thermal, phase and quantisation noise.")
    noise_figure_db: PerClient = key(6.0, "Of the receiver; one, or one for each client.")
    temperature_k: Number = key(300.0, "Of the thermal noise.", gt=0, le=1e5)
    channel: Annotated[Literal["inf-sh", "cable"], AnyCase] = key(
        "cable",
        "`inf-sh` (TR 38.901, with a planar array) or `cable` (clients.lo_path_loss_db from each antenna).",
    )
    distance_m: Metres | tuple[Metres, Metres] = key(
        (10.0, 15.0), "Horizontal distance, or a range to draw from."
    )
    bs_height_m: Metres = key(8.0, "Above the floor.")
    client_height_m: Metres = key(1.5, "Above the floor, and under the 2 m of clutter.")
    bs_gain_dbi: Decibels = key(8.0, "Of each element.")
    client_gain_dbi: Decibels = key(3.0, "Of the client's antenna.")
    rician_k_db: Decibels = key(9.0, "With a line of sight.")
    shadowing_los_db: Number = key(4.0, "The paper's value; Sionna's model has 4.3.", ge=0, le=30)
    shadowing_nlos_db: Number = key(5.9, "Without a line of sight.", ge=0, le=30)
    delay_spread_ns: Number = key(0.0, "Decay time of the echoes; 0 is a flat channel.", ge=0, le=2000)
    lo_loss_db: PerClient = key(0.0, "Loss before the LO port that the bench file does not state.")
    rf_loss_db: PerClient = key(0.0, "Likewise before the RF port.")
    if_loss_db: PerClient = key(0.0, "Likewise after the IF port.")
    converter_bits: Count = key(12, "Of DACs and ADCs; 0 for no rounding.", ge=0, le=24)
    clipping: bool = key(True, "Converters clip at full scale.")
    gain_step_db: Number = key(0.25, "Gains come in these steps; 0 for any gain.", ge=0, le=1)
    lo_leakage_dbfs: Literal[False] | Decibels = key(False, "Each transmitter's carrier leak, or `false`.")
    iq_image_db: Literal[False] | Decibels = key(False, "The image from IQ imbalance, or `false`.")
    phase_noise_deg: Number = key(0.0, "Root mean square, of each radio.", ge=0, le=30)
    timing_offset_samples: Count = key(
        200, "The most by which clocks and pipelines differ.", ge=0, le=1 << 18
    )
    fractional_timing: bool = key(False, "Those offsets include a fraction of a sample.")
    phase_offset: bool = key(True, "Each antenna and client has an unknown phase.")
    clock_ppm: Number | list[Number] = key(
        0.0, "Each client's clock and carriers are off by up to this, or by the values listed."
    )
    antenna_gain_db: Number = key(0.0, "Spread of the antennas' unknown gains.", ge=0, le=20)
    antenna_delay_ns: Number = key(0.0, "Spread of the antennas' unknown delays.", ge=0, le=100)
    drift_deg_per_s: Number = key(0.0, "How fast each antenna's phase wanders.", ge=0, le=1000)
    dead_antennas: list[Count] = key([], "Antennas, from 1, whose cable is broken.")
    stock_pluto: bool = key(False, "Emulators: Plutos keep their stock 325 to 3800 MHz and 20 MHz.")
    faults: list[Fault] = key([], "Emulators: faults to inject, as {kind, client, burst, times}.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.channel == "inf-sh" and not self.client_height_m < 2 < self.bs_height_m:
            raise ValueError(
                "InF-SH needs client_height_m under the 2 m of clutter, and bs_height_m above it"
            )
        if any(
            abs(ppm) > 1000
            for ppm in (self.clock_ppm if isinstance(self.clock_ppm, list) else [self.clock_ppm])
        ):
            raise ValueError(f"clock_ppm is {self.clock_ppm}; keep it within 1000")
        return self


def sim_settings(config: BenchConfig) -> SimSettings:
    settings = validate(SimSettings, config.sim, {"": config.name} | config._origins, "sim.")
    for name in ("mixer", "noise_figure_db", "lo_loss_db", "rf_loss_db", "if_loss_db", "clock_ppm"):
        if isinstance(value := getattr(settings, name), list) and len(value) != config.clients.count:
            raise InputError(
                f"{config.origin(f'sim.{name}')}: sim.{name} has {len(value)} values. "
                f"Give one, or one for each of {config.clients.count} clients."
            )
    return settings


def of_client(value: float | list[float], client: int) -> float:
    return value[client] if isinstance(value, list) else value
