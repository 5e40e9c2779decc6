"""The conversion gain at weak RF, from a sweep that also holds compressed and noisy readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.mixer.cells import Cells
from hil.mixer.curve import GainCurve
from hil.units import power

_LEAST_NOISE_DB = 1e-4
_MAX_NODES = 200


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
    """Penalise the third derivative, as hard as gives the least expected error. Also gives standard errors."""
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
        noise = _scatter(within[shared] / np.sqrt(spread - 1 / weights[node] + 1e-12)[shared])
    else:  # no repeats: fourth differences hold the noise and little of the curve
        noise = _scatter(np.diff(gain, 4) * np.sqrt(weights[2:-2] / 70))
    variance = noise**2 / weights
    line = np.average(gain - lo, weights=weights)
    if np.mean((gain - lo - line) ** 2 / (variance + 0.002**2)) < 2.5:
        smooth, error = lo + line, np.full(len(lo), noise / np.sqrt(weights.sum() / len(lo)))
    else:
        smooth, error = _smooth(lo, gain, variance)
    misses = cells.gain_db - GainCurve(lo, smooth).at(cells.lo_dbm)
    strong = spread <= 2 * np.quantile(spread, 0.25)
    return WeakGain(lo, smooth, error, misses[strong], _scatter(misses[strong])), misses / (noise * np.sqrt(spread))


def weak_gain(cells: Cells, floor_dbm: float | None) -> WeakGain:
    """Fit the weakest third of the RF levels, then all that agree with it, leaving out stray readings."""
    spread = 1 / cells.count
    if floor_dbm is not None:
        spread = spread * (1 + 1e4 * power(floor_dbm - cells.if_dbm))
    # Only where the mixer converts well does compression stand out from the noise.
    telling = cells.gain_db > np.quantile(cells.gain_db, 0.95) - 20
    rows = np.unique(cells.row[telling])
    keep = cells.row <= rows[len(rows) // 3]
    if len(np.unique(cells.column[keep])) < 5:
        keep[:] = True
    for _ in range(2):
        weak, _ = _fit(cells[keep], spread[keep])
        misses = cells.gain_db - weak.curve.at(cells.lo_dbm)
        inside = (cells.lo_dbm >= weak.lo_dbm[0]) & (cells.lo_dbm <= weak.lo_dbm[-1]) & telling
        bent = []
        for row in rows:
            own = misses[inside & (cells.row == row)]
            allowed = 0.01 + 3 * _scatter(own - np.median(own)) / np.sqrt(len(own)) if own.size else np.inf
            bent.append(bool(own.size) and abs(own.mean()) > min(allowed, 0.02 + 3 * weak.noise_db / np.sqrt(len(own))))
        straight = rows[~np.array(bent)]
        linear = cells.row <= (straight[-1] if straight.size else rows[0])
        if len(np.unique(cells.column[linear])) >= 5:
            keep = linear
    cells, spread = cells[keep], spread[keep]
    weak, standard = _fit(cells, spread)
    good = (abs(standard) < 6) | (abs(cells.gain_db - weak.curve.at(cells.lo_dbm)) < 0.3)
    return weak if good.all() or len(np.unique(cells.column[good])) < 5 else _fit(cells[good], spread[good])[0]
