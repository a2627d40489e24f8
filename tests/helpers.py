import contextlib
import os
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from hypothesis import strategies as st

from tests import reference
from zak_sionna import DDGrid, DDPaths
from zak_sionna.links.frame_link import frames_received

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
PAPER_GRID = DDGrid(18, 18)
THREE_PATHS = DDPaths([0.8, 0.3 - 0.4j, -0.2j], [0, 0.71e-6, 2.51e-6], [900.0, -400.0, 650.0])
TOLERANCE = {"single": 2e-4, "double": 1e-9}

seeds = st.integers(0, 2**32 - 1)
grids = st.builds(DDGrid, st.integers(2, 7), st.integers(1, 6))
filter_shapes = st.tuples(*[st.integers(0, 8).map(lambda half: 2 * half + 1)] * 2)


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def qpsk(seed, *shape):
    return np.exp(0.5j * np.pi * (np.random.default_rng(seed).integers(4, size=shape) + 0.5))


def matrix_of(grid, h):
    return reference.channel_matrix(reference.taps_of(h), *grid.shape)


def db(ratio):
    return 10 * np.log10(ratio)


def error_db(measured, expected):
    measured, expected = np.asarray(measured), np.asarray(expected)
    assert measured.shape == expected.shape
    ratio = np.sum(np.abs(measured - expected) ** 2) / np.sum(np.abs(expected) ** 2)
    return db(float(ratio) + 1e-99)


def assert_close(measured, expected, tolerance):
    """The error is at most ``tolerance`` times the whole, in norm."""
    assert error_db(measured, expected) <= 2 * db(tolerance)


def noiseless(link, symbols, channel):
    """What a link's receiver gets of these symbols."""
    drawn = link.channel_source.admit(channel, len(symbols))
    return frames_received(link, symbols, drawn, tf.zeros(1), link.stage_settings())


def reloaded(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")


def compiled(function, xla=True):
    return tf.function(function, jit_compile=xla, autograph=False)


@contextlib.contextmanager
def eagerly():
    """For a sweep of a few frames, which would spend all its time compiling."""
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(False)


def run_python(*arguments, **options):
    environment = {**os.environ, **options.pop("env", {})}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=900, env=environment, **options
    )


def single(x):
    return x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)
