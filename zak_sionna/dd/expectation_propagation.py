"""Expectation propagation (EP): an LMMSE equalizer and a soft demapper take turns.

Each passes the other only its extrinsic information, as a Gaussian. The equalizer's prior has one
variance for all symbols that are spread together, so that its matrix stays banded.
"""

from collections.abc import Callable, Sequence
from functools import partial

import tensorflow as tf

from zak_sionna.dd.equalization import joint_lmmse
from zak_sionna.dd.filters import mix_frames, restrict
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.pilots import Pilots, place_data
from zak_sionna.numerics.loops import repeat
from zak_sionna.numerics.soft_symbols import posterior
from zak_sionna.numerics.tensors import power, scaled

_DAMPING = 0.7
# Where the constellation adds next to nothing, the ratio of two Gaussians would blow up.
_MOST_RETAINED = 0.9
LEAST_VARIANCE = 1e-5
_OVER_THE_FRAME = partial(tf.reduce_mean, axis=-1, keepdims=True)


def propagate_expectations(
    pilots: Pilots,
    y: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    points: tf.Tensor,
    logits: tf.Tensor,
    previous: tuple[tf.Tensor, tf.Tensor],
    num_iter: int,
    support: DDSupport | None,
    num_known: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The last step's unbiased symbols and variances, without their own priors.

    Args:
        pilots: The pilot pattern.
        y: ``[batch, antennas, M, N]``, without the pilots, and with white noise.
        h: ``[batch, antennas, streams, 2K+1, 2L+1]``.
        no: ``[batch]``.
        points: The constellation, ``[P]``.
        logits: The prior of each point on each carrier, ``[P, batch, streams, n]``.
        previous: The result to continue from, each part ``[batch, streams, n]``.
        num_iter: The number of linear steps.
        support: The taps that the linear step inverts. The inter-symbol interference from the
            others is cancelled with the soft symbols, and its residual is treated as noise.
        num_known: How many empty carriers the linear step treats as known zeros.
    """
    grid = pilots.grid
    core = h if support is None else restrict(h, support)
    tails = tf.nn.relu(_energy(h) - _energy(core)) * (pilots.num_data_symbols / grid.num_carriers)

    def linear(mean: tf.Tensor, variance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # What the means miss is a frame of data of that variance.
        residual = y - mix_frames(grid, h, place_data(pilots, mean))
        noise, deviation = no + tf.reduce_sum(tails * variance[..., 0], -1), tf.sqrt(variance)
        seen = scaled(core, deviation[:, None, :, None])
        change, relative = joint_lmmse(pilots, residual, seen, noise, support, num_known)
        return mean + scaled(change, deviation), relative * variance

    return alternate(linear, points, logits, previous, num_iter)


def alternate(
    linear: Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]],
    points: tf.Tensor,
    logits: tf.Tensor,
    previous: Sequence[tf.Tensor],
    num_iter: int,
    pooled: Callable[[tf.Tensor], tf.Tensor] = _OVER_THE_FRAME,
) -> tuple[tf.Tensor, tf.Tensor]:
    """For any waveform. ``linear`` equalizes, given the symbols' means and their variances.

    Symbols that are spread together share one variance, and ``pooled`` averages over those.
    """

    def from_constellation(x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The posterior's Gaussian divided by the equalizer's."""
        mean, variances = posterior(x_hat, no_eff, points, logits)
        retained = tf.minimum(pooled(variances / no_eff), _MOST_RETAINED)
        mean = scaled(mean - scaled(x_hat, retained), 1 / (1 - retained))
        return mean, tf.maximum(pooled(variances / (1 - retained)), LEAST_VARIANCE)

    def step(
        index: tf.Tensor, x_hat: tf.Tensor, no_eff: tf.Tensor, mean: tf.Tensor, variance: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        new_mean, new_variance = from_constellation(x_hat, no_eff)
        # Damping mixes the two Gaussians by their precisions, so a sure new one takes over at once.
        kept = tf.where(index > 0, tf.constant(1 - _DAMPING, no_eff.dtype), 0)
        old, new = kept / variance, (1 - kept) / new_variance
        variance = 1 / (old + new)
        mean += scaled(new_mean - mean, new * variance)
        return index + 1, *linear(mean, variance), mean, variance

    start = *previous, previous[0], tf.ones_like(pooled(previous[1]))
    x_hat, no_eff = repeat(num_iter, step, *start)[:2]
    return x_hat, no_eff


def _energy(h: tf.Tensor) -> tf.Tensor:
    """What each stream brings to an antenna, on average."""
    return tf.reduce_mean(tf.reduce_sum(power(h), [-2, -1]), 1)
