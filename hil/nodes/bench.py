"""The Bench seam over radios."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import msgspec
import numpy as np

from hil.bench.backends import Backend
from hil.bench.seam import Bench, Layer, OperatingPoint, Target
from hil.design.layout import Layout, Loaded, Operands, cheapest_layout
from hil.design.planner import Plan, Planner
from hil.errors import DeviceError, InfeasibleError
from hil.files.documents import to_json
from hil.link.messages import Decoded
from hil.mixer.record import Calibration, MixerFit
from hil.nodes.client import Client
from hil.nodes.products import Broadcast
from hil.nodes.reckoning import Work
from hil.nodes.sounding import Sounding, noise_ratios, planner_for, sound
from hil.nodes.station import Contact, Station
from hil.phy.frames import Frame
from hil.progress import Progress
from hil.units import amplitude_db, power_db

log = logging.getLogger("hil")
_DRIFT_SHARE = 0.15
"""Sounding is due when the pilots' gain has moved by this share of the predicted error."""


class RadioBench(Bench):
    """Learns all it knows by measuring through the radios.

    Attributes:
        nodes: the clients, where they are threads of this process.
        soundings: how many there have been.
        label: names the captures of the products that follow.
    """

    def __init__(
        self,
        backend: Backend,
        station: Station,
        calibration: Calibration | None,
        calibrate: Callable[["RadioBench", Sequence[int]], None],
        progress: Progress,
    ) -> None:
        super().__init__(backend.config, backend.seed, station.radio.kind, calibration)
        self.backend, self.station, self.progress, self._calibrate = backend, station, progress, calibrate
        self.nodes: list[Client] = []
        self.soundings, self.label = 0, ""
        self.sounding: Sounding | None = None
        self._planner: Planner | None = None
        self._slack: dict[int, float] = {}
        self._layouts: dict[str, Layout] = {}
        self._resumed: dict[str, Layout] = {}  # a resumed run keeps the layouts that its first sounding chose
        self._probe_cache: dict = {}

    def fits(self, clients: Sequence[int]) -> list[MixerFit]:
        """These clients' mixers, measured first where the calibration lacks one."""
        if missing := [k for k in clients if self.calibration is None or self.calibration.of(k) is None]:
            self._calibrate(self, missing)
        assert self.calibration is not None
        return [fit for k in clients if (fit := self.calibration.of(k))]

    def forget(self) -> None:
        """Make the next product sound first."""
        self.sounding = self._planner = None

    def planner(self) -> Planner:
        """The planner for the clients present, sounding them first if that is due."""
        self._check_open()
        clients = self.station.clients
        fits = self.fits(clients)
        if self.sounding is None or self.sounding.clients.tolist() != clients:
            self.forget()
            self.progress("Sounding", 0, 1)
            self.sounding = sound(self.station, clients, fits, self._waveform, self._probe_cache)
            self.soundings += 1
            self._slack = dict(zip(clients, self.sounding.gain_misfit.tolist(), strict=True))
            self.progress("Sounding", 1, 1)
        if self._planner is None:
            self._planner = planner_for(self.station, self.sounding, fits)
        return self._planner

    def product_noise(self) -> dict[int, float]:
        """Each client's noise power in one IF sample, as real products show it."""
        planner = self.planner()
        ratios = noise_ratios(self.station, planner, self._waveform, self._probe_cache, error=0.3)
        return {
            site.client: site.noise * ratio for site, (ratio, _) in zip(planner.sites, ratios, strict=True)
        }

    def wander(self, loaded: Loaded) -> float:
        assert self.sounding is not None
        return self.sounding.worst_wander(loaded.layout.pilot_interval)

    def _choices(self, operands: Operands, target: Target) -> list[Layout]:
        """Layouts to try, the cheapest first."""
        planner, fixed = self.planner(), self._fixed_layout
        if self.config.waveform.layout == "fixed" or target.epsilon is None:
            return [fixed]
        assert self.sounding is not None
        intervals = [max(512, fixed.pilot_interval >> halvings) for halvings in range(4)]
        wander = {interval: self.sounding.worst_wander(interval) for interval in intervals}
        noise = np.mean([site.noise / 10 ** (site.curve.at(site.top_dbm) / 10) for site in planner.sites])
        error = float(target.epsilon[self.station.clients].min())
        best = cheapest_layout(operands, self._waveform, self._energy, float(noise), error, wander)
        return [best, Layout(fixed.row_block, fixed.guard, min(intervals))]

    def _load(self, name: str, weights: np.ndarray, operands: Operands, target: Target) -> Layer:
        failures = []
        for layout in [self._resumed[name]] if name in self._resumed else self._choices(operands, target):
            layer = RadioLayer(self, name, weights, Loaded(operands, self._waveform, layout), target)
            try:
                layer.broadcast()
            except InfeasibleError as error:
                failures.append(error)
            else:
                self._layouts[name] = layout
                return layer
        raise min(failures, key=lambda error: error.best_root_nmse or 0.0)

    def _best(self, operands: Operands) -> float:
        planner, loaded = self.planner(), Loaded(operands, self._waveform, self._fixed_layout)
        return float(
            planner.nearest(loaded, np.full(len(planner.sites), 0.02), self.wander(loaded), {}).errors.max()
        )

    def drifted(self, broadcast: Broadcast, answers: Mapping[int, Decoded], fresh: bool) -> list[int]:
        """The clients whose pilots say that the sounding no longer holds.

        Just after a sounding, a small gap is the model's own, and is allowed from then on.
        """
        found = []
        for k, got in answers.items():
            gap = float(abs(got.pilots.band_gains - 1).max())
            allowed = max(_DRIFT_SHARE * min(broadcast.error(k), 0.3), 0.005)
            allowed += 4.5 * got.pilots.error / np.sqrt(len(got.pilots.phases)) + self._slack[k]
            if broadcast.is_linear(k) and gap > allowed:
                if fresh and gap < 0.2:
                    self._slack[k] = gap
                else:
                    found.append(k)
        return found

    def _state(self) -> dict[str, Any]:
        station = self.station
        return {
            "index": station.radio.now(),
            "beacon": station.beacon,
            "contacts": msgspec.json.decode(to_json(station.contacts)),
            "slack": {str(k): slack for k, slack in self._slack.items()},
            "layouts": {name: astuple(layout) for name, layout in self._layouts.items()},
            "soundings": self.soundings,
        }

    def _restore(self, state: dict[str, Any], sounding: dict[str, np.ndarray]) -> None:
        self._resumed = {name: Layout(*layout) for name, layout in state["layouts"].items()}
        self.soundings, station = state["soundings"], self.station
        if self.kind != "simulated":
            return  # real time has moved on, and with it the clocks and channels
        station.radio.wait(state["index"])
        station.last_burst, station.beacon = state["index"], state["beacon"] and tuple(state["beacon"])
        station.contacts = msgspec.convert(state["contacts"], dict[int, Contact], str_keys=True)
        self._slack = {int(k): slack for k, slack in state["slack"].items()}
        self.sounding, self._planner = Sounding(**sounding), None

    def _sounding(self) -> dict[str, np.ndarray]:
        self.planner()
        return vars(self.sounding)

    def _radios(self) -> dict[str, Any]:
        return self.station.readbacks


