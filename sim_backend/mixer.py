"""Simulated mixers: IF = x conj(w) G(|w|, |x|) / |w|."""

import hashlib
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

from hil.errors import InputError, suggest
from hil.files.sweeps import read_sweep
from hil.mixer.cells import above_noise, gather, noise_floor_dbm
from hil.mixer.curve import GainCurve
from hil.units import amplitude, power, power_db
from sim_backend.settings import SimSettings

RINGS = {
    name: Path(__file__).parent / "data" / f"ring_{letter}_sweep.csv"
    for name, letter in (("ring", "a"), ("ring-a", "a"), ("ring-b", "b"), ("ring-c", "c"))
}
TABLE_START_DBM, TABLE_STEP_DB = -100.0, 0.5
_LEVELS = TABLE_START_DBM + TABLE_STEP_DB * np.arange(321)
_NEGLIGIBLE_DB = 0.05


@dataclass(frozen=True, eq=False)
class Mixer:
    """`curve` is G at weak RF.

    `compression_db` (LO, RF), on the table's grid, is what strong RF takes off.
    """

    curve: GainCurve
    compression_db: np.ndarray | None = None

    @cached_property
    def linear_rf(self) -> float:
        """The RF amplitude up to which compression can be ignored, wherever the LO converts at all."""
        if self.compression_db is None:
            return np.inf
        gains = self.curve.at(_LEVELS)
        felt = abs(self.compression_db[gains > gains.max() - 20]).max(axis=0) > _NEGLIGIBLE_DB
        return float(amplitude(_LEVELS[felt.argmax()])) if felt.any() else np.inf

    @cached_property
    def ratios(self) -> np.ndarray:
        """G / |w| on the table's grid."""
        weak = self.curve.at(_LEVELS) - _LEVELS
        return amplitude(weak[:, None] + self.compression_db).astype(np.float32)

    @property
    def rho_per_mw(self) -> float:
        return float(power(np.max(self.curve.gain_db - self.curve.lo_dbm)))

    @property
    def threshold_dbm(self) -> float | None:
        return None if self.curve.is_linear else float(self.curve.gain_db.max() - power_db(self.rho_per_mw))

    @property
    def digest(self) -> str:
        return hashlib.sha256(np.round(self.curve.at(_LEVELS), 3).tobytes()).hexdigest()


@cache
def _from_sweep(path: Path, modified: int) -> Mixer:
    cells = gather(read_sweep(path))
    cells = above_noise(cells, noise_floor_dbm(cells), 15.0)
    columns = [cells[cells.column == column] for column in np.unique(cells.column)]
    if len(columns) < 4 or np.ptp(cells.lo_dbm) < 6:
        raise InputError(
            f"{path} has {len(columns)} LO levels clear of the noise. "
            "A simulated mixer needs at least 4, over 6 dB."
        )
    levels = np.array([column.lo_dbm.mean() for column in columns])
    gains = np.array([np.interp(_LEVELS, column.rf_dbm, column.gain_db) for column in columns])
    # Rows count as weak until the typical column has begun to compress; their mean quiets a noisy sweep.
    bent = abs(np.median(gains - gains[:, :1], axis=0)) > max(
        0.01, float(np.median(abs(np.diff(gains[:, 0], 2)))) / 3
    )
    weak_rows = (cells.rf_dbm.min() - TABLE_STEP_DB <= _LEVELS) & (np.cumsum(bent) == 0)
    weak_rows[0] |= not weak_rows.any()
    weak = gains[:, weak_rows].mean(axis=1)
    compression = (gains - weak[:, None]) * (np.cumsum(bent) > 0)
    # Past the sweep's strongest RF, a mixer that was compressing puts out no more.
    compression -= (compression[:, -1:] < -3) * np.maximum(_LEVELS - cells.rf_dbm.max(), 0)
    table = PchipInterpolator(levels, compression)(np.clip(_LEVELS, levels[0], levels[-1]))
    return Mixer(GainCurve(levels, weak), table)


def load_mixer(sim: SimSettings, client: int) -> Mixer:
    name = sim.mixer[client] if isinstance(sim.mixer, list) else sim.mixer
    if name.lower() in ("ideal", "clipped"):
        levels = sim.lo_threshold_dbm + np.array([-60.0, -40.0, -20.0, -0.02, -0.01, 0.0, 20.0, 40.0])
        driven = levels if name.lower() == "ideal" else np.minimum(levels, sim.lo_threshold_dbm)
        return Mixer(GainCurve(levels, driven + power_db(sim.rho_mixer_per_mw)))
    path = RINGS.get(name.lower(), Path(name))
    if not path.exists() and not path.suffix:
        raise InputError(
            f"sim.mixer is {name!r}, which is no mixer and no file. "
            f"{suggest(name, [*RINGS, 'ideal', 'clipped'])}"
        )
    return _from_sweep(path, path.stat().st_mtime_ns if path.exists() else 0)
