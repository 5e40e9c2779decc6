"""Control latency of one layer: a real request to every client over loopback TCP, and every answer back.

Each client is a process that answers at once, so the time is the link's alone.
"""

import multiprocessing
import socket
import time
from contextlib import closing

import numpy as np

from hil.link import messages as m
from hil.link.hub import Hub
from hil.link.keys import Access
from hil.link.spoke import Spoke
from hil.phy.clock import Clock
from hil.phy.equaliser import Pilots
from hil.phy.frames import Frame, pilot_tones
from hil.phy.tones import Tiling, ToneMap

ANSWER = m.Decoded(Pilots(np.ones(4), 0.01, np.zeros(17), 0.0, np.zeros((4, 3)), 0.0), 1.0)


def request() -> m.Product:
    """For LeNet's widest layer."""
    tones = ToneMap.fit(400, 6, 0.33, 0.8, 0.125, 24, True)
    frame = Frame.fit(tones, pilot_tones(0.8, 24), 10, 8, 16384)
    gains, factors, pilot, expected = (np.ones(size, np.complex64) for size in (400, 10, 64, 4))
    return m.Product(
        Clock(),
        0,
        frame,
        Tiling(120, 400, True, tones),
        0,
        0,
        1.0,
        gains,
        factors,
        1.0,
        pilot,
        expected,
        0.0,
        0.0,
        True,
    )


def serve(address: str, client: int) -> None:
    with closing(Spoke(address, 1.0, Access())) as spoke:
        spoke.serve(lambda: m.Hello(client, {}), lambda _: ANSWER, lambda: None, 120)


def latencies_ms(clients: int) -> np.ndarray:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [multiprocessing.Process(target=serve, args=(address, k)) for k in range(clients)]
    for process in processes:
        process.start()
    with closing(Hub(address, 1.0, 60.0, Access())) as hub:
        while len(hub.members) < clients:
            hub.admit(0.1, lambda _: None)
        requests, marks = dict.fromkeys(hub.members, request()), []
        for _ in range(520):
            hub.ask(requests)
            marks.append(time.perf_counter())
    for process in processes:
        process.join()
    return 1e3 * np.diff(marks[20:])


if __name__ == "__main__":
    for count in (1, 10, 50):
        times = latencies_ms(count)
        print(
            f"{count:2} clients: median {np.median(times):.2f} ms, 99th percentile "
            f"{np.quantile(times, 0.99):.2f} ms"
        )
