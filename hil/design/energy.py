"""Two counts of a client's energy, in joules. Both are models; neither is metered power."""

import math
from dataclasses import dataclass

from hil.phy.frames import Frame
from hil.phy.tones import Tiling, ToneMap

_PAPER_FFT = 4096


@dataclass(frozen=True)
class EnergyModel:
    sample_rate_hz: float
    bandwidth_hz: float
    row_block: int
    guard: float
    cyclic_prefix: float
    client_efficiency: float
    bs_efficiency: float
    adc_j: float
    operation_j: float

    @property
    def waveform_j_per_mac_mw(self) -> float:
        """The paper's e1 at 1 mW on the RF port."""
        return (
            (1 + self.guard)
            * (1 + self.cyclic_prefix)
            / (4 * self.bandwidth_hz)
            / self.client_efficiency
            * 1e-3
        )

    def paper_airtime_s(self, outputs: int, inputs: int, vectors: int) -> float:
        """The paper's T_w."""
        return vectors * math.ceil(inputs / max(1, _PAPER_FFT // outputs)) * _PAPER_FFT / self.bandwidth_hz

    def paper(self, outputs: int, inputs: int, vectors: int, rf_mw: float) -> dict[str, float]:
        """By the paper's e1, e2 and e3."""
        samples = outputs * vectors * (1 + self.guard) / 2
        return {
            "macs": outputs * inputs * vectors,
            "paper_waveform_j": outputs * inputs * vectors * self.waveform_j_per_mac_mw * rf_mw,
            "paper_adc_j": samples * self.adc_j,
            "paper_decoding_j": samples * math.log2((1 + self.guard) * self.row_block) * self.operation_j,
        }

    def _read_out(self, tones: ToneMap) -> tuple[float, float]:
        """Converting and transforming one symbol, in a receiver only as wide as one stride of tones."""
        samples = 2 * tones.stride
        return samples * tones.length / tones.size * self.adc_j, samples * math.log2(
            tones.stride
        ) * self.operation_j

    def transmitted(self, tiling: Tiling, frame: Frame, sent_mw_samples: float) -> dict[str, float]:
        """By what one client sent and read in one frame: pilots, prefixes and padding included."""
        symbols, pilots = frame.segments * frame.symbols, frame.segments + 1
        data, pilot = self._read_out(frame.tones), self._read_out(frame.pilot)
        sums = 2 * frame.tones.rows * symbols * (1 - 1 / tiling.column_blocks) * self.operation_j
        return {
            "transmitted_waveform_j": sent_mw_samples * 1e-3 / self.sample_rate_hz / self.client_efficiency,
            "transmitted_adc_j": symbols * data[0] + pilots * pilot[0],
            "transmitted_decoding_j": symbols * data[1] + pilots * pilot[1] + sums,
            "full_rate_adc_j": 2 * frame.length * self.adc_j,
        }

    def station(self, power_mw: float, seconds: float) -> float:
        return power_mw * 1e-3 * seconds / self.bs_efficiency
