"""Estimators of delay, frequency and slowly moving phase."""

import numpy as np


def find_delay(response: np.ndarray, frequencies: np.ndarray, span: float) -> float:
    """The delay within +-span that best explains responses (..., frequencies), each of unknown phase."""
    response = np.atleast_2d(response).astype(complex)
    omega = 2 * np.pi * (frequencies - frequencies.mean())
    step = 0.2 / np.ptp(frequencies)
    grid = step * np.arange(-np.ceil(span / step), np.ceil(span / step) + 1)
    delay = grid[(abs(response @ np.exp(1j * np.outer(omega, grid))) ** 2).sum(axis=0).argmax()]
    for _ in range(6):
        turned = response * np.exp(1j * omega * delay)
        value, first, second = turned.sum(axis=1), turned @ (1j * omega), turned @ -(omega**2)
        curvature = np.sum(abs(first) ** 2 + (value.conj() * second).real)
        if curvature >= 0:
            break
        delay -= np.clip(np.sum((value.conj() * first).real) / curvature, -step, step)
    return float(delay)


def unwrapped_phase(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The phase of complex values in cycles, and its trend in cycles a sample."""
    phase = np.unwrap(np.angle(values.astype(complex))) / (2 * np.pi)
    centred = times - times.mean()
    return phase, float(centred @ phase / (centred @ centred))
