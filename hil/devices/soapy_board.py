"""One USRP, Lime or bladeRF through SoapySDR. A setter that a driver lacks succeeds, so all is read back."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hil.devices.addresses import parse_soapy, soapy_identity
from hil.devices.libraries import load_soapy
from hil.devices.ownership import Claim
from hil.devices.radio import Kind, Tuning
from hil.devices.soapy_streams import END_BURST, HAS_TIME, Sender, Ticks, error_for, read_window
from hil.errors import DeviceError, HilError

log = logging.getLogger("hil")
MODELS = ("uhd", "lime", "bladerf")
EMULATOR_DRIVER = "hil_emulator"
TX, RX = 0, 1
_LOCK_S = 3.0


@dataclass(frozen=True)
class Wiring:
    clock_source: str | None = None
    time_source: str | None = None
    tx_antenna: str | None = None
    rx_antenna: str | None = None


class SoapyBoard:
    def __init__(self, role: str, model: str, address: str, channels: int, wiring: Wiring) -> None:
        self.name, self._model, self._wiring = f"{role}'s {model} at {address}", model, wiring
        self._arguments, self._library = parse_soapy(address, self.name), load_soapy()
        self.kind: Kind = "emulated" if self._arguments["driver"] == EMULATOR_DRIVER else "physical"
        self.device = self._tuning = self._tx = self._rx = self._sender = None  # type: Any
        self._on, self._closing, self._reading = False, threading.Lock(), threading.Lock()
        self._claim = Claim(soapy_identity(self._arguments), self.name, self.close)
        try:
            with self.talking(
                f"cannot be opened; is the {self._arguments['driver']} module of SoapySDR installed?"
            ):
                self.device = self._library.Device(self._arguments)
                self._silence(self.device)
                self.channels = list(range(min(channels, self.device.getNumChannels(TX))))
                self._choose_sources()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def talking(self, failure: str = "stopped answering") -> Iterator[None]:
        try:
            yield
        except HilError:
            raise
        except Exception as error:  # C++ exceptions arrive as several kinds
            reason = "it is closed" if self._closing.locked() else error
            raise DeviceError(
                f"{self.name} {failure} ({reason}). Check its address, cable and power, then run hil doctor."
            ) from None

    def _silence(self, device: Any) -> None:
        for channel in range(device.getNumChannels(TX)):
            device.setGain(TX, channel, device.getGainRange(TX, channel).minimum())

    def _choose(self, key: str, setting: str, *where: int) -> None:
        if (wanted := getattr(self._wiring, key)) is not None:
            choices = getattr(self.device, f"list{setting}s")(*where)
            if wanted in choices:
                getattr(self.device, f"set{setting}")(*where, wanted)
            if (got := getattr(self.device, f"get{setting}")(*where)) != wanted:
                raise DeviceError(
                    f"{self.name}: {key} is {wanted!r}, but it stayed at {got!r}. "
                    f"Choose from {list(choices)}, or leave it out."
                )

    def _locked(self) -> bool | None:
        return (
            self.device.readSensor("ref_locked") == "true"
            if "ref_locked" in self.device.listSensors()
            else None
        )

    def _choose_sources(self) -> None:
        self._choose("clock_source", "ClockSource")
        self._choose("time_source", "TimeSource")
        deadline = time.monotonic() + _LOCK_S
        while self._wiring.clock_source not in (None, "internal") and self._locked() is False:
            if time.monotonic() > deadline:
                raise DeviceError(
                    f"{self.name} does not lock to its {self._wiring.clock_source} reference. "
                    "Check the 10 MHz cable and its level."
                )
            time.sleep(0.05)

    def _tune_channel(
        self, direction: int, channel: int, rate: float, frequency: float
    ) -> tuple[float, float]:
        device = self.device
        device.setSampleRate(direction, channel, float(rate))
        device.setBandwidth(direction, channel, float(rate))
        device.setFrequency(direction, channel, float(frequency))
        self._choose("tx_antenna" if direction == TX else "rx_antenna", "Antenna", direction, channel)
        if 0 < (width := device.getBandwidth(direction, channel)) < 0.8 * rate:
            raise DeviceError(f"{self.name} passes only {width / 1e6:g} MHz. Lower radio.sample_rate_hz.")
        return device.getSampleRate(direction, channel), device.getFrequency(direction, channel)

    def tune(self, wanted: Tuning) -> Tuning:
        """Streams come last: a Lime needs its rate before it is activated, and calibrates then."""
        with self.talking():
            self._end_streams()
            device, rate, rx_hz = self.device, wanted.sample_rate_hz, None
            got = [self._tune_channel(TX, channel, rate, wanted.tx_hz) for channel in self.channels]
            if wanted.rx_hz is not None:
                rx_rate, rx_hz = self._tune_channel(RX, 0, rate, wanted.rx_hz)
                got.append((rx_rate, got[0][1]))
                if device.hasGainMode(RX, 0):
                    device.setGainMode(RX, 0, False)
            if (
                np.ptp(got, axis=0).max() > 1e-3
                or not device.hasHardwareTime()
                or (device.getGainMode(RX, 0) and rx_hz)
            ):
                raise DeviceError(
                    f"{self.name} lacks timestamps, manual gain or one rate for all channels. "
                    "Use another radio or rate."
                )
            self._tuning, self.ticks = Tuning(*got[0], rx_hz), Ticks(self._library, device, got[0][0])
            options = (
                {"meta": "meta"} if self._model == "bladerf" else {}
            )  # or two channels lose their timestamps
            self._tx = device.setupStream(TX, "CF32", self.channels, options)
            self._sender = Sender(self.name, device, self._tx, self.ticks)
            if rx_hz is not None or self._model == "lime":
                self._rx = device.setupStream(RX, "CF32", [0], options)
            if self._model == "lime":  # its clock runs only while it receives
                self._check(device.activateStream(self._rx))
            self._tx_range = device.getGainRange(TX, 0)
            return self._tuning

    def _check(self, code: int) -> None:
        if code:
            raise error_for(code, self.name)

    def set_tx_gain(self, gain_db: float) -> float:
        with self.talking():
            least, most = self._tx_range.minimum(), self._tx_range.maximum()
            for channel in self.channels:
                self.device.setGain(TX, channel, float(np.clip(most + gain_db, least, most)))
            if not self._on:
                self._on = True
                self._check(self.device.activateStream(self._tx))
            return max(self.device.getGain(TX, channel) for channel in self.channels) - most

    def set_rx_gain(self, gain_db: float) -> float:
        with self.talking():
            limits = self.device.getGainRange(RX, 0)
            self.device.setGain(RX, 0, float(np.clip(gain_db, limits.minimum(), limits.maximum())))
            return self.device.getGain(RX, 0)

    def now(self) -> int:
        with self.talking():
            if self._sender is None:
                raise DeviceError(f"{self.name} is closed, or was never tuned. Open the bench again.")
            return self.ticks.now()

    def transmit(self, samples: np.ndarray, at: int, length: int) -> None:
        if self._on:
            self._sender.queue(samples, at, length)

    def capture(self, at: int, count: int) -> np.ndarray:
        with self.talking(), self._reading:
            timed = self._model != "lime"
            if timed:
                self._check(
                    self.device.activateStream(
                        self._rx, HAS_TIME | END_BURST, self.ticks.to_ns(at), int(count)
                    )
                )
            try:
                return read_window(
                    self.name, self.device, self._rx, self.ticks, at, count, self._closing.locked
                )
            finally:
                if timed:
                    self.device.deactivateStream(self._rx)

    def finish(self, until: int) -> None:
        with self.talking():
            self._sender.finish(until)

    def trouble(self) -> HilError | None:
        with self.talking():
            return self._sender.trouble() if self._on else None

    def stop(self) -> None:
        with self.talking():
            try:
                self._silence(self.device)
            finally:
                if self._on:
                    self._sender.abort()
                    self.trouble()
                    self._on = False
                    self.device.deactivateStream(self._tx)

    def settings(self) -> dict[str, Any]:
        with self.talking():
            return {
                "name": self.name,
                "kind": self.kind,
                "board": self.device.getHardwareKey(),
                "library": f"SoapySDR {self._library.getLibVersion()}",
                "clock_source": self.device.getClockSource(),
                "time_source": self.device.getTimeSource(),
                "reference_locked": self._locked(),
                "tx_antenna": self.device.getAntenna(TX, 0),
                "tx_bandwidth_hz": self.device.getBandwidth(TX, 0),
            } | (asdict(self._tuning) if self._tuning else {})

    def _end_streams(self) -> None:
        if self._sender is not None:
            self._sender.close()
        with self._reading:
            streams, self._tx, self._rx, self._sender, self._on = (
                (self._tx, self._rx),
                None,
                None,
                None,
                False,
            )
            for stream in streams:
                if stream is not None:
                    self.device.deactivateStream(stream)
                    self.device.closeStream(stream)

    def _let_go(self) -> None:
        with suppress(Exception):
            self._end_streams()
        if self.device is not None:
            self.device.close()
            self.device = None

    def close(self) -> None:
        if not self._closing.acquire(blocking=False):
            return
        try:
            if self.device is not None:
                try:
                    self.stop()
                except DeviceError:  # the connection may have dropped while the board stayed up
                    self._let_go()
                    self.device = self._library.Device(self._arguments)
                    self._silence(self.device)
        except Exception:
            log.error("%s could not be turned off. Cut its power.", self.name)
        finally:
            with suppress(Exception):
                self._let_go()
            self._claim.release()
