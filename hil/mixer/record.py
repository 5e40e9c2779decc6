"""A calibration: what was measured of each mixer, and its file."""

from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import Struct

from hil.errors import InputError
from hil.files.access import StrPath
from hil.files.documents import read_document, write_document
from hil.mixer.curve import GainCurve

FORMAT, VERSION = "rf-hil calibration", 1
MAX_BYTES = 200_000_000


class FloorPoint(Struct, frozen=True):
    lo_dbm: float
    root_nmse: float


class Points(Struct, frozen=True):
    """A sweep's readings."""

    lo_dbm: list[float]
    rf_dbm: list[float]
    if_dbm: list[float]


class MixerFit(Struct, frozen=True, kw_only=True, dict=True):
    """One mixer. Levels are at its ports; a_max, beta_max and kappa are referred to 0 dBm.

    A value is None where the sweep does not show it. docs/calibration.md defines each.
    """

    lo_threshold_dbm: float | None
    a_max: float | None
    rho_mixer_per_mw: float
    saturated_gain_db: float | None
    rf_compression_dbm: float | None
    beta_max: float | None
    rf_linear_dbm: float
    kappa: float | None
    kappa_fit: float | None
    noise_dbm_per_hz: float | None
    lo_window_dbm: tuple[float, float]
    floor: list[FloorPoint]
    uncertainty_db: dict[str, float]
    residual_rms_db: float
    residual_max_db: float
    notes: list[str]
    curve_lo_dbm: list[float]
    curve_gain_db: list[float]
    points: Points
    lo_path_gain_db: float | None = None
    rf_correction_db: float = 0.0
    if_correction_db: float = 0.0

    def __post_init__(self) -> None:
        levels = np.array(self.curve_lo_dbm)
        if len(levels) < 2 or len(levels) != len(self.curve_gain_db) or (np.diff(levels) <= 0).any():
            raise ValueError("curve_lo_dbm must rise, and match curve_gain_db in length")
        if abs(np.concatenate([levels, self.curve_gain_db])).max() > 400 or not self.floor:
            raise ValueError("the curve is out of range, or the floor is empty")

    @cached_property
    def curve(self) -> GainCurve:
        return GainCurve(np.array(self.curve_lo_dbm), np.array(self.curve_gain_db))

    def summary(self) -> dict[str, Any]:
        """Everything but the curve and the raw points, as plain data."""
        bulky = ("curve_lo_dbm", "curve_gain_db", "points")
        return {
            name: msgspec.to_builtins(getattr(self, name))
            for name in self.__struct_fields__
            if name not in bulky
        }


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Calibration(Struct, frozen=True, kw_only=True):
    """`mixers` holds each client's fit, by its number from 1. One made from a sweep file has a single fit
    under 0, which serves every client, and a `fingerprint` only if a bench was named."""

    source: str
    kind: Literal["simulated", "emulated", "physical", "file"]
    units: Literal["dBm", "relative"]
    fingerprint: dict[str, Any] | None
    mixers: dict[int, MixerFit]
    date: str = msgspec.field(default_factory=_now)

    def of(self, client: int) -> MixerFit | None:
        """The fit for a client, counted from 0."""
        return self.mixers.get(client + 1, self.mixers.get(0))

    def save(self, path: StrPath) -> None:
        """Write it as JSON, whole or not at all."""
        write_document(path, FORMAT, VERSION, self)

    @classmethod
    def load(cls, path: StrPath) -> "Calibration":
        calibration = read_document(
            path, FORMAT, VERSION, cls, MAX_BYTES, "Make one with hil calibrate mixer."
        )
        if not calibration.mixers:
            raise InputError(f"{path} holds no mixer. Make a calibration with hil calibrate mixer.")
        return calibration

    def check(self, fingerprint: dict[str, Any], name: str) -> None:
        """Refuse a calibration that was made for another bench or carrier."""
        theirs = self.fingerprint or {}
        changes = [
            f"its {key} differ" if " " in key else f"{key} was {value}, and is now {fingerprint.get(key)}"
            for key, value in theirs.items()
            if fingerprint.get(key) != value
        ]
        if changes:
            raise InputError(
                f"{name} was made for another bench ({self.source}): {'; '.join(changes)}. "
                "Run hil calibrate mixer on this one, or leave --calibration out."
            )

    def summary(self) -> dict[str, Any]:
        """The fit of the client whose threshold is the median, with every client's under `clients`."""
        fits = [{"client": number} | fit.summary() for number, fit in sorted(self.mixers.items())]
        middle = sorted(fits, key=lambda fit: fit["lo_threshold_dbm"] or 0.0)[(len(fits) - 1) // 2]
        return middle | {
            "source": self.source,
            "kind": self.kind,
            "units": self.units,
            "date": self.date,
            "clients": fits,
        }
