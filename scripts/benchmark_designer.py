"""The designer beside the paper's Algorithm 1, and how it grows. Every time includes the factorisation."""

import resource
import time
import tracemalloc
from collections.abc import Callable

import numpy as np

import hil
from hil.design.sca import algorithm_1
from hil.experiments.paper.designs import first_layer

DRAWS = 10


def timed(
    solver: Callable[[hil.DesignProblem], object], problems: list[hil.DesignProblem]
) -> tuple[float, list]:
    """The median time in ms, and the results."""
    solver(problems[0].replace())
    times, results = [], []
    for problem in problems:
        fresh, began = problem.replace(), time.perf_counter()
        results.append(solver(fresh))
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(times)), results


def side_by_side(name: str, problems: list[hil.DesignProblem]) -> None:
    rebuilt, reference = timed(lambda p: algorithm_1(p, None, 30, reduced=True, reuse=False), problems)
    parameters, _ = timed(lambda p: algorithm_1(p, None, 30, reduced=True), problems)
    ours, designs = timed(hil.solve, problems)
    batch, began = [problem.replace() for problem in problems * 50], time.perf_counter()
    hil.solve_many(batch)
    each = 1e3 * (time.perf_counter() - began) / len(batch)
    ratios = [design.objective / trace[-1] for design, (_, trace) in zip(designs, reference, strict=True)]
    binding = sum("max_power" in design.active_limits for design in designs)
    print(f"{name} (the power limit binds in {binding} of {len(problems)})")
    print(f"  cvxpy, rebuilt {rebuilt:.0f} ms; cvxpy, parameters {parameters:.0f} ms")
    print(
        f"  ours {ours:.2f} ms, {rebuilt / ours:.0f} times faster; "
        f"in a batch {each:.2f} ms, {rebuilt / each:.0f} times"
    )
    print(f"  our objective over theirs: {min(ratios):.4f} to {max(ratios):.4f}")


def growth(antennas: int, clients: int) -> None:
    problems = [first_layer(seed, clients, 256) for seed in range(5)]
    rng = np.random.default_rng(0)
    if antennas != 256:  # the same clients behind another array
        bases = (
            np.linalg.qr(rng.standard_normal((antennas, 2 * clients)).view(complex))[0] for _ in problems
        )
        problems = [
            p.replace(channels=q @ p.basis.conj().T @ p.channels, max_antenna_power=np.inf)
            for p, q in zip(problems, bases, strict=True)
        ]
    whole, factorising = timed(hil.solve, problems)[0], timed(lambda p: p.basis, problems)[0]
    tracemalloc.start()
    hil.solve(problems[0].replace())
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(
        f"  {antennas:4} antennas, {clients:3} clients: "
        f"{whole:7.2f} ms, of which factorising {factorising:5.2f}; peak {peak:5.2f} MB"
    )


if __name__ == "__main__":
    side_by_side("lambda 0.5", [first_layer(seed) for seed in range(DRAWS)])
    side_by_side("lambda 0", [first_layer(seed, weight=0.0) for seed in range(DRAWS)])
    side_by_side(
        "lambda 0 at 100 m", [first_layer(seed, weight=0.0, distance_m=100) for seed in range(DRAWS)]
    )
    print("growth, at lambda 0.5")
    for size in ((64, 10), (256, 10), (1024, 10), (4096, 10), (256, 2), (256, 30), (256, 100)):
        growth(*size)
    print(f"the whole process peaked at {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
