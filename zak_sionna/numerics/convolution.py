"""Long signals through short filters, and the filters that delay by a fraction of a sample."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.tensors import as_complex, cos_pi, pad_axis, reshape_last, sinc

DELAY_TAIL = 8
"""The samples on either side of a delay that :func:`delay_taps` fills."""
_BLOCK_OVER_FILTER = 4
_LAST_RESULT = "zak_sionna_last_result"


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
    spectra = tf.signal.fft(tf.concat([x[..., :-1, :], x[..., 1:, :overlap]], -1))
    response = tf.signal.fft(pad_axis(after(taps, spectra[..., 0, :]), 0, step - 1, -1))
    y = tf.signal.ifft(spectra * response[..., None, :])[..., overlap:]
    return reshape_last(y, 2, [count * step])[..., :size]


def after(x: tf.Tensor, earlier: tf.Tensor) -> tf.Tensor:
    """``x``, once ``earlier`` is known. XLA deadlocks on a CPU if all its threads start an FFT."""
    return x + tf.cast(0 * tf.stop_gradient(tf.math.real(earlier[..., :1])), x.dtype)


def in_turn(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    """``function(x)``, after the call before in this graph, in case it holds an FFT."""
    if tf.executing_eagerly():
        return function(x)
    graph = tf.identity(x).graph
    if (last := getattr(graph, _LAST_RESULT, None)) is not None:
        first = tf.math.real(tf.reshape(last, [-1])[0])
        x += tf.cast(tf.math.is_nan(first) & (first > 0), x.dtype)  # zero, also for a NaN
    result = tf.convert_to_tensor(function(x))
    setattr(graph, _LAST_RESULT, result)
    return result


def delay_taps(delay: tf.Tensor, lags: np.ndarray) -> tf.Tensor:
    """Complex ``[..., lags]`` for a ``delay`` in samples: a sinc under a squared Hann window.

    Its error is below −75 dB up to 0.15 of the sampling frequency, and −55 dB up to 0.3.
    """
    offset = tf.constant(lags, delay.dtype) - delay[..., None]
    window = cos_pi(tf.clip_by_value(offset / (2 * DELAY_TAIL), -0.5, 0.5))
    return as_complex(sinc(offset) * tf.square(tf.square(window)))


def delayed(x: tf.Tensor, delay: tf.Tensor, size: int) -> tf.Tensor:
    """``size`` samples of ``x[n − delay]``, with one delay for all rows or one for each."""
    whole, lags = tf.round(delay), np.arange(-DELAY_TAIL, DELAY_TAIL + 1)
    sources = tf.range(size + 2 * DELAY_TAIL) - DELAY_TAIL - tf.cast(whole, tf.int32)[..., None]
    sources = tf.clip_by_value(sources + 1, 0, x.shape[-1] + 1)
    moved = tf.gather(pad_axis(x, 1, 1, -1), sources, axis=-1, batch_dims=delay.shape.rank)
    rest = align_leading("delay", tf.cast(delay - whole, x.dtype.real_dtype), x.shape.rank - 1)
    return convolve(moved, delay_taps(rest, lags), -DELAY_TAIL)[..., DELAY_TAIL:-DELAY_TAIL]
