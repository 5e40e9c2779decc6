"""Where a bench's radios come from. Backends register under the entry point group `rf_hil.backends`."""

from abc import ABC, abstractmethod
from importlib.metadata import entry_points
from typing import Any, Literal

from hil.bench.schema import BenchConfig
from hil.bench.seam import Bench
from hil.devices.meter import VisaMeter
from hil.devices.radio import Kind, PowerMeter, Radio
from hil.errors import InputError, suggest
from hil.link.keys import Access
from hil.mixer.record import Calibration

Port = Literal["lo", "rf", "if"]


class Backend(ABC):
    """Opens the radios of one bench. Making one touches no device."""

    kind: Kind
    listen_only = False
    """Set by a caller that will not transmit, which may then open radios that are not allowed to."""

    def __init__(self, config: BenchConfig, seed: int) -> None:
        self.config, self.seed = config, seed

    @abstractmethod
    def open_station(self) -> Radio: ...

    @abstractmethod
    def open_client(self, client: int) -> Radio:
        """The radio of a client, counted from 0."""

    def open_meter(self, client: int, port: Port) -> PowerMeter | None:
        """The power meter at a port of a client's mixer, if the bench has one there."""
        resource = getattr(self.config.settings_of(client), f"{port}_meter")
        return VisaMeter(resource, self.config.levels.visa_library) if resource else None

    def identity(self) -> Any:
        """Plain data on what a calibration depends on, besides the common bench keys."""
        return None

    def shortcut(self, calibration: Calibration | None) -> Bench | None:
        """A bench that needs no radios, if the bench file asks for one."""
        return None

    def share(self, host: str, port: int, access: Access) -> dict[str, str]:
        """Let clients in other processes reach radios that live in this one. Returns what `join` needs."""
        return {}

    def join(self, host: str, shared: dict[str, str], access: Access) -> None:
        """Make `open_client` use what the base station's process shares."""
        return None

    def serve(self, first_port: int) -> tuple[dict[str, list[str]], dict[str, str]]:
        """Serve emulated radios to other programs.

        Returns their addresses by bench key, and any environment.
        """
        raise InputError(
            f"{self.config.name} has no emulated radios. "
            "Use emulated-iio, emulated-soapy, or --set backend=emulator."
        )

    def close(self) -> None:
        return None


def connect(config: BenchConfig, seed: int) -> Backend:
    found = {point.name: point for point in entry_points(group="rf_hil.backends")}
    if config.backend not in found:
        raise InputError(
            f"{config.origin('backend')}: backend is {config.backend!r}, which is not "
            f"installed. {suggest(config.backend, sorted(found))}"
        )
    return found[config.backend].load()(config, seed)
