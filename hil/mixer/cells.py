"""A sweep's points gathered into cells of like levels, and the instrument's noise floor."""

from dataclasses import dataclass

import numpy as np

from hil.files.sweeps import Sweep
from hil.units import power, power_db

LO_CELL_DB = 0.25
RF_CELL_DB = 1.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Mean levels of each cell in dBm, sorted by LO column and then RF row."""

    lo_dbm: np.ndarray
    rf_dbm: np.ndarray
    if_dbm: np.ndarray
    count: np.ndarray
    column: np.ndarray
    row: np.ndarray

    @property
    def gain_db(self) -> np.ndarray:
        return self.if_dbm - self.rf_dbm

    def __getitem__(self, keep: np.ndarray) -> "Cells":
        return Cells(*(values[keep] for values in vars(self).values()))


def gather(sweep: Sweep) -> Cells:
    """Average the repeats, so that row order and their number do not matter."""
    keys = np.rint([sweep.lo_dbm / LO_CELL_DB, sweep.rf_dbm / RF_CELL_DB]).astype(int)
    (column, row), cell, count = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    lo, rf, out = (np.bincount(cell.ravel(), v) / count for v in (sweep.lo_dbm, sweep.rf_dbm, sweep.if_dbm))
    return Cells(lo, rf, out, count, column, row)


def _expected_from_stronger(cells: Cells) -> np.ndarray:
    """An upper bound on each cell's signal, from a cell driven harder; NaN where there is none.

    IF power follows RF power 1 dB per dB. With one RF level, the LO serves: well below saturation the
    IF falls at least as fast as it does.
    """
    expected = np.full(len(cells.count), np.nan)
    if np.ptp(cells.rf_dbm) >= 5:
        for members in np.split(np.arange(len(expected)), np.flatnonzero(np.diff(cells.column)) + 1):
            rf = cells.rf_dbm[members]
            partner = np.minimum(np.searchsorted(rf, rf + 9.5), len(rf) - 1)
            expected[members] = np.where(rf[partner] - rf >= 5, cells.gain_db[members][partner] + rf, np.nan)
    else:
        harder = np.interp(cells.lo_dbm + 8, cells.lo_dbm, cells.if_dbm, right=np.nan)
        expected = np.where(harder < cells.if_dbm.max() - 12, harder - 8, np.nan)
    return expected


def noise_floor_dbm(cells: Cells) -> float | None:
    """The level that the weakest readings sink to, or None if the sweep never meets it."""
    expected = _expected_from_stronger(cells)
    low = cells.if_dbm < np.quantile(cells.if_dbm, 0.03) + 15
    lifted = low & (cells.if_dbm - expected > 1.5)
    if lifted.sum() < max(3, 0.1 * (low & np.isfinite(expected)).sum()):
        return None
    return float(power_db(np.mean(power(cells.if_dbm[lifted]) - power(expected[lifted]))))


def above_noise(cells: Cells, floor_dbm: float | None, margin_db: float) -> Cells:
    """The cells that stand clear of the floor, with its power taken off."""
    if floor_dbm is None:
        return cells
    above = cells.if_dbm > floor_dbm + margin_db
    # Noise alone clears the margin now and then; a signal does so at the next stronger RF level too.
    above[:-1] &= above[1:] | (np.diff(cells.column) != 0)
    clear = cells[above]
    signal = power_db(power(clear.if_dbm) - power(floor_dbm))
    return Cells(clear.lo_dbm, clear.rf_dbm, signal, clear.count, clear.column, clear.row)
