"""How far a pulse spreads a path over the taps of a filter, and which rows hold the paths."""

import functools
from typing import get_args

import numpy as np
import tensorflow as tf

from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulses import Axis, Pulse
from zak_sionna.numerics.tensors import least, power

# A default window leaves out at most this share of a path's energy on each axis (-45 dB) ...
TAIL_ENERGY = 10**-4.5
# ... unless that takes more bins than this, as it does for the sinc pulse. Doppler bins cost far
# less than delay bins, so there are more of them wherever that is enough.
MAX_TAIL, _MAX_DOPPLER_TAIL = 32, 128
_REACH = 512
_STEPS_PER_BIN = 16
_LEAST_SPREAD = 2


@functools.cache
def _tail_table(pulse: Pulse, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Distances ``d``, and the share of a path's energy on the taps ``d, d + 1, …`` bins away."""
    distances = np.arange(-_REACH, _REACH, 1 / _STEPS_PER_BIN)
    with tf.init_scope():
        amplitude = pulse.ambiguity(axis, tf.constant(distances), tf.zeros([], tf.float64)).numpy()
    beyond = np.cumsum(amplitude.reshape(-1, _STEPS_PER_BIN)[::-1] ** 2, 0)[::-1]
    return distances, (beyond / beyond[0]).ravel()


def share_outside(pulse: Pulse, axis: Axis, offsets: np.ndarray, half_width: int) -> np.ndarray:
    """The share of energy beyond ``±half_width`` for paths ``offsets`` bins from the origin."""
    table = _tail_table(pulse, axis)
    return np.interp(half_width + 1 + np.stack([offsets, -offsets]), *table).sum(0)


def tail_length(pulse: Pulse, axis: Axis) -> int:
    """How many bins a filter must reach beyond a path to hold all but ``TAIL_ENERGY`` of it."""
    halfway = np.arange(_MAX_DOPPLER_TAIL + 1) + 0.5
    needed = int(np.sum(2 * np.interp(halfway, *_tail_table(pulse, axis)) > TAIL_ENERGY))
    return needed if axis == "doppler" and needed <= _MAX_DOPPLER_TAIL else min(needed, MAX_TAIL)


def share_beyond(pulse: Pulse, half_widths: tuple[int, int]) -> float:
    """What a filter leaves out of a typical path: one a quarter of a bin off the grid."""
    axes = zip(get_args(Axis), half_widths, strict=True)
    return float(sum(share_outside(pulse, axis, np.array(0.25), half) for axis, half in axes))


def num_strong_rows(grid: DDGrid, num_rows: int, margin: int) -> int:
    """The spread that a window of ``num_rows`` is made for, and ``margin`` rows of the tails."""
    return max(num_rows // 2 - tail_length(grid.pulse, "delay"), _LEAST_SPREAD) + margin


def strongest_rows(h: tf.Tensor, width: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Each frame's best run of rows, and the mean energy of an input outside it.

    ``h`` is ``[outputs, inputs, rows, 2L+1, batch]``. Where the run begins is not returned, since
    it does not matter to ``GᴴG``.
    """
    energies = tf.reduce_sum(power(h), [0, 1, 3])
    runs = np.arange(h.shape[2] - width + 1)[:, None] + np.arange(width)
    within = tf.reduce_sum(tf.gather(energies, runs), 1)
    chosen = tf.gather(runs, tf.argmax(within))
    strong = tf.gather(tf.transpose(h, [4, 0, 1, 2, 3]), chosen, axis=3, batch_dims=1)
    rest = tf.nn.relu(tf.reduce_sum(energies, 0) + least(-within))
    return tf.transpose(strong, [1, 2, 3, 4, 0]), rest / h.shape[1]
