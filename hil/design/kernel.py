"""The compiled core of the fast solver: an augmented Lagrangian around trust-region Newton steps.

With a = B x, s = |a|^2 and P = |x|^2 it minimises log(w P + sum(chi / s)). The limits on s and P enter as
logarithms too, so no step depends on the units. Conjugate gradients find each step from Hessian products
alone, which keeps a step linear in the number of antennas and copes with negative curvature.

Multipliers and constraint values share one layout: K lower gains, K upper gains, power, then antennas.
"""

import numpy as np

from hil.jit import compiled


@compiled
def _dot(u: np.ndarray, v: np.ndarray) -> float:
    total = 0.0
    for i in range(u.size):
        total += u[i].real * v[i].real + u[i].imag * v[i].imag
    return total


@compiled
def _apply(matrix: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    for k in range(matrix.shape[0]):
        total = 0j
        for i in range(matrix.shape[1]):
            total += matrix[k, i] * v[i]
        out[k] = total


@compiled
def _merit(data: tuple, x: np.ndarray, a: np.ndarray, c: np.ndarray, y: np.ndarray, rho: float) -> tuple:
    """The augmented Lagrangian and the objective at x; fills the gains a and constraint values c."""
    matrix, _, chi, w, log_limits, antenna_limits = data
    clients = chi.size
    _apply(matrix, x, a)
    power = _dot(x, x)
    objective = w * power
    for k in range(clients):
        s = a[k].real ** 2 + a[k].imag ** 2 + 1e-60
        objective += chi[k] / s
        c[k] = log_limits[k] - np.log(s)
        c[clients + k] = np.log(s) - log_limits[clients + k]
    c[2 * clients] = np.log(power) - log_limits[2 * clients]
    for i in range(antenna_limits.size):
        c[2 * clients + 1 + i] = (x[i].real ** 2 + x[i].imag ** 2) / antenna_limits[i] - 1
    merit = np.log(objective)
    for j in range(c.size):
        merit += (max(0.0, y[j] + rho * c[j]) ** 2 - y[j] ** 2) / (2 * rho)
    return merit, objective


@compiled
def _expand(
    data: tuple, x: np.ndarray, a: np.ndarray, c: np.ndarray, y: np.ndarray, rho: float, f: float
) -> tuple:
    """The merit's gradient, and its first and second derivatives in each s, each |x[i]|^2 and P."""
    _, adjoint, chi, w, _, antenna_limits = data
    clients, size = chi.size, x.size
    d_s, dd_s, d_x, dd_x = np.empty(clients), np.empty(clients), np.empty(size), np.zeros(size)
    weighted, weighted_f = np.empty(clients, np.complex128), np.empty(clients, np.complex128)
    for k in range(clients):
        s = a[k].real ** 2 + a[k].imag ** 2 + 1e-60
        low, high = max(0.0, y[k] + rho * c[k]), max(0.0, y[clients + k] + rho * c[clients + k])
        share = chi[k] / (s * f)
        d_s[k] = (high - low - share) / s
        dd_s[k] = (2 * share + rho * ((low > 0) + (high > 0)) - high + low) / s**2
        weighted[k], weighted_f[k] = d_s[k] * a[k], -share / s * a[k]
    power, pull = _dot(x, x), max(0.0, y[2 * clients] + rho * c[2 * clients])
    gradient, gradient_f = np.empty(size, np.complex128), np.empty(size, np.complex128)
    _apply(adjoint, weighted, gradient)
    _apply(adjoint, weighted_f, gradient_f)
    for i in range(size):
        d_x[i] = w / f + pull / power
        if antenna_limits.size:
            own = max(0.0, y[2 * clients + 1 + i] + rho * c[2 * clients + 1 + i])
            d_x[i] += own / antenna_limits[i]
            dd_x[i] = rho * (own > 0) / antenna_limits[i] ** 2
        gradient[i] = 2 * (gradient[i] + d_x[i] * x[i])
        gradient_f[i] = 2 * (gradient_f[i] + w / f * x[i])
    return gradient, gradient_f, d_s, dd_s, d_x, dd_x, (rho * (pull > 0) - pull) / power**2


@compiled
def _step(data: tuple, x: np.ndarray, a: np.ndarray, local: tuple, radius: float, step: np.ndarray) -> float:
    """Steihaug's truncated conjugate gradients; fills `step` and returns the decrease it predicts."""
    gradient, gradient_f, d_s, dd_s, d_x, dd_x, dd_power = local
    size = x.size
    residual, v, hv = (
        np.empty(size, np.complex128),
        np.empty(size, np.complex128),
        np.empty(size, np.complex128),
    )
    bv = np.empty(a.size, np.complex128)
    for i in range(size):
        step[i], residual[i], v[i] = 0, -gradient[i], -gradient[i]
    rr = _dot(residual, residual)
    enough, decrease = rr * min(1e-2, max(np.sqrt(rr), 1e-6)), 0.0
    for _ in range(min(6 * size + 4, 300)):
        _apply(data[0], v, bv)
        for k in range(a.size):
            along = 2 * (a[k].real * bv[k].real + a[k].imag * bv[k].imag)
            bv[k] = d_s[k] * bv[k] + dd_s[k] * along * a[k]
        _apply(data[1], bv, hv)
        radial, along_f = 2 * dd_power * _dot(x, v), _dot(gradient_f, v)
        for i in range(size):
            along = 2 * (x[i].real * v[i].real + x[i].imag * v[i].imag)
            hv[i] = 2 * (hv[i] + d_x[i] * v[i] + (radial + dd_x[i] * along) * x[i]) - along_f * gradient_f[i]
        curvature, vv, sv = _dot(v, hv), _dot(v, v), _dot(step, v)
        to_edge = (np.sqrt(max(0.0, sv**2 + vv * (radius**2 - _dot(step, step)))) - sv) / vv
        at_edge = curvature * to_edge <= rr
        length = to_edge if at_edge else rr / curvature
        decrease += length * (rr - length * curvature / 2)
        for i in range(size):
            step[i] += length * v[i]
            residual[i] -= length * hv[i]
        previous, rr = rr, _dot(residual, residual)
        if at_edge or rr <= enough:
            break
        for i in range(size):
            v[i] = residual[i] + rr / previous * v[i]
    return decrease


@compiled
def _minimise(
    data: tuple, x: np.ndarray, c: np.ndarray, y: np.ndarray, rho: float, tolerance: float
) -> tuple:
    """Move x to a minimum of the merit; returns the objective there and the local expansion."""
    a, step, trial = np.empty(data[2].size, np.complex128), x.copy(), x.copy()
    trial_a, trial_c = a.copy(), c.copy()
    merit, objective = _merit(data, x, a, c, y, rho)
    local = _expand(data, x, a, c, y, rho, objective)
    radius = 0.3 * np.sqrt(_dot(x, x))
    for _ in range(150):
        power = _dot(x, x)
        if _dot(local[0], local[0]) * power < tolerance**2 or radius**2 < 1e-24 * power:
            break
        predicted = _step(data, x, a, local, radius, step)
        if not predicted > 1e-17:
            break
        for i in range(x.size):
            trial[i] = x[i] + step[i]
        trial_merit, _ = _merit(data, trial, trial_a, trial_c, y, rho)
        # A decrease this small drowns in rounding, and so near the minimum the model is exact.
        ratio = (merit - trial_merit) / predicted if predicted > 1e-13 * (1 + abs(merit)) else 1.0
        length = np.sqrt(_dot(step, step))
        if not ratio > 0.2:
            radius = 0.35 * length
        elif ratio > 0.7:
            radius = min(max(radius, 2 * length), np.sqrt(power))
        if ratio > 1e-3:
            for i in range(x.size):
                x[i] = trial[i]
            merit, objective = _merit(data, x, a, c, y, rho)
            local = _expand(data, x, a, c, y, rho, objective)
    return objective, local


@compiled
def descend(data: tuple, x: np.ndarray, rho: float, to_beat: float) -> tuple:
    """Move x to a local optimum, starting with penalty `rho`.

    `data` is (B, its conjugate transpose, chi, w, the logarithms of the limits on s and P, the limits on
    |x[i]|^2 or an empty array). Returns the objective, infinite if the limits were not met or it would not
    get below `to_beat`, and the Lagrangian's derivatives in each s and each |x[i]|^2.
    """
    y = np.zeros(data[4].size + data[5].size)
    c = y.copy()
    last, tolerance, stalls = np.inf, 3e-2, 0
    while True:
        objective, local = _minimise(data, x, c, y, rho, tolerance)
        miss, relaxed = 0.0, np.log(objective)
        for j in range(y.size):
            updated = max(0.0, y[j] + rho * c[j])
            miss = max(miss, abs(updated - y[j]) / rho)
            relaxed += (updated**2 - y[j] ** 2) / (2 * rho)
            y[j] = updated
        if miss < 3e-8 and tolerance <= 1e-5:
            return objective, local[2], local[4]
        stalls = stalls + 1 if miss > 0.9 * last and miss > 1e-6 and rho > 300 else 0
        beaten = tolerance <= 1e-2 and relaxed > np.log(to_beat) - 1e-5
        if stalls >= 3 or beaten or not rho < 1e10:
            return np.inf, local[2], local[4]
        rho *= 5.0 if miss > 0.25 * last and miss >= 3e-8 else 1.3
        last, tolerance = miss, max(min(0.3 * tolerance, miss), 1e-7)


@compiled
def cheapest_phases(cost: np.ndarray) -> np.ndarray:
    """Phasors p that make p' cost p small: each in turn is set against the others, from a few starts."""
    size = len(cost)
    best, lowest = np.ones(size, np.complex128), np.inf
    for start in range(4):
        phasors, total = np.exp(2j * np.pi * np.sqrt(2.0 + 1.1 * start) * np.arange(size) ** 2), np.inf
        for _ in range(200):
            before, total = total, 0.0
            for k in range(size):
                pull = -cost[k, k] * phasors[k]
                for j in range(size):
                    pull += cost[k, j] * phasors[j]
                if abs(pull) > 1e-14 * cost[k, k].real:
                    phasors[k] = -pull / abs(pull)
                total += cost[k, k].real - abs(pull)
            if abs(before - total) < 1e-5 * abs(total):
                break
        if total < lowest:
            best, lowest = phasors, total
    return best
