"""`hil doctor`: every check of a bench that can be made, whichever of them fail."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from hil.bench.backends import Backend
from hil.bench.hardware import device_of
from hil.bench.limits import client_limits, station_limits, tune
from hil.bench.schema import BenchConfig
from hil.devices.libraries import load_ad9361, load_iio, load_soapy
from hil.devices.radio import LateError, Radio
from hil.devices.safety import tightest
from hil.errors import DeviceError, HilError, InputError
from hil.experiments.opening import backend_for, open_config
from hil.nodes import stepping
from hil.nodes.bench import RadioBench
from hil.nodes.station import Station
from hil.nodes.sync import acquire
from hil.phy import steps
from hil.progress import Progress, silent
from hil.units import amplitude_db

_CREST = 3.5
"""Of a predistorted weight waveform."""
_WINDOW_DB = 4.0
_STREAM_S = 0.5
_WEAKEST_GAIN_DB = -40.0
_LOCKED_PPM = 0.1


@dataclass(frozen=True)
class Finding:
    """`exit_code` is 0 for a check that passed, and None for one that could not be made."""

    subject: str
    check: str
    exit_code: int | None
    detail: str


def _subject(client: int | None) -> str:
    return "base station" if client is None else f"client {client + 1}"


class _Doctor:
    def __init__(self, config: BenchConfig, seed: int) -> None:
        self.config, self.seed = config, seed
        self.findings: list[Finding] = []

    @contextmanager
    def check(self, client: int | None, name: str) -> Iterator[list[str]]:
        """Record what the block appends, or else the error that it raises."""
        seen: list[str] = []
        try:
            yield seen
        except HilError as error:
            self.findings.append(Finding(_subject(client), name, error.exit_code, str(error)))
        else:
            self.findings.append(Finding(_subject(client), name, 0, " ".join(seen)))

    @property
    def passed(self) -> bool:
        return self.findings[-1].exit_code == 0

    def libraries(self, client: int | None) -> None:
        own = device_of(self.config, client)[0]
        with self.check(client, "libraries") as seen:
            if self.config.backend == "sim" or own.driver is None:
                seen.append("None needed.")
            elif own.driver == "soapy":
                seen.append(f"SoapySDR {load_soapy().getLibVersion()}.")
            else:
                seen.append("libiio {}.{}.".format(*load_iio()[0].version))
                if own.model == "fmcomms5":
                    load_ad9361()

    def radio(self, backend: Backend, client: int | None) -> bool:
        before, radio = len(self.findings), None
        self.libraries(client)
        if self.passed:
            with self.check(client, "reachable") as seen:
                radio = backend.open_station() if client is None else backend.open_client(client)
                settings = radio.settings()
                seen.append(f"{radio.name}, {settings.get('board', 'in this process')}.")
                seen += ["Its reference is locked."] * bool(settings.get("reference_locked"))
        if radio is not None:
            with closing(radio):
                with self.check(client, "ranges") as seen:
                    got = tune(self.config, radio, receives=client is not None)
                    if client is None and radio.tx_channels < (antennas := self.config.base_station.antennas):
                        raise InputError(
                            f"{radio.name} has {radio.tx_channels} outputs, and base_station.antennas is "
                            f"{antennas}. Lower it."
                        )
                    seen.append(f"{got.sample_rate_hz / 1e6:g} MS/s, sending on {got.tx_hz / 1e6:g} MHz.")
                if self.passed and radio.kind != "simulated":
                    self.throughput(radio, client, got.sample_rate_hz)
        return all(finding.exit_code == 0 for finding in self.findings[before:])

    def throughput(self, radio: Radio, client: int | None, rate: float) -> None:
        with self.check(client, "throughput") as seen:
            first, began = radio.now(), time.monotonic()
            at, count = (
                first + round(max(0.2, self.config.radio.lead_s) * rate),
                min(round(_STREAM_S * rate), 1 << 24),
            )
            try:
                if client is not None:
                    radio.capture(at, count)
                radio.wait(at + count)
            except LateError as error:
                raise DeviceError(f"{error}. Raise radio.lead_s.") from None
            except HilError as error:
                raise DeviceError(f"{error}. Lower radio.sample_rate_hz, or use a faster link.") from None
            reached = (radio.now() - first) / (time.monotonic() - began)
            # An emulator waits for a slow host, and loses nothing.
            if reached < 0.9 * rate and radio.kind == "physical":
                raise DeviceError(
                    f"{radio.name} streams {reached / 1e6:.2f} of {rate / 1e6:g} MS/s. "
                    "Lower radio.sample_rate_hz, or use a faster link."
                )
            seen.append(f"Its clock ran at {reached / 1e6:.2f} MS/s while streaming.")

    def budget(self, client: int) -> None:
        config, own = self.config, self.config.settings_of(client)
        with self.check(client, "link budget") as seen:
            each = np.ones(config.base_station.antennas)
            room, limit = tightest(station_limits(config), each, each * _CREST)
            most, wanted = (
                float(amplitude_db(room * len(each))) - own.lo_path_loss_db,
                config.design.nominal_lo_dbm,
            )
            if most < wanted - _WINDOW_DB:
                raise InputError(
                    f"By the bench file the weights reach at most {most:.1f} dBm at the LO port, under "
                    f"{limit.key}, and the mixer wants about {wanted:g}. "
                    f"Add {wanted - most:.0f} dB of gain, or take out as much loss."
                )
            rf = amplitude_db(tightest(client_limits(config, client), np.ones(1), np.full(1, 4.0))[0])
            seen.append(
                f"By the bench file, up to {most:.1f} dBm at the LO port and {rf:.1f} dBm at the RF port."
            )

    def cables(self, station: Station, client: int) -> None:
        own = self.config.settings_of(client)
        with self.check(client, "clock") as seen:
            acquire(station, [client])
            contact, rate = station.contacts[client], station.tuning.sample_rate_hz
            ppm = contact.clock.rate * 1e6
            if abs(ppm) > _LOCKED_PPM and own.clock_source not in (None, "internal"):
                raise DeviceError(
                    f"It is {ppm:+.2f} ppm off the base station, despite its clock_source. "
                    "Feed both from one reference."
                )
            seen.append(
                f"{ppm:+.2f} ppm and {contact.carrier_offset * rate:+.0f} Hz off the base station, which is "
                "tracked."
            )
        if client not in station.contacts:
            return
        with self.check(client, "cables") as seen:
            assert station.beacon is not None
            drive, rf = (
                np.array([min(station.most_drive(np.ones(1)), 4 * station.beacon[1])]),
                contact.amplitude,
            )
            gains = abs(
                stepping.each_antenna(station, np.array([stepping.CENTRE_BIN]), drive, {client: rf})[client]
            ).ravel()
            floor = 5 * np.sqrt(stepping.noise(station, [client])[client] / steps.SIZE) / rf
            if (best := float(amplitude_db(gains.max()))) < _WEAKEST_GAIN_DB:
                raise DeviceError(
                    f"A tone comes through the mixer {-best:.0f} dB down. "
                    "Check the LO, RF and IF cables, and the pads in the bench file."
                )
            if (dead := np.flatnonzero(gains < max(floor, 1e-3 * gains.max())) + 1).size:
                raise DeviceError(
                    f"No tone arrives from antenna {', '.join(map(str, dead))}. "
                    "Check its cable and amplifier."
                )
            seen.append(
                f"Each antenna's tone converts with {amplitude_db(gains.min()):.1f} to {best:.1f} dB of gain."
            )


def examine(config: BenchConfig, seed: int, progress: Progress = silent) -> list[Finding]:
    """Nothing is transmitted until every radio has passed, and then only if the bench file allows it."""
    doctor, clients, sound = _Doctor(config, seed), range(config.clients.count), []
    with closing(backend_for(config, seed)) as backend:
        backend.listen_only = True
        for done, client in enumerate((None, *clients), 1):
            sound.append(doctor.radio(backend, client))
            progress("Checking radios", done, len(clients) + 1)
    for client in clients:
        doctor.budget(client)
    if not all(sound) or (backend.kind == "physical" and not config.allow_transmit):
        reason = (
            "Mend the radios above first."
            if not all(sound)
            else "Set allow_transmit = true in the bench file to try them."
        )
        return [*doctor.findings, Finding("all", "clocks and cables", None, reason)]
    with doctor.check(None, "link") as seen, open_config(config, seed, radios=True) as bench:
        assert isinstance(bench, RadioBench)
        for client in clients:
            doctor.cables(bench.station, client)
            progress("Checking cables", client + 1, len(clients))
        seen.append("Every client answers.")
    return doctor.findings
