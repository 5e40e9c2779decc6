"""Channels as heard through a mixer, and beams that flatten them."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from hil.mixer.curve import GainCurve
from hil.phy.estimation import find_delay
from hil.units import amplitude, amplitude_db

_GRID_POINTS = 129
_ECHO_WINDOWS = ((-0.5, 0.5), (-1.5, 1.5), (-2, 5), (-4, 9), (-6, 16))
"""Spans of delay, in samples around the strongest path, that the smoother may choose from."""


def invert_ladder(
    curve: GainCurve, heard: np.ndarray, drives_db: np.ndarray, noise: float
) -> tuple[np.ndarray, float]:
    """Path gains (...) from conversion gains heard (rungs, ...) as the drive steps through `drives_db`.

    The IF amplitude is G(|g|), not |g|, so each rung is read back through the curve and counts by how
    steep the curve is there. The rungs agree only if the IF scale is right, which gives the second result:
    how many dB the conversion gain has moved since the curve was measured.
    """
    size_db, drives = amplitude_db(heard), drives_db.reshape(-1, *[1] * (heard.ndim - 1))
    variance = noise / 2 / np.maximum(abs(heard) ** 2, 1e-60) + 1e-5
    usable = (variance < 0.03) | (drives == drives_db.max())
    leaks = 1e-7 * 10 ** ((drives_db.max() - drives) / 10)  # a weak rung is blurred by the carrier's leak

    def combine(shift_db: float) -> tuple[np.ndarray, float]:
        levels = curve.level_for(size_db - shift_db)
        weights = usable / (variance / (curve.slope(levels) ** 2 + 1e-9) + leaks)
        path_db = (weights * (levels - drives)).sum(axis=0) / weights.sum(axis=0)
        misfit = usable * (curve.at(path_db + drives) + shift_db - size_db) ** 2 / (variance + 1e-4)
        return path_db, float(np.log1p(misfit / 300).sum())

    shift_db = 0.0
    bends = np.ptp(curve.slope(curve.lo_dbm[-1] - np.arange(1.0, 40))) > 0.5
    if bends:  # a straight curve cannot show a shift
        rough = min(np.arange(-30.0, 30.1), key=lambda shift: combine(shift)[1] + 1e-3 * abs(shift))
        best = minimize_scalar(
            lambda shift: combine(shift)[1], bounds=(rough - 1, rough + 1), options={"xatol": 1e-3}
        )
        shift_db = float(best.x) if best.fun < 0.7 * combine(0.0)[1] - 1 else 0.0
    phase = np.angle((heard / np.maximum(abs(heard), 1e-30) / (variance + 1e-4)).sum(axis=0))
    return amplitude(combine(shift_db)[0]) * np.exp(-1j * phase), shift_db  # the mixer conjugated it


def _smoother(frequencies: np.ndarray, responses: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Responses (antennas, frequencies) on `grid`, fitted by the span of echoes that cross-validates best."""
    mean = responses.mean(axis=1, keepdims=True)
    rest, count = responses - mean, len(frequencies)
    best, lowest = np.zeros((len(responses), len(grid))), np.sum(abs(rest) ** 2) / (count - 1) ** 2
    for first, last in _ECHO_WINDOWS:
        gap = np.concatenate([frequencies, grid])[:, None] - frequencies
        kernel = np.sinc(gap * (last - first)) * np.exp(-1j * np.pi * gap * (last + first))
        values, vectors = np.linalg.eigh(kernel[:count])
        parts = rest @ vectors.conj()
        for ridge in 10.0 ** np.arange(-7, 2):
            left = ridge / (values + ridge)
            score = np.sum(abs(parts * left) ** 2) / max(left.sum() - 1, 1e-3) ** 2
            if score < 0.9 * lowest:
                best, lowest = (parts / (values + ridge)) @ (kernel[count:] @ vectors).T, score
    return mean + best


@dataclass(frozen=True, eq=False)
class Channel:
    """Each client's gain from each antenna, as `response` (clients, antennas, grid).

    `grid` is in cycles a sample. Each client's common delay is taken out, as its own clock absorbs that.
    """

    grid: np.ndarray
    response: np.ndarray

    @classmethod
    def fit(cls, frequencies: np.ndarray, sounded: np.ndarray) -> tuple["Channel", np.ndarray]:
        """The channel, and each client's common delay, from responses (clients, antennas, frequencies)."""
        grid = np.linspace(frequencies[0], frequencies[-1], _GRID_POINTS)
        delays = np.array([find_delay(client, frequencies, 12) for client in sounded])
        aligned = sounded * np.exp(2j * np.pi * delays[:, None, None] * frequencies)
        return cls(grid, np.array([_smoother(frequencies, client, grid) for client in aligned])), delays

    @property
    def matrix(self) -> np.ndarray:
        """The designer's H (antennas, clients): the mean over the band."""
        return self.response.mean(axis=2).conj().T

    def flatten(self, beamformer: np.ndarray, max_cost: float, sizes: np.ndarray | None = None) -> "Beam":
        """Vary a beamformer over the band so that every client keeps one gain, as far as the antennas allow.

        The power may grow by the factor `max_cost`. `sizes` replaces the magnitudes of the gains.
        """
        target = beamformer @ self.matrix.conj()
        if sizes is not None:
            target = sizes * np.exp(1j * np.angle(target))
        rows = self.response.transpose(2, 0, 1) / abs(target)[:, None]
        u, s, vh = np.linalg.svd(rows, full_matrices=False)
        miss = np.einsum("fkr,fk->fr", u.conj(), target / abs(target) - rows @ beamformer)
        budget = max_cost * np.vdot(beamformer, beamformer).real
        for ridge in np.mean(s**2) * 10.0 ** np.arange(-7, 3, 0.5):
            weights = beamformer[:, None] + np.einsum("fra,fr->af", vh.conj(), miss * s / (s**2 + ridge))
            if np.mean(abs(weights) ** 2, axis=1).sum() <= budget:
                break
        return Beam(self.grid, weights, np.einsum("kaf,af->kf", self.response, weights))


@dataclass(frozen=True, eq=False)
class Beam:
    """Antenna `weights` (antennas, grid) and the `gains` (clients, grid) they give, in sqrt(mW)."""

    grid: np.ndarray
    weights: np.ndarray
    gains: np.ndarray

    @property
    def antenna_powers(self) -> np.ndarray:
        return np.mean(abs(self.weights) ** 2, axis=1)

    @property
    def levels(self) -> np.ndarray:
        """The root mean square amplitude at each LO port."""
        return np.sqrt(np.mean(abs(self.gains) ** 2, axis=1))

    def scaled(self, factor: float) -> "Beam":
        return Beam(self.grid, self.weights * factor, self.gains * factor)

    def weights_at(self, frequencies: np.ndarray) -> np.ndarray:
        return self._at(self.weights, frequencies)

    def gains_at(self, frequencies: np.ndarray) -> np.ndarray:
        return self._at(self.gains, frequencies)

    def _at(self, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        return CubicSpline(self.grid, values, axis=1)(frequencies).astype(np.complex64)
