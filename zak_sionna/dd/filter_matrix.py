"""A filter for each pair of antennas, ``[..., outputs, inputs, 2K+1, 2L+1]``, as one operator."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import adjoint, filter_samples, time_taps
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.tensors import swap_axes


def mix_samples(grid: DDGrid, h: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    """Time samples ``[..., inputs, MN]`` to ``[..., outputs, MN]``."""
    return tf.reduce_sum(filter_samples(grid, h, s[..., None, :, :]), -2)


def mix_frames(grid: DDGrid, h: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return zak(grid, mix_samples(grid, h, inverse_zak(grid, x)))


def matched_filters(grid: DDGrid, h: tf.Tensor) -> tf.Tensor:
    """Their matrix is the conjugate transpose of that of ``h``."""
    return swap_axes(adjoint(grid, h), -4, -3)


def pair_taps(h: tf.Tensor, times: np.ndarray) -> tf.Tensor:
    """:func:`time_taps` of ``[outputs, inputs, rows, 2L+1, batch]``.

    The result is ``[times, rows, outputs, inputs, batch]``.
    """
    outputs, inputs, rows, columns = h.shape[:4]
    taps = time_taps(tf.reshape(tf.transpose(h, [2, 3, 0, 1, 4]), [rows, columns, -1]), times)
    return tf.reshape(taps, [len(times), rows, outputs, inputs, -1])
