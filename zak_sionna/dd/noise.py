"""The overlap of the carriers of a pulse that is not orthonormal.

One matrix ``C`` is both the noise covariance after the matched filter, and what makes ``xᴴCx`` the
energy of a frame's waveform.
"""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import compose_filters, filter_frame, resize, tap_indices
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.path_sum import sum_paths
from zak_sionna.numerics.tensors import power, safe_sqrt, scaled

# Taps that together hold less than this share of a filter's energy are dropped (-90 dB).
_DROPPED_ENERGY = 1e-9
_REACH = 48
_DEGREE = 120


def _covariance_filter(grid: DDGrid) -> np.ndarray:
    """The filter whose matrix is the noise covariance: that of the identity channel."""
    with tf.init_scope():
        gain, zero = tf.ones([1, 1], tf.complex128), tf.zeros([1, 1], tf.float64)
        return sum_paths(grid, gain, zero, zero[0], (_REACH, _REACH)).numpy()


@functools.cache
def covariance_power(grid: DDGrid, exponent: float) -> np.ndarray:
    """The filter ``C^exponent``: ``1/2`` colours white noise and ``−1/2`` whitens it again.

    ``C`` is the noise covariance. Its power is approximated by a polynomial in ``C``, a Chebyshev
    series. Sums and compositions of filters are filters, so no matrix is needed, and the result's
    taps fall exponentially.
    """
    covariance = _trimmed(_covariance_filter(grid), 1e-24)
    low, high = _spectrum_bounds(covariance)
    series = np.polynomial.Chebyshev.interpolate(lambda x: x**exponent, _DEGREE, (low, high))
    offset, slope = series.mapparms()

    k, l = tap_indices((_REACH, _REACH))
    identity = ((k == 0) & (l == 0)).astype(complex)

    @tf.function(autograph=False)
    def compose(a: tf.Tensor) -> tf.Tensor:
        return resize(compose_filters(grid, a, covariance), (_REACH, _REACH))

    def times_covariance(a: np.ndarray) -> np.ndarray:
        with tf.init_scope():
            return compose(tf.constant(a)).numpy()

    previous, current = identity, offset * identity + slope * times_covariance(identity)
    total = series.coef[0] * previous
    for coefficient in series.trim(1e-10).coef[1:]:
        total = total + coefficient * current
        following = 2 * (offset * current + slope * times_covariance(current)) - previous
        previous, current = current, following
    return _trimmed(total, _DROPPED_ENERGY)


def with_waveform_energy(
    grid: DDGrid, x: tf.Tensor, apply: Callable[..., tf.Tensor] = filter_frame
) -> tf.Tensor:
    """``x``, scaled so that its waveform has the energy of its last three axes.

    Precoded carriers that overlap partly cancel. For filters, ``apply`` is ``compose_filters``.
    """
    if grid.pulse.orthonormal:
        return x
    on_air = apply(grid, tf.constant(covariance_power(grid, 0.5), x.dtype), x)
    own, sent = (tf.reduce_sum(power(v), [-3, -2, -1], keepdims=True) for v in (x, on_air))
    return scaled(x, safe_sqrt(tf.math.divide_no_nan(own, sent)))


def _spectrum_bounds(covariance: np.ndarray) -> tuple[float, float]:
    """The range of the eigenvalues: that of the pulse's aliased spectra, with a margin."""
    rows, columns = (size // 2 for size in covariance.shape)
    spectra = [np.abs(np.fft.fft(t, 1024)) for t in (covariance[:, columns], covariance[rows])]
    return 0.5 * spectra[0].min() * spectra[1].min(), 1.2 * spectra[0].max() * spectra[1].max()


def _trimmed(h: np.ndarray, dropped: float) -> np.ndarray:
    for axis in (0, 1):
        energy = np.sum(np.abs(h) ** 2, 1 - axis)
        cut = int(np.sum(2 * np.cumsum(energy) < dropped * energy.sum()))
        h = np.take(h, range(cut, h.shape[axis] - cut), axis)
    return h
