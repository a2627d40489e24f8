import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import SPEED_OF_LIGHT, config
from sionna.phy.channel.tr38901 import TDL

import zak_sionna as zs
from tests.helpers import THREE_PATHS, assert_close
from zak_sionna.channel.source import source_of

GRID, SHIFT = zs.DDGrid(6, 4), 1e3


def gains(source, batch, time, within=0.0):
    config.seed = 5
    drawn = source.draw(batch, time=tf.constant(time, tf.float64))
    return drawn.impulse_response(np.array([within]))[0].numpy()[..., 0]


def bare_tdl():
    return TDL("A", 100e-9, 3.5e9, min_speed=SHIFT * SPEED_OF_LIGHT / 3.5e9)


MODELS = {
    "profile": lambda: zs.EVA(SHIFT),
    "tdl": lambda: zs.TR38901Channel("tdl-a", 100e-9, SHIFT),
    "Sionna's own": bare_tdl,
    "cdl": lambda: zs.TR38901Channel("cdl-b", 100e-9, SHIFT),
    "paths": lambda: THREE_PATHS,
}


@pytest.mark.parametrize("name", ["profile", "tdl", "Sionna's own"])
def test_the_correlation_is_that_of_jakes_over_the_whole_sequence(name):
    source = source_of(MODELS[name](), GRID)
    first = gains(source, 400, 1e-3)
    for lag in 2e-4, 6e-4, 1.1e-3, 5.1e-3, 0.1:
        measured = np.vdot(first, gains(source, 400, 1e-3 + lag)) / np.vdot(first, first)
        assert abs(measured - special.j0(2 * np.pi * SHIFT * lag)) < 0.06


@pytest.mark.parametrize("name", MODELS)
def test_a_frame_begins_where_the_one_before_has_ended(name):
    source, half = source_of(MODELS[name](), GRID), GRID.occupied_duration / 2
    for time in 1e-3, 0.2 if name == "Sionna's own" else 500.0:
        ending, beginning = gains(source, 3, time, half), gains(source, 3, time + 2 * half, -half)
        assert_close(beginning, ending, 1e-3)
        assert np.abs(gains(source, 3, time) - ending).max() > 0.02
