"""The streams of an emulated SoapySDR device, served to the module in soapy_module.cpp."""

import math
import time
from typing import Any

import numpy as np

from hil.devices import soapy_streams as codes
from hil.devices.soapy_board import EMULATOR_DRIVER, RX, TX
from sim_backend.emulators.server import Connection, Server
from sim_backend.emulators.soapy_settings import Settings
from sim_backend.emulators.world import LAG, Port

_FIFO = 1 << 17
_IDLE_READER_S = 0.02


def soapy_address(tcp_port: int) -> str:
    return f"driver={EMULATOR_DRIVER},port={tcp_port},serial={tcp_port}"


class SoapyEmulator:
    def __init__(self, model: str, port: Port, tcp_port: int = 0) -> None:
        self.port, self.settings, self._world = port, Settings(model, port), port.world
        self._channels, self._timestamps = 1, True
        self._sending = self._stalled = self._dropping = False
        self._tx_at: int | None = None
        self._rx: tuple[int, float] | None = None
        self._status: list[int] = []
        self._late_rx, self._short = False, 0
        self._server = Server(self._serve, tcp_port)
        self.tcp_port, self.close = self._server.port, self._server.close
        self.address = soapy_address(self.tcp_port)

    @property
    def is_off(self) -> bool:
        least, most, _ = self.settings.model.gains[TX]
        return not self._sending and bool((self.settings.tx_gains_db() <= least - most).all())

    def _serve(self, link: Connection) -> None:
        activated = set()
        try:
            while True:
                size, *words = link.line().split("\t")
                payload, samples = link.read(int(size) if size.isdigit() else -1), b""
                try:
                    fields = self._answer(words, payload)
                    activated.update([int(words[1])] if words[0] == "activate" else [])
                    samples = fields.pop().tobytes() if fields and isinstance(fields[-1], np.ndarray) else b""
                    link.send("\t".join(map(str, [len(samples), "ok", *fields])), samples)
                except (ValueError, LookupError, ArithmeticError) as error:
                    link.send(f"0\terror\t{error!r}")
        finally:
            for direction in activated:
                self._deactivate(direction)

    def _answer(self, words: list[str], payload: bytes) -> list[Any]:
        settings = self.settings
        match words:
            case ["get", name, direction, channel]:
                return settings.get(name, int(direction), int(channel))
            case ["set", name, direction, channel, value]:
                settings.set(name, int(direction), int(channel), value)
            case ["get_time", what]:
                return [0 if settings.name == "lime" and self._rx is None else settings.get_time(what)]
            case ["set_time", time_ns, what]:
                settings.set_time(int(time_ns), what)
            case ["setup", direction, channels, meta]:
                if int(direction) == TX:
                    self._channels, self._stalled = int(channels), False
                    self._timestamps = settings.name != "bladerf" or meta == "meta" or self._channels == 1
            case ["activate", *numbers]:
                return [self._activate(*map(int, numbers))]
            case ["deactivate", direction]:
                return [self._deactivate(int(direction))]
            case ["write", *numbers]:
                return [
                    self._write(
                        np.frombuffer(payload, np.complex64).reshape(self._channels, -1), *map(int, numbers)
                    )
                ]
            case ["read", *numbers]:
                return [*self._read(*map(int, numbers))]
            case ["status"]:
                return [self._status.pop(0) if self._status else codes.TIMEOUT]
            case _:
                raise ValueError("unknown request")
        return []

    def _activate(self, direction: int, flags: int, time_ns: int, count: int) -> int:
        if self.settings.name == "lime" and not self.settings.has_rate:
            return codes.STREAM_ERROR
        if direction == TX:
            self._sending = True
            return 0
        now = self.port.now()
        at = self.settings.to_index(time_ns) if flags & codes.HAS_TIME else now
        self._rx, self._late_rx = (at, at + count if count else math.inf), at < now
        if count and not self._late_rx:
            self._world.hold((self, RX), self.port.time_of(at + _FIFO))
        return 0

    def _deactivate(self, direction: int) -> int:
        self._world.release((self, direction))
        if direction == TX:
            self._sending, self._tx_at = False, None
            self.port.cut_off()
        else:
            self._rx = None
        return 0

    def _begin(self, flags: int, time_ns: int) -> None:
        now = self.port.now()
        self._tx_at = self.settings.to_index(time_ns) if flags & codes.HAS_TIME and self._timestamps else now
        self.port.begin_burst(self._tx_at)
        self._dropping = self._tx_at < now or self.port.fires("late")
        self._status += [codes.TIME_ERROR] * self._dropping
        if not self._dropping:
            self._world.hold((self, TX), self.port.time_of(self._tx_at))

    def _write(self, samples: np.ndarray, flags: int, time_ns: int, timeout_us: int) -> int:
        port, world = self.port, self._world
        if not self._sending:
            return codes.STREAM_ERROR
        with world.lock:
            if self._tx_at is None:
                self._begin(flags, time_ns)
            elif port.fires("underflow") or (self._tx_at < port.now() - 1 and not self._dropping):
                self._tx_at = max(self._tx_at + 5000, port.now())
                self._status.append(codes.UNDERFLOW)
        assert self._tx_at is not None
        if port.fires("disconnect"):
            self._server.disconnect()
        self._stalled |= port.fires("stall")
        if self._stalled:
            world.release((self, TX))
            time.sleep(timeout_us / 1e6)
            return codes.TIMEOUT
        count = min(samples.shape[1], self.settings.model.most_samples)
        if not self._dropping:
            if not world.wait(port.time_of(self._tx_at - _FIFO), timeout_us / 1e6):
                return codes.TIMEOUT
            port.emit(self._tx_at, samples[:, :count].copy(), self.settings.tx_gains_db())
            self._tx_at += count
            world.hold((self, TX), port.time_of(self._tx_at))
        if flags & codes.END_BURST and count == samples.shape[1]:
            self._tx_at = None
            world.release((self, TX))
        return count

    def _read(self, most: int, timeout_us: int) -> tuple[Any, ...]:
        port, world, model = self.port, self._world, self.settings.model
        if self._rx is None or self._rx[0] >= self._rx[1]:
            time.sleep(timeout_us / 1e6)
            return codes.TIMEOUT, 0, 0
        at, end = self._rx
        if self._late_rx:
            self._rx = None
            return codes.STREAM_ERROR if self.settings.name == "uhd" else codes.TIME_ERROR, 0, 0
        if at < port.now() - _FIFO - 1 or port.fires("overflow", at):
            self._rx = max(at + 3000, port.now() - LAG), end
            return codes.OVERFLOW, 0, 0
        if port.fires("corrupt", at):
            self._rx = at + 1000, end
            return codes.CORRUPTION, 0, 0
        self._short = 20 if port.fires("short", at) else max(0, self._short - 1)
        count = int(min(most, model.most_samples, end - at, 97 if self._short else most))
        world.hold((self, RX), port.time_of(at + _FIFO))
        if not world.wait(port.time_of(at + count + LAG), timeout_us / 1e6):
            return codes.TIMEOUT, 0, 0
        if port.fires("stale", at):
            at -= 50_000
        else:
            self._rx = at + count, end
        samples = port.hear(at, count, self.settings.get("gain", RX)[0])
        if at + count >= end:
            world.release((self, RX))
        elif math.isinf(end):  # a stream that runs on may be left unread at any time
            world.hold((self, RX), port.time_of(at + _FIFO), _IDLE_READER_S)
        return count, codes.HAS_TIME, self.settings.to_ns(at), samples
