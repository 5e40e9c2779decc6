"""The entry points of the designer."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hil.blas import single_threaded
from hil.design.fast import search
from hil.design.infeasible import explain
from hil.design.problem import Design, DesignProblem
from hil.errors import InfeasibleError, InputError, suggest

METHODS = ("fast", "sca")
_CLIENTS_WORTH_A_THREAD = 20


@single_threaded()
def solve(
    problem: DesignProblem,
    method: Literal["fast", "sca"] = "fast",
    *,
    warm_start: Design | ArrayLike | None = None,
    bound: bool = False,
    starts: int | None = None,
    reduced: bool = True,
    iterations: int = 30,
) -> Design:
    """Find the beamformer and scalings of least energy.

    Args:
        method: "fast", or "sca" for the paper's Algorithm 1 through cvxpy.
        warm_start: an earlier design or beamformer to start from, in place of the usual starts.
        bound: also compute `Design.lower_bound` from the semidefinite relaxation.
        starts: for "fast", the most fresh starts to try once a design is in hand.
        reduced: for "sca", work in the channels' subspace, where no limit per antenna can bind.
        iterations: for "sca", the number of convex steps.

    Raises:
        InfeasibleError: naming the clients and limits in conflict, and the nearest target that can be met.
    """
    if method not in METHODS:
        raise InputError(f"method is {method!r}. {suggest(str(method), METHODS)}")
    warm = None
    if warm_start is not None:
        warm = np.array(warm_start.beamformer if isinstance(warm_start, Design) else warm_start, complex)
        if warm.shape != problem.channels.shape[:1] or not np.isfinite(warm).all():
            raise InputError(
                f"warm_start has shape {warm.shape}. Give {len(problem.channels)} finite antenna weights."
            )
    trace: list[float] = []
    if method == "sca":
        from hil.design.sca import algorithm_1

        beamformer, trace = algorithm_1(problem, warm, iterations, reduced) or (None, [])
    else:
        beamformer = search(problem, warm, starts)
    if beamformer is None:
        raise explain(problem)
    lowest = None
    if bound:
        from hil.design.relaxation import lower_bound

        lowest = lower_bound(problem, beamformer)
    return Design(
        problem, beamformer, problem.scalings(beamformer), problem.objective(beamformer), tuple(trace), lowest
    )


@single_threaded()
def solve_many(
    problems: Iterable[DesignProblem], *, workers: int | None = None
) -> list[Design | InfeasibleError]:
    """Solve each problem as `solve` does. An infeasible one gives its error in its place."""
    problems = list(problems)
    # A small problem spends much of its time in Python, where threads only get in each other's way.
    large = any(problem.channels.shape[1] >= _CLIENTS_WORTH_A_THREAD for problem in problems)
    with ThreadPoolExecutor(workers or (os.cpu_count() if large else 1)) as pool:
        found = list(pool.map(search, problems)) if workers or large else list(map(search, problems))
    return [
        explain(p) if f is None else Design(p, f, p.scalings(f), p.objective(f))
        for p, f in zip(problems, found, strict=True)
    ]
