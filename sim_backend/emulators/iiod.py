"""An IIOD server: libiio's text protocol in front of an emulated AD936x board."""

import errno
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from sim_backend.emulators.ad936x import DAC, PHY, Board, Key
from sim_backend.emulators.server import MAX_PAYLOAD_BYTES, Connection, Server
from sim_backend.emulators.world import LAG, Port

_QUEUE = 4
_DC_POLE = 0.9995
_UNSYNCHRONISED_SAMPLES = 3


class _Buffer:
    """An open stream, whose next sample is at the index `at`."""

    def __init__(self, board: Board, size: int, mask: str, cyclic: bool) -> None:
        self.board, self.port, self.size, self.mask, self.cyclic = board, board.port, size, mask, cyclic
        self.channels = [n for n in range(board.channels) if int(mask, 16) >> 2 * n & 1]
        self.at = self.port.now()
        self.last: np.ndarray = np.zeros(0, np.complex64)
        self.tracked = np.zeros(1, complex)

    def write(self, data: bytes) -> None:
        port, board = self.port, self.board
        parts = (np.frombuffer(data, "<i2") & -16).astype(np.float32) / 32768
        samples = np.zeros((board.channels, len(parts) // (2 * len(self.channels))), np.complex64)
        samples[self.channels] = parts.view(np.complex64).reshape(-1, len(self.channels)).T
        count, gains = samples.shape[1], board.gains_db()
        port.world.wait(port.time_of(self.at - (_QUEUE - 1) * self.size))
        with port.world.lock:
            self.at = max(self.at, port.now())  # with nothing to send, the converter ran on
            if samples.any() and not self.last.any():
                port.begin_burst(self.at + int(samples.any(axis=0).argmax()))
                self.at += 1234 * port.fires("late")
            elif port.fires("underflow"):
                self.at += self.size
            self.last = samples
            if samples.any() and np.isfinite(gains).any():
                port.emit(self.at, self._as_sent(samples), gains)
            self.at += count
            if not self.cyclic:
                port.world.hold(self, port.time_of(self.at))

    def _as_sent(self, samples: np.ndarray) -> np.ndarray:
        board = self.board
        sent = samples * board.phases[:, None]
        if not board.synchronised:
            sent[2:] = np.roll(sent[2:], _UNSYNCHRONISED_SAMPLES, axis=1)
        if len({board.values[chip, "OUTPUT", "altvoltage1", "frequency"] for chip in board.chips}) > 1:
            sent[2:] = 0  # chip B is on another carrier
        return sent

    def read(self) -> bytes:
        port, size = self.port, self.size
        self.at = max(self.at, port.now() - _QUEUE * size) + size * port.fires("overflow", self.at)
        port.world.hold(self, port.time_of(self.at + _QUEUE * size))
        port.world.wait(port.time_of(self.at + size + LAG))
        # The queue holds what was heard at the gain of its time, so samples just after a change are stale.
        changes = [(index, gain) for index, gain in self.board.rx_gains if index < self.at + size]
        edges = np.clip([self.at, *(index for index, _ in changes[1:]), self.at + size], self.at, None)
        pieces = [
            (start, stop - start, gain)
            for start, stop, (_, gain) in zip(edges, edges[1:], changes, strict=False)
        ]
        samples = np.concatenate(
            [port.hear(int(at), int(count), gain) for at, count, gain in pieces if count > 0]
        )
        if self.board.number(PHY, "INPUT", "voltage0", "bb_dc_offset_tracking_en"):
            samples, self.tracked = lfilter([1, -1], [1, -_DC_POLE], samples, zi=self.tracked)
        if port.fires("stale", self.at) and len(self.last):
            samples = self.last
        elif port.fires("corrupt", self.at):
            samples = np.random.default_rng(self.at).uniform(-0.5, 0.5, 2 * size).view(complex)
        elif port.fires("short", self.at):
            samples = samples[: size // 2]
        self.at, self.last = self.at + size, samples
        codes = np.clip(np.rint(samples.astype(np.complex64).view(np.float32) * 2048), -2048, 2047).reshape(
            -1, 2
        )
        return np.tile(codes, len(self.channels)).astype("<i2").tobytes()


class IioEmulator:
    def __init__(self, model: str, port: Port, tcp_port: int = 0) -> None:
        self.port, self.board = port, Board(model, port)
        self._open: set[str] = set()
        self._server = Server(self._serve, tcp_port)
        self.tcp_port, self.close = self._server.port, self._server.close
        self.address = f"ip:127.0.0.1:{self.tcp_port}"

    @property
    def is_off(self) -> bool:
        return self.board.is_off

    def _device(self, word: str) -> str:
        return self.board.devices[int(word.removeprefix("iio:device"))] if word.startswith("iio:") else word

    def _key(self, device: str, *words: str) -> Key:
        if words[0] in ("INPUT", "OUTPUT"):
            return self._device(device), words[0], words[1], words[2]
        return self._device(device), words[0] if len(words) > 1 else "", "", words[-1]

    def _serve(self, link: Connection) -> None:
        buffers: dict[str, _Buffer] = {}
        try:
            while (words := link.line().split()) != ["EXIT"]:
                try:
                    self._answer(link, words, buffers)
                except (ValueError, LookupError, TypeError):
                    link.send(-errno.EINVAL)
        finally:
            for device in list(buffers):
                self._close(device, buffers)

    def _close(self, device: str, buffers: dict[str, _Buffer]) -> None:
        self.port.world.release(buffers.pop(device))
        self._open.discard(device)

    def _strike(self, link: Connection, buffer: _Buffer) -> None:
        if self.port.fires("disconnect"):
            self._server.disconnect()
        if self.port.fires("stall"):
            self.port.world.release(buffer)
            link.stall()

    def _answer(self, link: Connection, words: list[str], buffers: dict[str, _Buffer]) -> None:
        text: Callable[[str], None] = lambda value: link.send(len(value.encode()), value.encode() + b"\n")  # noqa: E731
        match words:
            case []:
                pass
            case ["PRINT"]:
                text(self.board.xml())
            case ["VERSION"]:
                link.send("0.24.rf-hil ")
            case ["TIMEOUT", _] | ["SET", _, "BUFFERS_COUNT", _]:
                link.send(0)
            case ["READ", *where]:
                value = self.board.values.get(self._key(*where))
                link.send(-errno.ENOENT) if value is None else text(value + "\0")
            case ["WRITE", *where, size]:
                value = link.read(int(size)).decode(errors="replace").rstrip("\0\n")
                link.send(self.board.write(self._key(*where), value) or size)
            case ["OPEN", device, size, mask, *cyclic]:
                buffer = _Buffer(self.board, int(size), mask, bool(cyclic))
                fits = buffer.channels and 0 < 4 * len(buffer.channels) * buffer.size <= MAX_PAYLOAD_BYTES
                code = -errno.EBUSY if device in self._open else 0 if fits else -errno.ENOMEM
                if not code:
                    buffers[device] = buffer
                    self._open.add(device)
                link.send(code)
            case ["CLOSE", device]:
                self._close(device, buffers)
                link.send(0)
            case ["WRITEBUF", device, size] if self._device(device) == DAC:
                link.send(0)
                buffers[device].write(link.read(int(size)))
                self._strike(link, buffers[device])
                link.send(size)
            case ["READBUF", device, size] if self._device(device) == self.board.adc:
                data = buffers[device].read()[: int(size)]
                link.send(len(data), f"{buffers[device].mask}\n".encode() + data)
                if len(data) < int(size):
                    link.send(0)
            case _:
                link.send(-errno.EINVAL)
