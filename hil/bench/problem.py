"""The paper's problem P1 for a bench file's limits and energies."""

import numpy as np
from numpy.typing import ArrayLike

from hil.bench.schema import BenchConfig
from hil.bench.seam import energy_model
from hil.design.problem import DesignProblem
from hil.units import amplitude, power, thermal_noise


def kappa_for(
    rho_mixer_per_mw: float, noise_figure_db: float, bandwidth_hz: float, temperature_k: float = 300.0
) -> float:
    """The paper's kappa: the SNR with 0 dBm on both ports."""
    return rho_mixer_per_mw / (thermal_noise(noise_figure_db, temperature_k) * bandwidth_hz)


def paper_problem(
    config: BenchConfig,
    channels: np.ndarray,
    epsilon: ArrayLike,
    kappa: ArrayLike,
    a_max: ArrayLike,
    shape: tuple[int, int, int],
    beta_max: ArrayLike = np.inf,
) -> DesignProblem:
    """P1 in joules for a layer of `shape` (M, N, P), with powers relative to 0 dBm."""
    energy, weight, station = energy_model(config), config.design.bs_weight, config.base_station
    clients = [config.settings_of(k) for k in range(channels.shape[1])]
    allowed = [
        min(c.max_rf_dbm, np.inf if c.max_power_dbm is None else c.max_power_dbm - c.rf_pad_db)
        for c in clients
    ]
    return DesignProblem(
        channels,
        min_gain=1 / (np.sqrt(kappa) * np.asarray(epsilon)),
        bs_cost=weight * energy.station(1.0, energy.paper_airtime_s(*shape)),
        client_cost=(1 - weight) * energy.waveform_j_per_mac_mw * np.prod(shape),
        max_power=np.inf if station.max_power_dbm is None else power(station.max_power_dbm),
        a_max=a_max,
        beta_max=np.minimum(beta_max, amplitude(allowed)),
        max_antenna_power=np.inf
        if station.max_antenna_power_dbm is None
        else power(station.max_antenna_power_dbm),
    )
