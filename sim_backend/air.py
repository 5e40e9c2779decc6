"""The shared air: what the base station and a client send meets in that client's mixer.

The base station's sample index is the world's time. Everything random is a function of the seed and of that
time, so the order in which threads ask makes no difference.
"""

import math
import threading
import zlib
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.fft

from hil.bench.schema import BenchConfig, level_at
from hil.devices.radio import Tuning, cyclic_part
from hil.units import amplitude, thermal_noise
from sim_backend import envelope, kernels
from sim_backend.channel import draw_paths
from sim_backend.front_end import Converter, Receiver
from sim_backend.mixer import load_mixer
from sim_backend.settings import SimSettings, of_client

_CACHE_BYTES = 400_000_000
_PAD = 160
_DRIFT_STEP_DEG = 0.1
"""Drift is applied in steps of about this size, so that a repeated burst need not be worked out again."""


@dataclass(eq=False)
class Burst:
    """Digital samples (channels, n), repeated or cut to `length`, and each channel's gain in dB."""

    at: int
    length: int
    samples: np.ndarray
    channels: tuple[int, ...]
    gains_db: np.ndarray
    lock: threading.Lock = field(default_factory=threading.Lock)
    prepared: np.ndarray | None = None

    @cached_property
    def key(self) -> tuple:
        return (
            zlib.crc32(np.ascontiguousarray(self.samples).data),
            self.samples.shape,
            self.channels,
            *self.gains_db,
        )


class Side:
    """One radio's transmitter: its tuning, and the bursts that it has queued."""

    def __init__(self, converter: Converter, full_scale_dbm: float, tuning: Tuning) -> None:
        self.converter, self.full_scale_dbm, self.tuning = converter, full_scale_dbm, tuning
        self.bursts: list[Burst] = []

    def overlapping(self, start: float, stop: float) -> list[Burst]:
        return [burst for burst in list(self.bursts) if burst.at < stop and burst.at + burst.length > start]

    def wave(self, burst: Burst, samples: np.ndarray) -> np.ndarray:
        return self.converter.transmit(
            samples, burst.channels, amplitude(self.full_scale_dbm + burst.gains_db)
        )

    def between(self, start: int, stop: int, channels: int) -> np.ndarray:
        """The waves (channels, n) that leave between two indices."""
        out = np.zeros((channels, stop - start), np.complex64)
        for burst in self.overlapping(start, stop):
            first, last = max(start, burst.at), min(stop, burst.at + burst.length)
            waves = self.wave(burst, cyclic_part(burst.samples, first - burst.at, last - burst.at))
            for channel, wave in zip(burst.channels, waves, strict=True):
                out[channel, first - start : last - start] = wave
        return out

    def forget(self, before: float, after: float = math.inf, channels: set[int] | None = None) -> None:
        """Drop what ended before one index, and cut off what would go on after another."""
        for burst in list(self.bursts):
            if channels is None or channels.issuperset(burst.channels):
                burst.length = int(min(burst.length, after - burst.at))
            if burst.length <= 0 or burst.at + burst.length <= before:
                self.bursts.remove(burst)


class Place:
    """One client: its paths, its mixer, its clock and its front end."""

    def __init__(self, config: BenchConfig, sim: SimSettings, seed: int, index: int) -> None:
        radio, own, rng = config.radio, config.settings_of(index), np.random.default_rng([seed, 2, index])
        self.paths, self.mixer = draw_paths(config, sim, seed, index), load_mixer(sim, index)
        drawn = rng.uniform(-1, 1)
        self.rate = 1e-6 * (
            sim.clock_ppm[index] if isinstance(sim.clock_ppm, list) else drawn * sim.clock_ppm
        )
        spread, fractions = sim.timing_offset_samples, rng.random(2) * sim.fractional_timing
        self.origin = int(500 * spread * rng.random())
        """The client's index when the world's is 0."""
        self.offset = self.origin + round(spread * rng.uniform(-1, 1)) + fractions[0]
        """The client's index that meets the base station's 0 in the mixer."""
        self.loop = round(spread * rng.random()) + fractions[1]
        gap = abs(radio.input_carrier_hz - radio.weight_carrier_hz)
        full_scale = level_at(own.full_scale_dbm, radio.input_carrier_hz) - own.rf_pad_db
        tuning = Tuning(radio.sample_rate_hz, radio.input_carrier_hz, gap)
        self.side = Side(Converter.draw(sim, 1, rng), full_scale - of_client(sim.rf_loss_db, index), tuning)
        self.receiver = Receiver(sim, radio.sample_rate_hz, rng)
        self.rx_full_scale_dbm = level_at(own.rx_full_scale_dbm, gap)
        self.if_loss_db = own.if_pad_db + of_client(sim.if_loss_db, index)
        self.noise_mw_per_hz = sim.noise * thermal_noise(
            of_client(sim.noise_figure_db, index), sim.temperature_k
        )
        self.cache: OrderedDict[tuple, np.ndarray] = OrderedDict()

    def index_at(self, time: float) -> int:
        return self.origin + math.floor(time * (1 + self.rate))


