"""The base station: its radio, its clients, and the timing of one burst."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from hil.bench.limits import client_limits, station_transmitter, tune
from hil.bench.schema import BenchConfig
from hil.devices.radio import LateError, MissedError, Radio
from hil.devices.safety import Limit, tightest
from hil.errors import DeviceError, InputError
from hil.link import messages as m
from hil.link.hub import ClientLostError, Hub
from hil.phy.clock import Clock

log = logging.getLogger("hil")
Answer = TypeVar("Answer", bound=m.Message)
_TRIES = 10
_MAX_LEAD_S = 5.0


def room_under(limits: Sequence[Limit]) -> Callable[[np.ndarray, np.ndarray], tuple[float, str]]:
    def room(averages: np.ndarray, peaks: np.ndarray) -> tuple[float, str]:
        factor, limit = tightest(limits, averages, peaks)
        return factor, limit.key

    return room


@dataclass(frozen=True)
class Contact:
    """A client's clock, an RF amplitude at which it hears the base station well, and its carrier's offset
    in cycles a sample."""

    clock: Clock
    amplitude: float
    carrier_offset: float


class Station:
    """
    Attributes:
        contacts: the clients whose clocks are known.
        beacon: an antenna, and an amplitude on it, that the clients hear.
        lead: how many samples ahead a burst is scheduled.
        last_burst: the index at which the last burst ended.
        remote: clients run in other processes, so one that fails can be left behind.
    """

    def __init__(self, config: BenchConfig, radio: Radio, hub: Hub, remote: bool = False) -> None:
        self.config, self.radio, self.hub, self.remote = config, radio, hub, remote
        self.antennas = config.base_station.antennas
        if radio.tx_channels < self.antennas:
            raise InputError(
                f"base_station.antennas is {self.antennas}, but {radio.name} has {radio.tx_channels}. "
                "Lower it, or list more devices in base_station.address."
            )
        self.tuning = tune(config, radio, receives=False)
        self.transmitter = station_transmitter(config, radio)
        self.room = room_under(self.transmitter.limits)
        self.lead = max(1, round(config.radio.lead_s * self.tuning.sample_rate_hz))
        self.contacts: dict[int, Contact] = {}
        self.beacon: tuple[int, float] | None = None
        self.last_burst = 0
        self.readbacks: dict[str, Any] = {"base_station": radio.settings()}

    @property
    def clients(self) -> list[int]:
        return sorted(self.hub.members)

    def most_drive(self, shape: np.ndarray) -> float:
        """The factor by which a steady tone of these antenna amplitudes may be raised."""
        return 0.999 * self.room(abs(shape), abs(shape))[0]

    def most_rf(self, client: int) -> float:
        """The amplitude of the strongest steady tone that a client may send."""
        return 0.999 * tightest(client_limits(self.config, client), np.ones(1), np.ones(1))[0]

    def welcome(self, clients: Iterable[int], shared: dict[str, str]) -> None:
        """Have new members open their radios."""
        requests = {k: m.Welcome(shared) for k in clients}
        for k in requests:
            self.contacts.pop(k, None)
        for k, opened in self.ask(requests, m.Opened).items():
            self.readbacks[f"client {k + 1}"] = opened.settings
            if abs(opened.sample_rate_hz / self.tuning.sample_rate_hz - 1) > 1e-5:
                self.fail(
                    k,
                    f"{opened.name} runs at {opened.sample_rate_hz:,.1f} samples a second and "
                    f"{self.radio.name} at {self.tuning.sample_rate_hz:,.1f}. "
                    "Choose a radio.sample_rate_hz that both can set.",
                )

    def fail(self, client: int, message: str, exit_code: int = 4) -> NoReturn:
        """Give up on a client: leave it behind if it is remote, and otherwise end the run."""
        if not self.remote:
            raise InputError(message) if exit_code == 2 else DeviceError(message)
        self.hub.dismiss(client, message, exit_code)
        raise ClientLostError({client: message})

    def ask(
        self, requests: Mapping[int, m.Message], kind: type[Answer], *others: type[m.Message]
    ) -> dict[int, Answer]:
        answers = self.hub.ask(requests)
        for k, answer in answers.items():
            if isinstance(answer, m.Fault):
                self.fail(k, answer.message, answer.exit_code)
            if not isinstance(answer, (kind, *others)):
                self.fail(k, f"Client {k + 1} answered {type(answer).__name__} out of turn. Restart it.")
        return answers

    def burst(
        self,
        samples: np.ndarray,
        clients: Iterable[int],
        request: Callable[[int, int, float], m.Message],
        kind: type[Answer],
        length: int | None = None,
        channels: Sequence[int] | None = None,
        margin: int = 0,
    ) -> dict[int, tuple[int, Answer]]:
        """Send a burst, and have each client meet it. Gives the index at which each did, and its answer.

        `request` takes a client, the burst's index, and how many dB stronger the IF has proved than thought.
        A burst that was late, broken or out of the receiver's range is sent anew, under a new request.
        """
        length = length or samples.shape[1]
        changes, answers, trouble = dict.fromkeys(clients, 0.0), {}, (None, "")
        for _ in range(_TRIES):
            at, late = self.radio.now() + self.lead + margin, False
            try:
                self.transmitter.send(samples, at, length, channels)
                try:
                    got: dict[int, Any] = self.ask(
                        {k: request(k, at, c) for k, c in changes.items()}, kind, m.Again
                    )
                except ClientLostError:
                    self.radio.stop()
                    raise
                self.last_burst = at + length
                self.radio.wait(at + length)
            except MissedError as error:
                got, late, trouble = {}, isinstance(error, LateError), (None, str(error))
                log.info("Repeating a burst: %s", error)
            for k, answer in got.items():
                if isinstance(answer, m.Again):
                    changes[k] += answer.gain_change_db
                    late, trouble = late or answer.reason == "late", (k, answer.detail)  # type: ignore[assignment]
                    log.info("Repeating a burst: %s", answer.detail)
                else:
                    answers[k] = at, answer
                    del changes[k]
            if not changes:
                return dict(sorted(answers.items()))
            if late:
                self.lead = min(round(1.6 * self.lead), round(_MAX_LEAD_S * self.tuning.sample_rate_hz))
        message = (
            f"{trouble[1]}, {_TRIES} times over. "
            "Lower radio.sample_rate_hz or raise radio.lead_s, and run hil doctor."
        )
        if trouble[0] is not None:
            self.fail(trouble[0], message)
        raise DeviceError(message)
