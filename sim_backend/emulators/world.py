"""The time that emulated radios share, and each radio's place on the air."""

import math
import threading
import time
from collections.abc import Hashable

import numpy as np

from sim_backend.air import Air, Burst

LAG = 1024
"""A sample is received once the air is known this far past it."""
_PATIENCE_S = 2.0
_MEMORY = 1 << 20


class World:
    """Time follows the wall clock, but waits for a stream that is short of samples or of room.

    So a busy machine slows the air and breaks nothing. A stream that stays away is left behind, and finds an
    underflow or an overflow when it returns.
    """

    def __init__(self, air: Air) -> None:
        self.air, self.lock = air, threading.Condition()
        self._time, self._checked = 0.0, time.monotonic()
        self._holds: dict[Hashable, tuple[float, float]] = {}
        self._stuck: dict[Hashable, float] = {}

    def now(self) -> float:
        with self.lock:
            wall = time.monotonic()
            free = self._time + (wall - self._checked) * self.air.sample_rate_hz
            self._time, self._checked = (
                max(self._time, min([free, *(at for at, _ in self._holds.values())])),
                wall,
            )
            for key, (at, patience_s) in list(self._holds.items()):
                if at <= self._time and wall - self._stuck.setdefault(key, wall) > patience_s:
                    self.release(key)
            self.air.time = int(self._time) - 8 * LAG  # where a simulated meter looks
            return self._time

    def hold(self, key: Hashable, at: float, patience_s: float = _PATIENCE_S) -> None:
        with self.lock:
            self.now()
            self._holds[key] = at, patience_s
            self._stuck.pop(key, None)
            self.lock.notify_all()

    def release(self, key: Hashable) -> None:
        with self.lock:
            self._holds.pop(key, None)
            self._stuck.pop(key, None)
            self.lock.notify_all()

    def wait(self, until: float, seconds: float = math.inf) -> bool:
        deadline = time.monotonic() + seconds
        with self.lock:
            while (left := until - self.now()) > 0:
                if time.monotonic() > deadline:
                    return False
                self.lock.wait(min(0.05, max(left / self.air.sample_rate_hz, 5e-4)))
        return True


class Port:
    """One emulated device on the air: a client's, or some antennas of the base station.

    Indices are its own.
    """

    def __init__(self, world: World, client: int | None, antennas: tuple[int, ...]) -> None:
        air, self.world, self.client, self.antennas = world.air, world, client, antennas
        place = None if client is None else air.places[client]
        self.side = place.side if place else air.station
        self._origin, self._pace = (place.origin, 1 + place.rate) if place else (0, 1.0)
        number = 0 if client is None else client + 1
        self.faults = [fault for fault in air.sim.faults if fault.client == number and 0 in antennas]
        self.bursts, self._armed = 0, dict[str, int]()
        self.fired: list[str] = []

    def now(self) -> int:
        return self._origin + math.floor(self.world.now() * self._pace)

    def time_of(self, index: float) -> float:
        return (index - self._origin) / self._pace

    def emit(self, at: int, samples: np.ndarray, gains_db: np.ndarray) -> None:
        """Rows of samples, at gains relative to the most.

        Channels beyond the bench's antennas lead nowhere.
        """
        count = min(len(samples), len(self.antennas))
        with self.world.lock:
            self.side.forget(self.now() - _MEMORY)
            self.side.bursts.append(
                Burst(at, samples.shape[1], samples[:count], self.antennas[:count], gains_db[:count])
            )

    def cut_off(self) -> None:
        with self.world.lock:
            self.side.forget(self.now() - _MEMORY, self.now(), set(self.antennas))

    def hear(self, at: int, count: int, gain_db: float) -> np.ndarray:
        if self.client is None:
            return np.zeros(count, np.complex64)
        return self.world.air.capture(self.client, at, count, gain_db)

    def begin_burst(self, at: int) -> None:
        self.bursts += 1
        self._armed = {f.kind: at for f in self.faults if f.burst <= self.bursts < f.burst + f.times}

    def fires(self, kind: str, index: float = math.inf) -> bool:
        """Whether a fault of this kind strikes now, once a stream has come so far."""
        if index <= self._armed.get(kind, math.inf) or self._armed.pop(kind, None) is None:
            return False
        self.fired.append(kind)
        return True
