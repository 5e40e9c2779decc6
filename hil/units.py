"""Decibel conversions. Amplitudes are in sqrt(mW), so a power in dBm is also its amplitude in dB."""

from typing import Any

import numpy as np

BOLTZMANN_MW_PER_HZ_K = 1.380649e-20


def amplitude(level_db: Any) -> Any:
    """Decibels to an amplitude ratio (dBm to sqrt(mW))."""
    return 10 ** (np.asarray(level_db, float) / 20)


def power(level_db: Any) -> Any:
    """Decibels to a power ratio (dBm to mW)."""
    return 10 ** (np.asarray(level_db, float) / 10)


def amplitude_db(value: Any) -> Any:
    """An amplitude ratio in decibels; zero gives a very low finite number."""
    return 20 * np.log10(np.maximum(np.abs(value).astype(float), 1e-150))


def power_db(value: Any) -> Any:
    """A power ratio in decibels; zero gives a very low finite number."""
    return amplitude_db(value) / 2


def thermal_noise(noise_figure_db: float, temperature_k: float = 300.0) -> float:
    """A receiver's input-referred noise density in mW/Hz."""
    return float(BOLTZMANN_MW_PER_HZ_K * temperature_k * power(noise_figure_db))


def rms(values: Any) -> float:
    """Root mean square of all entries, summed in double precision."""
    return float(np.sqrt(np.mean(np.abs(values) ** 2, dtype=float)))
