"""Probabilities over a constellation, and the mean and variance that they give a symbol.

The points are the first axis, so that a sum over them is a few long vector operations.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from zak_sionna.numerics.tensors import contracted, least, power, reshape_last, scaled

# A bit this sure is certain in double precision, and an infinite LLR would give NaN.
_SURE = 80.0
UNKNOWN = 1e12
"""The error variance of an estimate that says nothing."""
# Where the constellation adds next to nothing, the ratio of two Gaussians would blow up.
_MOST_RETAINED = 0.9
_NUM_STEPS = 5
_LONGEST_STRIDE = 8.0
# The shares of an error's variance that may be left once a bias is gone, and the log-likelihood by
# which one must beat the absence of a bias, on at most so many symbols.
_SHARES, _EVIDENCE, _MOST_SYMBOLS = 2 ** (-np.arange(12) / 2), 3.0, 512


def point_logits(llr: tf.Tensor, num_points: int) -> tf.Tensor:
    """The LLRs ``[..., n · bits]`` of symbols labelled as in Sionna, as logits ``[P, ..., n]``."""
    num_bits = num_points.bit_length() - 1
    labels = np.arange(num_points)[:, None] >> np.arange(num_bits)[::-1] & 1
    llr = reshape_last(llr, 1, [llr.shape[-1] // num_bits, num_bits])
    llr = tf.clip_by_value(llr, -_SURE, _SURE)
    by_bit = tf.transpose(llr, np.roll(range(llr.shape.rank), 1))
    return contracted(tf.constant(labels, llr.dtype), by_bit)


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
    total, real, imag, energy = tf.unstack(contracted(values, odds))
    mean = tf.complex(real / total, imag / total)
    return mean, tf.nn.relu(energy / total - power(mean))


def extrinsic(
    x_hat: tf.Tensor,
    no_eff: tf.Tensor,
    points: tf.Tensor,
    logits: tf.Tensor,
    pooled: Callable[[tf.Tensor], tf.Tensor] | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The :func:`posterior` divided by the estimate's Gaussian, as in expectation propagation.

    The means are then uncorrelated with the noise that ``x_hat`` has, on average over what is
    ``pooled``. Without that, a symbol whose quotient says less than its prior takes the prior.
    """
    mean, variance = posterior(x_hat, no_eff, points, logits)
    retained = variance / no_eff if pooled is None else pooled(variance / no_eff)
    retained = tf.minimum(retained, _MOST_RETAINED)
    mean = scaled(mean - scaled(x_hat, retained), 1 / (1 - retained))
    variance /= 1 - retained
    if pooled is not None:
        return mean, variance
    prior = posterior(x_hat, tf.zeros_like(variance) + UNKNOWN, points, logits)
    is_surer = variance < prior[1]
    return tf.where(is_surer, mean, prior[0]), tf.where(is_surer, variance, prior[1])


def is_decided(no_eff: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """For each frame ``[..., 1]``, whether a wrong decision takes four standard deviations."""
    gaps = power(points[:, None] - points) + tf.eye(points.shape[0], dtype=no_eff.dtype) * UNKNOWN
    return 32 * tf.reduce_mean(no_eff, -1, keepdims=True) < tf.reduce_min(gaps)


def measured_variance(x_hat: tf.Tensor, expected: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """``expected`` times the factor, at least 1, that best explains each frame.

    A receiver cannot compute the interference left by taps that it has not estimated, and received
    power less the pilot's gain is far too noisy a measure. The scatter of the symbols about the
    constellation shows it: this is its maximum-likelihood estimate.

    Args:
        x_hat: Unbiased symbols, ``[..., n]``.
        expected: The part of their error variance that is known, positive, ``[..., n or 1]``.
        points: The constellation, ``[P]``.
    """
    distances, real_dimensions = _squared_distances(x_hat, points)
    factor = variance_factor(distances / expected, real_dimensions)
    return factor * expected * tf.ones_like(tf.math.real(x_hat))


def variance_factor(distances: tf.Tensor, real_dimensions: int) -> tf.Tensor:
    """From squared distances ``[candidates, parts, ..., n]`` over the expected variance."""
    nearest = least(distances)
    beyond_nearest = distances - nearest

    def per_symbol(values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(values, [0, -1])[..., None] * (2 / real_dimensions)

    # Hard decisions give a lower bound. Expectation-maximisation rises from there, but slowly where
    # the points overlap; its slope is known, so Newton's method lengthens the stride.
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
    return factor


def without_bias(
    x_hat: tf.Tensor, no_eff: tf.Tensor, points: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Symbols ``[..., n]`` and their variances, rid of a real gain that the frame clearly shows.

    Hardware that compresses a strong pilot more than the data leaves such a gain. The symbols'
    power is its square plus their variance, and the likelihood tells how it divides between them.
    """
    x, variance = tf.stop_gradient(x_hat), tf.stop_gradient(no_eff)
    harmonic = 1 / tf.reduce_mean(1 / variance, -1, keepdims=True)
    total = harmonic * tf.reduce_mean(power(x) / variance, -1, keepdims=True)
    along_first = (slice(None), *[None] * x.shape.rank)
    shares = tf.constant([1, *_SHARES], total.dtype)[along_first]
    gains = tf.sqrt(tf.maximum(total - shares[1:] * harmonic, 0.25))
    gains = tf.concat([tf.ones_like(gains[:1]), gains], 0)
    some = (..., slice(None, None, -(-x.shape[-1] // _MOST_SYMBOLS)))
    distances, real_dimensions = _squared_distances(scaled(x[some], 1 / gains), points)
    likelihoods = tf.reduce_logsumexp(-distances * (gains**2 / (shares * variance[some])), 0)
    likelihoods -= real_dimensions / 2 * tf.math.log(shares)
    handicap = tf.constant([0, *[_EVIDENCE] * len(_SHARES)], total.dtype)[along_first]
    best = tf.argmax(tf.reduce_sum(likelihoods, [0, -1])[..., None] - handicap, 0)
    chosen = tf.one_hot(best, len(_SHARES) + 1, axis=0, dtype=total.dtype)
    gain, share = (tf.reduce_sum(chosen * values, 0) for values in (gains, shares))
    return scaled(x_hat, 1 / gain), no_eff * (share / gain**2)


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
