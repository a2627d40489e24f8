"""How far a pulse spreads one path over the taps of a filter."""

import functools

import numpy as np
import tensorflow as tf

from zak_sionna.dd.pulses import Axis, Pulse

# A default window leaves out at most this share of a path's energy on each axis (-45 dB) ...
TAIL_ENERGY = 10**-4.5
# ... unless that takes more bins than this, as it does for the sinc pulse.
MAX_TAIL = 32
_REACH = 512
_STEPS_PER_BIN = 16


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
    halfway = np.arange(MAX_TAIL) + 0.5
    return int(np.sum(2 * np.interp(halfway, *_tail_table(pulse, axis)) > TAIL_ENERGY))
