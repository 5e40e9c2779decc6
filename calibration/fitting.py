"""From a two-tone sweep to a mixer's figures. The same fit serves our sweeps and other instruments'."""

import numpy as np

from calibration.weak_gain import WeakGain, weak_gain
from hil.bench.problem import kappa_for
from hil.errors import InputError
from hil.files.sweeps import Sweep
from hil.mixer.cells import Cells, above_noise, gather, noise_floor_dbm
from hil.mixer.curve import GainCurve
from hil.mixer.record import FloorPoint, MixerFit, Points
from hil.phy.distortion import gaussian_floor
from hil.units import amplitude, power, power_db

_SATURATED_SLOPE = 0.25
_WINDOW_DB = 15.0
_LINEAR_COMPRESSION_DB = 0.1


class DeadCableError(InputError):
    """The IF does not follow the ports."""


def _usable(sweep: Sweep, floor_dbm: float | None) -> tuple[Cells, float | None]:
    """The cells that stand clear of the noise, if they show a working mixer."""
    cells = gather(sweep)
    levels = len(np.unique(cells.column))
    if levels < 5 or np.ptp(cells.lo_dbm) < 6:
        raise InputError(
            f"{sweep.name} has {levels} LO level{'s' * (levels > 1)}, from {cells.lo_dbm.min():g} to "
            f"{cells.lo_dbm.max():g} dBm. Sweep the LO in steps of 1 or 2 dB, from about -30 to +13 dBm."
        )
    floor_dbm = noise_floor_dbm(cells) if floor_dbm is None else floor_dbm
    clear = above_noise(cells, floor_dbm, 8.0)
    if len(np.unique(clear.column)) >= 5:
        # How far the IF moves, end to end, with each port; and how much of it neither explains.
        terms = np.column_stack([clear.lo_dbm, clear.rf_dbm, np.ones(len(clear.count))])
        terms[:, :2] -= terms[:, :2].mean(axis=0)
        slopes = np.linalg.lstsq(terms, clear.if_dbm, rcond=1e-9)[0]
        scatter = np.std(clear.if_dbm - terms @ slopes)
        if slopes[0] * np.ptp(clear.lo_dbm) > max(1.0, 1.5 * scatter) and (
            np.ptp(clear.rf_dbm) < 5 or slopes[1] > 0.3
        ):
            return clear, floor_dbm
    raise DeadCableError(
        f"{sweep.name} looks like a dead cable: the IF (median {np.median(cells.if_dbm):.0f} dBm) does not "
        "rise with both the LO and the RF. Check the three cables, that the IF is read at the difference "
        "frequency, and that the sweep starts well below saturation."
    )


def _tangent(weak: WeakGain) -> tuple[float, float, bool]:
    """rho in dB, its standard error, and whether the line touches inside the sweep."""
    over = weak.smooth_db - weak.lo_dbm
    top = int(np.argmax(over - 2 * weak.error_db))
    # Where several levels tie, as all do on a clipped multiplier, their mean is free of the noise's peaks.
    tied = over > over[top] - 1.5 * np.hypot(weak.error_db, weak.error_db[top]) - 1e-6
    weights = weak.error_db[tied] ** -2
    rho_db = np.average(over[tied], weights=weights)
    steep = top > 0 or weak.curve.slope(weak.lo_dbm[:1] + 1)[0] > 0.85
    return float(rho_db), float(weights.sum() ** -0.5), bool(steep)


def _saturation(weak: WeakGain) -> tuple[float, float] | None:
    """The saturated gain in dB and its uncertainty, or None if the gain is still rising at the end."""
    end, curve = weak.lo_dbm[-1], weak.curve
    slope = float(curve.at(end) - curve.at(end - 3)) / 3
    if slope > _SATURATED_SLOPE:
        return None
    top = int(np.argmax(weak.smooth_db - 2 * weak.error_db))
    tied = weak.smooth_db > weak.smooth_db[top] - np.hypot(weak.error_db, weak.error_db[top]) - 1e-6
    weights = weak.error_db[tied] ** -2
    # A ring's slope falls by e in about 5 dB, so that is how much more it may yet gain.
    return float(np.average(weak.smooth_db[tied], weights=weights)), float(
        np.hypot(weights.sum() ** -0.5, 5 * max(slope, 0))
    )


def _compression(
    cells: Cells, curve: GainCurve, lo_dbm: float, span_db: float, depth_db: float
) -> float | None:
    """The RF level at which the gain near an LO level has moved by `depth_db`."""
    near = cells[abs(cells.lo_dbm - lo_dbm) <= max(span_db, abs(cells.lo_dbm - lo_dbm).min())]
    rows, row = np.unique(near.row, return_inverse=True)
    rf, lost = (
        np.bincount(row, v) / np.bincount(row) for v in (near.rf_dbm, curve.at(near.lo_dbm) - near.gain_db)
    )
    # Read from the strong end down, as the weak end is the noisy one. A gain that first rises and then
    # falls passes through zero, so it takes three rows running to count.
    small = np.concatenate([[True, True], abs(lost) < depth_db])
    within = np.flatnonzero(small[2:] & small[1:-1] & small[:-2])
    if not within.size or within[-1] == len(rows) - 1:
        return None
    pair = slice(within[-1], within[-1] + 2)
    return float(np.interp(np.log(depth_db), np.log(np.maximum(abs(lost[pair]), 1e-3)), rf[pair]))


