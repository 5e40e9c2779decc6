"""A threaded server on loopback whose connections can be dropped at will."""

import contextlib
import socket
import threading
from collections.abc import Callable
from typing import BinaryIO

from hil.errors import InputError

MAX_PAYLOAD_BYTES = 1 << 24
"""The kernel's default limit on one IIO buffer."""


class Connection:
    def __init__(self, peer: socket.socket) -> None:
        self._peer = peer
        self._reader: BinaryIO = peer.makefile("rb")

    def line(self) -> str:
        if not (line := self._reader.readline(4096)):
            raise ConnectionError
        return line.decode(errors="replace").rstrip("\r\n")

    def read(self, count: int) -> bytes:
        if not 0 <= count <= MAX_PAYLOAD_BYTES or len(data := self._reader.read(count)) < count:
            raise ConnectionError
        return data

    def send(self, line: object, payload: bytes = b"") -> None:
        self._peer.sendall(f"{line}\n".encode() + payload)

    def stall(self) -> None:
        """Answer nothing more, until the peer gives up."""
        while self._reader.read(1):
            pass
        raise ConnectionError


class Server:
    def __init__(self, serve: Callable[[Connection], None], port: int = 0) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise InputError(f"Cannot listen on 127.0.0.1:{port}: {error}. Choose another --port.") from None
        self.port, self._serve = self._listener.getsockname()[1], serve
        self._peers: dict[socket.socket, threading.Thread] = {}
        threading.Thread(target=self._accept, name="emulator", daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                peer = self._listener.accept()[0]
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._peers[peer] = thread = threading.Thread(
                    target=self._run, args=(peer,), name="emulator", daemon=True
                )
                thread.start()

    def _run(self, peer: socket.socket) -> None:
        with peer, contextlib.suppress(OSError):
            try:
                self._serve(Connection(peer))
            finally:
                del self._peers[peer]
                peer.shutdown(socket.SHUT_RDWR)

    def disconnect(self) -> None:
        for peer in list(self._peers):
            with contextlib.suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._listener, contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self.disconnect()
