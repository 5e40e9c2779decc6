"""Sounding: each antenna's channel and each receiver's noise, then a probe for what those do not explain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.bench.limits import client_limits
from hil.design.beams import Array
from hil.design.layout import Layout, Loaded, Operands, Waveform
from hil.design.planner import Planner, Site, heard
from hil.link.messages import Decoded
from hil.mixer.curve import GainCurve
from hil.mixer.record import MixerFit
from hil.nodes import stepping
from hil.nodes.products import Broadcast
from hil.nodes.reckoning import probe_inputs
from hil.nodes.station import Station, room_under
from hil.nodes.sync import refresh
from hil.phy import steps
from hil.phy.channel import Channel, invert_ladder
from hil.units import amplitude, amplitude_db, rms

_RUNG_DB = 6.0
_PROBE_INTERVAL = 2048
_PROBE_SAMPLES = 1 << 17
_PROBE_SEED = 1
_PROBE_ERROR = 0.03
_WEAK_PROBE_ERROR = 0.15


@dataclass(frozen=True, eq=False)
class Sounding:
    """What a sounding found. Each array but `grid` and `intervals` has a row for each of `clients`.

    Attributes:
        grid, response: as in `Channel`.
        shift_db: how far the conversion gain has moved since calibration.
        noise: the IF's noise power in one sample, with whatever else does not fall with the RF level.
        residual: the probe's root NMSE beyond floor and noise.
        gain_misfit: how far the probe's pilots were from their prediction.
        wander: the root NMSE that phase drift adds, with pilots `intervals` samples apart.
        spectrum_db: the probe's IF spectrum.
    """

    clients: np.ndarray
    grid: np.ndarray
    response: np.ndarray
    shift_db: np.ndarray
    noise: np.ndarray
    residual: np.ndarray
    gain_misfit: np.ndarray
    intervals: np.ndarray
    wander: np.ndarray
    spectrum_db: np.ndarray

    def worst_wander(self, interval: int) -> float:
        return float(np.interp(interval, self.intervals, self.wander.max(axis=0)))


def _top_dbm(station: Station, fit: MixerFit) -> float:
    if fit.lo_threshold_dbm is not None:
        return fit.lo_threshold_dbm
    nominal = station.config.design.nominal_lo_dbm
    return nominal if fit.curve.is_linear else min(nominal, fit.lo_window_dbm[1])


def _curve(fit: MixerFit, shift_db: float = 0.0) -> GainCurve:
    """The gain curve, with RF and IF in the units of the client's bench file."""
    return GainCurve(
        fit.curve.lo_dbm, fit.curve.gain_db + fit.rf_correction_db - fit.if_correction_db + shift_db
    )


def _linear_rf(fit: MixerFit) -> float:
    return float(amplitude(fit.rf_linear_dbm - fit.rf_correction_db))


def planner_for(station: Station, sounding: Sounding, fits: Sequence[MixerFit]) -> Planner:
    config, sites = station.config, []
    for row, (k, fit) in enumerate(zip(sounding.clients.tolist(), fits, strict=True)):
        floor = np.array([(point.lo_dbm, point.root_nmse) for point in fit.floor]).T
        sites.append(
            Site(
                k,
                _curve(fit, sounding.shift_db[row]),
                _top_dbm(station, fit),
                (floor[0], floor[1]),
                _linear_rf(fit) / 2,
                room_under(client_limits(config, k)),
                float(sounding.noise[row]),
                float(sounding.residual[row]),
                float(amplitude(fit.rf_correction_db)),
            )
        )
    weight, energy = config.design.bs_weight, config.energy
    costs = weight / energy.bs_efficiency, (1 - weight) / energy.client_efficiency
    array = Array(Channel(sounding.grid, sounding.response), station.room, config.design.method)
    return Planner(array, sites, costs, config.waveform.predistort)


