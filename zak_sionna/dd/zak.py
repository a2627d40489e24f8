"""The unitary discrete Zak transform, ``s[k + nM] = N^(−1/2) Σₗ x[k, l] e^(j2πnl/N)``.

The DFT is a matrix product. At these sizes that is as fast as an FFT, and XLA's CPU back end
deadlocks when as many FFTs run side by side as it has threads.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.tensors import contracted, phasor, reshape_last


def _dft(x: tf.Tensor, sign: int) -> tf.Tensor:
    size = x.shape[-1]
    indices = np.arange(size)
    return contracted(x, phasor(sign * np.outer(indices, indices) / size, x.dtype) / size**0.5)


def inverse_zak(grid: DDGrid, x: tf.Tensor) -> tf.Tensor:
    """Frames ``[..., M, N]`` to time samples ``[..., MN]``."""
    return reshape_last(tf.linalg.matrix_transpose(_dft(x, 1)), 2, [grid.num_carriers])


def zak(grid: DDGrid, s: tf.Tensor) -> tf.Tensor:
    """Time samples ``[..., MN]`` to frames ``[..., M, N]``."""
    return _dft(tf.linalg.matrix_transpose(reshape_last(s, 1, grid.shape[::-1])), -1)
