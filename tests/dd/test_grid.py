import dataclasses

import numpy as np
import pytest

from tests.helpers import PAPER_GRID
from zak_sionna import DDGrid, DDSupport, EmbeddedPilot, SinglePilot


@pytest.mark.parametrize(
    ("max_doppler", "l_max"), [(0, 1), (1e3, 2), (2e3, 3), (5e3, 4), (7e3, 5), (14.9e3, 8)]
)
def test_default_support(max_doppler, l_max):
    assert PAPER_GRID.support(2.51e-6, max_doppler) == DDSupport(-2, 4, l_max)


def test_the_support_shrinks_to_fit_a_tiny_grid():
    assert DDGrid(4, 2).support(2.51e-6, 1e3) == DDSupport(0, 1, 0)


def test_the_papers_layouts():
    assert np.argwhere(~SinglePilot(PAPER_GRID).data_mask).tolist() == [[9, 9]]
    embedded = EmbeddedPilot(PAPER_GRID, guard_width=9)
    assert np.flatnonzero(~embedded.data_mask.any(1)).tolist() == list(range(6, 15))
    assert embedded.window == DDSupport(-2, 4, 9)


@pytest.mark.parametrize("width", range(1, 18))
def test_a_strip_has_its_width_and_holds_the_taps_read_off(width):
    pilots = EmbeddedPilot(PAPER_GRID, width)
    assert pilots.num_data_symbols == (18 - width) * 18
    assert not pilots.data_mask[(9 + pilots.window.delays) % 18].any()


def test_settings_cannot_change():
    with pytest.raises(dataclasses.FrozenInstanceError):
        SinglePilot(PAPER_GRID).pdr_db = 0.0
