"""The base station's end of the link."""

import contextlib
import logging
import time
from collections.abc import Callable, Mapping
from typing import Any

import zmq

from hil.errors import DeviceError
from hil.link import messages as m
from hil.link.codec import Codec, ProtocolError, VersionError
from hil.link.keys import Access
from hil.link.sockets import HANDSHAKE_FAILED, Endpoint

log = logging.getLogger("hil")


class ClientLostError(DeviceError):
    """Clients left in the middle of a request. They are no longer members."""

    def __init__(self, reasons: Mapping[int, str]) -> None:
        super().__init__(" ".join(f"Client {k + 1} was lost: {reason}" for k, reason in reasons.items()))


class Hub:
    """Asks several clients at once. A request is sent again, under its own number, until it is answered."""

    def __init__(
        self,
        address: str,
        heartbeat_s: float,
        timeout_s: float,
        access: Access,
        context: zmq.Context | None = None,
    ) -> None:
        self._end = Endpoint(zmq.ROUTER, address, True, access, heartbeat_s, context)
        self._end.socket.router_mandatory = 1
        self._codec, self._number = Codec(), 0
        self._heartbeat_s, self._timeout_s = heartbeat_s, timeout_s
        self._peers: dict[int, bytes] = {}
        self._knocking: dict[bytes, m.Hello] = {}
        self._lost: dict[int, str] = {}
        self.members: dict[int, m.Hello] = {}

    def _send(self, peer: bytes, number: int, message: m.Message) -> bool:
        try:
            self._end.socket.send_multipart([peer, *self._codec.encode(number, message)], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN  # a full queue is a busy peer, not a lost one
        return True

    def drop(self, client: int, reason: str) -> None:
        if self._peers.pop(client, None) is not None:
            del self.members[client]
            self._lost[client] = reason

    def dismiss(self, client: int, error: str = "", exit_code: int = 4) -> None:
        """Send a member away, as having failed or as having finished."""
        if client in self._peers:
            self._send(self._peers[client], 0, m.Bye(error, exit_code))
        self.drop(client, error)

    def _receive(self, seconds: float) -> tuple[int, int, m.Message] | None:
        """A member's answer and its number, if one comes. All else is dealt with here."""
        if not self._end.wait(seconds):
            for event in self._end.events():
                if event & HANDSHAKE_FAILED:
                    log.warning("Refused a connection: its handshake failed, as with a wrong or missing key.")
                elif event == zmq.EVENT_DISCONNECTED:
                    self._ping()
            return None
        peer, *frames = self._end.socket.recv_multipart()
        client = next((k for k, known in self._peers.items() if known == peer), None)
        try:
            number, message = self._codec.decode(frames)
        except ProtocolError as error:
            log.warning("Refused a message: %s.", error)
            if isinstance(error, VersionError):
                self._send(peer, 0, m.Refused(str(error)))
            return None
        if isinstance(message, m.Hello):
            if client is None and len(self._knocking) < 256:
                self._knocking[peer] = message
        elif client is not None and isinstance(message, m.Bye):
            self.drop(client, f"it left. {message.error}".strip())
        elif client is not None:
            return client, number, message
        return None

    def _ping(self) -> None:
        for client, peer in list(self._peers.items()):
            if not self._send(peer, 0, m.Ping()):
                self.drop(client, "its connection closed. Check its host and cable.")

    def admit(self, seconds: float, objection: Callable[[m.Hello], str | None]) -> list[int]:
        """Take in the clients that ask to join, waiting up to `seconds` for one. Returns the new members."""
        deadline = time.monotonic() + seconds
        while True:
            self._receive(0 if self._knocking else min(0.1, deadline - time.monotonic()))
            late = time.monotonic() - deadline
            if ((self._knocking or late >= 0) and not self._end.wait(0)) or late > 1:
                break
        self._ping()
        joined = []
        for peer, hello in list(self._knocking.items()):
            reason = objection(hello)
            if hello.client in self.members and not reason:
                # A restarted client may come before its old connection has timed out: it will ask again.
                log.warning("Client %d is already here; another with its number must wait.", hello.client + 1)
            elif reason:
                log.warning("Refused client %d: %s", hello.client + 1, reason)
                self._send(peer, 0, m.Refused(reason))
            elif self._send(peer, 0, m.Ping()):
                self._peers[hello.client], self.members[hello.client] = peer, hello
                joined.append(hello.client)
        self._knocking.clear()
        return sorted(joined)

    def ask(self, requests: Mapping[int, m.Message]) -> dict[int, Any]:
        """Each client's answer. Raises ClientLostError, once the others have answered, if any is gone."""
        self._number += 1
        answers: dict[int, m.Message] = {}
        deadline, resend = time.monotonic() + self._timeout_s, 0.0
        while waiting := [k for k in requests if k in self._peers and k not in answers]:
            now = time.monotonic()
            if now > deadline:
                for client in waiting:
                    self.dismiss(client, f"it gave no answer in {self._timeout_s:g} s (link.timeout_s).")
            elif now >= resend:
                resend = now + self._heartbeat_s
                for client in waiting:
                    if not self._send(self._peers[client], self._number, requests[client]):
                        self.drop(client, "its connection closed. Check its host and cable.")
            elif (got := self._receive(min(0.1, resend - now))) and got[1] == self._number:
                answers[got[0]] = got[2]
        if lost := {k: self._lost.get(k, "it is not here.") for k in requests if k not in answers}:
            raise ClientLostError(lost)
        return {k: answers[k] for k in requests}

    def close(self, error: str = "") -> None:
        with contextlib.suppress(zmq.ZMQError):
            for peer in [*self._peers.values(), *self._knocking]:
                self._send(peer, 0, m.Bye(error))
        self._peers.clear()
        self._end.close()
