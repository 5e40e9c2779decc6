"""SoapySDR devices as one radio: a single board, or several USRPs on one reference and one pulse a second."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from hil.devices.radio import LateError, MissedError, Tuning
from hil.devices.soapy_board import SoapyBoard, Wiring
from hil.devices.soapy_streams import PATIENCE_S, TIMEOUT, error_for
from hil.errors import DeviceError

_PULSE_S = 4.0


class SoapyRadio:
    def __init__(
        self, role: str, model: str, addresses: Sequence[str], channels: int, wiring: Wiring
    ) -> None:
        self._boards: list[SoapyBoard] = []
        self.tx_channels = 0
        with ExitStack() as stack:
            for address in addresses:
                if self.tx_channels < channels:
                    self._boards.append(
                        board := SoapyBoard(role, model, address, channels - self.tx_channels, wiring)
                    )
                    stack.callback(board.close)
                    self.tx_channels += len(board.channels)
            self._cleanup = stack.pop_all()
        self._first = self._boards[0]
        self.name = (
            self._first.name if len(self._boards) == 1 else f"{role}'s {len(self._boards)} {model} radios"
        )
        self.kind = self._first.kind

    def _next_pulse(self, board: SoapyBoard, last: int | None = None) -> int:
        with board.talking():
            last = board.device.getHardwareTime("PPS") if last is None else last
            deadline = time.monotonic() + _PULSE_S
            while (latest := board.device.getHardwareTime("PPS")) == last:
                if time.monotonic() > deadline:
                    raise DeviceError(
                        f"{board.name} sees no pulse a second. Check its PPS cable and time_source."
                    )
                time.sleep(0.01)
            return latest

    def _align_clocks(self) -> None:
        """Just after one pulse, tell every board to start from zero at the next."""
        for _ in range(3):
            self._next_pulse(self._first)
            before = []
            for board in self._boards:
                with board.talking():
                    before.append(board.device.getHardwareTime("PPS"))
                    board.device.setHardwareTime(0, "PPS")
            if (
                len({self._next_pulse(board, last) for board, last in zip(self._boards, before, strict=True)})
                == 1
            ):
                return
        raise DeviceError(
            f"{self.name} do not agree on the time. Give them one PPS source, over equal cables."
        )

    def tune(self, wanted: Tuning) -> Tuning:
        got = [board.tune(wanted) for board in self._boards]
        if len(set(got)) > 1:
            raise DeviceError(
                f"{self.name} tuned differently: {got}. Use like boards, and a rate that all can set."
            )
        if len(got) > 1:
            self._align_clocks()
        return got[0]

    def set_tx_gain(self, gain_db: float) -> float:
        return max(board.set_tx_gain(gain_db) for board in self._boards)

    def set_rx_gain(self, gain_db: float) -> float:
        return self._first.set_rx_gain(gain_db)

    def now(self) -> int:
        return self._first.now()

    def transmit(
        self, samples: np.ndarray, at: int, length: int | None = None, channels: Sequence[int] | None = None
    ) -> None:
        if (late := self.now() - at) > 0:
            raise LateError(f"{self.name} was {late} samples late for a burst")
        rows = np.zeros((self.tx_channels, samples.shape[1]), np.complex64)
        rows[list(range(len(samples)) if channels is None else channels)] = samples
        for board in self._boards:
            own, rows = np.split(rows, [len(board.channels)])
            board.transmit(own, at, length or samples.shape[1])

    def capture(self, at: int, count: int) -> np.ndarray:
        return self._first.capture(at, count)

    def wait(self, until: int) -> None:
        troubles: list[Any] = []
        for board in self._boards:
            try:
                board.finish(until)
            except MissedError as error:
                troubles.append(error)
        last, moved = None, time.monotonic()
        while (now := self.now()) < until:
            if now != last:
                last, moved = now, time.monotonic()
            elif time.monotonic() - moved > PATIENCE_S:
                raise error_for(TIMEOUT, self.name)
            time.sleep(min(0.05, (until - now) / self._first.ticks.rate + 1e-4))
        if found := list(filter(None, [*troubles, *(board.trouble() for board in self._boards)])):
            raise min(found, key=lambda error: isinstance(error, MissedError))

    def stop(self) -> None:
        with ExitStack() as stack:  # one board that fails must not leave the others on
            for board in self._boards:
                stack.callback(board.stop)

    def settings(self) -> dict[str, Any]:
        boards = [board.settings() for board in self._boards]
        return boards[0] | ({"name": self.name, "boards": boards} if len(boards) > 1 else {})

    def close(self) -> None:
        self._cleanup.close()
