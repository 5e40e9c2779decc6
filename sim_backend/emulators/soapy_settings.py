"""The settings and the clock of an emulated USRP, Lime or bladeRF."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.devices.soapy_board import RX, TX
from sim_backend.emulators.world import Port


@dataclass(frozen=True)
class Model:
    """Gains are (least, most, step), for transmit and then receive.

    A source that is not listed is ignored.
    """

    gains: tuple[tuple[float, float, float], ...]
    carriers_hz: tuple[float, float]
    most_rate_hz: float
    antennas: tuple[tuple[str, ...], ...]
    clock_sources: tuple[str, ...]
    time_sources: tuple[str, ...] = ()
    most_samples: int = 20_000
    master_clock_hz: float | None = None


MODELS = {
    "uhd": Model(
        ((0, 31.5, 0.5), (0, 37.5, 0.5)),
        (10e6, 6e9),
        200e6,
        (("TX/RX",), ("RX2", "TX/RX")),
        ("internal", "external"),
        ("internal", "external"),
        master_clock_hz=200e6,
    ),
    "lime": Model(
        ((-12, 64, 1), (-12, 61, 1)),
        (30e6, 3.8e9),
        61.44e6,
        (("BAND1", "BAND2"), ("LNAL", "LNAH", "LNAW")),
        (),
    ),
    "bladerf": Model(
        ((-23.75, 66, 0.25), (-15, 60, 1)),
        (70e6, 6e9),
        61.44e6,
        (("TX",), ("RX",)),
        ("internal", "ref_in"),
        most_samples=4096,
    ),
}


class Settings:
    """Values out of range are clamped without complaint, as the real drivers do."""

    def __init__(self, name: str, port: Port) -> None:
        self.name, self.model, self.port = name, MODELS[name], port
        self._values: dict[tuple[str, int, int], Any] = {}
        self.rate = port.world.air.sample_rate_hz
        self._epoch = int(np.random.default_rng([*port.antennas, port.client or 0]).integers(1 << 28))
        self._at_pulse: tuple[int, int] | None = None

    @property
    def has_rate(self) -> bool:
        return any(key[0] == "rate" for key in self._values)

    def get(self, name: str, direction: int = 0, channel: int = 0) -> list[Any]:
        model = self.model
        if (name, direction, channel) in self._values:
            return [self._values[name, direction, channel]]
        unlocked = any(fault.kind == "unlocked" for fault in self.port.faults)
        defaults: dict[str, Any] = {
            "hardware": [f"an emulated {self.name}"],
            "channels": [2],
            "rate": [1e6],
            "bandwidth": [1e6],
            "frequency": [1e9],
            "gain": [model.gains[direction][1] - 20],
            "gains": model.gains[direction],
            "agc": [int(self.name == "bladerf")],
            "antenna": model.antennas[direction][:1],
            "antennas": model.antennas[direction],
            "clock_source": model.clock_sources[:1] or [""],
            "clock_sources": model.clock_sources,
            "time_source": model.time_sources[:1] or [""],
            "time_sources": model.time_sources,
            "sensors": ["ref_locked"] * (self.name == "uhd"),
            "ref_locked": [str(not unlocked).lower()],
        }
        return list(defaults[name])

    def set(self, name: str, direction: int, channel: int, text: str) -> None:
        model, side, value = self.model, self.port.side, text  # type: (Model, Any, Any)
        if name == "rate":
            value = min(float(text), model.most_rate_hz)
            value = (
                model.master_clock_hz / round(model.master_clock_hz / value)
                if model.master_clock_hz
                else value
            )
            self.rate = value
        elif name == "frequency":
            value = float(np.clip(float(text), *model.carriers_hz))
            if not channel:
                side.tuning = replace(side.tuning, **{"tx_hz" if direction == TX else "rx_hz": value})
        elif name == "gain":
            least, most, step = model.gains[direction]
            value = float(np.clip(round(float(text) / step) * step, least, most))
            if direction == RX and int(self.get("agc", RX, channel)[0]):
                return
        elif name.endswith(("antenna", "source")) and text not in self.get(f"{name}s", direction):
            return
        self._values[name, direction, channel] = value

    def tx_gains_db(self) -> np.ndarray:
        return np.array([self.get("gain", TX, channel)[0] for channel in range(2)]) - self.model.gains[TX][1]

    def _last_pulse(self) -> int:
        """The index of the latest pulse, at which a time that was waiting for it took effect."""
        world, now = self.port.world, self.port.now()
        pulse = now - int(self.port.time_of(now) % world.air.sample_rate_hz)
        if self._at_pulse is not None and pulse - self._at_pulse[0] > world.air.sample_rate_hz / 2:
            self._epoch, self._at_pulse = (
                self._at_pulse[1] - self._at_pulse[0] - round(world.air.sample_rate_hz),
                None,
            )
        return pulse

    def to_ns(self, index: int) -> int:
        return round((index + self._epoch) * 1e9 / self.rate)

    def to_index(self, time_ns: int) -> int:
        return round(time_ns * self.rate / 1e9) - self._epoch

    def get_time(self, what: str) -> int:
        pulse = self._last_pulse()
        return self.to_ns(pulse if what == "PPS" else self.port.now())

    def set_time(self, time_ns: int, what: str) -> None:
        ticks = round(time_ns * self.rate / 1e9)
        if what == "PPS":
            self._at_pulse = self._last_pulse(), ticks
        else:
            self._epoch = ticks - self.port.now()
