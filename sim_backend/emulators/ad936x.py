"""The settings of an AD936x board as Linux shows them: its devices, their attributes, and the rules
for each."""

import errno
from collections.abc import Iterator
from dataclasses import replace
from xml.sax.saxutils import quoteattr

import numpy as np

from sim_backend.emulators.world import Port

Key = tuple[str, str, str, str]
"""A device's name; INPUT, OUTPUT, DEBUG or nothing; a channel or nothing; and the attribute."""

PHY, PHY_B, DAC = "ad9361-phy", "ad9361-phy-B", "cf-ad9361-dds-core-lpc"
LEAST_GAIN_DB = -89.75
_CHANNELS = {"pluto": 1, "pluto-stock": 1, "ad9361": 2, "fmcomms5": 4}
_DTD = (
    '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context ['
    "<!ELEMENT context (device | context-attribute)*><!ELEMENT context-attribute EMPTY>"
    "<!ELEMENT device (channel | attribute | debug-attribute)*><!ELEMENT channel (scan-element?, attribute*)>"
    "<!ELEMENT attribute EMPTY><!ELEMENT scan-element EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ATTLIST channel id CDATA #REQUIRED type (input|output) #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"
)


def _chip(name: str, channels: int, stock: bool) -> Iterator[tuple[Key, str]]:
    """A chip as it powers up: gain control automatic, and the transmitter on."""
    own = {"ensm_mode": "fdd", "filter_fir_config": "", "multichip_sync": "0", "xo_correction": "40000000"}
    own["tx_path_rates"] = "BBPLL:983040000 DAC:122880000 T2:61440000 T1:30720000 TF:15360000 TXSAMP:3840000"
    yield from (((name, "", "", key), value) for key, value in own.items())
    yield (name, "DEBUG", "", "direct_reg_access"), "0x0"
    yield (name, "INPUT", "out", "voltage_filter_fir_en"), "0"
    for direction, lo, lowest, widest in (
        ("INPUT", "altvoltage0", 70, 56),
        ("OUTPUT", "altvoltage1", 47, 40),
    ):
        band = "[325000000 1 3800000000]" if stock else f"[{lowest}000000 1 6000000000]"
        for key, value in {"frequency": "2400000000", "frequency_available": band, "powerdown": "0"}.items():
            yield (name, "OUTPUT", lo, key), value
        common = {"sampling_frequency": "30720000", "rf_bandwidth": "18000000"}
        common["rf_bandwidth_available"] = f"[200000 1 {20 if stock else widest}000000]"
        if direction == "INPUT":
            common |= {"hardwaregain": "71.000000 dB", "hardwaregain_available": "[-3 1 71]"}
            common |= {"gain_control_mode": "slow_attack", "bb_dc_offset_tracking_en": "1"}
        else:
            common |= {
                "hardwaregain": "-10.000000 dB",
                "hardwaregain_available": "[-89.750000 0.250000 0.000000]",
            }
        yield from (
            ((name, direction, f"voltage{n}", key), value)
            for n in range(channels)
            for key, value in common.items()
        )


def _dds(name: str, channels: int) -> Iterator[tuple[Key, str]]:
    for tone in range(4 * channels):
        for key, value in {"scale": "0.250000", "raw": "1", "frequency": "9279985"}.items():
            yield (name, "OUTPUT", f"altvoltage{tone}", key), value


