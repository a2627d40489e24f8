"""The variance of an equalizer's whole error, measured on the frame itself.

A receiver cannot compute the interference left by taps that it has not estimated, and received
power less the pilot's gain is far too noisy a measure. The scatter of the symbols about the
constellation shows it: this is its maximum-likelihood estimate.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.numerics.tensors import power

_NUM_STEPS = 5
_LONGEST_STRIDE = 8.0


def measured_variance(x_hat: tf.Tensor, expected: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """``expected`` times the factor, at least 1, that best explains each frame.

    Args:
        x_hat: Unbiased symbols, ``[..., n]``.
        expected: The part of their error variance that is known, positive, ``[..., n or 1]``.
        points: The constellation, ``[P]``.
    """
    distances, real_dimensions = _squared_distances(x_hat, points)
    distances /= expected
    nearest = tf.reduce_min(distances, 0)
    beyond_nearest = distances - nearest

    def per_symbol(values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(values, [0, -1])[..., None] * (2 / real_dimensions)

    # Hard decisions give a lower bound. Expectation-maximisation climbs from there, but crawls
    # where the points overlap; its slope is known, so Newton's method lengthens the stride.
    hard = per_symbol(nearest)
    factor = tf.maximum(hard, 1)
    for _ in range(_NUM_STEPS):
        excess = tf.minimum(beyond_nearest / factor, 80)
        likelihood = tf.exp(-excess)
        total = tf.reduce_sum(likelihood, 0)
        mean = tf.reduce_sum(likelihood * excess, 0) / total
        slope = per_symbol(tf.reduce_sum(likelihood * excess * excess, 0) / total - mean * mean)
        step = hard + factor * per_symbol(mean) - factor
        factor = tf.maximum(factor + step / tf.maximum(1 - slope, 1 / _LONGEST_STRIDE), 1)
    return factor * expected * tf.ones_like(tf.math.real(x_hat))


def _squared_distances(x_hat: tf.Tensor, points: tf.Tensor) -> tuple[tf.Tensor, int]:
    """``[candidates, parts, ..., n]``, and the real dimensions of a part.

    Square QAM is two independent real parts with √P candidates each. Two points are told
    apart only along the line between them, so that part of the error alone is measured: real
    symbols can leave interference that is not circular.
    """
    trailing = (slice(None), *[None] * (x_hat.shape.rank + 1))
    if points.shape[0] == 2:
        line = points[0] - points[1]
        along = tf.math.real((x_hat[None] - points[trailing]) * tf.math.conj(line))
        return tf.math.divide_no_nan(tf.square(along), power(line)), 1
    # Eagerly even trainable points have a known value, and the shortcut would lose their gradient.
    known = None if tf.executing_eagerly() else tf.get_static_value(points)
    if known is not None:
        levels = np.unique(known.real)
        if np.array_equal(np.sort(known), (levels[:, None] + 1j * levels).ravel()):
            parts = tf.stack([tf.math.real(x_hat), tf.math.imag(x_hat)])
            return tf.square(parts - levels[trailing]), 1
    return power(x_hat[None] - points[trailing]), 2
