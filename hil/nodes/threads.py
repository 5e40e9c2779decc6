"""Clients as threads of the base station's process, on an in-process link."""

import math
import threading
from contextlib import ExitStack

import zmq

from hil.bench.backends import Backend
from hil.link.hub import Hub
from hil.link.keys import Access
from hil.link.messages import Hello
from hil.link.spoke import Spoke
from hil.nodes.client import Client
from hil.nodes.station import Station

_ADDRESS = "inproc://bench"
_PATIENCE_S = 3600.0
"""A thread cannot vanish, and its radio has time limits of its own."""


def _serve(client: Client, spoke: Spoke) -> None:
    try:
        spoke.serve(lambda: Hello(client.index, {}), client.handle, client.close, math.inf)
    finally:
        client.close()
        spoke.close()


def _stop(threads: list[tuple[threading.Thread, Spoke, Client]]) -> None:
    for _, spoke, _ in threads:
        spoke.stopping.set()
    for thread, _, client in threads:
        thread.join(0.5)
        client.close()  # also ends a capture that the thread is still waiting for
        thread.join(30)


def start_nodes(backend: Backend, cleanup: ExitStack) -> tuple[Station, list[Client]]:
    """Open every radio of a bench. `cleanup` closes them, the base station's first."""
    config, context = backend.config, cleanup.enter_context(zmq.Context())
    threads: list[tuple[threading.Thread, Spoke, Client]] = []
    cleanup.callback(_stop, threads)
    hub = Hub(_ADDRESS, config.link.heartbeat_s, _PATIENCE_S, Access(), context)
    cleanup.callback(hub.close)
    radio = backend.open_station()
    cleanup.callback(radio.close)
    station = Station(config, radio, hub)
    for k in range(config.clients.count):
        client = Client(config, k, lambda _, k=k: backend.open_client(k))  # type: ignore[misc]
        spoke = Spoke(_ADDRESS, config.link.heartbeat_s, Access(), context)
        thread = threading.Thread(target=_serve, args=(client, spoke), name=f"client {k + 1}", daemon=True)
        threads.append((thread, spoke, client))
        thread.start()
    while len(hub.members) < config.clients.count:
        hub.admit(0.1, lambda _: None)
    station.welcome(station.clients, {})
    return station, [client for _, _, client in threads]
