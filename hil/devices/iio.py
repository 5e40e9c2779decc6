"""Pluto, AD9361 and FMCOMMS5 boards, through pyadi-iio."""

import logging
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from hil.devices.addresses import resolve_iio
from hil.devices.counting import CountedStream
from hil.devices.libraries import load_ad9361, load_iio
from hil.devices.ownership import Claim
from hil.devices.radio import Kind, Tuning
from hil.errors import DeviceError, HilError

log = logging.getLogger("hil")
MODELS = {"pluto": ("Pluto", 1), "ad9361": ("ad9361", 2), "fmcomms5": ("FMComms5", 4)}
"""The pyadi-iio class and the transmit channels of each."""
_CHIPS = ("ad9361-phy", "ad9361-phy-B")
_RX_LO, _TX_LO = "altvoltage0", "altvoltage1"
_LEAST_GAIN_DB, _GAIN_STEP_DB = -89.75, 0.25
_TX_SCALE, _RX_SCALE = 32767, 2048
_RATES_HZ = 521e3, 61.44e6
_TIMEOUT_MS = 6000


def _numbers(text: str) -> list[float]:
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", text)]


def silence(context: Any) -> None:
    """Closing a stream falls back to the DDS tones, and the LO leaks: so all three go off."""
    for device in context.devices:
        for channel in device.channels:
            if channel.output and device.name in _CHIPS and "hardwaregain" in channel.attrs:
                channel.attrs["hardwaregain"].value = str(_LEAST_GAIN_DB)
            elif channel.output and "dds" in (device.name or "") and channel.id.startswith("altvoltage"):
                channel.attrs["scale"].value = "0"
    for chip in filter(None, map(context.find_device, _CHIPS)):
        chip.find_channel(_TX_LO, True).attrs["powerdown"].value = "1"


