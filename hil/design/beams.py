"""Beams for measured channels and mixers, within the bench's limits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hil.design.fast import search
from hil.design.problem import DesignProblem
from hil.design.solving import solve
from hil.errors import InfeasibleError
from hil.phy.channel import Beam, Channel
from hil.units import amplitude

Room = Callable[[np.ndarray, np.ndarray], tuple[float, str]]
"""From average and peak amplitudes to the factor by which they may grow, and the bench key that sets it."""

_SPREADS_DB = (0.02, 0.3, 1, 2, 3, 5, 8, 12, 20, 40, 80)
_USUAL_CREST = 5.0
_WEAKEST_DIRECTION = 0.02


@dataclass(frozen=True, eq=False)
class Array:
    """The antennas as the designer sees them. Powers are in mW."""

    channel: Channel
    room: Room
    method: Literal["fast", "sca"] = "fast"

    def headroom(self, beam: Beam, crest: float) -> tuple[float, str]:
        sizes = np.sqrt(beam.antenna_powers)
        return self.room(sizes, sizes * crest)

    def _steerable(self) -> np.ndarray:
        """The channels without their faintest directions.

        Clients on one splitter differ only by the sounding's noise, and a beam that steers by that misses.
        """
        channels = self.channel.matrix
        sizes = np.maximum(np.linalg.norm(channels, axis=0), 1e-30)
        u, s, vh = np.linalg.svd(channels / sizes, full_matrices=False)
        kept = s >= _WEAKEST_DIRECTION * s[0]
        return channels if kept.all() else (u * (s * kept)) @ vh * sizes

    def _flat(self, beamformer: np.ndarray, sizes: np.ndarray | None = None) -> Beam:
        spare = self.room(abs(beamformer), abs(beamformer) * _USUAL_CREST)[0] ** 2
        return self.channel.flatten(beamformer, float(np.clip(spare / 2, 4, 30)), sizes)

    def matched(self, levels_dbm: np.ndarray) -> Beam:
        """The beam of least power that holds each client at its level, or as near below it as can be.

        One predistorted waveform suits several mixers only at like levels.
        """
        wanted, channels = amplitude(levels_dbm), self._steerable()
        for spread_db in _SPREADS_DB:
            problem = DesignProblem(
                channels, 0, 1, 0, np.inf, wanted, 1, a_min=wanted * amplitude(-spread_db)
            )
            if (beamformer := search(problem, starts=6, rescue=12)) is not None:
                beam = self._flat(beamformer, wanted if spread_db == _SPREADS_DB[0] else None)
                return beam.scaled(1 / np.max(beam.levels / wanted))
        raise InfeasibleError(
            "No beam reaches every client: one hears next to nothing. "
            "Check its antenna or LO cable with hil doctor."
        )

    def least_energy(
        self,
        min_gain: np.ndarray,
        bs_cost: float,
        client_cost: np.ndarray,
        window: np.ndarray,
        beta_max: np.ndarray,
    ) -> Beam | None:
        """The beam of the paper's problem P1, with each LO amplitude within `window` (2, clients)."""
        channels = self._steerable()
        one, even = np.eye(len(channels))[0], np.full(len(channels), len(channels) ** -0.5)
        antenna_power, power = (self.room(f, f * _USUAL_CREST)[0] ** 2 for f in (one, even))
        problem = DesignProblem(
            channels,
            min_gain,
            bs_cost,
            client_cost,
            max(power, antenna_power),
            window[1],
            beta_max,
            a_min=window[0],
            max_antenna_power=antenna_power,
        )
        found = search(problem)
        if found is not None and self.method == "sca":
            found = solve(problem, "sca").beamformer
        return None if found is None or not found.any() else self._flat(found)
