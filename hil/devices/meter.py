"""A SCPI power meter, through pyvisa."""

import contextlib
import math

from hil.errors import DeviceError, InputError

_TIMEOUT_MS = 5000


class VisaMeter:
    """Speaks the commands that Keysight's and Rohde & Schwarz's power sensors share."""

    def __init__(self, resource: str, library: str) -> None:
        try:
            import pyvisa
        except ImportError:
            raise DeviceError("A power meter needs pyvisa. Run: pip install pyvisa pyvisa-py") from None
        self.name = f"the power meter {resource}"
        try:
            pyvisa.rname.parse_resource_name(resource)
        except ValueError:
            raise InputError(
                f"{resource!r} is not a VISA resource. "
                "Write one such as TCPIP::HOST::INSTR or USB0::...::INSTR."
            ) from None
        try:
            opened = pyvisa.ResourceManager(library).open_resource(
                resource, read_termination="\n", write_termination="\n", timeout=_TIMEOUT_MS
            )
            if not isinstance(opened, pyvisa.resources.MessageBasedResource):
                raise TypeError("it takes no commands")
            self._meter = opened
            if not opened.query("*IDN?").strip():
                raise TypeError("it gave no identity")
            opened.write("UNIT:POW DBM")
        except Exception as error:  # each VISA backend has its own kinds
            raise DeviceError(
                f"Cannot open {self.name}: {error}. Check its cable, its address and levels.visa_library."
            ) from None

    def read_dbm(self, frequency_hz: float) -> float:
        try:
            self._meter.write(f"SENS:FREQ {frequency_hz:.0f}")
            reply = self._meter.query("READ?")
        except Exception as error:
            raise DeviceError(f"No reading from {self.name}: {error}. Check its cable.") from None
        level = math.nan
        with contextlib.suppress(ValueError):
            level = float(reply)
        if not -150 < level < 60:  # SCPI writes 9.9e37 for a reading out of range
            raise DeviceError(
                f"{self.name} read {reply.strip()!r}, which is no level. Zero it and check its range."
            )
        return level

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._meter.close()
