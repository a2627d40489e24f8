"""Square QAM as one cell of a lattice that fills the plane, and Gaussian noise on that lattice."""

import math

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import require
from zak_sionna.numerics.soft_symbols import measured_variance
from zak_sionna.numerics.tensors import contracted, cos_pi, power, scaled
from zak_sionna.numerics.unknown_constellation import (
    QAM_BITS,
    chosen,
    fit_levels,
    likeliest,
    qam_levels,
)

_IMAGES = np.arange(-2, 3)
# From this variance on, in squared periods, two harmonics are as exact as those images below it.
_WIDE = 0.25
_NO_MODULO = "so the modulo operation does not apply: use QPSK to 256-QAM, or a linear precoder"


def period_of(points: tf.Tensor) -> tf.Tensor:
    """The side of the square by which ``points`` repeat without a gap."""
    count, side = points.shape[0], math.isqrt(points.shape[0])
    if side < 2 or side**2 != count:
        raise ValueError(f"A constellation of {count} points is no square QAM, {_NO_MODULO}.")
    period = 2 * tf.reduce_max(tf.math.real(points)) * side / (side - 1)
    regular = tf.constant((_levels(side)[:, None] + 1j * _levels(side)).ravel(), points.dtype)
    gaps = tf.reduce_min(power(scaled(regular, period)[:, None] - points), 1)
    message = f"The constellation lies up to {{}} off a regular square grid, {_NO_MODULO}."
    gap = tf.stop_gradient(tf.sqrt(tf.reduce_max(gaps)))
    return period + 0 * require(gap < 1e-4 * period, gap, message)


def shift_into_cell(x: tf.Tensor, period: tf.Tensor) -> tf.Tensor:
    """The lattice point that brings ``x`` into the square about the origin."""
    real, imag = (tf.floor(part / period + 0.5) for part in (tf.math.real(x), tf.math.imag(x)))
    return scaled(tf.stop_gradient(tf.complex(real, imag)), -period)


def modulo(x: tf.Tensor, period: tf.Tensor) -> tf.Tensor:
    return x + shift_into_cell(x, period)


def modulo_logits(x_hat: tf.Tensor, no_eff: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """``log Σ exp(−|x̂ − point − λ|² / no_eff)`` over the lattice, as ``[..., P]``.

    A term that is the same for all points is left out.
    """
    period, levels = period_of(points), _levels(math.isqrt(points.shape[0]))
    levels, variance = tf.constant(levels, period.dtype), (no_eff / period**2)[..., None]
    total = 0
    for part in tf.math.real, tf.math.imag:
        is_on_level = tf.abs(part(points) / period - levels[:, None]) < 1e-3
        logits = _wrapped_log_density(part(x_hat)[..., None] / period - levels, variance)
        total += contracted(logits, tf.cast(is_on_level, period.dtype))
    return total


def modulo_variance(x_hat: tf.Tensor, expected: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """:func:`measured_variance` for a constellation that goes on without end."""
    spacing = period_of(points) / math.isqrt(points.shape[0])
    offsets = modulo(scaled(x_hat - points[0], 1 / spacing), tf.ones_like(spacing))
    around = tf.constant((_IMAGES[:, None] + 1j * _IMAGES).ravel(), points.dtype)
    return measured_variance(offsets, expected / spacing**2, around) * spacing**2


def period_in(symbols: tf.Tensor) -> tf.Tensor:
    """That of the QAM on which all of ``[..., n]`` lie, or else QPSK's, as ``[...]``."""
    parts = tf.concat([tf.math.real(symbols), tf.math.imag(symbols)], -1)
    periods = [len(levels) * (levels[1] - levels[0]) for levels in map(qam_levels, QAM_BITS)]
    period = tf.zeros_like(parts[..., 0]) + periods[0]
    for levels, own in zip(map(qam_levels, QAM_BITS[1:]), periods[1:], strict=True):
        gaps = tf.reduce_min(tf.abs(parts[..., None] - levels), -1)
        period = tf.where(tf.reduce_max(gaps, -1) < 1e-4, tf.constant(own, period.dtype), period)
    return period


def blind_modulo(x_hat: tf.Tensor, expected: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """:func:`modulo` and :func:`modulo_variance` for the QAM whose lattice each frame shows.

    A frame that shows none is left as it is, since a wrong period would ruin it.
    """
    expected *= tf.ones_like(tf.math.real(x_hat))
    flat = tf.reduce_sum(tf.math.log(np.pi * expected), -1, keepdims=True)
    symbols, variances, likelihoods = [x_hat], [expected], [flat]
    for levels in map(qam_levels, QAM_BITS):
        spacing = tf.constant(levels[1] - levels[0], expected.dtype)
        offsets = modulo(x_hat - complex(levels[0], levels[0]), spacing)
        parts = tf.stack([tf.math.real(offsets), tf.math.imag(offsets)])
        factor, likelihood = fit_levels(parts, expected, _IMAGES * (levels[1] - levels[0]))
        symbols.append(modulo(x_hat, len(levels) * spacing))
        variances.append(factor * expected)
        likelihoods.append(likelihood + 2 * x_hat.shape[-1] * tf.math.log(spacing))
    best = likeliest(likelihoods)
    return chosen(best, symbols), chosen(best, variances)


def _levels(side: int) -> np.ndarray:
    """Those of one real part, in periods."""
    return (np.arange(side) + 0.5) / side - 0.5


def _wrapped_log_density(distance: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    distance -= tf.stop_gradient(tf.floor(distance + 0.5))
    narrow = tf.minimum(variance, _WIDE)
    images = [tf.exp(-tf.minimum(m * (m + 2 * distance) / narrow, 80)) for m in _IMAGES.tolist()]
    by_images = tf.math.log(tf.add_n(images)) - tf.square(distance) / narrow
    decay = tf.exp(-(np.pi**2) * tf.maximum(variance, _WIDE))
    waves = decay * cos_pi(2 * distance) + decay**4 * cos_pi(4 * distance)
    return tf.where(variance < _WIDE, by_images, tf.math.log1p(2 * waves))
