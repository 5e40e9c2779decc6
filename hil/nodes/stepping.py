"""Measuring with stepped tones, between reference steps that give the phase and show any slip."""

from collections.abc import Mapping, Sequence

import numpy as np

from hil.link import messages as m
from hil.nodes.station import Station
from hil.nodes.sync import acquire, refresh
from hil.phy import steps
from hil.phy.estimation import unwrapped_phase
from hil.phy.ofdm import turns

CENTRE_BIN = 11
"""A tone clear of the carriers' leaks."""
_REFERENCE_BIN = 37
_GROUP = 8
_TRIES = 4


def _steady(references: np.ndarray) -> bool:
    """Whether each reference reads like the one before. The client keys them at random, so a slip shows."""
    size = np.median(abs(references))
    return bool(size > 0 and abs(np.diff(references)).max() < 0.3 * size)


def measure(
    station: Station,
    bins: np.ndarray,
    drives: np.ndarray,
    channels: Sequence[int],
    reference: np.ndarray,
    rf: Mapping[int, np.ndarray],
    if_gain_db: float = -3.0,
) -> dict[int, np.ndarray]:
    """Each client's IF amplitudes (levels, steps), with phases relative to the reference's.

    Args:
        bins: each step's frequency.
        drives: each step's complex amplitude on each of `channels`, as (channels, steps).
        reference: the reference step's amplitudes on those channels.
        rf: for each client, the RF amplitudes at which to go through all the steps.
    """
    count, levels = len(bins), len(next(iter(rf.values())))
    slots = np.arange(count) + np.arange(count) // _GROUP + 1
    period = int(slots[-1]) + 1
    sent_bins, sent = (
        np.full(period, _REFERENCE_BIN),
        np.repeat(reference[:, None].astype(complex), period, axis=1),
    )
    sent_bins[slots], sent[:, slots] = bins, drives
    total = levels * period + 1
    data = (np.arange(levels)[:, None] * period + slots).ravel()
    marks = np.setdiff1d(np.arange(total), data)
    keys = turns(np.cumsum(np.random.default_rng(0).integers(1, 4, len(marks))) / 4)

    def request(k: int, at: int, change_db: float) -> m.Tones:
        contact, amplitudes = station.contacts[k], np.empty(total, np.complex64)
        amplitudes[data], amplitudes[marks] = (
            np.repeat(rf[k], count),
            keys * max(contact.amplitude, rf[k].max()),
        )
        return m.Tones(contact.clock, at, np.resize(sent_bins, total), amplitudes, if_gain_db + change_db)

    samples, found, waiting = steps.station_samples(sent_bins, sent), {}, list(rf)
    refresh(station, waiting)
    for tried in range(_TRIES):
        if tried:
            acquire(station, waiting)
        for k, (_, got) in station.burst(
            samples, waiting, request, m.Readings, total * steps.LENGTH, channels
        ).items():
            if got.values.shape == (total,) and _steady(references := got.values[marks] / keys):
                phase, _ = unwrapped_phase(marks, references)
                found[k] = (got.values[data] * turns(-np.interp(data, marks, phase))).reshape(levels, count)
        if not (waiting := [k for k in waiting if k not in found]):
            break
    for k in waiting:
        station.fail(
            k,
            f"{station.readbacks[f'client {k + 1}']['name']} lost step with {station.radio.name} {_TRIES} "
            "times over. Samples are being dropped: lower radio.sample_rate_hz, and run hil doctor.",
        )
    return {k: found[k] for k in rf}


def each_antenna(
    station: Station, bins: np.ndarray, ladder: np.ndarray, rf: Mapping[int, float], if_gain_db: float = -3.0
) -> dict[int, np.ndarray]:
    """Each client's conversion gain (rungs, antennas, bins), with one antenna on at each drive in
    `ladder`."""
    refresh(station, rf)
    assert station.beacon is not None
    parts = []
    for group in np.array_split(np.arange(station.antennas), -(-station.antennas // _GROUP)):
        channels = np.union1d(group, station.beacon[0])
        one_each = channels[:, None] == group
        drives = np.tile((ladder[None, :, None] * one_each[:, None]).reshape(len(channels), -1), len(bins))
        reference = (channels == station.beacon[0]) * station.beacon[1]
        levels = {k: np.array([level]) for k, level in rf.items()}
        each_bin = np.repeat(bins, len(ladder) * len(group))
        heard = measure(station, each_bin, drives, channels.tolist(), reference, levels, if_gain_db)
        parts.append(
            {k: v.reshape(len(bins), len(ladder), -1).transpose(1, 2, 0) / rf[k] for k, v in heard.items()}
        )
    return {k: np.concatenate([part[k] for part in parts], axis=1) for k in rf}


def noise(station: Station, clients: Sequence[int]) -> dict[int, float]:
    """Each client's noise power in one IF sample, with its RF port quiet and its LO driven."""
    refresh(station, clients)
    assert station.beacon is not None
    bins = np.full(1536, CENTRE_BIN)
    samples = steps.station_samples(bins[:1], np.array([[station.beacon[1]]]))

    def request(k: int, at: int, change_db: float) -> m.Tones:
        return m.Tones(station.contacts[k].clock, at, bins, np.zeros(len(bins), np.complex64), change_db)

    heard = station.burst(
        samples, clients, request, m.Readings, len(bins) * steps.LENGTH, [station.beacon[0]]
    )
    powers = {
        k: np.mean(abs(got.values.astype(complex).reshape(24, -1)) ** 2, axis=1)
        for k, (_, got) in heard.items()
    }
    # There is no pilot here to show a stale or corrupt buffer, so stretches that stand out are left out.
    return {k: float(p[p <= 2 * np.median(p)].mean()) * steps.SIZE for k, p in powers.items()}
