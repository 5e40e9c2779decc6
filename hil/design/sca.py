"""The paper's Algorithm 1: successive convex approximation through cvxpy."""

import warnings

import cvxpy as cp
import numpy as np

from hil.design.fast import search
from hil.design.problem import DesignProblem


def solve_conic(program: cp.Problem, solver: str = "CLARABEL", **options: float) -> bool:
    """Solve quietly; the callers check the result themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program.solve(solver=solver, **options)
        except cp.SolverError:
            return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def paper_start(problem: DesignProblem) -> np.ndarray:
    """The sum of the channels at full power, scaled down until no upper limit is passed."""
    direction = problem.channels.sum(axis=1)
    used = problem.usage(direction)
    excess = max(np.sqrt(used["max_power"][0]), np.sqrt(used["max_antenna_power"].max()), used["a_max"].max())
    return direction / excess if excess > 1e-100 else direction


class Surrogate:
    """Problem P2-SCA in the coordinates of `basis`, or of the antennas if that is None.

    Each step is posed relative to the current iterate, so the conic solver sees numbers near 1 however
    small the channels and costs are. With `reuse`, cvxpy compiles it once and takes parameters.
    """

    def __init__(self, problem: DesignProblem, basis: np.ndarray | None, reuse: bool) -> None:
        self.problem, self.basis, self.reuse = problem, basis, reuse
        self.matrix = problem.channels.conj().T if basis is None else problem.channels.conj().T @ basis
        self.served = (problem.min_gain > 0) | (problem.a_min > 0)
        self.capped = np.isfinite(problem.a_max)
        self.x = cp.Variable(2 * self.matrix.shape[1])
        self.parameters: dict[str, cp.Parameter] = {}

    def _build(self, v: dict) -> cp.Problem:
        x, half = self.x, self.matrix.shape[1]
        bound = v["tangent"] @ x - 1  # the affine lower bound on |a|^2, over its current value
        limits = [bound >= v["lowest"]]
        if np.isfinite(self.problem.max_power):
            limits.append(cp.norm(x) * v["power"] <= 1)
        if self.capped.any():
            rows = self.matrix[self.capped] / self.problem.a_max[self.capped, None]
            unit = np.linalg.norm(rows) or 1.0
            parts = cp.vstack([_real_part(turn * rows / unit) @ x for turn in (1, -1j)])
            limits.append(cp.norm(parts, axis=0) * (v["scale"] * unit) <= 1)
        if self.basis is None and np.isfinite(self.problem.max_antenna_power).any():
            limits.append(cp.multiply(cp.norm(cp.vstack([x[:half], x[half:]]), axis=0), v["antenna"]) <= 1)
        inverse = cp.Variable(int(self.served.sum()))
        limits.append(cp.inv_pos(bound) <= inverse)
        return cp.Problem(cp.Minimize(v["bs"] * cp.sum_squares(x) + v["clients"] @ inverse), limits)

    def step(self, beamformer: np.ndarray) -> np.ndarray | None:
        """The surrogate's minimiser around `beamformer`, or None if it has none."""
        problem = self.problem
        scale, gains = float(np.linalg.norm(beamformer)), problem.gains(beamformer)[self.served]
        if (abs(gains) < 1e-100).any():
            return None
        bs, clients = problem.bs_cost * scale**2, problem.gain_cost[self.served] / abs(gains) ** 2
        if not bs + clients.sum():
            bs = 1.0
        values = {
            "tangent": 2 * _real_part(self.matrix[self.served] * scale / gains[:, None]),
            "lowest": (problem.lowest_gain[self.served] / abs(gains)) ** 2,
            "scale": scale,
            "power": scale / np.sqrt(problem.max_power),
            "antenna": scale / np.sqrt(problem.max_antenna_power),
            "bs": bs / (bs + clients.sum()),
            "clients": clients / (bs + clients.sum()),
        }
        if not self.reuse:
            self.program = self._build(values)
        elif not self.parameters:
            self.parameters = {k: cp.Parameter(np.shape(v), nonneg=k != "tangent") for k, v in values.items()}
            self.program = self._build(self.parameters)
        for name, parameter in self.parameters.items():
            parameter.value = values[name]
        if not solve_conic(self.program):
            return None
        real, imaginary = np.split(scale * self.x.value, 2)
        found = real + 1j * imaginary if self.basis is None else self.basis @ (real + 1j * imaginary)
        return found if problem.allows(found, 1e-6) else None


def _real_part(matrix: np.ndarray) -> np.ndarray:
    """The real matrix that takes [Re x, Im x] to Re(matrix @ x)."""
    return np.hstack([matrix.real, -matrix.imag])


def algorithm_1(
    problem: DesignProblem, start: np.ndarray | None, iterations: int, reduced: bool, reuse: bool = True
) -> tuple[np.ndarray, list[float]] | None:
    """The last iterate and the objective at each feasible one, or None if no feasible start is found."""
    if not (problem.min_gain.any() or problem.a_min.any()):
        return np.zeros(len(problem.channels), complex), [0.0]
    # The subspace lemma does not hold under a limit per antenna.
    reduced = reduced and bool((problem.max_antenna_power >= problem.max_power).all())
    surrogate = Surrogate(problem, problem.basis if reduced else None, reuse)
    current: np.ndarray | None = paper_start(problem) if start is None else start
    assert current is not None
    if not problem.allows(current):
        iterations -= 1
        current = surrogate.step(current)
    if current is None:
        # The paper's start can leave the first surrogate empty although the problem is not.
        current = search(problem.replace(bs_cost=1.0, client_cost=0.0))
        if current is None:
            return None
    trace = [problem.objective(current)]
    for _ in range(iterations):
        following = surrogate.step(current)
        # Only the conic solver's rounding can make a step worse.
        if following is not None and problem.objective(following) <= trace[-1]:
            current = following
        trace.append(problem.objective(current))
    return current, trace
