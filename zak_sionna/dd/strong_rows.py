"""The delay rows that hold a filter's paths. Its others hold only the pulse's tails."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.tails import tail_length
from zak_sionna.numerics.tensors import power

_LEAST_SPREAD = 2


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
    rest = tf.nn.relu(tf.reduce_sum(energies, 0) - tf.reduce_max(within, 0))
    return tf.transpose(strong, [1, 2, 3, 4, 0]), rest / h.shape[1]
