"""The default solver: local descents from several starts, until one is certified or the starts run out."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hil.design.kernel import cheapest_phases, descend
from hil.design.problem import DesignProblem

RESCUE_STARTS = 40
"""Starts tried before giving up when none has met the limits."""


def reach(problem: DesignProblem) -> np.ndarray:
    """The most gain each client could get with the whole array to itself."""
    size = abs(problem.channels)
    largest = np.finfo(float).max ** 0.25  # stands in for an absent limit, so that 0 x inf is 0
    by_total = np.linalg.norm(size, axis=0) * min(np.sqrt(problem.max_power), largest)
    by_antenna = np.minimum(np.sqrt(problem.max_antenna_power), largest) @ size
    return np.minimum(problem.a_max, np.minimum(by_total, by_antenna))


def unreachable(problem: DesignProblem) -> np.ndarray:
    """The clients that cannot be served even alone."""
    best = reach(problem)
    return np.flatnonzero((problem.lowest_gain > best * (1 + 1e-9)) | ((best == 0) & (problem.min_gain > 0)))


class _Search:
    """One problem in the coordinates x of a basis, scaled so that |x| is near 1."""

    def __init__(self, problem: DesignProblem, basis: np.ndarray | None) -> None:
        self.basis = basis
        matrix = problem.channels.conj().T if basis is None else problem.channels.conj().T @ basis
        norms = np.linalg.norm(matrix, axis=1)
        live = norms > 0
        norms, self.matrix = norms[live], np.ascontiguousarray(matrix[live] / norms[live, None])
        chi, low, high = problem.gain_cost[live] / norms**2, problem.lowest_gain[live], problem.a_max[live]
        low, high = low / norms, high / norms
        w = problem.bs_cost if chi.any() else 1.0

        # What each client would like alone sets the scale and shapes the starts.
        wanted = (chi / w) ** 0.25 if w else chi**0.25 / np.linalg.norm(chi**0.25) * _finite(problem, high)
        wanted = np.clip(wanted, low, high)
        if not wanted.any():
            wanted = np.minimum(high, 1e-9 * _finite(problem, high))
        self.scale = min(float(np.linalg.norm(wanted)), np.sqrt(problem.total_power))
        self.wanted = wanted / np.linalg.norm(wanted)
        needy = problem.min_gain[live] > 0
        low = np.where(needy, np.maximum(low, 1e-9 * self.scale), low)
        limits = np.concatenate([low, high, [np.sqrt(problem.total_power)]]) / self.scale
        chi, w = chi / self.scale**2, w * self.scale**2
        self.data = (
            self.matrix,
            np.ascontiguousarray(self.matrix.conj().T),
            chi / (w + chi.sum()),
            float(w / (w + chi.sum())),
            2 * np.log(np.maximum(limits, 1e-150)),
            problem.max_antenna_power / self.scale**2 if basis is None else np.empty(0),
        )

    def starts(self) -> Iterator[np.ndarray]:
        """Near-zero-forcing beams with phases that cost little power, and the paper's start."""
        clients, size = self.matrix.shape
        gram = self.matrix @ self.matrix.conj().T
        forcing = self.matrix.conj().T @ np.linalg.inv(gram + 1e-2 * np.eye(clients))
        yield forcing @ (self.wanted * np.exp(1j * np.angle(gram @ self.wanted)))
        rng = np.random.default_rng(0)
        while True:
            yield forcing @ (self.wanted * np.exp(2j * np.pi * rng.random(clients)))
            if clients > size:
                yield rng.standard_normal(2 * size).view(complex)

    def certified(self, d_s: np.ndarray, d_x: np.ndarray) -> bool:
        """Whether the multipliers prove a global optimum: the relaxation's dual matrix is semidefinite."""
        if len(d_x) > 4 * len(d_s) + 32:
            return False
        dual = (self.data[1] * d_s) @ self.matrix + np.diag(d_x)
        return bool(np.linalg.eigvalsh(dual)[0] > -1e-5 * max(d_x.max(), abs(d_s).max(), 1e-2))

    def run(self, warm: np.ndarray | None, starts: int, rescue: int) -> np.ndarray | None:
        best, lowest = None, np.inf
        fresh = ((x / max(float(np.linalg.norm(x)), 1e-30), 3.0) for x in self.starts())
        if warm is not None:
            x = (warm if self.basis is None else self.basis.conj().T @ warm) / self.scale
            if np.isfinite(objective := descend(self.data, x, 100.0, np.inf)[0]):
                best, lowest = x, objective
        for tried, (x, rho) in enumerate(islice(fresh, max(starts, rescue))):
            if tried >= starts and best is not None:
                break
            # A stiff penalty keeps a start in its own basin, a soft one lets it roam: alternate.
            objective, d_s, d_x = descend(self.data, x, rho * (1, 1, 10)[tried % 3], lowest)
            if objective < lowest:
                best, lowest = x, objective
                if self.certified(d_s, d_x):
                    break
        if best is None:
            return None
        return self.scale * (best if self.basis is None else self.basis @ best)


