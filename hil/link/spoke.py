"""A client's end of the link."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable

import zmq

from hil.errors import DeviceError, InfeasibleError, InputError
from hil.link import messages as m
from hil.link.codec import Codec, ProtocolError, VersionError
from hil.link.keys import Access
from hil.link.sockets import HANDSHAKE_FAILED, Endpoint

log = logging.getLogger("hil")
_REFUSALS = 5


class Spoke:
    """Serves the base station's requests. One that comes twice is answered from memory, not done again."""

    def __init__(
        self, address: str, heartbeat_s: float, access: Access, context: zmq.Context | None = None
    ) -> None:
        self._open = lambda: Endpoint(zmq.DEALER, address, False, access, heartbeat_s, context)
        self._end, self._codec = self._open(), Codec()
        self._address, self._heartbeat_s = address, heartbeat_s
        self._refusals = 0
        self.stopping = threading.Event()

    def _send(self, number: int, message: m.Message) -> None:
        with contextlib.suppress(zmq.Again):
            self._end.socket.send_multipart(self._codec.encode(number, message), zmq.NOBLOCK)

    def _connection_lost(self) -> bool:
        lost = False
        for event in self._end.events():
            lost |= event == zmq.EVENT_DISCONNECTED
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._refusals = 0
            elif event & HANDSHAKE_FAILED:
                self._refusals += _REFUSALS if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH else 1
        if self._refusals >= _REFUSALS:
            raise DeviceError(
                f"The base station at {self._address} refused the handshake. Check that both ends have "
                "--keys, that station.key is its key, and that it holds this client's .key file."
            )
        return lost

    def serve(
        self,
        hello: Callable[[], m.Hello],
        handle: Callable[[m.Message], m.Message],
        on_lost: Callable[[], None],
        patience_s: float,
    ) -> None:
        """Join, and serve until the base station says goodbye.

        Rejoin if it is lost, for up to `patience_s`.
        """
        last: tuple[int, m.Message] | None = None
        alone_since, next_hello = time.monotonic(), 0.0
        while not self.stopping.is_set():
            if last is None and time.monotonic() >= next_hello:
                if time.monotonic() - alone_since > patience_s:
                    raise DeviceError(
                        f"No base station took this client in at {self._address} within {patience_s:g} s. "
                        "Start hil bs, check the address, or raise --wait."
                    )
                self._send(0, hello())
                next_hello = time.monotonic() + self._heartbeat_s
            if not self._end.wait(0.1):
                if self._connection_lost():
                    if last is not None:
                        on_lost()
                        log.warning("Lost the base station; the transmitter is off. Trying to rejoin.")
                        alone_since = time.monotonic()
                    # A new socket drops stale answers, which the next base station could mistake for its own.
                    self._end.socket.linger = 0
                    self._end.close()
                    self.stopping.wait(0.1)
                    self._end, last, next_hello = self._open(), None, 0.0
                continue
            try:
                number, message = self._codec.decode(self._end.socket.recv_multipart())
            except VersionError as error:
                raise DeviceError(
                    f"The base station cannot be used: {error}. Install one release on both."
                ) from None
            except ProtocolError as error:
                log.warning("Refused a message: %s.", error)
                continue
            if isinstance(message, m.Refused):
                raise InputError(f"The base station refused this client: {message.reason}")
            if isinstance(message, m.Bye):
                if message.error:
                    kind = {2: InputError, 3: InfeasibleError}.get(message.exit_code, DeviceError)
                    raise kind(f"The base station ended this client's part: {message.error}")
                return
            if not isinstance(message, m.Ping):
                if last is None or number > last[0]:
                    last = number, handle(message)
                self._send(*last)

    def close(self, error: str = "") -> None:
        with contextlib.suppress(zmq.ZMQError):
            self._send(0, m.Bye(error))
        self._end.close()