class Board:
    def __init__(self, model: str, port: Port) -> None:
        self.model, self.port, self.channels = model, port, _CHANNELS[model]
        double, each = model == "fmcomms5", min(2, _CHANNELS[model])
        self.chips = [PHY, PHY_B] if double else [PHY]
        self.adc = "cf-ad9361-A" if double else "cf-ad9361-lpc"
        self.devices = [*self.chips, DAC, self.adc, *(["cf-ad9361-dds-core-B", "cf-ad9361-B"] * double)]
        self.values = {
            key: value for chip in self.chips for key, value in _chip(chip, each, model == "pluto-stock")
        }
        self.values |= {
            key: value for name in self.devices if "dds" in name for key, value in _dds(name, each)
        }
        self.synchronised = not double
        self.phases = np.ones(self.channels, np.complex64)
        self.rx_gains: list[tuple[int, float]] = [(0, 71.0)]
        self._rng = np.random.default_rng(0)

    def xml(self) -> str:
        parts = [_DTD, '<context name="network" description="rf-hil">']
        parts.append(f'<context-attribute name="hw_model" value={quoteattr(f"an emulated {self.model}")}/>')
        for number, device in enumerate(self.devices):
            parts.append(f'<device id="iio:device{number}" name="{device}">')
            keys = [key for key in self.values if key[0] == device]
            for direction, channel in dict.fromkeys(key[1:3] for key in keys if key[2]):
                names = "".join(
                    f'<attribute name="{key[3]}"/>' for key in keys if key[1:3] == (direction, channel)
                )
                parts.append(f'<channel id="{channel}" type="{direction.lower()}">{names}</channel>')
            for index in range(2 * self.channels * (device in (DAC, self.adc))):
                direction, bits = ("output", 16) if device == DAC else ("input", 12)
                scan = f'<scan-element index="{index}" format="le:S{bits}/16&gt;&gt;0"/>'
                parts.append(f'<channel id="voltage{index}" type="{direction}">{scan}</channel>')
            parts += [f'<{"debug-" * bool(key[1])}attribute name="{key[3]}"/>' for key in keys if not key[2]]
            parts.append("</device>")
        return "".join(parts) + "</context>"

    def number(self, *key: str) -> float:
        return float(self.values[key].split()[0])  # type: ignore[index]

    def gains_db(self) -> np.ndarray:
        """Each transmit channel's gain; minus infinity with its LO off."""
        chips = [self.chips[n // 2] for n in range(self.channels)]
        gains = [
            self.number(chip, "OUTPUT", f"voltage{n % 2}", "hardwaregain") for n, chip in enumerate(chips)
        ]
        return np.where(
            [self.number(chip, "OUTPUT", "altvoltage1", "powerdown") for chip in chips], -np.inf, gains
        )

    @property
    def is_off(self) -> bool:
        """Whether nothing would leave it: no DDS tone, full attenuation, and no LO to leak."""
        tones = any(self.number(*key) for key in self.values if key[3] == "scale")
        loud = any(
            self.number(*key) > LEAST_GAIN_DB
            for key in self.values
            if key[1::2] == ("OUTPUT", "hardwaregain")
        )
        return not (tones or loud or np.isfinite(self.gains_db()).any())

    def _within(self, key: Key, value: float) -> float:
        low, step, high = map(float, self.values[(*key[:3], f"{key[3]}_available")].strip("[]").split())
        if not low <= value <= high:
            raise ValueError
        return round(value / step) * step

    def write(self, key: Key, text: str) -> int:
        """Returns 0 or minus an errno."""
        if key not in self.values:
            return -errno.ENOENT
        try:
            self.values[key] = self._applied(key, text)
        except ValueError:
            return -errno.EINVAL
        if key[3] == "powerdown" and not np.isfinite(self.gains_db()).any():
            self.port.cut_off()
        return 0

    def _applied(self, key: Key, text: str) -> str:
        chip, direction, channel, name = key
        if name == "hardwaregain":
            if (
                direction == "INPUT"
                and self.values[chip, direction, channel, "gain_control_mode"] != "manual"
            ):
                return self.values[key]
            gain = self._within(key, float(text))
            if (chip, direction, channel) == (PHY, "INPUT", "voltage0"):
                self.rx_gains = [*self.rx_gains[-64:], (self.port.now(), gain)]
            return f"{gain:.6f} dB"
        if name == "rf_bandwidth":
            return str(round(self._within(key, int(text))))
        if name == "sampling_frequency":
            least = 520_833 if self.number(chip, "INPUT", "out", "voltage_filter_fir_en") else 2_083_333
            if not least <= int(text) <= 61_440_000:
                raise ValueError
            self.values |= {other: text for other in self.values if (other[0], other[3]) == (chip, name)}
            self.synchronised = len(self.chips) == 1
        elif name == "multichip_sync":
            self.synchronised |= (chip, text) == (PHY, "5")
        elif name == "frequency" and chip in self.chips:
            return self._tuned(key, 2 * round(self._within(key, int(text)) / 2))
        elif name == "powerdown" and (chip, channel, text, self.values[key]) == (
            PHY_B,
            "altvoltage1",
            "0",
            "1",
        ):
            self._relock()
        elif name == "direct_reg_access":
            return "0x0"
        return text

    def _relock(self) -> None:
        """The second chip's LO comes up at a new phase to the first's."""
        self.phases[2:] = np.exp(2j * np.pi * self._rng.random())

    def _tuned(self, key: Key, hertz: int) -> str:
        side, receiver = self.port.side, key[2] == "altvoltage0"
        if key[0] == PHY_B:
            self._relock()
        elif receiver:
            side.tuning = replace(side.tuning, rx_hz=hertz)
            gains = "[-1 1 73]" if hertz < 1.3e9 else "[-3 1 71]" if hertz < 4e9 else "[-10 1 62]"
            self.values[PHY, "INPUT", "voltage0", "hardwaregain_available"] = gains
        else:
            side.tuning = replace(side.tuning, tx_hz=hertz)
        return str(hertz)
