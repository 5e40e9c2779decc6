"""The paper's problem P1, with the limits that real benches add."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from hil.errors import InputError

MAX_ANTENNAS = 16_384
MAX_CLIENTS = 256
TOLERANCE = 2e-7
"""How far, relatively, a design may pass a limit."""


def _numbers(name: str, value: Any, dtype: type) -> np.ndarray:
    try:
        if dtype is float and np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype)
    except (TypeError, ValueError):
        kind = "real numbers" if dtype is float else "numbers"
        raise InputError(f"{name} is {str(value)[:40]!r}. Give {kind}.") from None


def _values(name: str, value: Any, count: int | None, limit: bool = False) -> Any:
    """One number, or one for each of `count`. A limit is positive and may be infinite."""
    array = _numbers(name, value, float)
    if array.shape not in ((), (1,), (count,)):
        wanted = "one number" if count is None else f"one number or {count}"
        raise InputError(f"{name} has shape {array.shape}. Give {wanted}; channels are antennas x clients.")
    good = array > 0 if limit else np.isfinite(array) & (array >= 0)
    if not good.all():
        wanted = "above 0" if limit else "finite and at least 0"
        raise InputError(f"{name} holds {array[~good].flat[0]:g}. It must be {wanted}.")
    return array.item() if count is None else np.full(count, array)


class DesignProblem:
    """Choose a beamformer f and scalings beta to minimise

        bs_cost |f|^2 + sum(client_cost[k] |beta[k]|^2),

    where client k's gain is a[k] = channels[:, k].conj() @ f, subject to |a[k] beta[k]| >= min_gain[k],
    a_min[k] <= |a[k]| <= a_max[k], |beta[k]| <= beta_max[k], |f|^2 <= max_power and
    |f[i]|^2 <= max_antenna_power[i]. Each per-client or per-antenna value may be one number for all.
    """

    def __init__(
        self,
        channels: ArrayLike,
        min_gain: ArrayLike,
        bs_cost: float,
        client_cost: ArrayLike,
        max_power: float,
        a_max: ArrayLike,
        beta_max: ArrayLike,
        *,
        a_min: ArrayLike = 0.0,
        max_antenna_power: ArrayLike = np.inf,
    ) -> None:
        self.channels = _numbers("channels", channels, complex)
        if self.channels.ndim != 2 or not self.channels.size:
            raise InputError(f"channels has shape {self.channels.shape}. Give an antennas x clients matrix.")
        antennas, clients = self.channels.shape
        if antennas > MAX_ANTENNAS or clients > MAX_CLIENTS:
            raise InputError(
                f"channels has {antennas} antennas (rows) and {clients} clients (columns); the limits are "
                f"{MAX_ANTENNAS} and {MAX_CLIENTS}. Transpose it if clients are in rows."
            )
        if not np.isfinite(self.channels).all():
            row, column = np.argwhere(~np.isfinite(self.channels))[0]
            raise InputError(
                f"channels[{row}, {column}] is {self.channels[row, column]}. Give a finite value."
            )
        self.min_gain: np.ndarray = _values("min_gain", min_gain, clients)
        self.bs_cost: float = _values("bs_cost", bs_cost, None)
        self.client_cost: np.ndarray = _values("client_cost", client_cost, clients)
        self.max_power: float = _values("max_power", max_power, None, limit=True)
        self.a_max: np.ndarray = _values("a_max", a_max, clients, limit=True)
        self.beta_max: np.ndarray = _values("beta_max", beta_max, clients, limit=True)
        self.a_min: np.ndarray = _values("a_min", a_min, clients)
        self.max_antenna_power: np.ndarray = _values("max_antenna_power", max_antenna_power, antennas, True)
        if not self.bs_cost and np.isinf(self.total_power) and np.isinf(self.a_max).any():
            raise InputError("With bs_cost 0, more power is always better. Give a finite max_power or a_max.")

    def replace(self, **changes: Any) -> "DesignProblem":
        """A copy with some arguments changed."""
        arguments = {name: value for name, value in vars(self).items() if name != "basis"}
        return DesignProblem(**arguments | changes)

    @property
    def lowest_gain(self) -> np.ndarray:
        """The least |a[k]| at which client k meets its target."""
        return np.maximum(self.a_min, self.min_gain / self.beta_max)

    @property
    def gain_cost(self) -> np.ndarray:
        """The paper's chi: with the best scaling, client k costs this over |a[k]|^2."""
        return self.client_cost * self.min_gain**2

    @property
    def total_power(self) -> float:
        """The most |f|^2 that both power limits allow."""
        return min(self.max_power, float(self.max_antenna_power.sum()))

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns that span the channels. Pivoting reveals the rank of parallel ones."""
        norms = np.linalg.norm(self.channels, axis=0)
        unit = self.channels / np.where(norms > 0, norms, 1)
        q, r, _ = scipy.linalg.qr(unit, mode="economic", pivoting=True, check_finite=False)
        return q[:, : max(1, int((abs(r.diagonal()) > 1e-12).sum()))]

    def gains(self, beamformer: np.ndarray) -> np.ndarray:
        return (beamformer.conj() @ self.channels).conj()

    def scalings(self, beamformer: np.ndarray) -> np.ndarray:
        """The cheapest scalings that meet the targets (the paper's Lemma 1)."""
        return self.min_gain / np.where(self.min_gain > 0, self.gains(beamformer), 1)

    def objective(self, beamformer: np.ndarray) -> float:
        clients = self.client_cost @ abs(self.scalings(beamformer)) ** 2
        return float(self.bs_cost * np.vdot(beamformer, beamformer).real + clients)

    def usage(self, beamformer: np.ndarray) -> dict[str, np.ndarray]:
        """How much of each limit a beamformer takes; 1 is at the limit."""
        gains = np.maximum(abs(self.gains(beamformer)), 1e-150)
        powers = abs(beamformer) ** 2
        return {
            "max_power": powers.sum(keepdims=True) / self.max_power,
            "max_antenna_power": powers / self.max_antenna_power,
            "a_max": gains / self.a_max,
            "a_min": self.a_min / gains,
            "beta_max": self.min_gain / self.beta_max / gains,
        }

    def allows(self, beamformer: np.ndarray, tolerance: float = TOLERANCE) -> bool:
        return all(used.max() <= 1 + tolerance for used in self.usage(beamformer).values())


@dataclass(frozen=True, eq=False)
class Design:
    """A solution of a `DesignProblem`.

    Attributes:
        beamformer: f, one complex weight for each antenna.
        scalings: beta, one complex scaling for each client.
        objective: the weighted energy.
        trace: the objective after each iteration, for method "sca".
        lower_bound: no design costs less than this; None unless asked for.
    """

    problem: DesignProblem
    beamformer: np.ndarray
    scalings: np.ndarray
    objective: float
    trace: tuple[float, ...] = ()
    lower_bound: float | None = None

    @property
    def gains(self) -> np.ndarray:
        """a, each client's complex beamforming gain."""
        return self.problem.gains(self.beamformer)

    @property
    def active_limits(self) -> dict[str, list[int]]:
        """The limits that bind, each with the clients or antennas (from 0) at which it does."""
        usage = self.problem.usage(self.beamformer)
        tight = {name: np.flatnonzero(used > 1 - 1e-4).tolist() for name, used in usage.items()}
        return {name: where for name, where in tight.items() if where}
