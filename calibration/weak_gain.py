"""The conversion gain at weak RF, from a sweep that also holds compressed and noisy readings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hil.mixer.cells import Cells
from hil.mixer.curve import GainCurve
from hil.units import power

_LEAST_NOISE_DB = 1e-4
_MAX_NODES = 200
_BENT_DB = 0.5


@dataclass(frozen=True, eq=False)
class WeakGain:
    """The smoothed gain at each LO level, with its standard error.

    `residuals_db` are those of the strong readings that it was fitted to, and `noise_db` is their scatter.
    """

    lo_dbm: np.ndarray
    smooth_db: np.ndarray
    error_db: np.ndarray
    residuals_db: np.ndarray
    noise_db: float

    @cached_property
    def curve(self) -> GainCurve:
        return GainCurve(self.lo_dbm, self.smooth_db)


def _scatter(values: np.ndarray) -> float:
    """A standard deviation that outliers do not move."""
    return max(1.4826 * float(np.median(abs(values))), _LEAST_NOISE_DB) if values.size else _LEAST_NOISE_DB


def _smooth(lo: np.ndarray, gain: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Penalise the third derivative, as hard as gives the least expected error.

    Also gives standard errors.
    """
    penalty = np.eye(len(lo))
    for order in (1, 2, 3):
        penalty = np.diff(penalty, axis=0) / ((lo[order:] - lo[:-order]) / order)[:, None]
    sigma = np.sqrt(variance)
    _, stiffness, modes = np.linalg.svd(penalty * np.sqrt(lo[3:] - lo[:-3])[:, None] * sigma)
    stiffness, parts = np.pad(stiffness, (0, 3)) ** 2, modes @ (gain / sigma)
    shrinks = 1 / (1 + np.outer(10.0 ** np.arange(-4, 12, 0.25) / stiffness.max(), stiffness))
    best = shrinks[np.argmin(np.sum(((1 - shrinks) * parts) ** 2 + 3 * shrinks, axis=1))]
    return sigma * (modes.T @ (best * parts)), sigma * np.sqrt(best**2 @ modes**2)


