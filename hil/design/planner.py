"""Choosing how a layer is sent, against the real error: floor, noise and what sounding cannot explain."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from hil.design.beams import Array, Room
from hil.design.layout import Loaded
from hil.errors import InfeasibleError
from hil.mixer.curve import GainCurve, mean_curve
from hil.phy.channel import Beam
from hil.phy.distortion import crest_factor, predistort, through_mixer
from hil.phy.frames import pilot_product
from hil.phy.tones import ToneMap
from hil.units import amplitude, amplitude_db, rms

_PLAIN_BACK_OFF_DB = (0, 1.5, 3, 4.5, 6, 8, 10, 13, 16, 20, 30)
_PREDISTORTED_BACK_OFF_DB = (0, 2, 4, 7, 12)
_TRIAL_TONES = 12_000
_FLOOR_SHARE, _HURRIED_FLOOR_SHARE, _LARGE_LAYER = 1 / 6, 0.45, 1 << 18
"""Predistortion stops at this share of the target.

A large layer trades a little RF power for a quick start.
"""
_WEAKEST_RF = 10 ** (-90 / 20)
_LEVEL_STEP_DB = 0.25
_RESIDUAL_MARGIN = 1.2
"""An error in the sounded channel costs some layers more than it cost the probe."""


@dataclass(frozen=True, eq=False)
class Site:
    """One client's mixer and receiver, with RF and IF levels in the units of its bench file.

    Attributes:
        top_dbm: the LO level of a_max.
        linear_rf: the most average RF amplitude that leaves the mixer linear.
        noise: the IF's noise power in one sample.
        residual: the root NMSE of a probe that neither the floor nor the noise explains.
        rf_scale: the true RF amplitude over the nominal one.
    """

    client: int
    curve: GainCurve
    top_dbm: float
    floor: tuple[np.ndarray, np.ndarray]
    linear_rf: float
    room: Room
    noise: float
    residual: float
    rf_scale: float


@dataclass(frozen=True, eq=False)
class Share:
    """What one client gets of a waveform.

    Attributes:
        pre_equaliser: for each input, the inverse of the channel's shape at its tones.
        gains: each tile's complex gain from the RF port to the IF port.
        floor: the noise-free root NMSE.
        noise: the NMSE from noise at an RF amplitude of 1.
    """

    pre_equaliser: np.ndarray
    gains: np.ndarray
    floor: float
    noise: float


@dataclass(frozen=True, eq=False)
class Plan:
    """A beam, the tiles' spectra at unit power, and each client's RF amplitude and predicted root NMSE."""

    beam: Beam
    spectra: np.ndarray
    predistorted: bool
    shares: list[Share]
    scalings: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class _Ask:
    loaded: Loaded
    targets: np.ndarray
    wander: float
    cache: dict
    floor_share: float


def heard(
    tones: ToneMap, spectra: np.ndarray, beam: Beam, index: int, curve: GainCurve
) -> tuple[np.ndarray, np.ndarray]:
    """The tiles that a client of the beam multiplies by, after its pre-equaliser, and that pre-equaliser."""
    gains = beam.gains_at(tones.band / tones.size)[index]
    shape = gains[tones.weight_bins - tones.band[0]].mean(axis=0).conj()
    inverse = shape.conj() / (abs(shape) ** 2 + np.float32(1e-6 * rms(shape) ** 2))
    inverse /= np.float32(rms(inverse))
    return through_mixer(tones, spectra * gains, curve) * inverse, inverse


def pilot_for(tones: ToneMap, beam: Beam, index: int, curve: GainCurve) -> tuple[np.ndarray, np.ndarray]:
    """A client's pilot input at unit amplitude, and the IF bins that it should give."""
    tile, values = pilot_product()
    tiles, pre_equaliser = heard(tones, tones.load(tile[None]), beam, index, curve)
    return values * pre_equaliser, tiles[0] @ values


