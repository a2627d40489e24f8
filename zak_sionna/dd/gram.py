"""The matrix that the precoders and the joint equalizer all invert: ``GᴴG + σ²I``.

``G`` is the channel acting on the MN time samples, and ``σ²`` the noise variance. An echo reaches
only a few samples back, so this Gram matrix is zero but for a band about its diagonal. Only the
band is built and factorised, which makes the cost linear in MN.

Delay row ``k`` of a frame lives on the samples ``k + nM``, one in each delay period ``n``. So
leaving rows empty, as a guard strip does, leaves their samples out of the system.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import time_taps
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.solvers.banded import BandedCholesky, multiply_banded
from zak_sionna.numerics.solvers.cyclic_reduction import CyclicReduction
from zak_sionna.numerics.solvers.implicit import solve_implicitly
from zak_sionna.numerics.tensors import (
    as_complex,
    epsilon,
    pad_axis,
    phasor,
    power,
    scaled,
    scatter,
)

# Rounding in the Gram matrix hides noise below this many epsilons of the channel's energy.
_NOISE_FLOOR = 16
_NOISE_CEILING = 1e10


def normalize(h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Scale ``h [rows, columns, batch]`` to unit energy, so that its units do not matter.

    Returns the scaled channel, the noise variance to match it, and the factor applied. The
    variance is kept where the Gram matrix can be inverted, which makes ``no = 0`` harmless.
    """
    energy = tf.stop_gradient(tf.reduce_sum(power(h), [0, 1]))
    energy = tf.where(tf.equal(energy, 0), tf.ones_like(energy), energy)
    factor = tf.math.rsqrt(energy)
    noise = tf.clip_by_value(no / energy, _NOISE_FLOOR * epsilon(h.dtype), _NOISE_CEILING)
    return scaled(h, factor), noise, factor


def _gram_band(taps: tf.Tensor, size: int, width: int, noise: tf.Tensor) -> tf.Tensor:
    """The diagonal and those below it: ``band[n, d]`` is the entry in row ``n + d``, column ``n``.

    With ``taps[n, k] = gₖ[n]``, the gain of echo ``k`` of sample ``n``, that is
    ``Σₖ conj(gₖ₋d[n + d]) gₖ[n] + σ²δ[d]``.
    """
    band = [as_complex(tf.reduce_sum(power(taps[:size]), 1) + noise)]
    for lag in range(1, width):
        later = taps[lag : lag + size, :-lag]
        products = tf.reduce_sum(tf.math.conj(later) * taps[: later.shape[0], lag:], 1)
        band.append(pad_axis(products, 0, size - later.shape[0]))
    return tf.stack(band, 1)


def period_band(grid: DDGrid, h: tf.Tensor, noise: tf.Tensor, rows: np.ndarray) -> tf.Tensor:
    """The Gram band within each delay period, on ``rows``, as ``[rows, b + 1, N, batch]``."""
    taps = time_taps(h, row_samples(grid, rows).ravel() / grid.num_carriers)
    taps = tf.reshape(taps, [len(rows), grid.num_doppler_bins, h.shape[0], -1])
    width = min(h.shape[0], len(rows))
    return _gram_band(tf.transpose(taps, [0, 2, 1, 3]), len(rows), width, noise)