class Air:
    def __init__(self, config: BenchConfig, sim: SimSettings, seed: int) -> None:
        self.sim, self.sample_rate_hz, self.antennas = (
            sim,
            config.radio.sample_rate_hz,
            config.base_station.antennas,
        )
        rng, carrier = np.random.default_rng([seed, 0]), config.radio.weight_carrier_hz
        full_scale = level_at(config.base_station.full_scale_dbm, carrier)
        self.station = Side(
            Converter.draw(sim, self.antennas, rng), full_scale, Tuning(self.sample_rate_hz, carrier)
        )
        self.antenna_gains = amplitude(sim.antenna_gain_db * rng.standard_normal(self.antennas))
        self.antenna_gains = self.antenna_gains * np.exp(
            2j * np.pi * rng.random(self.antennas) * sim.phase_offset
        )
        self.antenna_gains[np.isin(np.arange(self.antennas) + 1, sim.dead_antennas)] *= 1e-6
        self.antenna_delays_s = 1e-9 * sim.antenna_delay_ns * rng.standard_normal(self.antennas)
        self._drift_periods_s, self._drift_phases = (
            rng.uniform(30, 300, (3, self.antennas)),
            rng.random((3, self.antennas)),
        )
        self.places = [Place(config, sim, seed, k) for k in range(config.clients.count)]
        self._flat = not (sim.delay_spread_ns or sim.antenna_delay_ns)
        self.time = 0

    def gains_at(self, time: float) -> np.ndarray:
        """Each antenna's own complex gain. Its phase wanders as a sum of three slow sines."""
        if not self.sim.drift_deg_per_s:
            return self.antenna_gains
        step_s = _DRIFT_STEP_DEG / self.sim.drift_deg_per_s
        seconds = time / self.sample_rate_hz // step_s * step_s
        sines = (
            np.sin(2 * np.pi * (seconds / self._drift_periods_s + self._drift_phases)) * self._drift_periods_s
        )
        degrees = self.sim.drift_deg_per_s * np.sqrt(2 / 3) * sines.sum(axis=0) / (2 * np.pi)
        return self.antenna_gains * np.exp(1j * np.radians(degrees))

    def response(
        self, client: int, frequencies: np.ndarray, time: float, channels: tuple[int, ...]
    ) -> np.ndarray:
        """The true gains (channels, frequencies) to a client's LO port, at frequencies in cycles a sample."""
        paths, rows, hertz = self.places[client].paths, list(channels), frequencies * self.sample_rate_hz
        echoes = paths.gains[rows] @ np.exp(-2j * np.pi * np.outer(paths.delays_s, hertz))
        own = self.gains_at(time)[rows, None] * np.exp(
            -2j * np.pi * np.outer(self.antenna_delays_s[rows], hertz)
        )
        return (echoes * own).astype(np.complex64)

    def _at_lo_port(self, client: int, burst: Burst, prepared: np.ndarray, shaped: bool) -> np.ndarray:
        curve = self.places[client].mixer.curve if shaped else None
        count = prepared.shape[1] if self._flat else burst.samples.shape[1]
        if self._flat:
            blocks = envelope.spectra(
                self.response(client, np.zeros(1), burst.at, burst.channels)[:, 0] @ prepared
            )
        else:
            response = self.response(client, scipy.fft.fftfreq(envelope.BLOCK), burst.at, burst.channels)
            blocks = np.einsum("abf,af->bf", prepared, response)
        return envelope.lo_waveform(blocks, count, curve)

    def _prepare(self, waves: np.ndarray) -> np.ndarray:
        return waves if self._flat else envelope.spectra(waves)

    def _remembered(self, client: int, burst: Burst, shaped: bool) -> np.ndarray:
        """A burst at the LO port. Layers come round again and again, so this is worth keeping."""
        cache = self.places[client].cache
        with burst.lock:
            key = burst.key, self.gains_at(burst.at).tobytes(), shaped
            if key not in cache and burst.prepared is None:
                burst.prepared = self._prepare(self.station.wave(burst, burst.samples))
        if key not in cache:
            assert burst.prepared is not None
            cache[key] = self._at_lo_port(client, burst, burst.prepared, shaped)
        cache.move_to_end(key)
        budget = min(_CACHE_BYTES / len(self.places), _CACHE_BYTES / 8)
        while len(cache) > 1 and (len(cache) > 24 or sum(v.nbytes for v in cache.values()) > budget):
            cache.popitem(last=False)
        return cache[key]

    def lo(self, client: int, start: int, count: int, shaped: bool = False) -> np.ndarray:
        """The wave at the LO port at a client's indices, or with `shaped`, what the mixer makes of it."""
        place, out = self.places[client], np.zeros(count, np.complex64)
        step = 1 / (1 + place.rate)
        begin = (start - place.offset) * step
        bursts = self.station.overlapping(begin - _PAD, begin + count * step + _PAD)
        if not bursts:
            return out
        if len(bursts) == 1 and bursts[0].length >= bursts[0].samples.shape[1]:
            burst, source = bursts[0], self._remembered(client, bursts[0], shaped)
        else:
            first, stop = math.floor(begin) - _PAD, math.ceil(begin + count * step) + _PAD
            waves = self.station.between(first, stop, self.antennas)
            burst = Burst(first, stop - first, waves, tuple(range(self.antennas)), np.zeros(0))
            source = self._at_lo_port(client, burst, self._prepare(waves), shaped)
        head, tail = (
            max(0, math.ceil((edge - begin) / step - 1e-6)) for edge in (burst.at, burst.at + burst.length)
        )
        position = 2 * (begin + head * step - burst.at)
        kernels.resample(
            source, len(source) - kernels.TAPS, position, 2 * step, kernels.interpolator(), out[head:tail]
        )
        return out

    def rf(self, client: int, start: int, count: int) -> np.ndarray:
        """The wave at the RF port."""
        return self.places[client].side.between(start, start + count, 1)[0]

    def mixed(self, client: int, start: int, count: int) -> np.ndarray:
        """The wave at the IF port, as x conj(w)."""
        place = self.places[client]
        if not place.side.overlapping(start, start + count):
            return np.zeros(count, np.complex64)
        mixer, rf = place.mixer, self.rf(client, start, count)
        parts = rf.view(np.float32)
        if max(parts.max(), -parts.min()) > mixer.linear_rf:
            wider = client, start - _PAD, count + 2 * _PAD
            return envelope.mix_strong(self.rf(*wider), self.lo(*wider), mixer)[_PAD:-_PAD]
        lo = self.lo(client, start, count, not mixer.curve.is_linear)
        rf *= np.conjugate(lo, out=lo)
        if mixer.curve.is_linear:
            rf *= np.float32(np.sqrt(mixer.rho_per_mw))
        return rf

    def capture(self, client: int, at: int, count: int, gain_db: float) -> np.ndarray:
        """What a client's converter gives."""
        place = self.places[client]
        whole, before = math.ceil(place.loop), kernels.TAPS // 2 - 1
        if whole == place.loop:
            samples = self.mixed(client, at - whole, count)
        else:
            samples, early = (
                np.empty(count, np.complex64),
                self.mixed(client, at - whole - before, count + kernels.TAPS),
            )
            kernels.resample(early, count, whole - place.loop, 1.0, kernels.interpolator(), samples)
        own, weight_hz = place.side.tuning, self.station.tuning.tx_hz / (1 + place.rate)
        sideband = math.copysign(1, own.tx_hz - weight_hz)
        frequency = (abs(own.tx_hz - weight_hz) - (own.rx_hz or 0.0)) / self.sample_rate_hz
        if sideband < 0:
            np.conjugate(samples, out=samples)
        scale = float(amplitude(gain_db - place.rx_full_scale_dbm))
        passed = float(amplitude(-place.if_loss_db)) * (abs(frequency) < 0.45)
        noise = math.sqrt(place.noise_mw_per_hz * self.sample_rate_hz)
        place.receiver.receive(samples, at, frequency, scale * passed, scale * noise)
        place.receiver.converter.digitise(samples)
        return samples