def _ladder(station: Station, clients: Sequence[int], fits: Sequence[MixerFit]) -> np.ndarray:
    """Drives that take every mixer from its steep part into saturation, as far as the limits allow."""
    most_db = float(amplitude_db(station.most_drive(np.ones(1))))
    at_top, spread_db = [], 0.0
    for k, fit in zip(clients, fits, strict=True):
        known = fit.lo_path_gain_db is not None
        path_db = fit.lo_path_gain_db if known else -station.config.settings_of(k).lo_path_loss_db
        at_top.append(_top_dbm(station, fit) - (path_db or 0.0))
        spread_db = max(spread_db, 0.0 if known else 15.0)
    if all(fit.curve.is_linear for fit in fits):
        return amplitude(np.array([min(most_db, max(at_top))]))
    top = min(most_db, max(at_top) + 10 + spread_db)
    span = np.clip(top - (min(at_top) - 18 - spread_db), 12, 60)
    return amplitude(top - _RUNG_DB * np.arange(span // _RUNG_DB + 1))


def measure_channels(
    station: Station, clients: Sequence[int], fits: Sequence[MixerFit], noise: dict[int, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tones' frequencies in cycles a sample, responses (clients, antennas, tones), and gain
    shifts in dB."""
    edge = (station.config.radio.occupancy / 2 + 0.015) * steps.SIZE
    bins = np.rint(np.linspace(-edge, edge, station.config.waveform.sounding_tones)).astype(int)
    bins = np.unique(np.where((bins >= -2) & (bins <= 0), 1, bins))  # leaks and images fall on these
    ladder, pairs = _ladder(station, clients, fits), list(zip(clients, fits, strict=True))
    rf = {
        k: min(2 * station.contacts[k].amplitude, _linear_rf(fit) / 2, station.most_rf(k)) for k, fit in pairs
    }
    gain_db = max(float(_curve(fit).at(_top_dbm(station, fit) + 10)) for fit in fits)
    # The carrier's leak follows the transmit gain, so the weak rungs get a burst of their own.
    assert station.beacon is not None
    parts = np.split(ladder, [int(np.sum(ladder > 1.2 * station.beacon[1]))])
    found_by_part = [stepping.each_antenna(station, bins, part, rf, gain_db) for part in parts if part.size]
    gains = {k: np.concatenate([part[k] for part in found_by_part]) for k in clients}
    found = [
        invert_ladder(_curve(fit), gains[k], amplitude_db(ladder), noise[k] / steps.SIZE / rf[k] ** 2)
        for k, fit in pairs
    ]
    return bins / steps.SIZE, np.array([paths for paths, _ in found]), np.array([shift for _, shift in found])


def probe(
    station: Station, planner: Planner, waveform: Waveform, cache: dict, error: float | None = None
) -> dict[int, tuple[float, float, Decoded]]:
    """Multiply known Gaussian tiles by seeded inputs, at the most RF or else with about `error` of noise.

    Gives each client's NMSE against the predicted distortion, the NMSE expected of its noise, and its answer.
    """
    rng = np.random.default_rng(_PROBE_SEED)
    weights = rng.standard_normal((24, 96)).view(complex)
    operands = Operands(weights, probe_inputs(_PROBE_SEED, 64, weights.shape[1]))
    loaded = Loaded(operands, replace(waveform, max_symbol=8192), Layout(6, 0.33, _PROBE_INTERVAL))
    tiling, clients = loaded.tiling, [site.client for site in planner.sites]
    plan = planner.at_top(loaded, _PROBE_ERROR, error or 0.003, cache)
    place = next(loaded.frames(_PROBE_SAMPLES // (tiling.count * tiling.tones.length)))
    inputs, found = probe_inputs(_PROBE_SEED, place[2].vectors, tiling.inputs), {}
    for k, got in (
        Broadcast(station, loaded, plan, planner.sites).send(place, clients, probe=_PROBE_SEED).items()
    ):
        index = clients.index(k)
        share, (tiles, _) = (
            plan.shares[index],
            heard(tiling.tones, plan.spectra, plan.beam, index, planner.sites[index].curve),
        )
        predicted = np.einsum(
            "tri,vi,t->vtr", tiles, inputs, loaded.scales / share.gains / operands.input_peak
        )
        if got.products is None or got.spectrum_db is None or got.products.shape != predicted.shape:
            station.fail(k, f"Client {k + 1} gave no products for the probe. Restart it.")
        found[k] = (
            rms(got.products - predicted) ** 2 / operands.reference,
            share.noise / plan.scalings[index] ** 2,
            got,
        )
    return found


def _wander(phases: np.ndarray, strides: np.ndarray) -> list[float]:
    """The error of interpolating between every so many pilots, beyond that between neighbours."""

    def miss(half: int) -> float:
        half = min(half, len(phases) // 3)
        return float(np.mean((phases[half:-half] - (phases[: -2 * half] + phases[2 * half :]) / 2) ** 2))

    # The miss half way between two pilots is the largest; over the whole gap it averages two thirds of that.
    return [
        2 * np.pi * np.sqrt(max(2 / 3 * miss(s // 2) - 0.5 * miss(1), 0)) if s > 1 else 0.0 for s in strides
    ]


def noise_ratios(
    station: Station, planner: Planner, waveform: Waveform, cache: dict, error: float
) -> list[tuple[float, float]]:
    """For each site, the noise in a probe's products over that expected, and the NMSE expected of it."""
    found, ratios = probe(station, planner, waveform, cache, error), []
    for site in planner.sites:
        measured, expected, _ = found[site.client]
        ratios.append((max(measured - site.residual**2, 0) / max(expected, 1e-30), expected))
    return ratios


def _noise_in_products(station: Station, planner: Planner, waveform: Waveform, cache: dict) -> np.ndarray:
    """A transmitter at its least gain leaks a steady carrier, which multiplies the weights and acts as noise.

    Only a probe at weak RF shows that. The idle noise is the finer reading, and stands unless it falls short.
    """
    ratios, noises = noise_ratios(station, planner, waveform, cache, _WEAK_PROBE_ERROR), []
    for site, (ratio, expected) in zip(planner.sites, ratios, strict=True):
        telling = expected > max(_WEAK_PROBE_ERROR / 2, 2 * site.residual) ** 2
        noises.append(site.noise * (ratio if telling and ratio > 1.04 else 1.0))
    return np.array(noises)


def sound(
    station: Station, clients: Sequence[int], fits: Sequence[MixerFit], waveform: Waveform, cache: dict
) -> Sounding:
    """Sound these clients, and settle their clocks."""
    refresh(station, clients)
    noise = stepping.noise(station, clients)
    frequencies, responses, shifts = measure_channels(station, clients, fits, noise)
    channel, delays = Channel.fit(frequencies, responses)
    for k, delay in zip(clients, delays, strict=True):
        contact = station.contacts[k]
        covariance = (1.0, 0.0, contact.clock.covariance[2])
        clock = replace(contact.clock, offset=contact.clock.offset + float(delay), covariance=covariance)
        station.contacts[k] = replace(contact, clock=clock)
    none, strides = np.zeros(len(clients)), 2 ** np.arange(8)
    noises = np.array([noise[k] for k in clients])
    first = Sounding(
        np.array(clients), channel.grid, channel.response, shifts, noises, none, none, none, none, none
    )
    found = probe(station, planner_for(station, first, fits), waveform, cache)
    measured, expected, answers = zip(*(found[k] for k in clients), strict=True)
    probed = replace(
        first,
        residual=np.sqrt(np.maximum(np.array(measured) - expected, 0)),
        gain_misfit=np.array([abs(got.pilots.band_gains - 1).max() for got in answers]),
        intervals=strides * _PROBE_INTERVAL,
        wander=np.maximum.accumulate([_wander(got.pilots.phases, strides) for got in answers], axis=1),
        spectrum_db=np.array([got.spectrum_db for got in answers]),
    )
    planner = planner_for(station, probed, fits)
    return replace(probed, noise=_noise_in_products(station, planner, waveform, cache))
