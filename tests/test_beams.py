"""Beams for sounded channels, whose last digits are noise."""

import numpy as np
import pytest

from hil.design.beams import Array
from hil.phy.channel import Channel
from tests.support import gaussian

PATHS = 0.15 * np.exp(1j * np.arange(4))


def array(responses):
    grid = np.linspace(-0.4, 0.4, 5)
    return Array(
        Channel(grid, np.repeat(responses[..., None], 5, axis=2)), lambda _, peaks: (1e3 / peaks.max(), "")
    )


@pytest.mark.parametrize("noise", [2e-4, 1e-3, 1e-2])
def test_clients_on_one_splitter_get_the_matched_filter(noise):
    for seed in range(10):
        responses = np.outer([1, 10 ** (-1 / 20)], PATHS) * (1 + noise * gaussian(seed, 2, 4))
        beam = array(responses).matched(np.zeros(2))
        assert beam.antenna_powers.sum() == pytest.approx(1 / np.sum(abs(responses[0]) ** 2), rel=0.01)
        assert 20 * np.log10(beam.levels) == pytest.approx([0, -1], abs=0.2)


def test_a_distant_client_is_still_held_at_its_level():
    responses = gaussian(1, 2, 4) * np.array([[1], [1e-3]])
    assert 20 * np.log10(array(responses).matched(np.zeros(2)).levels) == pytest.approx([0, 0], abs=0.05)
