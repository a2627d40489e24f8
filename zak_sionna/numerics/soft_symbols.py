"""Probabilities over a constellation, and the mean and variance that they give a symbol.

The points are the first axis, so that a sum over them is a few long vector operations.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.numerics.tensors import power, reshape_last

# A bit this sure is certain in double precision, and an infinite LLR would give NaN.
_SURE = 80.0
UNKNOWN = 1e12
"""The error variance of an estimate that says nothing."""


def point_logits(llr: tf.Tensor, num_points: int) -> tf.Tensor:
    """The LLRs ``[..., n · bits]`` of symbols labelled as in Sionna, as logits ``[P, ..., n]``."""
    num_bits = num_points.bit_length() - 1
    labels = np.arange(num_points)[:, None] >> np.arange(num_bits)[::-1] & 1
    llr = reshape_last(llr, 1, [llr.shape[-1] // num_bits, num_bits])
    llr = tf.clip_by_value(llr, -_SURE, _SURE)
    return tf.tensordot(tf.constant(labels, llr.dtype), llr, [[1], [llr.shape.rank - 1]])


def posterior(
    x_hat: tf.Tensor, no_eff: tf.Tensor, points: tf.Tensor, logits: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the variance of symbols ``[..., n]``, from estimates and prior ``logits``."""
    logits -= power(x_hat - points[(slice(None), *[None] * x_hat.shape.rank)]) / no_eff
    odds = tf.exp(tf.maximum(logits - tf.stop_gradient(tf.reduce_max(logits, 0)), -_SURE))
    energies = power(points)
    values = tf.stack(
        [tf.ones_like(energies), tf.math.real(points), tf.math.imag(points), energies]
    )
    total, real, imag, energy = tf.unstack(tf.tensordot(values, odds, 1))
    mean = tf.complex(real / total, imag / total)
    return mean, tf.nn.relu(energy / total - power(mean))
