"""The simulator as a backend."""

from functools import cached_property
from typing import Any

from hil.bench.backends import Backend, Port
from hil.bench.schema import BenchConfig
from hil.bench.seam import Bench
from hil.devices.radio import Kind, PowerMeter, Radio
from hil.link.keys import Access
from hil.mixer.record import Calibration
from sim_backend.air import Air
from sim_backend.mixer import load_mixer
from sim_backend.model import ModelBench
from sim_backend.radio import SimMeter, SimRadio
from sim_backend.remote import AirServer, RemoteRadio
from sim_backend.settings import sim_settings


class SimulatedWorld(Backend):
    """What the simulator and the emulators share."""

    def __init__(self, config: BenchConfig, seed: int) -> None:
        super().__init__(config, seed)
        self.sim = sim_settings(config)

    @cached_property
    def air(self) -> Air:
        return Air(self.config, self.sim, self.seed)

    def open_meter(self, client: int, port: Port) -> PowerMeter | None:
        coupling_db = self.config.settings_of(client).meter_coupling_db
        return super().open_meter(client, port) or SimMeter(self.air, client, port, coupling_db, self.seed)

    def identity(self) -> Any:
        mixers = [load_mixer(self.sim, k).digest for k in range(self.config.clients.count)]
        return mixers, self.sim.rf_loss_db, self.sim.if_loss_db, self.sim.noise_figure_db


class Simulator(SimulatedWorld):
    kind: Kind = "simulated"
    _server: AirServer | None = None
    _joined: tuple[str, Access] | None = None

    def open_station(self) -> Radio:
        return SimRadio(self.air, None)

    def open_client(self, client: int) -> Radio:
        if self._joined is None:
            return SimRadio(self.air, client)
        return RemoteRadio(*self._joined, client, self.config.link.heartbeat_s)

    def shortcut(self, calibration: Calibration | None) -> Bench | None:
        return (
            ModelBench(self.config, self.sim, self.seed, calibration)
            if self.sim.fidelity == "model"
            else None
        )

    def share(self, host: str, port: int, access: Access) -> dict[str, str]:
        self._server = AirServer(self.air, f"{host}:{port}", access, self.config.link.heartbeat_s)
        return {"air_port": str(port)}

    def join(self, host: str, shared: dict[str, str], access: Access) -> None:
        self._joined = f"{host}:{shared.get('air_port')}", access

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
