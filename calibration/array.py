"""Each antenna's gain, phase and delay, each client's clock and carrier, and how fast all of them drift."""

from typing import Any

import numpy as np

from hil.nodes import stepping
from hil.nodes.bench import RadioBench
from hil.nodes.sounding import measure_channels
from hil.nodes.sync import acquire
from hil.phy.estimation import find_delay
from hil.units import amplitude_db

_SOUNDINGS = 5


def _trend(seconds: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
    """The value at the first sounding and its change a second, from a line through (soundings, ...)
    values."""
    slope, start = np.polyfit(seconds - seconds[0], values, 1)
    return start, slope


def _antennas(
    seconds: np.ndarray, frequencies: np.ndarray, responses: np.ndarray, rate: float
) -> list[dict[str, float]]:
    """From one client's responses (soundings, antennas, tones). Phase and delay are relative to antenna 1."""
    relative = responses * np.exp(-1j * np.angle(responses[:, :1]))
    delays = np.array(
        [[find_delay(antenna, frequencies, 12) for antenna in sounding] for sounding in relative]
    )
    at_carrier = np.mean(relative * np.exp(2j * np.pi * delays[..., None] * frequencies), axis=2)
    gain = _trend(seconds, amplitude_db(np.sqrt(np.mean(abs(responses) ** 2, axis=2))))
    phase = _trend(seconds, np.degrees(np.unwrap(np.angle(at_carrier), axis=0)))
    delay = _trend(seconds, delays * 1e9 / rate)
    names = (
        "gain_db",
        "gain_drift_db_per_s",
        "phase_deg",
        "phase_drift_deg_per_s",
        "delay_ns",
        "delay_drift_ns_per_s",
    )
    rows = np.array([*gain, *phase, *delay]).T.tolist()
    return [{"antenna": number} | dict(zip(names, row, strict=True)) for number, row in enumerate(rows, 1)]


def measure_array(bench: RadioBench, span_s: float) -> list[dict[str, Any]]:
    """Sound several times over a span.

    A path includes its cable or its air, so each client has its own figures.
    """
    station, clients = bench.station, bench.station.clients
    fits, rate = bench.fits(clients), station.tuning.sample_rate_hz
    noise, start = stepping.noise(station, clients), station.radio.now()
    times, responses, contacts = [], [], []
    for done in range(_SOUNDINGS):
        station.radio.wait(start + round(done * span_s * rate / (_SOUNDINGS - 1)))
        acquire(station, clients)
        times.append(station.radio.now())
        contacts.append(dict(station.contacts))
        frequencies, sounded, _ = measure_channels(station, clients, fits, noise)
        responses.append(sounded)
        bench.progress("Sounding the array", done + 1, _SOUNDINGS)
    bench.forget()
    seconds, found = np.array(times) / rate, []
    for row, k in enumerate(clients):
        own = [sounding[k] for sounding in contacts]
        offset, slip = _trend(
            seconds, np.array([c.clock.offset_at(np.array(t)) for c, t in zip(own, times, strict=True)])
        )
        carrier, carrier_drift = _trend(seconds, np.array([c.carrier_offset * rate for c in own]))
        found.append(
            {
                "client": k + 1,
                "timing_offset_samples": float(offset),
                "timing_drift_samples_per_s": float(slip),
                "clock_ppm": 1e6 * float(np.mean([c.clock.rate for c in own])),
                "loop_delay_samples": float(np.mean([c.clock.loop for c in own])),
                "frequency_offset_hz": float(carrier),
                "frequency_drift_hz_per_s": float(carrier_drift),
                "antennas": _antennas(seconds, frequencies, np.array(responses)[:, row], rate),
            }
        )
    return found