def _cyclic_band(grid: DDGrid, h: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """The whole Gram band, as ``[MN, b + 1, batch]``."""
    size = grid.num_carriers
    if h.shape[0] > size:  # taps a whole frame apart act on the same sample
        h = pad_axis(h, 0, -h.shape[0] % size)
        h = tf.add_n(tf.split(h, h.shape[0] // size))
    taps = time_taps(h, np.arange(size + h.shape[0] - 1) / size)
    return _gram_band(taps, size, h.shape[0], noise)


def _multiply_cyclic(band: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    size, width = band.shape[:2]
    n, lag = np.arange(size)[:, None], np.arange(width)
    above = tf.math.conj(band[:, 1:]) * tf.gather(s, (n + lag[1:]) % size)
    products = tf.reshape(band * s[:, None], [size * width, -1])
    below = tf.gather(products, (n - lag) % size * width + lag)
    return tf.reduce_sum(below, 1) + tf.reduce_sum(above, 1)


def row_samples(grid: DDGrid, rows: np.ndarray) -> np.ndarray:
    """The indices ``k + nM`` of the time samples that carry ``rows``, as ``[rows, N]``."""
    return rows[:, None] + grid.num_delay_bins * np.arange(grid.num_doppler_bins)


class GramSystem:
    """``GᴴG + σ²I`` on the carriers of consecutive delay ``rows``, factorised.

    If the unused rows are as many as the channel's delay spread, the delay periods do not
    interact and each is a short banded system. Otherwise the band wraps around the frame.

    Args:
        grid: The grid.
        h: Consecutive delay rows of the channel, ``[b + 1, 2L+1, batch]``, of unit energy.
        noise: ``σ²``, ``[batch]``.
        rows: Increasing delay indices; they may run past ``M``.
    """

    def __init__(self, grid: DDGrid, h: tf.Tensor, noise: tf.Tensor, rows: np.ndarray) -> None:
        self._grid, self._rows = grid, rows
        self._factor: BandedCholesky | CyclicReduction
        if h.shape[0] - 1 <= grid.num_delay_bins - len(rows):
            self._samples = row_samples(grid, rows) % grid.num_carriers
            self._band = period_band(grid, h, noise, rows)
            self._factor = BandedCholesky(self._band, tf.stop_gradient(noise))
        else:
            positions = row_samples(grid, rows).T.ravel()
            self._samples = positions % grid.num_carriers
            self._band = _cyclic_band(grid, h, noise)
            self._factor = CyclicReduction(self._band, positions, tf.stop_gradient(noise))

    def solve(self, s: tf.Tensor) -> tf.Tensor:
        """Apply the inverse to time samples ``[MN, batch]``; those of other rows become zero."""
        x = solve_implicitly(self._multiply, self._factor.solve, tf.gather(s, self._samples))
        return self._to_frame(x)

    def inverse_diagonal(self) -> tf.Tensor:
        """The inverse's diagonal in the DD domain, exactly, as real ``[M, N, batch]``."""
        m, n = self._grid.shape
        if isinstance(self._factor, BandedCholesky):
            mean = tf.reduce_mean(self._factor.inverse_diagonal(), 1, keepdims=True)
            diagonal = tf.tile(mean, [1, n, 1])
        else:
            diagonal = self._ring_diagonal(self._factor)
        return scatter(diagonal, self._rows % m, m)

    def _ring_diagonal(self, factor: CyclicReduction) -> tf.Tensor:
        """The inverse's diagonal in the DD domain, where the band wraps around the frame.

        A carrier is spread over N samples, one in each delay period. So its entry needs the inverse
        between every pair of those samples, and not only the diagonal in time.
        """
        n, num_rows = self._grid.num_doppler_bins, len(self._rows)
        own, mutual = [], []
        for z, groups in factor.inverse_factors():
            z = tf.reshape(z, [n, num_rows, -1, z.shape[-1]])
            groups = groups.reshape(n, num_rows).T
            together = groups[:, None, :, None] == groups[:, None, None, :]
            if together.sum() == groups.size:  # this factor links no two samples of a carrier
                own.append(tf.reduce_sum(power(z), [0, 3])[:, None])
            else:
                z = tf.transpose(z, [1, 2, 0, 3])
                mutual.append(tf.matmul(z, z, adjoint_b=True) * tf.constant(together * 1, z.dtype))
        # Sum each cyclic diagonal of the N × N blocks; their DFT is the value on each carrier.
        period = np.arange(n)
        diagonals = (period + period[:, None]) % n * n + period
        total = tf.zeros([1, n, 1], self._band.dtype.real_dtype)
        if mutual:
            blocks = tf.reshape(tf.add_n(mutual), [num_rows, -1, n * n])
            by_lag = tf.reduce_sum(tf.gather(blocks, diagonals, axis=2), 3)
            dft = phasor(-np.outer(period, period) / n, by_lag.dtype)
            total = tf.transpose(tf.math.real(by_lag @ dft), [0, 2, 1])
        return sum(own, total) / n

    def _multiply(self, x: tf.Tensor) -> tf.Tensor:
        if isinstance(self._factor, BandedCholesky):
            return multiply_banded(tf.transpose(self._band, [1, 0, 2, 3]), x)
        return tf.gather(_multiply_cyclic(self._band, self._to_frame(x)), self._samples)

    def _to_frame(self, x: tf.Tensor) -> tf.Tensor:
        flat = tf.reshape(x, [self._samples.size, -1])
        return scatter(flat, self._samples.ravel(), self._grid.num_carriers)
