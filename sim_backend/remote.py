"""Simulated radios for clients in other processes.

The air lives with the base station, on a port of its own. It stands in for the radio waves, so unlike the
link it carries the clients' samples.
"""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any, Literal

import numpy as np
import zmq
from msgspec import Struct

from hil.devices.radio import Kind, LateError, Tuning
from hil.errors import DeviceError
from hil.link.codec import Codec, ProtocolError
from hil.link.keys import Access
from hil.link.sockets import Endpoint
from sim_backend.air import Air
from sim_backend.radio import SimRadio

log = logging.getLogger("hil")
_MAX_SAMPLES = 1 << 23
_TIMEOUT_S = 120.0


class _AirMessage(Struct, tag=True, frozen=True, eq=False):
    pass


class _Call(_AirMessage, frozen=True):
    client: int
    method: Literal[
        "tune", "set_tx_gain", "set_rx_gain", "now", "transmit", "capture", "wait", "stop", "settings"
    ]
    numbers: list[int | float | None]
    samples: np.ndarray | None = None


class _Result(_AirMessage, frozen=True):
    value: Any = None
    samples: np.ndarray | None = None
    error: str = ""
    late: bool = False


class AirServer:
    def __init__(self, air: Air, address: str, access: Access, heartbeat_s: float) -> None:
        self._end, self._codec = Endpoint(zmq.ROUTER, address, True, access, heartbeat_s), Codec(_AirMessage)
        self._radios = [SimRadio(air, k) for k in range(len(air.places))]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="air", daemon=True)
        self._thread.start()

    def _do(self, call: _Call) -> _Result:
        radio, numbers = self._radios[call.client], call.numbers
        if call.method == "tune":
            return _Result(astuple(radio.tune(Tuning(*map(float, numbers)))))  # type: ignore[arg-type]
        if call.method == "capture":
            at, count = map(int, numbers)  # type: ignore[arg-type]
            return _Result(samples=radio.capture(at, min(count, _MAX_SAMPLES)))
        waves = [] if call.samples is None else [call.samples.astype(np.complex64).reshape(1, -1)]
        return _Result(getattr(radio, call.method)(*waves, *numbers))

    def _serve(self) -> None:
        while not self._stopping.is_set():
            if not self._end.wait(0.1):
                list(self._end.events())
                continue
            peer, *frames = self._end.socket.recv_multipart()
            try:
                number, call = self._codec.decode(frames)
            except ProtocolError as error:
                log.warning("The simulated air refused a message: %s.", error)
                continue
            try:
                result = self._do(call)
            except Exception as error:  # one bad caller must not take the air from the others
                result = _Result(error=str(error) or repr(error), late=isinstance(error, LateError))
            self._end.socket.send_multipart([peer, *self._codec.encode(number, result)])

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._end.close()


class RemoteRadio:
    kind: Kind = "simulated"
    tx_channels = 1

    def __init__(self, address: str, access: Access, client: int, heartbeat_s: float) -> None:
        self._end, self._codec = Endpoint(zmq.DEALER, address, False, access, heartbeat_s), Codec(_AirMessage)
        self._client, self._address, self._alive, self._number = client, address, True, 0
        self.name = f"client {client + 1}'s simulated radio"

    def _call(self, method: Any, *numbers: Any, samples: np.ndarray | None = None) -> _Result:
        self._number += 1
        deadline = time.monotonic() + (_TIMEOUT_S if self._number > 1 else 10.0)
        if self._alive:
            self._end.socket.send_multipart(
                self._codec.encode(self._number, _Call(self._client, method, [*numbers], samples))
            )
        while self._alive and time.monotonic() < deadline:
            if not self._end.wait(0.1):
                self._alive = zmq.EVENT_DISCONNECTED not in self._end.events()
                continue
            _, result = self._codec.decode(self._end.socket.recv_multipart())
            if result.error:
                raise (LateError if result.late else DeviceError)(result.error)
            return result
        self._alive = False
        raise DeviceError(
            f"{self.name} lost the simulated air at {self._address}. Let that port through as well."
        )

    def tune(self, wanted: Tuning) -> Tuning:
        return Tuning(*self._call("tune", *astuple(wanted)).value)

    def set_tx_gain(self, gain_db: float) -> float:
        return self._call("set_tx_gain", gain_db).value

    def set_rx_gain(self, gain_db: float) -> float:
        return self._call("set_rx_gain", gain_db).value

    def now(self) -> int:
        return self._call("now").value

    def transmit(
        self, samples: np.ndarray, at: int, length: int | None = None, channels: Sequence[int] | None = None
    ) -> None:
        self._call("transmit", at, length, samples=samples)

    def capture(self, at: int, count: int) -> np.ndarray:
        return np.array(self._call("capture", at, count).samples)

    def wait(self, until: int) -> None:
        self._call("wait", until)

    def stop(self) -> None:
        self._call("stop")

    def settings(self) -> dict[str, Any]:
        return self._call("settings").value

    def close(self) -> None:
        if self._alive:
            self._end.socket.send_multipart(self._codec.encode(0, _Call(self._client, "stop", [])))
        self._alive = False
        self._end.close()
