"""Paths from the antennas to a client's LO port: TR 38.901's indoor factory (InF-SH), or cables."""

import math
from dataclasses import dataclass

import numpy as np

from hil.bench.schema import BenchConfig
from hil.units import amplitude
from sim_backend.settings import SimSettings, of_client

_CLUTTER_SIZE_M, _CLUTTER_DENSITY, _CLUTTER_HEIGHT_M = 10.0, 0.2, 2.0
_ECHO_DELAYS = 0.4 * np.arange(12)
"""In units of the decay time."""


@dataclass(frozen=True, eq=False)
class Paths:
    """Complex `gains` (antennas, echoes), and each echo's delay in seconds."""

    gains: np.ndarray
    delays_s: np.ndarray


def los_scale_m(bs_height_m: float, client_height_m: float) -> float:
    """The distance over which the chance of a line of sight falls by e."""
    heights = (bs_height_m - client_height_m) / (_CLUTTER_HEIGHT_M - client_height_m)
    return -_CLUTTER_SIZE_M / math.log(1 - _CLUTTER_DENSITY) * heights


def path_loss_db(distance_m: float, carrier_hz: float, line_of_sight: bool) -> float:
    distance, carrier = math.log10(distance_m), math.log10(carrier_hz / 1e9)
    direct = 31.84 + 21.5 * distance + 19 * carrier
    return direct if line_of_sight else max(direct, 32.4 + 23 * distance + 20 * carrier)


def steering(antennas: int, elevation: float, azimuth: float) -> np.ndarray:
    """A level, nearly square array with elements half a wavelength apart."""
    row, column = np.divmod(np.arange(antennas), math.ceil(math.sqrt(antennas)))
    return np.exp(1j * np.pi * math.cos(elevation) * (row * math.cos(azimuth) + column * math.sin(azimuth)))


def draw_paths(config: BenchConfig, sim: SimSettings, seed: int, client: int) -> Paths:
    """One client's paths. They do not depend on how many other clients there are."""
    antennas, rng = config.base_station.antennas, np.random.default_rng([seed, 1, client])
    untold = amplitude(-of_client(sim.lo_loss_db, client))
    distance = (
        rng.uniform(min(sim.distance_m), max(sim.distance_m))
        if isinstance(sim.distance_m, tuple)
        else sim.distance_m
    )
    height = sim.bs_height_m - sim.client_height_m
    if sim.channel == "cable":
        direct, seen, loss_db = np.ones(antennas, complex), True, config.settings_of(client).lo_path_loss_db
    else:
        seen = rng.random() < math.exp(-distance / los_scale_m(sim.bs_height_m, sim.client_height_m))
        loss_db = path_loss_db(math.hypot(distance, height), config.radio.weight_carrier_hz, seen)
        loss_db += rng.normal() * (sim.shadowing_los_db if seen else sim.shadowing_nlos_db)
        loss_db -= sim.bs_gain_dbi + sim.client_gain_dbi
        direct = steering(antennas, math.atan2(-height, distance), rng.uniform(0, 2 * np.pi))
        direct *= np.exp(2j * np.pi * rng.random())
    delays = _ECHO_DELAYS if sim.delay_spread_ns else np.zeros(1)
    scattered = 1 / (1 + 10 ** (sim.rician_k_db / 10)) if seen else 1.0
    if sim.channel == "cable" and not sim.delay_spread_ns:
        scattered = 0.0
    profile = scattered * np.exp(-delays) / np.exp(-delays).sum()
    gains = rng.standard_normal((antennas, 2 * len(delays))).view(complex) * np.sqrt(profile / 2)
    gains[:, 0] += math.sqrt(1 - scattered) * direct
    return Paths(gains * amplitude(-loss_db) * untold, delays * sim.delay_spread_ns * 1e-9)
