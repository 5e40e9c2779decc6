"""Saying why a problem has no design, and what could be met instead."""

import numpy as np

from hil.design.fast import reach, search, unreachable
from hil.design.problem import DesignProblem
from hil.errors import InfeasibleError


def gain_fraction(problem: DesignProblem, at_most: float) -> float | None:
    """The largest factor on every min_gain, within 1%, for which a design is found."""

    def met(fraction: float) -> bool:
        eased = problem.replace(min_gain=problem.min_gain * fraction, bs_cost=1.0, client_cost=0.0)
        return search(eased, starts=1, rescue=6) is not None

    high, low = at_most, at_most * 0.995
    for drop in (0.5, 0.1, 1e-4, 0.0):
        if low > 0 and met(low):
            while high > 1.01 * low:
                middle = float(np.sqrt(low * high))
                low, high = (middle, high) if met(middle) else (low, middle)
            return low
        high, low = low, low * drop
    return None


def explain(problem: DesignProblem) -> InfeasibleError:
    """The error for a problem on which the solver found nothing."""
    clients, best = unreachable(problem), reach(problem)
    proved, limits, margin = bool(clients.size), [], 1.0
    if proved:
        for k in clients:
            by_total = best[k] and np.linalg.norm(problem.channels[:, k]) * np.sqrt(problem.max_power)
            power_limit = "max_antenna_power" if best[k] < 0.999 * by_total else "max_power"
            limits.append(
                "zero channel" if best[k] == 0 else "a_max" if best[k] == problem.a_max[k] else power_limit
            )
    else:
        from hil.design.relaxation import find_conflict

        if conflict := find_conflict(problem):
            proved, clients, limits = conflict.margin < 1 - 1e-4, conflict.clients, conflict.limits
            margin = 1.0 if problem.a_min.any() else min(1.0, conflict.margin)
    limits += [
        "a_min" if problem.a_min[k] >= problem.lowest_gain[k] > 0 else "beta_max" for k in clients if best[k]
    ]
    limits = list(dict.fromkeys(limits))
    asked = problem.min_gain / problem.beta_max
    margin = min([margin, *(best[asked > 0] / asked[asked > 0])])
    fraction = gain_fraction(problem, margin)

    verdict = "Proved infeasible" if proved else "None found, though not proved infeasible"
    names = ", ".join(str(k + 1) for k in clients)
    who = f"client{'s' * (len(clients) > 1)} {names} (counting from 1)" if names else "the clients"
    if fraction:
        remedy = (
            f"The nearest target that can be met has min_gain times {fraction:.3g}, "
            f"that is, a root NMSE {1 / fraction:.3g} times larger."
        )
    else:
        remedy = "No looser target helps: drop a client, or widen the limits named."
    return InfeasibleError(
        f"{verdict}: {who} cannot be served under {', '.join(limits) or 'the limits'}. {remedy}",
        proved=proved,
        clients=clients,
        limits=limits,
        gain_fraction=fraction,
    )
