"""Sending a planned layer, and judging each burst by its pilots."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hil.design.layout import Loaded
from hil.design.planner import Plan, Site, pilot_for
from hil.devices.safety import measure
from hil.link import messages as m
from hil.nodes.station import Station
from hil.nodes.sync import acquire, refresh
from hil.phy.equaliser import Pilots
from hil.phy.frames import Frame, pilot_product
from hil.units import amplitude_db, rms

log = logging.getLogger("hil")
_TRIES = 10
_TIMING_TO_ERROR = 1.8
"""Root NMSE for each sample of misalignment."""
_FREQUENCY_BASELINE = 6e4


class Broadcast:
    """A plan as samples and requests."""

    def __init__(self, station: Station, loaded: Loaded, plan: Plan, sites: Sequence[Site]) -> None:
        self.station, self.loaded, self.plan = station, loaded, plan
        self.sites = {site.client: (index, site) for index, site in enumerate(sites)}
        self._period: tuple[tuple[int, Frame], np.ndarray] | None = None
        self._pilots = {}
        for index, site in self.sites.values():
            values, expected = pilot_for(loaded.waveform.pilot, plan.beam, index, site.curve)
            scaling, error = float(plan.scalings[index]), float(plan.errors[index])
            size = np.sqrt(
                loaded.pilot_power(scaling**2, site.noise / rms(plan.shares[index].gains) ** 2, error)
            )
            size = max(scaling, min(size, site.linear_rf, site.room(np.ones(1), np.full(1, 4.0))[0]))
            self._pilots[site.client] = values * np.float32(size), expected * np.float32(size)

    def _samples(self, first_tile: int, frame: Frame) -> np.ndarray:
        if self._period is None or self._period[0] != (first_tile, frame):
            self._period = None
            beam, tones, pilot = self.plan.beam, frame.tones, frame.pilot
            spectra = self.plan.spectra[first_tile : first_tile + frame.tiles]
            period = frame.station_period(
                pilot.load(pilot_product()[0]) * beam.weights_at(pilot.band / pilot.size),
                spectra * beam.weights_at(tones.band / tones.size)[:, None],
            )
            # The plan keeps the limits for one antenna's spectrum; flattening can push a few samples over.
            averages, peaks = measure(period)
            if (room := self.station.room(averages, 0 * peaks)[0]) < 1:
                period *= np.float32(room)
            if (room := self.station.room(0 * averages, peaks)[0]) < 1:
                period *= np.minimum(1, room * peaks[:, None] / (abs(period) + 1e-30)).astype(np.float32)
            self._period = (first_tile, frame), period
        return self._period[1]

    def _request(
        self, k: int, at: int, change_db: float, place: tuple[int, int, Frame], **extra: object
    ) -> m.Product:
        (index, site), (first_tile, first_vector, frame) = self.sites[k], place
        loaded, share, scaling = self.loaded, self.plan.shares[index], self.plan.scalings[index]
        part, operands = slice(first_tile, first_tile + frame.tiles), loaded.operands
        return m.Product(
            self.station.contacts[k].clock,
            at,
            frame,
            loaded.tiling,
            first_vector,
            first_tile,
            operands.input_peak * loaded.input_scale,
            share.pre_equaliser * np.float32(scaling),
            (loaded.scales[part] * loaded.input_scale / scaling / share.gains[part]).astype(np.complex64),
            operands.weight_peak * operands.input_peak,
            *self._pilots[k],
            site.noise,
            float(site.curve.at(amplitude_db(self.plan.beam.levels[index]) + 10)) + change_db,
            operands.real,
            **extra,  # type: ignore[arg-type]
        )

    def is_linear(self, client: int) -> bool:
        """Whether the RF level leaves the mixer linear, so that its pilots can be trusted in detail."""
        index, site = self.sites[client]
        return bool(self.plan.scalings[index] <= 2 * site.linear_rf)

    def error(self, client: int) -> float:
        return float(self.plan.errors[self.sites[client][0]])

    def send(
        self, place: tuple[int, int, Frame], clients: Iterable[int], **extra: object
    ) -> dict[int, m.Decoded]:
        """One frame, repeated for each client until its pilots show no slip and good timing."""
        station, frame, waiting, answers = self.station, place[2], list(clients), {}
        samples, misses = self._samples(place[0], frame), dict.fromkeys(waiting, 0)
        refresh(station, waiting)
        for _ in range(_TRIES):
            slipped = []
            request = lambda k, at, change_db: self._request(k, at, change_db, place, **extra)  # noqa: E731
            for k, (_, got) in station.burst(samples, waiting, request, m.Decoded, frame.length).items():
                if self._slipped(k, got.pilots):
                    slipped.append(k)
                elif self._track(k, got.pilots, frame, misses[k]):
                    answers[k] = got
                    waiting.remove(k)
                else:
                    misses[k] += 1
                    slipped += [k] * (misses[k] == 3)
            if not waiting:
                return answers
            if slipped:
                log.info("The pilots of client %d show a slip: finding the clock again.", slipped[0] + 1)
            acquire(station, slipped)
        name = station.readbacks[f"client {waiting[0] + 1}"]["name"]
        station.fail(
            waiting[0],
            f"{name} could not keep time with {station.radio.name} in {_TRIES} tries. Samples are being "
            "dropped, a cable is loose, or the clocks wander: "
            "run hil doctor, and give all radios one reference clock.",
        )

    def _slipped(self, client: int, pilots: Pilots) -> bool:
        gain = float(pilots.band_gains.mean())
        if not (
            np.isfinite(pilots.timing).all()
            and gain > max(0.01, 3 * pilots.error / np.sqrt(len(pilots.phases)))
        ):
            return True
        return not pilots.misfit < 0.12 + 5 * pilots.error / gain

    def _track(self, client: int, pilots: Pilots, frame: Frame, misses: int) -> bool:
        """Correct the client's clock from the pilots. False if it was too far off for the burst to count."""
        contact, residual = self.station.contacts[client], self.sites[client][1].residual
        clock = contact.clock
        # Pilots that a compressed RF port distorts still beat a preamble that echoes have biased.
        if not self.is_linear(client) and clock.covariance[0] < 0.5:
            return True
        times, late, variances = pilots.timing.T
        variances = variances + (0.1 * residual) ** 2 + 1e-14
        for time, offset, variance in zip(times, clock.offset_at(times) - late, variances, strict=True):
            clock = clock.corrected(float(time), float(offset), float(variance))
        weight = 0.8 * frame.length**2 / (frame.length**2 + _FREQUENCY_BASELINE**2)
        clock = replace(clock, frequency=clock.frequency + weight * pilots.frequency)
        self.station.contacts[client] = replace(contact, clock=clock)
        allowed = max(0.2 * self.error(client), 0.002 if misses < 2 else 0.01) / _TIMING_TO_ERROR
        on_time = abs(late) < np.maximum(allowed, 4.5 * np.sqrt(variances))
        return bool(on_time.all() and abs(pilots.frequency) * frame.segment_length < 0.3)