def _window(levels: np.ndarray, floor: np.ndarray, top_dbm: float) -> tuple[float, float]:
    """The run of LO levels, up to the threshold, around the least floor."""
    inside = np.flatnonzero((levels >= top_dbm - _WINDOW_DB) & (levels <= top_dbm))
    fine = np.linspace(max(levels[0], top_dbm - _WINDOW_DB), top_dbm, 151)
    values = np.interp(fine, levels, floor)
    best = int(values.argmin())
    bad = np.flatnonzero(values > max(1.5 * floor[inside].min(), 0.1))
    low, high = bad[bad < best], bad[bad > best]
    return float(fine[low[-1] + 1 if low.size else 0]), float(fine[high[0] - 1 if high.size else -1])


def fit_sweep(
    sweep: Sweep, *, noise_figure_db: float = 6.0, bandwidth_hz: float = 25e6, floor_dbm: float | None = None
) -> MixerFit:
    """Fit the paper's two lines, the RF compression and the error floor.

    A sweep does not show the receiver's noise density, so kappa is that of the noise figure given. Where
    the sweep does not reach from the linear part into saturation, there is no threshold, and a note says so.
    `floor_dbm`, the noise in one reading, is found from the sweep if it is not given.
    """
    cells, floor_dbm = _usable(sweep, floor_dbm)
    weak, notes = weak_gain(cells, floor_dbm), list(sweep.notes)
    curve, first, last = weak.curve, float(weak.lo_dbm[0]), float(weak.lo_dbm[-1])
    rho_db, rho_error, touches = _tangent(weak)
    saturation = _saturation(weak)
    if floor_dbm is not None and sweep.if_dbm.min() < floor_dbm + 8:
        notes.append(f"Readings within 8 dB of the instrument's floor, {floor_dbm:.1f} dBm, were left out.")
    uncertainty, threshold = {"rho_mixer": rho_error}, None
    if saturation is None:
        notes.append(
            f"{sweep.name} never saturates: the gain is still rising at {last:.1f} dBm of LO, so it shows no "
            "threshold and no a_max. Drive the LO harder, as far as the mixer's rating allows."
        )
    elif not touches:
        notes.append(
            f"{sweep.name} starts at {first:.1f} dBm of LO, where the mixer already compresses, so it shows "
            "no threshold and no a_max. Start the sweep at least 10 dB lower."
        )
    else:
        threshold = saturation[0] - rho_db
        uncertainty |= {
            "saturated_gain": saturation[1],
            "lo_threshold": float(np.hypot(rho_error, saturation[1])),
        }
    top = last - 6 if threshold is None else threshold
    compression = _compression(cells, curve, top, 0.75, 1.0)
    bends = [
        _compression(cells, curve, top - below, 3.0, _LINEAR_COMPRESSION_DB + weak.noise_db)
        for below in (0, 6)
    ]
    if compression is None:
        notes.append(
            f"The RF port had not compressed by {cells.rf_dbm.max():.1f} dBm, so beta_max is at least that."
        )
    levels = np.arange(np.floor(max(top - 30, min(first, top - 1))), np.ceil(min(top + 12, last)) + 0.5, 0.5)
    floor = gaussian_floor(curve, levels)
    kappa = kappa_for(float(power(rho_db)), noise_figure_db, bandwidth_hz)
    return MixerFit(
        lo_threshold_dbm=threshold,
        a_max=None if threshold is None else float(amplitude(threshold)),
        rho_mixer_per_mw=float(power(rho_db)),
        saturated_gain_db=None if saturation is None else saturation[0],
        rf_compression_dbm=compression,
        beta_max=None if compression is None else float(amplitude(compression)),
        rf_linear_dbm=min([float(cells.rf_dbm.max()), *(level for level in bends if level is not None)]),
        kappa=kappa,
        kappa_fit=kappa,
        noise_dbm_per_hz=float(rho_db - power_db(kappa * bandwidth_hz)),
        lo_window_dbm=_window(levels, floor, top),
        floor=[FloorPoint(float(lo), float(error)) for lo, error in zip(levels, floor, strict=True)],
        uncertainty_db=uncertainty,
        residual_rms_db=float(np.sqrt(np.mean(weak.residuals_db**2))),
        residual_max_db=float(abs(weak.residuals_db).max()),
        notes=notes,
        curve_lo_dbm=curve.lo_dbm.tolist(),
        curve_gain_db=curve.gain_db.tolist(),
        points=Points(
            *(np.round(values, 4).tolist() for values in (sweep.lo_dbm, sweep.rf_dbm, sweep.if_dbm))
        ),
    )
