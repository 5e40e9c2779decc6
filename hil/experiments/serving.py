"""`hil bs`: a run whose clients are other processes, which may come and go."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from calibration.mixer import measure_mixers
from hil.bench.seam import Target
from hil.blas import single_threaded
from hil.errors import DeviceError, InfeasibleError, InputError
from hil.experiments.crew import Crew, Result, Scoreboard
from hil.experiments.network import Network
from hil.experiments.opening import backend_for, checked_calibration
from hil.experiments.record import Record
from hil.link import messages as m
from hil.link.hub import ClientLostError, Hub
from hil.link.keys import Access, split_address
from hil.nn.convert import describe
from hil.nn.tracing import client_steps
from hil.nodes.bench import RadioBench, RadioLayer
from hil.nodes.station import Station
from hil.progress import Progress

log = logging.getLogger("hil")


@dataclass(frozen=True)
class Serving:
    """Where to listen, how long to wait for stragglers at the start, and how long to wait with no client."""

    address: str
    access: Access
    gather_s: float
    wait_s: float

    @contextmanager
    def __call__(self, record: Record, network: Network, progress: Progress) -> Iterator[Crew]:
        config, (host, port) = record.config, split_address(self.address)
        with ExitStack() as cleanup:
            backend = backend_for(config, record.manifest.seed)
            cleanup.callback(backend.close)
            calibration = checked_calibration(backend, record.calibration())
            cleanup.enter_context(single_threaded())
            hub = Hub(self.address, config.link.heartbeat_s, config.link.timeout_s, self.access)
            cleanup.push(
                lambda kind, error, _: hub.close(str(error) or "it was interrupted." if kind else "")
            )
            shared, radio = backend.share(host, port + 1, self.access), backend.open_station()
            cleanup.callback(radio.close)
            bench = RadioBench(
                backend, Station(config, radio, hub, remote=True), calibration, measure_mixers, progress
            )
            crew = RemoteCrew(bench, network, self, shared)
            log.warning(
                "Listening on %s:%d for %d client%s.", host, port, bench.clients, "s" * (bench.clients > 1)
            )
            crew.gather()
            yield crew


class RemoteCrew(Crew):
    bench: RadioBench

    def __init__(self, bench: RadioBench, network: Network, serving: Serving, shared: dict[str, str]) -> None:
        super().__init__(bench, network)
        self._serving, self._shared, self._station = serving, shared, bench.station
        self._digest = network.data.digest
        self._unopened: set[int] = set()
        self._unloaded: set[int] = set()
        self._own_left: dict[int, int] = {}
        self._dealt_any = self._own_any = False

    def _objection(self, hello: m.Hello) -> str | None:
        if not 0 <= hello.client < self.bench.clients:
            return (
                f"the bench has clients 1 to {self.bench.clients}. "
                "Change --id, or clients.count at the base station."
            )
        for key, value in self.bench.config.shared().items():
            if hello.shared.get(key) != value:
                return (
                    f"its {key} is {hello.shared.get(key)}, and the base station's {value}. "
                    "Use one bench file."
                )
        if hello.own_images is None and hello.data_digest != self._digest:
            return "it holds other images than the base station. Give both the same --data."
        if not (hello.epsilon is None or 0 < hello.epsilon <= 1000) or (hello.own_images or 0) < 0:
            return "its target or its count of images is out of range. Check --epsilon."
        return None

    def _admit(self, seconds: float) -> bool:
        hub = self._station.hub
        for k in (joined := hub.admit(seconds, self._objection)):
            log.warning("Client %d joined.", k + 1)
            self._own_left[k] = hub.members[k].own_images or 0
            self._own_any |= hub.members[k].own_images is not None
            self._dealt_any |= hub.members[k].own_images is None
        self._unopened.update(joined)
        self._unloaded.update(joined)
        return bool(joined)

    def _wait_for_one(self) -> None:
        deadline = time.monotonic() + self._serving.wait_s
        self._admit(0)
        while not self._station.clients:
            self._station.radio.stop()
            if time.monotonic() > deadline:
                raise DeviceError(
                    f"No client came to {self._serving.address} in {self._serving.wait_s:g} s. "
                    "Start hil client, or raise --wait."
                )
            self._admit(0.5)

    def gather(self) -> None:
        """Wait until every client is here, or no more have come for a while."""
        self._wait_for_one()
        last = time.monotonic()
        while (
            len(self._station.clients) < self.bench.clients
            and time.monotonic() < last + self._serving.gather_s
        ):
            last = time.monotonic() if self._admit(0.2) else last
        self.attempt(lambda: None)

    def attempt(self, job: Callable[[], Result]) -> Result:
        """Do a job, and do it anew with those present whenever a client is lost."""
        station = self._station
        while True:
            self._wait_for_one()
            try:
                if new := self._unopened.intersection(station.clients):
                    self.bench.forget()
                    station.welcome(new, self._shared)
                self._unopened.clear()
                return job()
            except ClientLostError as error:
                station.radio.stop()
                log.warning("%s Its unfinished images will be dealt again.", error)
            except InfeasibleError as error:
                members = station.hub.members
                if not (
                    asking := [k for k in error.clients if k in members and members[k].epsilon is not None]
                ):
                    raise
                for k in asking:
                    log.warning("Sent client %d away: %s", k + 1, error)
                    station.hub.dismiss(k, str(error), error.exit_code)

    def capture_into(self, folder: Path) -> None:
        raise InputError("Captures stay with the clients. Give --captures DIR to hil client.")

    def load(self, analog: nn.Module) -> None:
        self._layers: list[RadioLayer] = list(describe(analog)["analog"].values())
        self._targets = [layer.target for layer in self._layers]
        self._steps = client_steps(self.network.model, analog, self.network.calibration_inputs[:3])
        self._asked: dict[int, float] = {}
        self._retarget()

    def _retarget(self) -> None:
        """Honour the clients' own targets, which scale every layer's as --client-epsilon does."""
        options = self.network.options
        asked = {
            k: hello.epsilon for k, hello in self._station.hub.members.items() if hello.epsilon is not None
        }
        if asked != self._asked:
            for layer, target in zip(self._layers, self._targets, strict=True):
                assert target.epsilon is not None
                epsilon = target.epsilon.copy()
                for k, own in asked.items():
                    epsilon[k] = own * (epsilon[k] / options.client_epsilon.get(k + 1, options.epsilon))
                layer.target = Target(epsilon)
            self._asked = asked

    def has_work(self, waiting: Sequence[int]) -> bool:
        hub = self._station.hub
        for k in [
            k for k, hello in hub.members.items() if hello.own_images is not None and not self._own_left[k]
        ]:
            hub.dismiss(k)
        # Where every client brought its own images and no --images was given, there is nothing to deal.
        only_own = self._own_any and not self._dealt_any and self.network.options.images is None
        return any(self._own_left[k] for k in hub.members) or (bool(waiting) and not only_own)

    def classify(self, waiting: Sequence[int], scoreboard: Scoreboard | None) -> list[tuple[int, int, int]]:
        station, each = self._station, self.images_each
        self._retarget()
        station.ask({k: m.Load(self._steps) for k in self._unloaded.intersection(station.clients)}, m.Done)
        self._unloaded.clear()
        takers = [k for k in station.clients if station.hub.members[k].own_images is None]
        dealt = {k: list(waiting[i : each * len(takers) : len(takers)]) for i, k in enumerate(takers)}
        requests: dict[int, m.Message] = {
            k: m.Deal(dealt.get(k, []), each * (k not in dealt)) for k in station.clients
        }
        finished = []
        while requests:
            answers: dict[int, m.Message] = station.ask(requests, m.Waiting, m.Finished)
            for k, answer in answers.items():
                if isinstance(answer, m.Finished):
                    if len(answer.predictions) != len(dealt.get(k, [])):
                        station.fail(
                            k, f"Client {k + 1} finished other images than it was dealt. Restart it."
                        )
                    self._own_left[k] = answer.own_left
                    finished += [
                        (image, k, found)
                        for image, found in zip(dealt.get(k, []), answer.predictions, strict=True)
                    ]
            held = {k: answer for k, answer in answers.items() if isinstance(answer, m.Waiting)}
            if held:
                self._multiply(held, [k for k in held if k in dealt], scoreboard)
            requests = dict.fromkeys(held, m.Advance())
        return sorted(finished)

    def _multiply(self, held: dict[int, m.Waiting], scored: list[int], scoreboard: Scoreboard | None) -> None:
        station, number = self._station, next(iter(held.values())).layer
        for k, answer in held.items():
            if answer.layer != number or not (
                0 <= number < len(self._layers) and 0 < answer.vectors < 1 << 24
            ):
                station.fail(k, f"Client {k + 1} is at another layer than the run. Restart it.")
        layer = self._layers[number]
        layer.transmit({k: answer.vectors for k, answer in held.items()})
        if scoreboard is not None:
            for k, got in station.ask(dict.fromkeys(scored, m.Score()), m.Scores).items():
                if (got.inputs.shape, got.outputs.shape) != tuple(
                    (held[k].vectors, n) for n in layer.weights.shape[::-1]
                ):
                    station.fail(k, f"Client {k + 1} gave scores of the wrong shape. Restart it.")
                scoreboard(layer, k, got.inputs @ layer.weights.T, got.outputs)