class Planner:
    """Plans layers for one sounding.

    `cache` holds one layer's predistorted spectra from sounding to sounding.
    """

    def __init__(
        self, array: Array, sites: Sequence[Site], costs: tuple[float, float], predistort: bool
    ) -> None:
        self.array, self.sites, self.costs = array, list(sites), costs
        self.modes = (False, True) if predistort and not all(s.curve.is_linear for s in sites) else (False,)
        self.tops = np.array([site.top_dbm for site in sites])
        self.matched = array.matched(self.tops)

    def _spectra(
        self, loaded: Loaded, beam: Beam, goal: float | None, part: np.ndarray, cache: dict
    ) -> np.ndarray:
        tones = loaded.tiling.tones
        if goal is None:
            return tones.load(loaded.tiles[part])
        # Rounded levels let a new sounding reuse the work, and give the same result if it cannot.
        steps = np.rint((amplitude_db(beam.levels) - self.tops) / _LEVEL_STEP_DB)
        key = tuple(site.client for site in self.sites), tuple(steps), goal, len(part)
        if key not in cache:
            curve = mean_curve([site.curve for site in self.sites], self.tops + steps * _LEVEL_STEP_DB)
            spectra = predistort(tones, loaded.tiles[part], curve, goal)
            while cache and sum(s.size for s in cache.values()) > max(1 << 20, spectra.size // 2):
                del cache[next(iter(cache))]
            cache[key] = spectra
        return cache[key]

    def _share(self, loaded: Loaded, beam: Beam, spectra: np.ndarray, part: np.ndarray, index: int) -> Share:
        site, tiling = self.sites[index], loaded.tiling
        tiles = loaded.tiles if len(part) == tiling.count else loaded.tiles[part]
        misses, pre_equaliser = heard(tiling.tones, spectra, beam, index, site.curve)
        gains = np.einsum("tri,tri->t", tiles.conj(), misses)
        gains = np.where(abs(gains) > 1e-15, gains, 1e-15)
        misses /= gains[:, None, None]
        misses -= tiles
        misses *= loaded.scales[part, None, None]
        sample, blocks = tiling.cut_inputs(loaded.operands.sample), tiling.column_blocks
        errors = np.zeros((len(sample), tiling.count, tiling.tones.rows), np.complex64)
        for column in range(blocks):
            flat = misses[column::blocks].reshape(-1, tiling.tones.inputs)
            errors[:, part[column::blocks]] = (sample[:, column] @ flat.T).reshape(
                len(sample), -1, tiling.tones.rows
            )
        # The part stands for the whole by its share of the weights' energy.
        whole = np.sum(loaded.scales**2) / max(np.sum(loaded.scales[part] ** 2), 1e-30)
        floor = rms(tiling.join(errors, loaded.operands.real)) * np.sqrt(whole / loaded.operands.reference)
        noise = site.noise * whole * np.sum(loaded.noise_gains[part] / abs(gains).astype(float) ** 2)
        return Share(pre_equaliser, gains, float(floor), float(noise))

    def _evaluate(
        self, loaded: Loaded, beam: Beam, goal: float | None, part: np.ndarray, cache: dict
    ) -> tuple[Beam, np.ndarray, list[Share]]:
        """The beam, turned down if the limits require it, with the spectra and shares for some tiles."""
        for _ in range(3):
            spectra = self._spectra(loaded, beam, goal, part, cache)
            room = self.array.headroom(beam, crest_factor(loaded.tiling.tones, spectra))[0]
            if room >= 1:
                break
            beam = beam.scaled(0.97 * room)
        with ThreadPoolExecutor(2 if spectra.size < 1 << 22 else 1) as pool:
            shares = pool.map(
                lambda index: self._share(loaded, beam, spectra, part, index), range(len(self.sites))
            )
            return beam, spectra, list(shares)

    def most_rf(self, loaded: Loaded) -> np.ndarray:
        """Each client's beta_max: the mixer stays linear, and the largest input within the limits."""
        largest = loaded.operands.largest_input / loaded.input_scale
        sizes = np.array([min(largest, 2.0)]), np.array([4 * max(largest, 1.0)])
        return np.array([min(site.linear_rf, site.room(*sizes)[0]) for site in self.sites])

    def _plan(self, evaluated: tuple, predistorted: bool, scalings: np.ndarray, wander: float) -> Plan:
        beam, spectra, shares = evaluated
        noise = np.array([share.noise for share in shares]) / scalings**2
        return Plan(
            beam, spectra, predistorted, shares, scalings, np.sqrt(self._fixed(shares, wander) + noise)
        )

    def _fixed(self, shares: list[Share], wander: float) -> np.ndarray:
        """The NMSE that no RF power removes."""
        pairs = zip(shares, self.sites, strict=True)
        return np.array(
            [share.floor**2 + (_RESIDUAL_MARGIN * site.residual) ** 2 + wander**2 for share, site in pairs]
        )

    def _cost(self, plan: Plan) -> float:
        rf = np.sum((plan.scalings * [site.rf_scale for site in self.sites]) ** 2)
        return float(self.costs[0] * plan.beam.antenna_powers.sum() + self.costs[1] * rf)

    def _unmatched(self, plan: Plan, targets: np.ndarray, most: np.ndarray) -> Beam | None:
        """P1's beam, if each client may lie anywhere below its level in `plan` where its floor allows."""
        levels = plan.beam.levels
        window = np.array(
            [np.zeros(len(levels)), np.maximum(levels, levels.max() * amplitude(self.tops - self.tops.max()))]
        )
        for index, (site, target) in enumerate(zip(self.sites, targets, strict=True)):
            lo_dbm, floor = site.floor
            too_high = lo_dbm[(floor > 0.8 * target) & (lo_dbm < amplitude_db(levels[index]))]
            window[0, index] = min(amplitude(too_high.max()), 0.99 * levels[index]) if too_high.size else 0
        rf_costs = self.costs[1] * np.array([site.rf_scale for site in self.sites]) ** 2
        needed = levels * plan.scalings * np.maximum(1, plan.errors / targets)
        return self.array.least_energy(needed, self.costs[0], rf_costs, window, most)

    def _trials(self, ask: _Ask) -> Iterator[Plan]:
        """Plans judged on some of the row blocks, from the top of the LO window down."""
        loaded, targets, tiling = ask.loaded, ask.targets, ask.loaded.tiling
        blocks = max(1, _TRIAL_TONES // (tiling.column_blocks * len(tiling.tones.band)))
        strongest = np.argsort(-loaded.scales.reshape(tiling.row_blocks, -1).sum(axis=1), kind="stable")
        rows = np.sort(strongest[:: -(-tiling.row_blocks // blocks)])
        part = (rows[:, None] * tiling.column_blocks + np.arange(tiling.column_blocks)).ravel()
        for predistorted in self.modes:
            tried: list[Plan] = []
            for back_off in _PREDISTORTED_BACK_OFF_DB if predistorted else _PLAIN_BACK_OFF_DB:
                beam = self.matched.scaled(amplitude(-back_off))
                if tried and beam.levels[0] > 0.95 * tried[-1].beam.levels[0]:
                    continue
                tried.append(plan := self._for_targets(ask, beam, predistorted, part))
                yield plan
                met = [self._cost(p) for p in tried if _meets(p, targets)]
                settled = (
                    not self.costs[0] and (self._fixed(plan.shares, ask.wander) < 0.3 * targets**2).all()
                )
                if settled or (met and (not _meets(plan, targets) or met[-1] > min(met))):
                    break
            best = min(tried, key=lambda p: self._rank(p, targets))
            roomy = (
                not predistorted
                and len(self.sites) > 1
                and (self._fixed(best.shares, ask.wander) < targets**2).all()
            )
            if roomy and (free := self._unmatched(best, targets, self.most_rf(loaded))) is not None:
                yield self._for_targets(ask, free, False, part)

    def _for_targets(self, ask: _Ask, beam: Beam, predistorted: bool, part: np.ndarray) -> Plan:
        """With the least RF that meets the targets, or else the most that is allowed."""
        goal = max(float(ask.targets.min()) * ask.floor_share, 1e-3) if predistorted else None
        evaluated = self._evaluate(ask.loaded, beam, goal, part, ask.cache)
        left = np.maximum(ask.targets**2 - self._fixed(evaluated[2], ask.wander), 1e-30)
        needed = np.sqrt(np.array([share.noise for share in evaluated[2]]) / left)
        scalings = np.minimum(np.maximum(needed, _WEAKEST_RF), self.most_rf(ask.loaded))
        return self._plan(evaluated, predistorted, scalings, ask.wander)

    def _rank(self, plan: Plan, targets: np.ndarray) -> tuple[float, float, float]:
        """Plans that meet the targets come first, by energy; then the rest, by how far they miss."""
        miss = float(np.max(plan.errors / targets))
        return (0.0, self._cost(plan), miss) if _meets(plan, targets) else (miss, 0.0, 0.0)

    def nearest(self, loaded: Loaded, targets: np.ndarray, wander: float, cache: dict) -> Plan:
        """The plan of least energy that meets each client's target, or else the one that comes nearest."""
        ask, everything = _Ask(loaded, targets, wander, cache, _FLOOR_SHARE), np.arange(loaded.tiling.count)
        plans: list[Plan] = []
        trials: list[Plan] = []
        if loaded.operands.weights.size > _LARGE_LAYER:
            hurried = replace(ask, floor_share=_HURRIED_FLOOR_SHARE)
            if trials := [plan for plan in self._trials(hurried) if _meets(plan, targets)]:
                ask = hurried
        for plan in sorted(trials or self._trials(ask), key=lambda plan: self._rank(plan, targets))[:3]:
            hopeful = _meets(plan, targets)
            if len(plan.spectra) < len(everything) and (hopeful or not plans):
                plan = self._for_targets(ask, plan.beam, plan.predistorted, everything)
            if len(plan.spectra) == len(everything):
                plans.append(plan)
            if _meets(plan, targets) or not hopeful:
                break
        return min(plans, key=lambda plan: self._rank(plan, targets))

    def at_top(self, loaded: Loaded, floor: float, noise: float, cache: dict) -> Plan:
        """A plan at a_max that aims for these root NMSEs, as a probe."""
        goal = floor if self.modes[-1] else None
        evaluated = self._evaluate(loaded, self.matched, goal, np.arange(loaded.tiling.count), cache)
        needed = np.sqrt([share.noise for share in evaluated[2]]) / noise
        scalings = np.minimum(np.maximum(needed, _WEAKEST_RF), self.most_rf(loaded))
        return self._plan(evaluated, self.modes[-1], scalings, 0.0)

    def at_levels(self, loaded: Loaded, lo_dbm: float, rf_dbm: float, wander: float, cache: dict) -> Plan:
        """The plan of least error with these average levels at every mixer's ports."""
        beam = self.array.matched(np.full(len(self.sites), lo_dbm))
        scalings = amplitude(rf_dbm) / np.array([site.rf_scale for site in self.sites])
        plans, everything = [], np.arange(loaded.tiling.count)
        for predistorted in self.modes:
            evaluated = self._evaluate(loaded, beam, 0.003 if predistorted else None, everything, cache)
            if evaluated[0] is beam:
                plans.append(self._plan(evaluated, predistorted, scalings, wander))
        if not plans:
            room, key = self.array.headroom(
                beam, crest_factor(loaded.tiling.tones, loaded.tiling.tones.load(loaded.tiles))
            )
            raise InfeasibleError(
                f"{lo_dbm:g} dBm at the LO ports would pass {key}. This waveform can reach "
                f"{lo_dbm + amplitude_db(room):.1f} dBm: lower --lo-dbm, or raise the limit if that is safe.",
                limits=[key],
            )
        return min(plans, key=lambda plan: plan.errors.max())


def _meets(plan: Plan, targets: np.ndarray) -> bool:
    return bool((plan.errors <= targets * (1 + 1e-6)).all())
