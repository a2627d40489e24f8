"""The error variance of symbols whose constellation an equalizer has not been told.

Each frame is fitted with each QAM, PAM and PSK, and the likeliest gives the variance. Any other
constellation shows as clusters that this fit does not explain, and their width is taken instead.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from zak_sionna.numerics.soft_symbols import variance_factor
from zak_sionna.numerics.tensors import power

QAM_BITS = (2, 4, 6, 8)
_PAM_BITS, _RING_BITS = (1, 2, 3), 4
QPSK, BPSK, OTHER = 0, len(QAM_BITS), -1  # the first two by their places among the fits
_OVERLAP = 0.4  # of the variance times the number of points
_EVIDENCE = 3.0  # the log-likelihood by which a fit must beat the first
_MOST_SYMBOLS, _NUM_PAIRS = 512, 2**13
_SCALES = 0.4 / 4.0 ** np.arange(6)  # squared distances, down to well within 256-QAM's spacing
_MOST_SLOPE, _FEWEST_PAIRS = 0.7, 6.0
_NARROWEST, _WIDEST = 0.4, 1.4  # of the fitted variance over the clusters', if both agree


def qam_levels(num_bits: int) -> np.ndarray:
    """Those of the real part, at unit mean energy."""
    side = 2 ** (num_bits // 2)
    return (2 * np.arange(side) + 1 - side) * math.sqrt(1.5 / (side**2 - 1))


def fit_levels(
    parts: tf.Tensor, expected: tf.Tensor, levels: np.ndarray
) -> tuple[tf.Tensor, tf.Tensor]:
    """For real ``[parts, ..., n]``: the factor on ``expected``, and the log-likelihood.

    That leaves out the levels' probabilities, and terms that depend on ``expected`` alone.
    """
    on_first_axis = tf.constant(levels.reshape(-1, *[1] * parts.shape.rank), parts.dtype)
    distances = tf.square(parts - on_first_axis) / expected
    factor = variance_factor(distances, 1)
    densities = tf.reduce_logsumexp(-distances / factor, 0) - tf.math.log(factor) / 2
    return factor, tf.reduce_sum(densities, [0, -1])[..., None]


def likeliest(likelihoods: Sequence[tf.Tensor]) -> tf.Tensor:
    """The index of the best fit to each frame. Earlier ones win a near tie."""
    return tf.argmax(
        [x - (i and _EVIDENCE + i - 1) for i, x in enumerate(likelihoods)], 0, tf.int32
    )


def chosen(index: tf.Tensor, options: Sequence[tf.Tensor]) -> tf.Tensor:
    result = options[0]
    for place, option in enumerate(options[1:], 1):
        result = tf.where(tf.equal(index, place), option, result)
    return result


def blind_variance(x_hat: tf.Tensor, expected: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """As ``measured_variance``, and the kind of each frame ``[..., 1]``, such as ``QPSK``."""
    expected *= tf.ones_like(tf.math.real(x_hat))
    some = (..., slice(None, None, -(-x_hat.shape[-1] // _MOST_SYMBOLS)))
    factors, likelihoods, orders = zip(*_fits(x_hat[some], expected[some]), strict=True)
    best = likeliest(likelihoods)
    factor, bits = chosen(best, factors), tf.gather(orders, best)

    mean = tf.reduce_mean(expected[some], -1, keepdims=True)
    width, num_clusters = _clusters(x_hat[some])
    clustered, num_points = tf.maximum(width / mean, 1), 2 ** tf.cast(bits, mean.dtype)
    # A dense QAM whose points overlap fits anything, with too small a variance.
    is_vague = (bits > _RING_BITS) & (factor * mean * num_points > _OVERLAP)
    disagrees = (is_vague & (factor < _NARROWEST * clustered)) | (factor > _WIDEST * clustered)
    # More clusters than the fit has points are those points plus an echo, which is an error.
    is_other = disagrees & (num_clusters < 1.5 * num_points)
    return tf.where(is_other, clustered, factor) * expected, tf.where(is_other, OTHER, best)


def _fits(x: tf.Tensor, expected: tf.Tensor) -> Iterator[tuple[tf.Tensor, tf.Tensor, int]]:
    """The variance's factor, the log-likelihood and the bits a symbol of each, from QPSK on."""
    parts, a_bit = tf.stack([tf.math.real(x), tf.math.imag(x)]), x.shape[-1] * math.log(2)
    for bits in QAM_BITS:
        factor, likelihood = fit_levels(parts, expected, qam_levels(bits))
        yield factor, likelihood - bits * a_bit, bits
    # PAM is decided along the real axis, and its interference need not be circular.
    across = fit_levels(parts[1:], expected, np.zeros(1))[1]
    for bits in _PAM_BITS:
        factor, likelihood = fit_levels(parts[:1], expected, math.sqrt(2) * qam_levels(2 * bits))
        yield factor, likelihood + across - bits * a_bit, bits
    # PSK of any order is a ring, with a uniform angle.
    radius = tf.sqrt(power(x) + 1e-12)
    factor, likelihood = fit_levels(radius[None], expected, np.ones(1))
    angles = tf.math.log(np.pi * expected) / 2 - tf.math.log(2 * np.pi * radius)
    yield factor, likelihood + tf.reduce_sum(angles, -1, keepdims=True), _RING_BITS


def _clusters(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Their variance ``v`` and their number, which is infinite if none stand apart.

    Pairs of symbols at a distance ``d`` are counted with the weight ``exp(−d² / s)``. Within
    clusters that count grows as ``s / (s + 2v)``, and between them faster. So its logarithmic slope
    bounds ``v`` from above at each scale ``s``, and the tightest bound is taken.
    """
    size = x.shape[-1]
    lags = np.arange(1, max(min(_NUM_PAIRS // size, (size - 1) // 2), 1) + 1)
    others = tf.gather(x, (np.arange(size) + lags[:, None]) % size, axis=-1)
    squared = power(others - x[..., None, :])
    bounds, widths, numbers = [], [], []
    for scale in _SCALES:
        exponents = tf.minimum(squared / scale, 80)
        weights = tf.exp(-exponents)
        count = tf.reduce_sum(weights, [-2, -1])[..., None] + 1e-6
        slope = tf.reduce_sum(weights * exponents, [-2, -1])[..., None] / count
        most = slope * (1 + 2 * tf.math.rsqrt(count))
        stands_apart = (most < _MOST_SLOPE) & (count > _FEWEST_PAIRS)
        never, slope = tf.constant(np.inf, slope.dtype), tf.minimum(slope, _MOST_SLOPE)
        bounds.append(tf.where(stands_apart, scale * most / (1 - most), never))
        widths.append(scale / 2 * slope / (1 - slope))
        numbers.append(tf.where(stands_apart, len(lags) * size * (1 - slope) / count, never))
    tightest = tf.argmin(bounds, 0, tf.int32)
    return chosen(tightest, widths), chosen(tightest, numbers)
