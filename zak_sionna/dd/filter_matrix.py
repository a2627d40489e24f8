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


class HeldTaps:
    """Filters ``[outputs, inputs, 2K+1, 2L+1, batch]`` that a solver applies again and again.

    It holds their taps at all times, which :func:`mix_samples` has no need to keep. Samples are
    ``[antennas, MN, batch]``.
    """

    def __init__(self, grid: DDGrid, h: tf.Tensor) -> None:
        self._size, self._reach = grid.num_carriers, h.shape[2] // 2
        self._times = np.arange(-self._reach, self._size + self._reach)
        self._taps = tf.unstack(pair_taps(h, self._times / self._size), axis=1)

    def apply(self, s: tf.Tensor) -> tf.Tensor:
        sent = self._extended(s)[:, None]
        echoes = [self._frame(g * sent, 2 * self._reach - k) for k, g in enumerate(self._taps)]
        return swap_axes(tf.reduce_sum(tf.add_n(echoes), 2), 0, 1)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        received = self._extended(r)[:, :, None]
        echoes = [
            tf.math.conj(self._frame(g, self._reach)) * self._frame(received, k)
            for k, g in enumerate(self._taps)
        ]
        return swap_axes(tf.reduce_sum(tf.add_n(echoes), 1), 0, 1)

    def _extended(self, s: tf.Tensor) -> tf.Tensor:
        return tf.gather(swap_axes(s, 0, 1), self._times % self._size)

    def _frame(self, x: tf.Tensor, start: int) -> tf.Tensor:
        return x[start : start + self._size]