def _finite(problem: DesignProblem, high: np.ndarray) -> float:
    """A beamformer norm of the right order when power is free."""
    norm = min(np.sqrt(problem.total_power), float(np.linalg.norm(high)))
    return norm if np.isfinite(norm) else 1.0


def _optimise(problem: DesignProblem, warm: np.ndarray | None, starts: int, rescue: int) -> np.ndarray | None:
    found = _Search(problem, problem.basis).run(warm, starts, rescue)
    if found is not None and (abs(found) ** 2 > problem.max_antenna_power * (1 + 1e-7)).any():
        # A binding antenna limit takes the optimum out of the channels' span.
        found = _Search(problem, None).run(found if warm is None else warm, starts, rescue)
    return found if found is not None and problem.allows(found) else None


def _all_at_a_max(problem: DesignProblem) -> np.ndarray | None:
    """With free power, nothing beats every client at its a_max. Of those beams, find one of low power."""
    if problem.basis.shape[1] < len(problem.a_max) or not (
        problem.gain_cost.all() and np.isfinite(problem.a_max).all()
    ):
        return None
    forcing = np.linalg.inv(problem.channels.conj().T @ problem.basis) * (problem.a_max * (1 - 1e-9))
    found = problem.basis @ (forcing @ cheapest_phases(forcing.conj().T @ forcing))
    return (
        found
        if problem.allows(found) and np.allclose(abs(problem.gains(found)), problem.a_max, 1e-7, 0)
        else None
    )


def search(
    problem: DesignProblem,
    warm: np.ndarray | None = None,
    starts: int | None = None,
    rescue: int = RESCUE_STARTS,
) -> np.ndarray | None:
    """The best beamformer found, or None. A warm start replaces the other starts unless it fails."""
    antennas, clients = problem.channels.shape
    if not (problem.min_gain.any() or problem.a_min.any()):
        return np.zeros(antennas, complex)
    if unreachable(problem).size:
        return None
    if not problem.bs_cost and (found := _all_at_a_max(problem)) is not None:
        return found
    if warm is not None and not problem.gains(warm).any():
        warm = None
    if starts is None:
        starts = 0 if warm is not None else 30 if clients > problem.basis.shape[1] else 8
    found = _optimise(problem, warm, starts, rescue)
    if found is None or problem.bs_cost or not problem.gain_cost.any():
        return found
    power = np.vdot(found, found).real
    if power > problem.total_power * (1 - 1e-4):
        return found
    # With free power many beamformers tie; keep the gains and take one of low power.
    gains = np.minimum(abs(problem.gains(found)), problem.a_max) * (1 - 1e-8)
    floor = np.where(problem.gain_cost > 0, gains, problem.lowest_gain)
    frugal = problem.replace(bs_cost=1.0, client_cost=0.0, a_min=floor)
    frugal.basis = problem.basis
    leaner = _optimise(frugal, found, min(starts, 2), 0)
    return leaner if leaner is not None and np.vdot(leaner, leaner).real < power else found
