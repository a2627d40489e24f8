"""The LMMSE estimate of a channel filter, from a frame that is known in part.

With ``h = Σᵢ cᵢuᵢ``, the frame is ``y = A c + noise``, and column ``i`` of ``A`` is ``uᵢ ∗σ x`` for
the known part ``x``. What is unknown of the data arrives as more noise. It is strong among the data
and weak inside a guard, so each carrier is weighted by its own variance; the correlation between
carriers is not used, which would take an ``MN × MN`` matrix.

Each stream adds columns of its own to ``A``, which all receive antennas share.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import half_widths_of, tap_indices, time_taps
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.prior import Modes
from zak_sionna.dd.zak import inverse_zak
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import contracted, epsilon, phasor, power, reshape_last, scaled

_EXACT_TAPS = 96


def lmmse_filter(
    grid: DDGrid, modes: Modes, y: tf.Tensor, x: tf.Tensor, variance: tf.Tensor, no: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The weights ``c``, and for each stream a root ``R`` of their error's covariance ``RᴴR``.

    Args:
        grid: The grid.
        modes: The prior, as the receiver sees it behind any whitening.
        y: The received frames, ``[..., antennas, M, N]``.
        x: The mean of the frames sent, ``[..., streams, M, N]``.
        variance: The variance of each carrier sent, shaped alike.
        no: The noise variance, one value a frame.

    Returns:
        ``[..., antennas, streams, count]`` and ``[..., 1, streams, streams · count, count]``.
    """
    (y, s, variance, no), restore = batch_last(
        y=(y, 3), data_mean=(inverse_zak(grid, x), 2), data_var=(variance, 3), no=(no, 0)
    )
    tap_energy = modes.tap_energy
    # The modes left out disturb too, and rounding would if nothing else did.
    unexplained = tf.reduce_sum(modes.rest + 16 * epsilon(y.dtype) * tap_energy)
    noise = no + unexplained * tf.reduce_sum(power(s), [0, 1]) / grid.num_carriers
    noise += _spread(grid, tap_energy, tf.reduce_sum(variance, 0))
    antennas, streams, count = y.shape[0], s.shape[0], modes.filters.shape[0]
    size, s = streams * count, tf.reshape(tf.transpose(s, [1, 2, 0]), [grid.num_carriers, -1])
    images = tf.reshape(_images(grid, modes.filters, s), [*grid.shape[::-1], -1, size])
    columns = tf.concat([images, tf.transpose(y, [2, 1, 3, 0])], -1)
    weights = tf.math.rsqrt(tf.maximum(noise, np.finfo(noise.dtype.as_numpy_dtype).tiny ** 0.75))
    columns = scaled(columns, tf.transpose(weights, [1, 0, 2])[..., None])
    columns = tf.transpose(tf.reshape(columns, [grid.num_carriers, -1, size + antennas]), [1, 0, 2])
    gram = tf.matmul(columns, columns, adjoint_a=True)[:, :size]
    precision = gram[None, ..., :size] + tf.eye(size, dtype=y.dtype)
    root = inverse_cholesky(precision, tf.ones_like(no))[0]
    mean = tf.matmul(root, root @ gram[..., size:], adjoint_a=True)
    mean = tf.transpose(tf.reshape(mean, [-1, streams, count, antennas]), [3, 1, 2, 0])
    root = tf.transpose(tf.reshape(root, [-1, size, streams, count]), [2, 1, 3, 0])
    return restore(mean), restore(root[None])


def as_taps(modes: Modes, mean: tf.Tensor, root: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The filter of the weights ``mean``, and each tap's error variance.

    A tap's exact variance costs ``count²``, so the weak taps share out what the strong ones leave
    of the total, as if the weights' errors were uncorrelated.
    """
    count, *shape = modes.filters.shape
    taps = tf.reshape(modes.filters, [count, -1])
    strong = tf.math.top_k(tf.reduce_sum(power(taps), 0), min(_EXACT_TAPS, taps.shape[1])).indices
    is_strong = tf.one_hot(strong, taps.shape[1], dtype=modes.rest.dtype)
    exact = contracted(root, tf.math.conj(tf.gather(taps, strong, axis=1)))
    exact = tf.reduce_sum(power(exact), -2)
    variances, weak = (
        tf.reduce_sum(power(root), -2),
        power(taps) * (1 - tf.reduce_sum(is_strong, 0)),
    )
    total, share = (contracted(variances, tf.reduce_sum(x, 1)) for x in (power(taps), weak))
    scale = tf.math.divide_no_nan(tf.nn.relu(total - tf.reduce_sum(exact, -1)), share)
    parts = tf.concat([exact, variances * scale[..., None]], -1)
    err_var = reshape_last(contracted(parts, tf.concat([is_strong, weak], 0)), 1, shape)
    h_hat = contracted(mean, modes.filters)
    return h_hat, err_var + modes.rest + tf.zeros_like(h_hat, err_var.dtype)


def _images(grid: DDGrid, filters: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    """Each filter applied to each frame's samples ``[MN, batch]``, as ``[N, M, batch, count]``.

    All frames share the filters, so at each time this is a matrix product. A loop over the delay
    periods keeps the table of taps small.
    """
    (m, n), size = grid.shape, grid.num_carriers
    k, l = tap_indices(half_widths_of(filters))
    at_reception = tf.transpose(filters * phasor(-k * l / size, filters.dtype), [1, 2, 0])
    turns = phasor(np.outer(np.arange(n), l) / n, filters.dtype)
    sources = (np.arange(m)[:, None] - k[:, 0]).astype(np.int32)

    def one_period(index: tf.Tensor) -> tf.Tensor:
        taps = time_taps(at_reception * turns[index][:, None], np.arange(m) / size)
        return tf.matmul(tf.gather(s, (sources + index * m) % size), taps, transpose_a=True)

    samples = tf.map_fn(one_period, tf.range(n), fn_output_signature=filters.dtype)
    dft = phasor(-np.outer(np.arange(n), np.arange(n)) / n, filters.dtype) / n**0.5
    return contracted(dft, samples)


def _spread(grid: DDGrid, tap_energy: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    """The energy that reaches each carrier from data of this ``variance``, ``[M, N, batch]``."""
    (m, n), (k, l) = grid.shape, tap_indices(half_widths_of(tap_energy))
    aliased = tap_energy @ tf.constant((l[:, None] - np.arange(n)) % n == 0, tap_energy.dtype)
    along_doppler = tf.gather(aliased, (np.arange(n)[:, None] - np.arange(n)) % n, axis=1)
    along_delay = tf.gather(variance, (np.arange(m) - k) % m)
    return tf.einsum("kln,kmnb->mlb", along_doppler, along_delay)
