"""Long signals through short filters."""

import numpy as np
import tensorflow as tf

from zak_sionna.numerics.tensors import pad_axis, reshape_last

_BLOCK_OVER_FILTER = 4


def convolve(x: tf.Tensor, taps: tf.Tensor, first: int) -> tf.Tensor:
    """``y[n] = Σᵢ taps[i] x[n − first − i]``, as long as ``x``, by overlap-save.

    ``first`` is at most 0, and the last tap lies at 0 or later. The leading axes broadcast.
    """
    size, overlap = x.shape[-1], taps.shape[-1] - 1
    block = 2 ** int(np.ceil(np.log2(_BLOCK_OVER_FILTER * (overlap + 1))))
    step = block - overlap
    count = -(-size // step)
    x = pad_axis(x, overlap + first, (count + 1) * step - size - overlap - first, -1)
    x = reshape_last(x, 1, [count + 1, step])
    blocks = tf.concat([x[..., :-1, :], x[..., 1:, :overlap]], -1)
    response = tf.signal.fft(pad_axis(taps, 0, step - 1, -1))[..., None, :]
    y = tf.signal.ifft(tf.signal.fft(blocks) * response)[..., overlap:]
    return reshape_last(y, 2, [count * step])[..., :size]
