"""Addresses that name exactly one radio. Anything vaguer would make a library search the network."""

import re
import socket

from hil.errors import DeviceError, InputError

_IIOD_PORT = 30431
_SOAPY_IDENTIFIERS = ("serial", "addr", "resource")


def check_iio(address: str, place: str) -> None:
    if not re.fullmatch(r"ip:[A-Za-z0-9][\w.-]*(:\d{1,5})?|usb:\d+\.\d+(\.\d+)?|local:", address):
        raise InputError(
            f"{place} is {address!r}, which names no one radio. "
            "Write ip:HOST, ip:HOST:PORT, usb:BUS.DEVICE.INTERFACE or local:."
        )


def resolve_iio(address: str, name: str) -> str:
    """The URI with a numeric host, as libiio would fall back on discovery for a name that it cannot
    resolve."""
    check_iio(address, name)
    if not address.startswith("ip:"):
        return address
    host, _, port = address[3:].partition(":")
    try:
        return f"ip:{socket.gethostbyname(host)}" + (f":{port}" if port and int(port) != _IIOD_PORT else "")
    except (OSError, UnicodeError):
        raise DeviceError(f"{name}: the host {host} is unknown. Give its IP address.") from None


def parse_soapy(address: str, place: str) -> dict[str, str]:
    pairs = (item.partition("=") for item in address.split(","))
    arguments = {key.strip(): value.strip() for key, _, value in pairs}
    if not (arguments.get("driver") and any(map(arguments.get, _SOAPY_IDENTIFIERS))):
        raise InputError(
            f"{place} is {address!r}, which names no one radio. "
            "Give a driver and a serial or addr, as in driver=uhd,addr=HOST."
        )
    return arguments


def soapy_identity(arguments: dict[str, str]) -> str:
    return f"{arguments['driver']}:{next(filter(None, map(arguments.get, _SOAPY_IDENTIFIERS)))}"
