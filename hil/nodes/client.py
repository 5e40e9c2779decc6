"""A client: it meets the base station's bursts in its mixer, and keeps its inputs to itself."""

import logging
import math
from collections.abc import Callable

import numpy as np

from hil.bench.limits import client_transmitter, tune
from hil.bench.schema import BenchConfig, level_at
from hil.devices.radio import LateError, MissedError, Radio
from hil.errors import DeviceError, HilError
from hil.link import messages as m
from hil.nodes import reckoning
from hil.nodes.reckoning import Work
from hil.phy import steps
from hil.phy.frames import Timeline
from hil.phy.ofdm import turns
from hil.phy.preamble import Preamble
from hil.units import amplitude, amplitude_db

log = logging.getLogger("hil")
MAX_BURST_SAMPLES = 1 << 23
MAX_HOLD_S = 30.0
_SEARCH = 0.1
_FREE_OFFSET = 0.002
"""A carrier offset, in cycles a sample, below which the outputs stay clear of the receiver's DC."""

Recorder = Callable[[m.Product, np.ndarray, np.ndarray, int], None]
"""Takes a request, its capture, the products, and how many input vectors the client holds."""


class _WrongGainError(Exception):
    def __init__(self, change_db: float) -> None:
        self.change_db = change_db


class Client:
    """Answers requests. All it remembers is `work`: the base station keeps the clocks and the plans."""

    def __init__(
        self, config: BenchConfig, index: int, open_radio: Callable[[dict[str, str]], Radio]
    ) -> None:
        self.config, self.index, self._open_radio = config, index, open_radio
        self._radio: Radio | None = None
        self.work: Work | None = None
        self.recorder: Recorder | None = None
        self.program: Callable[[m.Message], m.Message] | None = None
        self._sideband = math.copysign(1, config.radio.input_carrier_hz - config.radio.weight_carrier_hz)

    @property
    def radio(self) -> Radio:
        if self._radio is None:
            raise DeviceError(
                f"The radio of client {self.index + 1} is not open. Start the base station again."
            )
        return self._radio

    def close(self) -> None:
        if self._radio is not None:
            self._radio.close()
            self._radio = None

    def handle(self, request: m.Message) -> m.Message:
        """The answer to a request. It never raises, and no fault leaves the transmitter on."""
        try:
            return self._dispatch(request)
        except _WrongGainError as wrong:
            return m.Again(
                "gain", f"{self.radio.name} found no receive gain that suits the IF", wrong.change_db
            )
        except MissedError as error:
            return m.Again("late" if isinstance(error, LateError) else "lost", str(error))
        except HilError as error:
            fault = m.Fault(str(error), error.exit_code)
        except Exception as error:  # well-formed messages can still ask for nonsense
            log.debug("The request failed.", exc_info=True)
            fault = m.Fault(f"Client {self.index + 1} could not do {type(request).__name__}: {error!r}.")
            log.warning("Refused a request. %s", fault.message)
        if self._radio is not None:
            try:
                self._radio.stop()
            except HilError:
                self.close()
        return fault

    def _dispatch(self, request: m.Message) -> m.Message:
        match request:
            case m.Welcome():
                return self._open(request)
            case m.Now():
                return m.Time(self.radio.now())
            case m.Listen():
                return self._listen(request)
            case m.Tones():
                return self._tones(request)
            case m.Product():
                return self._product(request)
            case m.Hold() if 0 < request.length <= MAX_HOLD_S * self.tuning.sample_rate_hz:
                tone = turns(np.arange(4096) / 16) * np.float32(request.amplitude)
                self._transmitter.send(tone[None], request.at, request.length)
                return m.Done()
            case m.Stop():
                self.radio.stop()
                return m.Done()
        if self.program is None:
            raise ValueError("it is not a request that this client serves")
        return self.program(request)

    def _open(self, request: m.Welcome) -> m.Opened:
        self.close()
        self._radio = radio = self._open_radio(request.shared)
        self.tuning = tune(self.config, radio, receives=True)
        self._transmitter = client_transmitter(self.config, self.index, radio)
        own = self.config.settings_of(self.index)
        self._if_full_scale_dbm = level_at(own.rx_full_scale_dbm, self.tuning.rx_hz or 0.0) + own.if_pad_db
        return m.Opened(radio.name, self.tuning.sample_rate_hz, radio.settings())

    def _mix(
        self,
        first: int,
        samples: np.ndarray,
        window: tuple[int, int],
        if_gain_db: float,
        shift: float,
        noise: float = 0.0,
    ) -> tuple[np.ndarray, float]:
        """Send a burst and capture the IF in sqrt(mW). Also gives the energy sent, in mW samples."""
        radio = self.radio
        if shift:
            samples = samples * turns(-shift * np.arange(len(samples)))
        peak = max(float(abs(samples).max()), 1e-6) * amplitude(if_gain_db) + 4 * math.sqrt(noise)
        wanted_db = 3 * math.floor((self._if_full_scale_dbm - amplitude_db(peak)) / 3 - 1)
        gain_db = radio.set_rx_gain(wanted_db)
        energy = self._transmitter.send(samples[None], first) * len(samples)
        try:
            capture = radio.capture(*window)
        finally:
            radio.wait(first + len(samples))
        parts = capture.view(np.float32)
        fill = max(float(parts.max()), -float(parts.min()))
        if fill >= 0.999:
            if gain_db > wanted_db + 1:
                raise DeviceError(
                    f"{radio.name}: the IF overloads the receiver at its least gain. "
                    "Add a pad after the mixer."
                )
            raise _WrongGainError(wanted_db - gain_db + 12)
        if 0 < fill < 0.01 and gain_db > wanted_db - 1:
            raise _WrongGainError(float(amplitude_db(fill)) + 15)
        capture *= np.float32(amplitude(self._if_full_scale_dbm - gain_db))
        # With the weights on the higher carrier, the mixer conjugates the input instead.
        return (capture if self._sideband > 0 else capture.conj()), energy

    def _listen(self, request: m.Listen) -> m.Arrivals:
        preamble, margin, tuning = Preamble(request.window), request.window, self.tuning
        _check_size(preamble.length, request.window)
        samples = preamble.client_samples() * np.float32(request.amplitude)
        window = request.at - margin, preamble.length + 2 * margin
        capture, _ = self._mix(request.at, samples, window, request.if_gain_db, 0.0)
        gap = abs(tuning.tx_hz - request.weight_carrier_hz) - (tuning.rx_hz or 0.0)
        nominal = self._sideband * gap / tuning.sample_rate_hz
        heard = preamble.listen(capture, nominal, _SEARCH)
        if heard is None:
            return m.Arrivals(False)
        offset = heard.frequency - nominal
        shift = offset if abs(offset) > _FREE_OFFSET else 0.0
        return m.Arrivals(
            True, heard.own - margin, heard.station - margin, heard.frequency, offset, shift, heard.snr_db
        )

    def _tones(self, request: m.Tones) -> m.Readings:
        clock, count = request.clock, len(request.bins)
        _check_size(count * steps.LENGTH, rate=clock.rate)
        first, samples = steps.client_samples(clock, request.at, request.bins, request.amplitudes)
        capture, _ = self._mix(
            first, samples, steps.window(clock, request.at, count), request.if_gain_db, clock.shift
        )
        return m.Readings(steps.read(clock, request.at, count, capture))

    def _product(self, request: m.Product) -> m.Decoded:
        frame, clock, tiling = request.frame, request.clock, request.tiling
        sizes = (
            frame.length,
            frame.vectors * tiling.column_blocks * frame.tones.inputs // 64 + 1,
            tiling.count,
        )
        shape = (
            frame.tones.size,
            frame.tones.stride,
            frame.symbols,
            frame.segments,
            frame.pilot.size,
            frame.tiles,
        )
        _check_size(*sizes, *shape, frame.tones.inputs, frame.tones.rows, frame.pilot.inputs, rate=clock.rate)
        work = self.work
        if request.probe is not None:
            _check_size(frame.vectors * tiling.inputs)
            work = Work(reckoning.probe_inputs(request.probe, frame.vectors, tiling.inputs))
        if work is None:
            raise ValueError("it holds no inputs")
        first, samples = reckoning.encode(request, work.inputs)
        window = Timeline(frame, clock, request.at).window
        capture, energy = self._mix(first, samples, window, request.if_gain_db, clock.shift, request.noise)
        products, pilots = reckoning.decode(request, capture)
        if request.probe is not None:
            return m.Decoded(pilots, energy, products, reckoning.spectrum_db(capture))
        work.store(request, products)
        if self.recorder is not None:
            self.recorder(request, capture, products, len(work.inputs))
        return m.Decoded(pilots, energy)


def _check_size(*sizes: int, rate: float = 0.0) -> None:
    if not (all(0 < size <= MAX_BURST_SAMPLES for size in sizes) and abs(rate) < 1e-3):
        raise ValueError(
            f"a size or rate is out of range; a burst holds at most {MAX_BURST_SAMPLES:,} samples"
        )
