"""The backend of physical radios."""

from hil.bench.backends import Backend
from hil.bench.schema import BenchConfig, Device
from hil.devices import iio, soapy_board
from hil.devices.addresses import check_iio, parse_soapy
from hil.devices.radio import Kind, Radio
from hil.devices.soapy import SoapyRadio
from hil.errors import InputError

MODELS = {"iio": tuple(iio.MODELS), "soapy": soapy_board.MODELS}


def device_of(config: BenchConfig, client: int | None) -> tuple[Device, str]:
    """The settings of a client, or with None of the base station, and their section of the bench file."""
    return (
        (config.base_station, "base_station")
        if client is None
        else (config.settings_of(client), f"client.{client + 1}")
    )


def check_model(config: BenchConfig, client: int | None) -> tuple[str, str]:
    """The driver and the model, if they go together."""
    own, section = device_of(config, client)
    if own.driver is None or own.model not in MODELS[own.driver]:
        raise InputError(
            f"{config.origin()}: "
            f"[{section}] has driver {own.driver!r} and model {own.model!r}. Give "
            + " or ".join(
                f'driver = "{driver}" with one of {", ".join(models)}' for driver, models in MODELS.items()
            )
            + "."
        )
    waveform, most = config.waveform, config.radio.buffer_samples // 2
    if own.driver == "iio" and max(waveform.pilot_interval_samples, waveform.max_symbol_samples) > most:
        raise InputError(
            f"{config.origin()}: an IIO radio could lose a whole buffer between two "
            f"pilots. Keep waveform.pilot_interval_samples and max_symbol_samples at {most} or less, or "
            "raise radio.buffer_samples."
        )
    return own.driver, own.model


def check_device(config: BenchConfig, client: int | None) -> None:
    """Refuse what is wrong with a radio's section before any library sees it."""
    (own, section), (driver, model) = device_of(config, client), check_model(config, client)
    place = f"{config.origin(f'{section}.address')}: {section}.address"
    if not any(own.address):
        raise InputError(f"{place} is empty. Write the address of that radio; none is ever guessed.")
    for address in own.address:
        (check_iio if driver == "iio" else parse_soapy)(address, place)
    if len(own.address) > 1 and (
        client is not None or model != "uhd" or not (own.clock_source and own.time_source)
    ):
        raise InputError(
            f"{place} lists {len(own.address)} radios. Only a base station of USRPs can, with clock_source "
            "and time_source set: nothing else aligns their samples."
        )


def open_radio(config: BenchConfig, client: int | None, addresses: list[str]) -> Radio:
    (own, _), (driver, model) = device_of(config, client), check_model(config, client)
    role, channels = (
        ("the base station", config.base_station.antennas) if client is None else (f"client {client + 1}", 1)
    )
    if driver == "iio":
        return iio.IioRadio(role, model, addresses[0], channels, config.radio.buffer_samples)
    wiring = soapy_board.Wiring(own.clock_source, own.time_source, own.tx_antenna, own.rx_antenna)
    return SoapyRadio(role, model, addresses, channels, wiring)


class Hardware(Backend):
    kind: Kind = "physical"

    def _open(self, client: int | None) -> Radio:
        check_device(self.config, client)
        if not (self.config.allow_transmit or self.listen_only):
            raise InputError(
                f"{self.config.origin()}: allow_transmit is false, so nothing was "
                "sent. Check the pads and limits with hil doctor, then set allow_transmit = true in the "
                "bench file."
            )
        return open_radio(self.config, client, device_of(self.config, client)[0].address)

    def open_station(self) -> Radio:
        return self._open(None)

    def open_client(self, client: int) -> Radio:
        return self._open(client)
