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

from zak_sionna.dd.cells import Cells
from zak_sionna.dd.filters import HeldTaps, pair_taps
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.tails import num_strong_rows, strongest_rows
from zak_sionna.numerics.solvers.banded import BandedCholesky, multiply_banded
from zak_sionna.numerics.solvers.conjugate_gradient import TOLERANCE, conjugate_gradient
from zak_sionna.numerics.solvers.cyclic_reduction import CyclicReduction
from zak_sionna.numerics.solvers.implicit import Operator, solve_implicitly
from zak_sionna.numerics.tensors import (
    as_complex,
    epsilon,
    pad_axis,
    power,
    scaled,
    scatter,
    swap_axes,
)

# Rounding in the Gram matrix hides noise below this many epsilons of the channel's energy.
_NOISE_FLOOR = 16
_NOISE_CEILING = 1e10
_TAIL_ROWS = 5
# In single precision the steps stop once the error that arrives is this far below the noise.
_SHARE_OF_NOISE = 1e-3


def normalization(energy: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The factor that gives a channel unit energy, and the noise variance to match it.

    The variance is kept where the Gram matrix can be inverted, which makes ``no = 0`` harmless.
    """
    energy = tf.stop_gradient(tf.where(tf.equal(energy, 0), tf.ones_like(energy), energy))
    noise = tf.clip_by_value(no / energy, _NOISE_FLOOR * epsilon(no.dtype), _NOISE_CEILING)
    return tf.math.rsqrt(energy), noise


def normalize(h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The filters ``h [..., batch]`` at unit energy, their noise, and the factor applied."""
    factor, noise = normalization(tf.reduce_sum(power(h), [0, 1, 2, 3]), no)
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
        extra: Optional. A band ``[inputs, MN, lags, batch]`` to add for each input, on all rows.
    """

    def __init__(
        self,
        grid: DDGrid,
        h: tf.Tensor,
        noise: tf.Tensor,
        rows: np.ndarray,
        extra: tf.Tensor | None = None,
    ) -> None:
        self._grid, self._rows, self._inputs = grid, rows, h.shape[1]
        self._size = grid.num_carriers * self._inputs
        unknowns = row_samples(grid, rows)[:, None] * self._inputs + np.c_[: self._inputs]
        unknowns = unknowns.reshape(-1, grid.num_doppler_bins)
        self._factor: BandedCholesky | CyclicReduction
        if extra is None and h.shape[2] - 1 <= grid.num_delay_bins - len(rows):
            self._samples = unknowns % self._size
            self._band = gram_band(period_taps(grid, h, rows), noise, len(rows))
            self._factor = BandedCholesky(self._band, tf.stop_gradient(noise))
        else:
            positions = unknowns.T.ravel()
            self._samples = positions % self._size
            self._band = cyclic_band(grid, h, noise)
            if extra is not None:
                lags, width = np.arange(extra.shape[2]) * self._inputs, self._band.shape[1]
                extra = tf.reshape(swap_axes(extra, 0, 1), [self._size, len(lags), -1])
                extra = scatter(extra, lags, max(lags[-1] + 1, width), 1)
                self._band = pad_axis(self._band, 0, extra.shape[1] - width, 1) + extra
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

    def inverse_diagonal(self, cells: Cells) -> tf.Tensor:
        """The inverse's diagonal on the symbols, exactly, as real ``[batch, inputs, MN]``.

        A carrier is spread over the samples of its cell. So its entry needs the inverse between
        every pair of those samples, and not only the diagonal in time.
        """
        place = np.full(self._size, -1)
        place[self._samples.ravel()] = np.arange(self._samples.size)
        members = place[cells.samples[:, None] * self._inputs + np.c_[: self._inputs]]
        is_used = members[:, 0, 0] >= 0
        members, carriers = members[is_used], cells.carriers[is_used]  # [cells, inputs, L]
        own, mutual = [], []
        if isinstance(self._factor, BandedCholesky):
            own.append(tf.reshape(self._factor.inverse_diagonal(), [self._samples.size, -1]))
        else:
            for z, groups in self._factor.inverse_factors():
                together = groups[members][:, :, None, :, None] == groups[members][:, :, None, None]
                if together.sum() == members.size:  # this factor links no two samples of a cell
                    own.append(tf.reduce_sum(power(z), 2))
                else:
                    z = swap_axes(tf.gather(z, members), 2, 3)
                    blocks = tf.matmul(z, z, adjoint_b=True)
                    mutual.append(blocks * tf.constant(together * 1, z.dtype))
        dtype, parts = self._band.dtype, []
        if own:
            on_samples = tf.gather(tf.add_n(own), members)[..., None]
            shares = np.abs(carriers[:, None, :, None]) ** 2
            # Equal shares are a mean. In a matrix product they would meet a fault of XLA.
            shares = shares[..., :1] if np.ptp(shares) < 1e-6 else shares
            sums = tf.reduce_sum(on_samples * tf.constant(shares, dtype.real_dtype), 2)
            parts.append(sums + tf.zeros(members.shape[2], sums.dtype))
        if mutual:
            table = tf.constant(carriers, dtype)
            images = tf.einsum("ctbnm,cmi->ctbni", tf.add_n(mutual), table)
            products = tf.math.real(images * tf.math.conj(table)[:, None, None])
            parts.append(tf.reduce_sum(products, 3))
        symbols = cells.symbols[is_used].ravel()
        diagonal = tf.reshape(swap_axes(sum(parts), 0, 2), [-1, self._inputs, len(symbols)])
        return scatter(diagonal, symbols, self._grid.num_carriers, -1)

    def _multiply(self, x: tf.Tensor) -> tf.Tensor:
        if isinstance(self._factor, BandedCholesky):
            return multiply_banded(tf.transpose(self._band, [1, 0, 2, 3]), x)
        return tf.gather(_multiply_cyclic(self._band, self._to_frame(x)), self._samples)

    def _to_frame(self, x: tf.Tensor) -> tf.Tensor:
        flat = tf.reshape(x, [self._samples.size, -1])
        return scatter(flat, self._samples.ravel(), self._size)


def inverse_on_all_taps(grid: DDGrid, taps: HeldTaps, noise: tf.Tensor) -> Operator:
    """``(GᴴG + noise·I)⁻¹`` on the whole frame, for a channel of unit energy.

    Factorising costs the square of the filter's delay rows, and most of those hold only the pulse's
    tails. So the strong rows alone are factorised, with the energy of the rest treated as noise.
    Conjugate gradients on all rows then make up the difference in a few steps.
    """
    h = taps.h
    num_rows, frame = h.shape[2], np.arange(grid.num_delay_bins)
    width = num_strong_rows(grid, num_rows, _TAIL_ROWS)
    if num_rows <= 2 * width:
        return GramSystem(grid, h, noise, frame).solve
    strong, rest = strongest_rows(tf.stop_gradient(h), width)
    narrow = GramSystem(grid, strong, tf.stop_gradient(noise) + rest, frame)

    def multiply(s: tf.Tensor) -> tf.Tensor:
        return taps.adjoint(taps.apply(s)) + scaled(s, noise)

    tolerance = TOLERANCE[h.dtype]
    if h.dtype == tf.complex64:
        tolerance = tf.maximum(tf.sqrt(_SHARE_OF_NOISE * tf.minimum(noise, 1)), tolerance)

    def solve(s: tf.Tensor) -> tf.Tensor:
        stop = {"least_eigenvalue": noise, "tolerance": tolerance, "in_energy": True}
        return conjugate_gradient(multiply, narrow.apply_inverse, s, **stop)

    return lambda s: solve_implicitly(multiply, solve, s)