class IioRadio:
    """Settings go through a connection of their own, so that the radio can be turned off whatever a
    stream does."""

    kind: Kind = "physical"

    def __init__(self, role: str, model: str, address: str, channels: int, buffer_samples: int) -> None:
        self.name, self._model, self._buffer_samples = f"{role}'s {model} at {address}", model, buffer_samples
        self.tx_channels = min(channels, MODELS[model][1])
        self._iio, adi = load_iio()
        self._ad9361 = load_ad9361() if model == "fmcomms5" else None
        self._uri = resolve_iio(address, self.name)
        self._context = self._sdr = self._tuning = self._tx_gain = self._rx_gain = None  # type: Any
        self._stream: CountedStream | None = None
        self._dropped, self._closing = 0, threading.Lock()
        self._claim = Claim(self._uri, self.name, self.close)
        try:
            with self._talking("cannot be reached"):
                self._context = self._connect()
                silence(self._context)
                self._chips = self._check_board()
                self._sdr = getattr(adi, MODELS[model][0])(self._uri)
                self._sdr.ctx.set_timeout(_TIMEOUT_MS)
        except BaseException:
            self.close()
            raise

    def _connect(self) -> Any:
        context = self._iio.Context(self._uri)
        context.set_timeout(_TIMEOUT_MS)
        return context

    @contextmanager
    def _talking(self, failure: str = "stopped answering") -> Iterator[None]:
        try:
            yield
        except HilError:
            raise
        except Exception as error:  # pyadi-iio raises plain Exception
            reason = "it is closed" if self._closing.locked() else getattr(error, "strerror", None) or error
            raise DeviceError(
                f"{self.name} {failure} ({reason}). Check its address, cable and power, then run hil doctor."
            ) from None

    def _check_board(self) -> list[Any]:
        """pyadi-iio's classes open the wrong board without complaint."""
        chips = list(filter(None, map(self._context.find_device, _CHIPS)))
        self._description = self._context.attrs.get("hw_model", "an unknown board")
        if "emulated" in self._description:
            self.kind = "emulated"
        dac = self._context.find_device("cf-ad9361-dds-core-lpc")
        outputs = sum(channel.scan_element for channel in dac.channels) // 2 if dac else 0
        if len(chips) != 1 + (self._model == "fmcomms5") or outputs < MODELS[self._model][1]:
            raise DeviceError(
                f"{self.name} is {self._description}, with {outputs} transmit channels. "
                "Correct `model` or `address`."
            )
        return chips

    def _attribute(self, chip: Any, channel: str, output: bool, name: str) -> Any:
        return chip.find_channel(channel, output).attrs[name]

    def _set(
        self, chips: Sequence[Any], channel: str, output: bool, name: str, value: float, tolerance: float
    ) -> float:
        """Write a number to each chip, and return what was read back."""
        for chip in chips:
            attribute = self._attribute(chip, channel, output, name)
            attribute.value = str(value)
            if abs((got := _numbers(attribute.value)[0]) - value) > tolerance:
                raise DeviceError(
                    f"{self.name} kept {name} at {got:g} when set to {value:g}. "
                    "Check that no other program is using it."
                )
        return got

    def _range(self, channel: str, output: bool, name: str) -> tuple[float, float]:
        numbers = _numbers(self._attribute(self._chips[0], channel, output, f"{name}_available").value)
        return numbers[0], numbers[-1]

    def _check_range(self, what: str, value: float, limits: tuple[float, float]) -> None:
        if not limits[0] <= value <= limits[1]:
            unlock = " firmware_configs/pluto shows how to widen a Pluto's range." * (
                self._model == "pluto" and value > _RATES_HZ[1]
            )
            raise DeviceError(
                f"{self.name}: {what} is {value / 1e6:g} MHz, outside its {limits[0] / 1e6:g} to "
                f"{limits[1] / 1e6:g} MHz. Change it under [radio].{unlock}"
            )

    def tune(self, wanted: Tuning) -> Tuning:
        with self._talking():
            self._end_stream()
            self._check_range("the sample rate", wanted.sample_rate_hz, _RATES_HZ)
            self._check_range("the carrier", wanted.tx_hz, self._range(_TX_LO, True, "frequency"))
            self._sdr.sample_rate = round(wanted.sample_rate_hz)  # this also loads a FIR filter that suits it
            if self._ad9361 is not None:
                self._ad9361.fmcomms5_multichip_sync(self._sdr.ctx, 3)
            rate, rx_hz = float(self._sdr.sample_rate), None
            for output in (True, False):
                width = round(np.clip(rate, *self._range("voltage0", output, "rf_bandwidth")))
                self._check_range("the bandwidth", 0.8 * rate, (0, width))
                self._set(self._chips, "voltage0", output, "rf_bandwidth", width, 0.05 * width)
            tx_hz = self._set(self._chips, _TX_LO, True, "frequency", round(wanted.tx_hz), 1e3)
            if wanted.rx_hz is not None:
                self._check_range(
                    "the IF, the gap between the carriers,",
                    wanted.rx_hz,
                    self._range(_RX_LO, True, "frequency"),
                )
                rx_hz = self._set(self._chips, _RX_LO, True, "frequency", round(wanted.rx_hz), 1e3)
                # Outside manual mode, writes to the gain are dropped.
                self._attribute(self._chips[0], "voltage0", False, "gain_control_mode").value = "manual"
                self._rx_range, self._rx_gain = self._range("voltage0", False, "hardwaregain"), None
                self._sdr.rx_enabled_channels, self._sdr.rx_buffer_size = [0], self._buffer_samples
            self._sdr.tx_enabled_channels = list(range(self.tx_channels))
            self._tuning = Tuning(rate, tx_hz, rx_hz)
            pull = None if rx_hz is None else self._pull
            self._stream = CountedStream(self.name, self.tx_channels, self._buffer_samples, self._push, pull)
        self.now()
        return self._tuning

    def _push(self, block: np.ndarray) -> None:
        # pyadi-iio truncates and wraps, and the converter drops the low four bits: round and clip first.
        parts = block.view(np.float32)
        np.clip(np.rint(parts * np.float32(_TX_SCALE / 16)) * 16, -_TX_SCALE - 1, _TX_SCALE - 15, out=parts)
        self._sdr.tx(block[0] if len(block) == 1 else list(block))

    def _pull(self) -> np.ndarray:
        return self._sdr.rx().astype(np.complex64) / np.float32(_RX_SCALE)

    @property
    def _counted(self) -> CountedStream:
        if self._stream is None:
            raise DeviceError(f"{self.name} is closed, or was never tuned. Open the bench again.")
        return self._stream

    def set_tx_gain(self, gain_db: float) -> float:
        wanted = float(np.clip(round(gain_db / _GAIN_STEP_DB) * _GAIN_STEP_DB, _LEAST_GAIN_DB, 0))
        if wanted != self._tx_gain:
            with self._talking():
                if self._tx_gain is None:
                    self._counted.wait(self._dropped)  # what `stop` cut off must not come back on
                    self._set(self._chips, _TX_LO, True, "powerdown", 0, 0)
                for channel in range(self.tx_channels):
                    self._set(
                        [self._chips[channel // 2]],
                        f"voltage{channel % 2}",
                        True,
                        "hardwaregain",
                        wanted,
                        0.01,
                    )
            self._tx_gain = wanted
        return wanted

    def set_rx_gain(self, gain_db: float) -> float:
        wanted = round(np.clip(gain_db, *self._rx_range))
        if wanted != self._rx_gain:
            with self._talking():
                self._rx_gain = self._set(self._chips[:1], "voltage0", False, "hardwaregain", wanted, 1)
        return self._rx_gain

    def now(self) -> int:
        return self._counted.now()

    def transmit(
        self, samples: np.ndarray, at: int, length: int | None = None, channels: Sequence[int] | None = None
    ) -> None:
        self._counted.transmit(
            samples, at, length or samples.shape[1], range(len(samples)) if channels is None else channels
        )

    def capture(self, at: int, count: int) -> np.ndarray:
        samples = self._counted.capture(at, count)
        parts = samples.view(np.float32)
        parts[parts >= (_RX_SCALE - 1) / _RX_SCALE] = 1  # the converter's top code is full scale too
        return samples

    def wait(self, until: int) -> None:
        self._counted.wait(until)

    def stop(self) -> None:
        self._tx_gain, self._dropped = None, self._stream.drop() if self._stream else 0
        with self._talking():
            silence(self._context)

    def settings(self) -> dict[str, Any]:
        with self._talking():
            chip = self._chips[0]
            return {
                "name": self.name,
                "kind": self.kind,
                "board": self._description,
                "firmware": self._context.attrs.get("fw_version"),
                "library": "libiio {}.{}".format(*self._iio.version),
                "xo_correction_hz": _numbers(chip.attrs["xo_correction"].value)[0],
                "tx_bandwidth_hz": _numbers(self._attribute(chip, "voltage0", True, "rf_bandwidth").value)[0],
                "gain_control_mode": self._attribute(chip, "voltage0", False, "gain_control_mode").value,
                "buffer_samples": self._buffer_samples,
            } | (asdict(self._tuning) if self._tuning else {})

    def _end_stream(self) -> None:
        if self._stream is not None:
            self._stream.close()
            self._stream, self._dropped = None, 0
            self._sdr.tx_destroy_buffer()
            self._sdr.rx_destroy_buffer()

    def close(self) -> None:
        if not self._closing.acquire(blocking=False):
            return
        try:
            if self._context is not None:
                try:
                    self.stop()
                except DeviceError:
                    silence(self._connect())  # the connection may have dropped while the board stayed up
        except Exception:
            log.error("%s could not be turned off. Cut its power.", self.name)
        finally:
            with suppress(Exception):
                self._end_stream()
            self._context = self._sdr = None
            self._chips = []
            self._claim.release()
