"""ZeroMQ sockets with our limits, heartbeats and keys."""

from collections.abc import Iterator
from contextlib import ExitStack

import zmq
from zmq.utils.monitor import recv_monitor_message

from hil.errors import InputError
from hil.link.codec import MAX_MESSAGE_BYTES
from hil.link.keys import Access, split_address

MISSED_HEARTBEATS = 3
HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class Endpoint:
    """One socket that listens or connects, and the events on it.

    Heartbeats come from ZeroMQ's own thread, so a node that is busy computing is not taken for dead.
    An `inproc://` address needs the `context` of its peers.
    """

    def __init__(
        self,
        kind: int,
        address: str,
        listen: bool,
        access: Access,
        heartbeat_s: float,
        context: zmq.Context | None = None,
    ) -> None:
        if not address.startswith("inproc://"):
            host, port = split_address(address)
            access.check(host)
            address = f"tcp://{host}:{port}"
        with ExitStack() as stack:
            self.context = context or stack.enter_context(zmq.Context())
            self.socket = socket = stack.enter_context(self.context.socket(kind))
            socket.linger = 300 if listen else 100
            # Twice our limit, so that most oversized messages reach the decoder, which logs their size.
            socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
            socket.heartbeat_ivl = round(1000 * heartbeat_s)
            socket.heartbeat_timeout = round(1000 * heartbeat_s * (MISSED_HEARTBEATS - 1))
            socket.connect_timeout = socket.handshake_ivl = max(
                3000, round(1000 * heartbeat_s * MISSED_HEARTBEATS)
            )
            events = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | HANDSHAKE_FAILED
            self.monitor = stack.enter_context(socket.get_monitor_socket(events))
            stack.callback(socket.disable_monitor)
            try:
                if listen:
                    if authenticator := access.guard(socket):
                        stack.callback(authenticator.stop)
                    socket.bind(address)
                else:
                    access.present(socket)
                    socket.connect(address)
            except zmq.ZMQError as error:
                raise InputError(
                    f"Cannot {'listen on' if listen else 'connect to'} {address}: "
                    f"{zmq.strerror(error.errno or 0)}. "
                    "Use an address of this host and a free port, or stop the other base station."
                ) from None
            self.close = stack.pop_all().close
        self._poller = zmq.Poller()
        self._poller.register(socket, zmq.POLLIN)
        self._poller.register(self.monitor, zmq.POLLIN)

    def wait(self, seconds: float) -> bool:
        """Sleep until a message or an event comes. True if a message is waiting."""
        return self.socket in dict(self._poller.poll(max(0, round(1000 * seconds))))

    def events(self) -> Iterator[int]:
        while self.monitor.poll(0):
            yield recv_monitor_message(self.monitor)["event"]
