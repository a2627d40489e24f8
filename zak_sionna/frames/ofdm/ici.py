"""Inter-carrier interference (ICI): its model, its estimation and its cancellation.

Over the FFT window the gain is a sum of Legendre polynomials. The constant one is what a one-tap
equalizer divides by. The slope and the curvature each cause ICI through a fixed Toeplitz matrix.

As in the Zak receiver, the channel is a sum of modes with independent weights, here products of one
in time and one in frequency. Their LMMSE estimate takes the data's means as further pilots and
their variances as noise. It also gives the gains' slopes, by which the ICI is subtracted.

Grids are ``[batch, antennas or streams, symbols, subcarriers]``. Gains are ``[orders, batch,
antennas, streams, symbols, subcarriers]``, with the polynomials' orders first.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from zak_sionna.dd.prior import jakes_shifts, num_jakes_shifts
from zak_sionna.dd.tails import TAIL_ENERGY
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.numerics.loops import repeat
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import (
    as_complex,
    contracted,
    epsilon,
    pad_axis,
    power,
    reshape_last,
    scaled,
    scatter,
)

# The estimate and the ICI depend on each other, and settle in so many rounds.
_ROUNDS = 3
# The share of the known symbols' ICI that the estimator presumes to remain after cancellation.
_UNCANCELLED = 0.01


NUM_ORDERS = 3
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def legendre(u: np.ndarray) -> np.ndarray:
    """The polynomials of unit mean square on ``−1 … 1``, as ``[orders, u]``."""
    norms = np.sqrt(2 * np.arange(NUM_ORDERS) + 1)
    return (np.polynomial.legendre.legvander(u, NUM_ORDERS - 1) * norms).T


def over_window(layout: OFDMLayout) -> np.ndarray:
    """The polynomials at the samples of the FFT window."""
    return legendre((2 * np.arange(layout.fft_size) + 1) / layout.fft_size - 1)


def ici_matrices(layout: OFDMLayout) -> np.ndarray:
    """``[orders − 1, from, to]``: where a subcarrier goes by the slope and by the curvature."""
    lags = np.arange(layout.num_subcarriers)
    spectra = np.fft.fft(over_window(layout)[1:]) / layout.fft_size
    return np.stack([linalg.toeplitz(spectrum[-lags], spectrum[lags]) for spectrum in spectra])


def with_slopes(layout: OFDMLayout, gains: tf.Tensor) -> tf.Tensor:
    """Each symbol's mean gains as the first order after the batch, and their differences next."""
    count = layout.num_symbols
    steps = np.gradient(np.eye(count), axis=0) if count > 1 else np.zeros((1, 1))
    steps *= layout.fft_size / layout.symbol_length / np.sqrt(12)
    slopes = tf.einsum("mn,batnk->batmk", tf.constant(steps, gains.dtype), gains)
    return pad_axis(tf.stack([gains, slopes], 1), 0, NUM_ORDERS - 2, 1)


def time_modes(layout: OFDMLayout, max_doppler: tf.Tensor, limit: float) -> tf.Tensor:
    """Real ``[orders, symbols, modes]``. With independent weights they give a Jakes spectrum.

    They are as many as a shift of ``limit`` needs, and at most one for each symbol.
    """
    starts = np.arange(layout.num_symbols) * layout.symbol_length / layout.sampling_frequency
    times = starts[:, None] + _NODES / (2 * layout.spacing)
    shifts = jakes_shifts(tf.cast(max_doppler, tf.float64), num_jakes_shifts(limit, np.ptp(times)))
    angles = 2 * np.pi * times[..., None] * shifts
    waves = tf.concat([tf.cos(angles), tf.sin(angles)], -1) / shifts.shape[0] ** 0.5
    parts = tf.einsum("pu,muj->pmj", tf.constant(legendre(_NODES) * _WEIGHTS / 2), waves)
    covariances = tf.matmul(parts, parts[0], transpose_b=True)
    count = int(2 * limit * np.ptp(times)) + 6
    values, vectors = (x[..., -count:] for x in tf.linalg.eigh(covariances[0]))
    modes = covariances @ vectors * tf.math.rsqrt(tf.maximum(values, 1e-9 * values[-1]))
    return tf.cast(modes, max_doppler.dtype)


class SoftGrid(NamedTuple):
    """The mean and the variance of each resource element that was sent."""

    mean: tf.Tensor
    variance: tf.Tensor

    @classmethod
    def of(cls, layout: OFDMLayout, mean: tf.Tensor, variance: tf.Tensor) -> "SoftGrid":
        """From the data's, ``[batch, streams, n]``, and the pilots."""
        mask = layout.pilot_mask

        def placed(x: tf.Tensor, where: np.ndarray) -> tf.Tensor:
            return reshape_last(scatter(x, np.flatnonzero(where), mask.size, -1), 1, mask.shape)

        pilots = placed(tf.constant(layout.pilots, mean.dtype), mask)
        mean, variance = (placed(layout.interleaved(x), ~mask) for x in (mean, variance))
        return cls(mean + pilots, variance)


