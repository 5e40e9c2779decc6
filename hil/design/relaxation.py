"""The semidefinite relaxation, f f^H replaced by any X >= 0: lower bounds and proofs of infeasibility."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from hil.design.problem import DesignProblem
from hil.design.sca import solve_conic

MAX_ANTENNA_LIMITS = 24
"""Beyond this many antennas their separate limits are summed, which is looser but still a relaxation."""


class _Relaxation:
    """X in units of `power`, with each client's |a|^2 in units of `gains`^2."""

    def __init__(self, problem: DesignProblem, power: float, gains: np.ndarray) -> None:
        separate = (
            np.isfinite(problem.max_antenna_power).any() and len(problem.channels) <= MAX_ANTENNA_LIMITS
        )
        channels = problem.channels if separate else problem.basis.conj().T @ problem.channels
        channels = channels * np.sqrt(power) / gains
        self.size = len(channels)
        # A real matrix of twice the size stands for the complex one, and solves faster.
        x = cp.Variable((2 * self.size,) * 2, PSD=True)
        parts = [np.vstack([part.real, part.imag]) for part in (channels, 1j * channels)]
        self.levels: Any = sum(cp.sum(cp.multiply(part, x @ part), axis=0) for part in parts)
        self.power = cp.trace(x)
        self.limits: dict[str, cp.Constraint] = {}
        if np.isfinite(problem.a_max).any():
            self.limits["a_max"] = cp.multiply(self.levels, (gains / problem.a_max) ** 2) <= 1
        total = problem.max_power if separate else problem.total_power
        if np.isfinite(total):
            name = "max_power" if total == problem.max_power else "max_antenna_power"
            self.limits[name] = self.power * (power / total) <= 1
        if separate:
            each = cp.diag(x)[: self.size] + cp.diag(x)[self.size :]
            self.limits["max_antenna_power"] = cp.multiply(each, power / problem.max_antenna_power) <= 1

    def solve(self, objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]) -> float | None:
        program = cp.Problem(objective, [*constraints, *self.limits.values()])
        small = self.size <= MAX_ANTENNA_LIMITS
        solved = solve_conic(program) if small else solve_conic(program, "SCS", eps=1e-6, max_iters=20_000)
        return float(program.value) if solved else None


def lower_bound(problem: DesignProblem, beamformer: np.ndarray) -> float | None:
    """A value below every design's objective, to the solver's accuracy. `beamformer` only sets the scale."""
    objective = problem.objective(beamformer)
    if objective == 0:
        return 0.0
    power, gains = np.vdot(beamformer, beamformer).real, abs(problem.gains(beamformer))
    gains = np.where((problem.min_gain > 0) | (problem.a_min > 0), gains, gains.max())
    relaxed = _Relaxation(problem, power, gains)
    cost = problem.bs_cost * power / objective * relaxed.power
    if (paying := np.flatnonzero(problem.gain_cost)).size:
        cost += (problem.gain_cost / gains**2 / objective)[paying] @ cp.inv_pos(relaxed.levels[paying])
    value = relaxed.solve(cp.Minimize(cost), [relaxed.levels >= (problem.lowest_gain / gains) ** 2])
    return None if value is None else min(value, 1.0) * objective


@dataclass(frozen=True)
class Conflict:
    """No design gives every client more than `margin` times its lowest gain; these are the reasons."""

    margin: float
    clients: np.ndarray
    limits: list[str]


def find_conflict(problem: DesignProblem) -> Conflict | None:
    """Raise all the lowest gains together as far as the relaxation allows, and read the multipliers."""
    lowest, norms = problem.lowest_gain, np.linalg.norm(problem.channels, axis=0)
    needy = np.flatnonzero(lowest)
    if not needy.size:
        return None
    power = float(np.sum((lowest[needy] / norms[needy]) ** 2))
    relaxed = _Relaxation(problem, power, np.where(lowest > 0, lowest, lowest.max()))
    margin = cp.Variable()
    served = relaxed.levels[needy] >= margin
    value = relaxed.solve(cp.Maximize(margin), [served, margin <= 4])
    if value is None:
        return None
    value = max(value, 1e-12)
    clients = needy[served.dual_value > 1e-3 * served.dual_value.max()]
    limits = [name for name, limit in relaxed.limits.items() if np.sum(limit.dual_value) > 1e-3 * value]
    if "a_max" in limits:
        clients = np.union1d(clients, np.flatnonzero(relaxed.limits["a_max"].dual_value > 1e-3 * value))
    return Conflict(float(np.sqrt(value)), clients, limits)
