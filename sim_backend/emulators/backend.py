"""The real drivers against emulated radios on loopback."""

import threading
from contextlib import ExitStack

import numpy as np

from hil.bench.hardware import check_model, device_of, open_radio
from hil.bench.schema import BenchConfig
from hil.devices.radio import Kind, Radio
from hil.errors import InputError
from hil.link.keys import Access, is_loopback
from sim_backend.air import Air
from sim_backend.backend import SimulatedWorld
from sim_backend.emulators.iiod import IioEmulator
from sim_backend.emulators.soapy import SoapyEmulator, soapy_address
from sim_backend.emulators.soapy_build import build_module, load_module
from sim_backend.emulators.world import Port, World
from sim_backend.radio import SimRadio

Device = IioEmulator | SoapyEmulator
_RECEIVE_FAULTS = ("stale", "overflow", "short", "corrupt")


def _warm_up(air: Air) -> None:
    """Compile the simulator's loops now: a stream would time out waiting for that."""
    for radio in (SimRadio(air, None), SimRadio(air, 0)):
        radio.set_tx_gain(0)
        radio.transmit(np.full((1, 64), 0.9, np.complex64), radio.now(), 4096)
    radio.capture(radio.now(), 4096)


class Emulator(SimulatedWorld):
    """`devices` holds the emulators of each client, and under None those of the base station."""

    kind: Kind = "emulated"

    def __init__(self, config: BenchConfig, seed: int) -> None:
        super().__init__(config, seed)
        self.devices: dict[int | None, list[Device]] = {}
        self._joined: dict[str, str] | None = None
        self._cleanup, self._starting = ExitStack(), threading.Lock()
        for fault in self.sim.faults:
            if fault.client > config.clients.count or (not fault.client and fault.kind in _RECEIVE_FAULTS):
                raise InputError(
                    f"sim.faults has {fault.kind} at client {fault.client}. Name a client from 1 to "
                    f"{config.clients.count}, or 0, the base station, which has no receiver."
                )

    def start(self, first_port: int = 0) -> None:
        """Serve every radio, on ports from `first_port` up or else on free ones."""
        with self._starting:
            if self.devices:
                return
            _warm_up(Air(self.config, self.sim, self.seed))
            world, antennas = World(self.air), tuple(range(self.config.base_station.antennas))
            for client in (None, *range(self.config.clients.count)):
                driver, model = check_model(self.config, client)
                own, each = antennas if client is None else (0,), 2 if model == "uhd" else len(antennas)
                if model == "pluto" and self.sim.stock_pluto:
                    model = "pluto-stock"
                for start in range(0, len(own), each):
                    kind = IioEmulator if driver == "iio" else SoapyEmulator
                    tcp_port = first_port and first_port + sum(map(len, self.devices.values()))
                    device = kind(model, Port(world, client, own[start : start + each]), tcp_port)
                    self._cleanup.callback(device.close)
                    self.devices.setdefault(client, []).append(device)

    def _open(self, client: int | None) -> Radio:
        driver = check_model(self.config, client)[0]
        if driver == "soapy":
            load_module()
        if self._joined is None:
            self.start()
            return open_radio(self.config, client, [device.address for device in self.devices[client]])
        port = int(self._joined[f"port {client}"])
        return open_radio(
            self.config, client, [f"ip:127.0.0.1:{port}" if driver == "iio" else soapy_address(port)]
        )

    def open_station(self) -> Radio:
        return self._open(None)

    def open_client(self, client: int) -> Radio:
        return self._open(client)

    def serve(self, first_port: int) -> tuple[dict[str, list[str]], dict[str, str]]:
        self.start(first_port)
        soapy = any(isinstance(devices[0], SoapyEmulator) for devices in self.devices.values())
        addresses = {
            f"{device_of(self.config, k)[1]}.address": [d.address for d in own]
            for k, own in self.devices.items()
        }
        return addresses, {"SOAPY_SDR_PLUGIN_PATH": str(build_module().parent)} if soapy else {}

    def share(self, host: str, port: int, access: Access) -> dict[str, str]:
        self.start()
        return {f"port {k}": str(devices[0].tcp_port) for k, devices in self.devices.items() if k is not None}

    def join(self, host: str, shared: dict[str, str], access: Access) -> None:
        if not is_loopback(host) or "port 0" not in shared:
            raise InputError(
                "Emulated radios are served on loopback by a base station of the same bench. "
                "Run both on one host."
            )
        self._joined = shared

    def close(self) -> None:
        self._cleanup.close()