def frequency_modes(covariance: np.ndarray) -> np.ndarray:
    """``[subcarriers, modes]``, with all of the energy but as much as a DD filter leaves out."""
    values, vectors = np.linalg.eigh(covariance)
    left_out = np.searchsorted(np.cumsum(values), TAIL_ENERGY * values.sum())
    first = min(int(left_out), len(values) - 1)
    return vectors[:, first:] * np.sqrt(np.abs(values[first:]))


def estimate_gains(
    layout: OFDMLayout,
    in_time: tf.Tensor,
    in_frequency: np.ndarray,
    y: tf.Tensor,
    sent: SoftGrid,
    no: tf.Tensor,
    ici_ratio: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The gains, and the variance of their errors as ``[orders, batch, streams, symbols]``.

    That is a mean over the subcarriers, for which the modes ``in_frequency`` must be orthogonal.
    """
    streams, x = layout.num_streams, sent.mean
    no = no[:, None, None]
    gain = tf.nn.relu(tf.reduce_mean(power(y), [1, 2, 3])[:, None, None] - no) / streams
    unknown = tf.reduce_sum(sent.variance, 1)
    interfering = tf.reduce_mean(unknown, [1, 2], keepdims=True) + _UNCANCELLED * streams
    # Rounding in the sums below would show in a smaller noise.
    least = epsilon(y.dtype) ** 0.6 * np.sum(np.abs(in_frequency[0]) ** 2) + 1e-30
    weights = 1 / (no + least + gain * (unknown + ici_ratio * interfering))
    matched = scaled(tf.math.conj(x), weights[:, None])

    time, frequency = as_complex(in_time), tf.constant(in_frequency, y.dtype)
    shape = streams, time.shape[-1], frequency.shape[-1]
    size = int(np.prod(shape))
    pairs = tf.math.conj(frequency)[:, :, None] * frequency[:, None]
    gram = tf.einsum("btumk,kde->btumde", matched[:, :, None] * x[:, None], pairs)
    gram = tf.einsum("btumde,mrs->btrduse", gram, time[0, :, :, None] * time[0, :, None])
    gram = tf.reshape(gram, [1, -1, size, size]) + tf.eye(size, dtype=y.dtype)
    root = inverse_cholesky(gram, tf.ones([], no.dtype))[0]

    def refine(index: tf.Tensor, _: tf.Tensor, cleaned: tf.Tensor) -> tuple[tf.Tensor, ...]:
        seen = cleaned[:, :, None] * matched[:, None] @ tf.math.conj(frequency)
        seen = reshape_last(tf.einsum("batmd,ms->batsd", seen, time[0]), 3, [size])
        found = tf.matmul(seen, root, transpose_b=True) @ tf.math.conj(root)
        return index + 1, found, y - ici_of(layout, gains_of(found), x)

    def gains_of(found: tf.Tensor) -> tf.Tensor:
        by_symbol = tf.einsum("pms,batsd->pbatmd", time, reshape_last(found, 1, shape))
        return contracted(by_symbol, tf.transpose(frequency))

    nothing = tf.tile(tf.zeros_like(y[:, :, :1, 0]), [1, 1, size])
    found, _ = repeat(_ROUNDS, refine, nothing, y)
    errors = tf.einsum("bjtsd,pms->pbtmjd", reshape_last(root, 1, shape), time)
    mean_energies = tf.reduce_mean(power(frequency), 0)
    return gains_of(found), tf.reduce_sum(power(errors) * mean_energies, [-2, -1])


def ici_of(layout: OFDMLayout, gains: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """The interference between the subcarriers of the grids ``x``, at each antenna."""
    moving = tf.reduce_sum(gains[1:] * x[:, None], 3)
    return tf.einsum("pbamk,pkq->bamq", moving, tf.constant(ici_matrices(layout), x.dtype))


def cancel(
    layout: OFDMLayout, y: tf.Tensor, gains: tf.Tensor, errors: tf.Tensor, sent: SoftGrid
) -> tuple[tf.Tensor, tf.Tensor]:
    """``y`` less all that the means explain, and the variance of the ICI and errors in it."""
    rest = y - tf.reduce_sum(gains[0] * sent.mean[:, None], 2) - ici_of(layout, gains, sent.mean)
    unknown = tf.reduce_sum(power(gains[1:]) * sent.variance[:, None], 3)
    shares = tf.constant(np.abs(ici_matrices(layout)) ** 2, unknown.dtype)
    from_errors = tf.reduce_sum(errors, [0, 2])[:, None, :, None]
    return rest, tf.einsum("pbamk,pkq->bamq", unknown, shares) + from_errors
