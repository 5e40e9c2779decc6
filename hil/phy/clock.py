"""A client's belief about the base station's clock."""

from dataclasses import dataclass, replace

import numpy as np

_RATE_WALK = 1e-25
"""Growth of the rate's variance a sample: about 0.002 ppm in a second."""


@dataclass(frozen=True)
class Clock:
    """What the base station sends at its index t meets the client's own index t + offset_at(t) in the mixer.

    The client's receiver sees both `loop` samples later, with IF bin 0 at `frequency` cycles a sample.
    The client lowers its waveform by `shift`, in the same unit, to make up for the carriers' offset.
    `covariance` is that of a Kalman filter on the offset and its rate, as (offset, both, rate).
    """

    time: float = 0.0
    offset: float = 0.0
    rate: float = 0.0
    loop: float = 0.0
    frequency: float = 0.0
    shift: float = 0.0
    covariance: tuple[float, float, float] = (1.0, 0.0, 1e-16)

    def offset_at(self, time: np.ndarray) -> np.ndarray:
        return self.offset + self.rate * (time - self.time)

    def corrected(self, time: float, offset: float, variance: float) -> "Clock":
        """The belief after measuring `offset` at `time`."""
        span = time - self.time
        oo, both, rr = self.covariance
        walk = _RATE_WALK * abs(span)
        oo, both, rr = (
            oo + span * (2 * both + span * (rr + walk / 3)),
            both + span * (rr + walk / 2),
            rr + walk,
        )
        predicted = self.offset + self.rate * span
        surprise = offset - predicted
        if surprise**2 > 16 * (oo + variance):  # the clocks moved more than we thought they could
            reach = max(abs(span), 1e5)
            oo, both, rr = oo + surprise**2, both + surprise**2 / (2 * reach), rr + (surprise / reach) ** 2
        total = oo + variance
        return replace(
            self,
            time=time,
            offset=predicted + surprise * oo / total,
            rate=self.rate + surprise * both / total,
            covariance=(oo * variance / total, both * variance / total, rr - both**2 / total),
        )
