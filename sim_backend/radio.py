"""Simulated radios and power meters. Time is virtual: it moves when the base station waits."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hil.devices.radio import Kind, LateError, Tuning
from hil.errors import DeviceError
from hil.units import amplitude_db, rms
from sim_backend.air import Air, Burst

_TX_GAINS_DB, _RX_GAINS_DB = (-89.75, 0.0), (-20.0, 71.0)
_METER_FLOOR_DBM, _METER_NOISE_DB = -70.0, 0.01


class SimRadio:
    """A client's radio, or with `client` None, the base station's."""

    kind: Kind = "simulated"

    def __init__(self, air: Air, client: int | None) -> None:
        self._air, self._client = air, client
        self._side = air.station if client is None else air.places[client].side
        self.name = (
            "the base station's simulated radio"
            if client is None
            else f"client {client + 1}'s simulated radio"
        )
        self.tx_channels = air.antennas if client is None else 1
        self._tx_gain_db, self._rx_gain_db, self._waited, self._open = -math.inf, 0.0, 0, True

    def _check_open(self) -> None:
        if not self._open:
            raise DeviceError(f"{self.name} is closed. Open the bench again.")

    def _stepped(self, gain_db: float, limits: tuple[float, float]) -> float:
        step = self._air.sim.gain_step_db
        return float(np.clip(round(gain_db / step) * step if step else gain_db, *limits))

    def tune(self, wanted: Tuning) -> Tuning:
        self._side.tuning = Tuning(self._air.sample_rate_hz, wanted.tx_hz, wanted.rx_hz)
        return self._side.tuning

    def set_tx_gain(self, gain_db: float) -> float:
        self._tx_gain_db = self._stepped(gain_db, _TX_GAINS_DB)
        return self._tx_gain_db

    def set_rx_gain(self, gain_db: float) -> float:
        self._rx_gain_db = self._stepped(gain_db, _RX_GAINS_DB)
        return self._rx_gain_db

    def now(self) -> int:
        self._check_open()
        if self._client is None:
            return self._air.time
        return max(self._waited, self._air.places[self._client].index_at(self._air.time))

    def transmit(
        self, samples: np.ndarray, at: int, length: int | None = None, channels: Sequence[int] | None = None
    ) -> None:
        if at < self.now():
            raise LateError(f"{self.name} was {self.now() - at} samples late for a burst")
        self._side.forget(self.now())
        rows = tuple(range(len(samples)) if channels is None else channels)
        gains = np.full(len(rows), self._tx_gain_db)
        self._side.bursts.append(Burst(at, length or samples.shape[1], samples, rows, gains))

    def capture(self, at: int, count: int) -> np.ndarray:
        if self._client is None:
            raise DeviceError(f"{self.name} has no receiver.")
        if at < self.now():
            raise LateError(f"{self.name} was {self.now() - at} samples late for a capture")
        return self._air.capture(self._client, at, count, self._rx_gain_db)

    def wait(self, until: int) -> None:
        if self._client is None:
            self._air.time = max(self._air.time, until)
        self._waited = max(self._waited, until)
        self._side.forget(self.now())

    def stop(self) -> None:
        self._tx_gain_db = -math.inf
        self._side.bursts.clear()

    def settings(self) -> dict[str, Any]:
        return {"name": self.name, "kind": self.kind, **asdict(self._side.tuning)}

    def close(self) -> None:
        self.stop()
        self._open = False


class SimMeter:
    """A power meter with a floor and a little noise, at one port of a client's mixer."""

    def __init__(self, air: Air, client: int, port: str, coupling_db: float, seed: int) -> None:
        self._air, self._client, self._coupling_db, self._seed = air, client, coupling_db, seed
        self._wave = {"lo": air.lo, "rf": air.rf, "if": air.mixed}[port]

    def read_dbm(self, frequency_hz: float) -> float:
        air, rng = self._air, np.random.default_rng([self._seed, 3, self._client, self._air.time])
        wave = self._wave(self._client, air.places[self._client].index_at(air.time), 4096)
        level = max(float(amplitude_db(rms(wave))) - self._coupling_db, _METER_FLOOR_DBM)
        return level + air.sim.noise * _METER_NOISE_DB * rng.standard_normal()

    def close(self) -> None:
        return None
