"""The matrix that the precoders and the joint equalizer all invert: ``GᴴG + σ²I``.

``G`` is the channel acting on the MN time samples, and ``σ²`` the noise variance. The delay spread
is only a few samples, so this Gram matrix is zero but for a band about its diagonal. Only the band
is built and factorised, which makes the cost linear in MN.

Delay row ``k`` of a frame lives on the samples ``k + nM``, one in each delay period ``n``. So
leaving rows empty, as a guard strip does, leaves their samples out of the system.

For MIMO, the unknowns of all inputs at one time stand side by side. The matrix is then that of a
frame with as many times the rows, and its band is as many times as wide.
"""

from functools import partial

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import pair_taps
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.solvers.banded import BandedCholesky, multiply_banded
from zak_sionna.numerics.solvers.cyclic_reduction import CyclicReduction
from zak_sionna.numerics.solvers.implicit import Operator, solve_implicitly
from zak_sionna.numerics.tensors import (
    as_complex,
    epsilon,
    pad_axis,
    phasor,
    power,
    scaled,
    scatter,
    swap_axes,
)

# Rounding in the Gram matrix hides noise below this many epsilons of the channel's energy.
_NOISE_FLOOR = 16
_NOISE_CEILING = 1e10


def normalize(h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Scale the filters ``h [..., batch]`` to unit energy, so that its units do not matter.

    Returns the scaled channel, the noise variance to match it, and the factor applied. The
    variance is kept where the Gram matrix can be inverted, which makes ``no = 0`` harmless.
    """
    energy = tf.stop_gradient(tf.reduce_sum(power(h), [0, 1, 2, 3]))
    energy = tf.where(tf.equal(energy, 0), tf.ones_like(energy), energy)
    factor = tf.math.rsqrt(energy)
    noise = tf.clip_by_value(no / energy, _NOISE_FLOOR * epsilon(h.dtype), _NOISE_CEILING)
    return scaled(h, factor), noise, factor


def gram_band(taps: tf.Tensor, noise: tf.Tensor, size: int) -> tf.Tensor:
    """The diagonal and those below it: ``band[i, d]`` is the entry in row ``i + d``, column ``i``.

    ``taps[n, k]`` is ``gₖ[n]``, the gains of delay tap ``k`` for sample ``n``, as
    ``[outputs, inputs, ..., batch]``. For the first ``size`` samples, the block ``d`` below the
    diagonal is ``Σₖ gₖ₋d[n + d]ᴴ gₖ[n] + σ²δ[d]``.
    """
    num_taps, inputs, blocks = taps.shape[1], taps.shape[3], []
    for lag in range(min(num_taps, taps.shape[0])):
        later = taps[lag : lag + size, : num_taps - lag, :, None]
        products = tf.math.conj(later) * taps[: later.shape[0], lag:, :, :, None]
        blocks.append(pad_axis(tf.reduce_sum(products, [1, 2]), 0, size - later.shape[0]))
    columns = tf.concat(blocks, 2)
    band = tf.stack([pad_axis(columns[:, t, t:], 0, t, 1) for t in range(inputs)], 1)
    band = tf.reshape(band, [size * inputs, *band.shape[2:-1], -1])
    return tf.concat([as_complex(tf.math.real(band[:, :1]) + noise), band[:, 1:]], 1)


def period_taps(grid: DDGrid, h: tf.Tensor, rows: np.ndarray) -> tf.Tensor:
    """The taps on ``rows`` of each delay period, ``[rows, b + 1, outputs, inputs, N, batch]``."""
    taps = pair_taps(h, row_samples(grid, rows).ravel() / grid.num_carriers)
    taps = tf.reshape(taps, [len(rows), grid.num_doppler_bins, *taps.shape[1:-1], -1])
    return tf.transpose(taps, [0, 2, 3, 4, 1, 5])


def cyclic_band(grid: DDGrid, h: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """The Gram band of the whole frame."""
    size = grid.num_carriers
    if h.shape[2] > size:  # taps a whole frame apart act on the same sample
        h = pad_axis(h, 0, -h.shape[2] % size, 2)
        h = tf.add_n(tf.split(h, h.shape[2] // size, 2))
    return gram_band(pair_taps(h, np.arange(size + h.shape[2] - 1) / size), noise, size)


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
        h: Consecutive delay rows of the channel, ``[outputs, inputs, b + 1, 2L+1, batch]``, of unit
            energy.
        noise: ``σ²``, ``[batch]``.
        rows: Increasing delay indices; they may run past ``M``.
    """

    def __init__(self, grid: DDGrid, h: tf.Tensor, noise: tf.Tensor, rows: np.ndarray) -> None:
        self._grid, self._rows, self._inputs = grid, rows, h.shape[1]
        self._size = grid.num_carriers * self._inputs
        unknowns = row_samples(grid, rows)[:, None] * self._inputs + np.c_[: self._inputs]
        unknowns = unknowns.reshape(-1, grid.num_doppler_bins)
        self._factor: BandedCholesky | CyclicReduction
        if h.shape[2] - 1 <= grid.num_delay_bins - len(rows):
            self._samples = unknowns % self._size
            self._band = gram_band(period_taps(grid, h, rows), noise, len(rows))
            self._factor = BandedCholesky(self._band, tf.stop_gradient(noise))
        else:
            positions = unknowns.T.ravel()
            self._samples = positions % self._size
            self._band = cyclic_band(grid, h, noise)
            self._factor = CyclicReduction(self._band, positions, tf.stop_gradient(noise))

    def solve(self, s: tf.Tensor) -> tf.Tensor:
        """Apply the inverse to samples ``[inputs, MN, batch]``; those of other rows become zero."""
        return self._on_samples(partial(solve_implicitly, self._multiply, self._factor.solve), s)

    def apply_inverse(self, s: tf.Tensor) -> tf.Tensor:
        """:meth:`solve`, for where no gradient is taken."""
        return self._on_samples(self._factor.solve, s)

    def _on_samples(self, solve: Operator, s: tf.Tensor) -> tf.Tensor:
        rhs = tf.gather(tf.reshape(swap_axes(s, 0, 1), [self._size, -1]), self._samples)
        x = self._to_frame(solve(rhs))
        return swap_axes(tf.reshape(x, [self._grid.num_carriers, self._inputs, -1]), 0, 1)

    def inverse_diagonal(self) -> tf.Tensor:
        """The inverse's diagonal in the DD domain, exactly, as real ``[inputs, M, N, batch]``."""
        m, n = self._grid.shape
        if isinstance(self._factor, BandedCholesky):
            mean = tf.reduce_mean(self._factor.inverse_diagonal(), 1, keepdims=True)
            diagonal = tf.tile(mean, [1, n, 1])
        else:
            diagonal = self._ring_diagonal(self._factor)
        diagonal = tf.reshape(diagonal, [len(self._rows), self._inputs, n, -1])
        return swap_axes(scatter(diagonal, self._rows % m, m), 0, 1)

    def _ring_diagonal(self, factor: CyclicReduction) -> tf.Tensor:
        """The inverse's diagonal in the DD domain, where the band wraps around the frame.

        A carrier is spread over N samples, one in each delay period. So its entry needs the inverse
        between every pair of those samples, and not only the diagonal in time.
        """
        n, num_rows = self._grid.num_doppler_bins, len(self._rows) * self._inputs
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
        return scatter(flat, self._samples.ravel(), self._size)