class RadioLayer(Layer):
    def __init__(
        self, bench: RadioBench, name: str, weights: np.ndarray, loaded: Loaded, target: Target
    ) -> None:
        super().__init__(name, weights, loaded.operands, target)
        self._bench, self._loaded = bench, loaded
        self._cache: dict = {}
        self._planned: tuple[Planner, Target, Broadcast] | None = None

    def broadcast(self) -> Broadcast:
        """The layer as planned for the latest sounding."""
        planner = self._bench.planner()
        if self._planned is None or self._planned[0] is not planner or self._planned[1] is not self.target:
            self._planned = None
            plan = self._plan(planner)
            self._planned = (
                planner,
                self.target,
                Broadcast(self._bench.station, self._loaded, plan, planner.sites),
            )
        return self._planned[2]

    def _plan(self, planner: Planner) -> Plan:
        loaded, target, wander = self._loaded, self.target, self._bench.wander(self._loaded)
        if target.epsilon is None:
            assert target.lo_dbm is not None
            assert target.rf_dbm is not None
            return planner.at_levels(loaded, target.lo_dbm, target.rf_dbm, wander, self._cache)
        targets = target.epsilon[[site.client for site in planner.sites]]
        plan = planner.nearest(loaded, targets, wander, self._cache)
        if not (missed := np.flatnonzero(plan.errors > targets * (1 + 1e-6))).size:
            return plan
        worst = int(np.argmax(plan.errors / targets))
        site, floor, best = planner.sites[worst], plan.shares[worst].floor, float(plan.errors[worst])
        rest = float(np.hypot(site.residual, wander))
        noise = np.sqrt(max(best**2 - floor**2 - rest**2, 0))
        remedy = f"Ask for --epsilon {1.05 * best:.2g} or more"
        if not self._bench.config.waveform.predistort and floor > noise:
            remedy += ", or set waveform.predistort=true"
        elif len(planner.sites) > self._bench.station.antennas and floor > noise:
            remedy += ", or use as many antennas as clients"
        raise InfeasibleError(
            f"A root NMSE of {targets[worst]:g} is out of reach for {self.name}: the best this bench can "
            f"reach is {best:.3g}, at client {site.client + 1} (mixer floor {floor:.2g}, noise {noise:.2g}, "
            f"estimation and drift {rest:.2g}). {remedy}.",
            clients=[planner.sites[index].client for index in missed],
            best_root_nmse=best,
        )

    @property
    def point(self) -> OperatingPoint:
        broadcast = self.broadcast()
        plan, tones, clients = broadcast.plan, self._loaded.tiling.tones, list(broadcast.sites)
        return OperatingPoint(
            tuple(clients),
            None if self.target.epsilon is None else self.target.epsilon[clients],
            plan.errors,
            np.array([share.floor for share in plan.shares]),
            amplitude_db(plan.beam.levels),
            amplitude_db(plan.scalings * [site.rf_scale for _, site in broadcast.sites.values()]),
            plan.beam.weights.mean(axis=1),
            float(power_db(plan.beam.antenna_powers.sum())),
            plan.predistorted,
            tones.rows,
            tones.stride - tones.rows,
            self._loaded.layout.pilot_interval,
        )

    def _multiply(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        nodes = self._bench.nodes
        works = [Work(x) for x in inputs]
        try:
            for node, work in zip(nodes, works, strict=True):
                node.work = work
            self.transmit({k: len(x) for k, x in enumerate(inputs)})
        finally:
            for node in nodes:
                node.work = None
        return [work.outputs() if len(work.inputs) else np.empty((0, len(self.weights))) for work in works]

    def transmit(self, vectors: Mapping[int, int]) -> None:
        """Broadcast the layer until each client has multiplied the vectors that it holds."""
        energy, rate = self._bench._energy, self._bench.station.tuning.sample_rate_hz
        if not any(vectors.values()):
            return
        places = list(self._loaded.frames(max(vectors.values())))
        for done, place in enumerate(places, 1):
            answers = self._send(place, [k for k, count in vectors.items() if count > place[1]])
            broadcast, seconds = self.broadcast(), place[2].length / rate
            station_j = energy.station(broadcast.plan.beam.antenna_powers.sum(), seconds)
            self.usage.update({"airtime_s": seconds, "transmitted_bs_j": station_j})
            for k, got in answers.items():
                sent = got.energy * broadcast.sites[k][1].rf_scale ** 2
                self.usage.update(energy.transmitted(self._loaded.tiling, place[2], sent))
            if len(places) > 20:
                self._bench.progress(f"Sending {self.name}", done, len(places))
        self._count_paper(energy, [vectors.get(k, 0) for k in self.point.clients])

    def _send(self, place: tuple[int, int, Frame], clients: list[int]) -> dict[int, Decoded]:
        bench, answers = self._bench, dict[int, Decoded]()
        for tried in range(4):
            broadcast = self.broadcast()
            answers |= (got := broadcast.send(place, clients, label=f"{bench.label} {self.name}".strip()))
            if not (clients := bench.drifted(broadcast, got, fresh=tried > 0)):
                return answers
            log.info("The pilots of client %d have drifted: sounding again.", clients[0] + 1)
            bench.forget()
        raise DeviceError(
            f"The channel to client {clients[0] + 1} changes faster than it can be sounded. Keep people and "
            "cables still, let the radios warm up, and measure the drift with hil calibrate array."
        )