def _fit(cells: Cells, spread: np.ndarray) -> tuple[WeakGain, np.ndarray]:
    """Fit cells whose variances are in proportion to `spread`. Also gives each one's standardised miss."""
    width = max(1, -(-int(np.ptp(cells.column)) // _MAX_NODES))
    _, node = np.unique(cells.column // width, return_inverse=True)
    weights = np.bincount(node, 1 / spread)
    lo, gain = (np.bincount(node, values / spread) / weights for values in (cells.lo_dbm, cells.gain_db))
    within = cells.gain_db - np.interp(cells.lo_dbm, lo, gain)
    shared = spread * weights[node] > 1.5
    if shared.sum() >= 20:
        noise = _scatter(within[shared] / np.sqrt((spread - 1 / weights[node])[shared]))
    else:  # no repeats: fourth differences hold the noise and little of the curve
        noise = _scatter(np.diff(gain, 4) * np.sqrt(weights[2:-2] / 70))
    variance = noise**2 / weights
    line = np.average(gain - lo, weights=weights)
    if np.mean((gain - lo - line) ** 2 / (variance + 0.02**2)) < 2.5:
        smooth, error = lo + line, np.full(len(lo), noise / np.sqrt(weights.sum() / len(lo)))
    else:
        smooth, error = _smooth(lo, gain, variance)
    misses = cells.gain_db - GainCurve(lo, smooth).at(cells.lo_dbm)
    strong = spread <= 2 * np.quantile(spread, 0.25)
    return WeakGain(lo, smooth, error, misses[strong], _scatter(misses[strong])), misses / (
        noise * np.sqrt(spread)
    )


def _first_bent_row(cells: Cells, spread: np.ndarray, weak: WeakGain) -> float:
    """The weakest RF row in which the gain, in some 4 dB of LO, has left the weak curve by a wide margin."""
    inside = (cells.lo_dbm >= weak.lo_dbm[0]) & (cells.lo_dbm <= weak.lo_dbm[-1])
    cells, weights = cells[inside], 1 / spread[inside]
    (rows, _), patch = np.unique([cells.row, cells.column // 16], axis=1, return_inverse=True)
    patch, misses = patch.ravel(), cells.gain_db - weak.curve.at(cells.lo_dbm)
    total = np.bincount(patch, weights)
    doubt = np.bincount(patch, weights * np.interp(cells.lo_dbm, weak.lo_dbm, weak.error_db)) / total
    margin = _BENT_DB + 4 * (doubt + weak.noise_db / np.sqrt(total * np.quantile(spread, 0.25)))
    # Counting cells, not averaging them, keeps one stray reading from bending a row.
    over = np.bincount(patch, weights * (abs(misses) > margin[patch])) / total > 0.6
    bent = np.unique(rows[over & (margin < _BENT_DB + 3)])
    every = np.unique(rows)
    lasting = [row for row in bent if np.isin(every[every > row][:1], bent).all()]
    return float(lasting[0]) if lasting else np.inf


def _at_zero_rf(cells: Cells, spread: np.ndarray) -> Cells:
    """Take off the first effect of RF on the gain, which in dB is in proportion to RF power.

    Where the LO is weak, only strong RF is clear of the noise, and there a ring expands by whole decibels.
    """
    if np.ptp(cells.rf_dbm) < 5:
        return cells
    rough = _fit(cells, spread)[0]
    _, node = np.unique(cells.column // 4, return_inverse=True)
    weights, drive = 1 / spread, power(cells.rf_dbm - cells.rf_dbm.max())

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(node, weights * values) / np.bincount(node, weights)

    levels, lever = mean(cells.lo_dbm), drive - mean(drive)[node]
    misses = np.clip(cells.gain_db - rough.curve.at(cells.lo_dbm), -3, 3)
    near = 1 / (1 + ((levels[:, None] - levels) / 0.8) ** 6)
    leverage = near @ np.bincount(node, weights * lever**2) + 1e-30
    slopes = near @ np.bincount(node, weights * lever * misses) / leverage
    variance = rough.noise_db**2 / np.quantile(spread, 0.25) / leverage
    slopes *= slopes**2 / (slopes**2 + variance)
    return replace(cells, if_dbm=cells.if_dbm - np.interp(cells.lo_dbm, levels, slopes) * drive)


def weak_gain(cells: Cells, floor_dbm: float | None) -> WeakGain:
    """Fit the weakest third of the RF levels, then all that are near it, leaving out stray readings."""
    spread = 1 / cells.count
    rows = np.unique(cells.row[cells.gain_db > np.quantile(cells.gain_db, 0.95) - 20])
    keep = cells.row <= rows[len(rows) // 3]
    if len(np.unique(cells.column[keep])) < 5:
        keep[:] = True
    if floor_dbm is not None:
        # Noise that is a share r of the signal's power scatters its level by 6.1 sqrt(r) dB.
        thermal = 6.1**2 * power(floor_dbm - cells.if_dbm)
        steady = _fit(cells[keep], (spread * (1 + thermal / 0.05**2))[keep])[0].noise_db
        spread = spread * (1 + thermal / max(steady, 0.005) ** 2)
    bent = _first_bent_row(cells, spread, _fit(cells[keep], spread[keep])[0])
    near = cells.row < max(bent, rows[0] + 7)
    if len(np.unique(cells.column[near])) >= 5:
        keep = near
    cells, spread = _at_zero_rf(cells[keep], spread[keep]), spread[keep]
    weak, standard = _fit(cells, spread)
    good = (abs(standard) < 6) | (abs(cells.gain_db - weak.curve.at(cells.lo_dbm)) < 0.3)
    return (
        weak if good.all() or len(np.unique(cells.column[good])) < 5 else _fit(cells[good], spread[good])[0]
    )
