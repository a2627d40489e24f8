"""Expectation propagation (EP): an LMMSE equalizer and a soft demapper take turns.

Each passes the other only its extrinsic information, as a Gaussian. Symbols that are spread
together share one variance, and in a waveform that does not spread each symbol has its own.
"""

from typing import NamedTuple

import tensorflow as tf

from zak_sionna.dd.frame_model import ChannelOperator, FrameModel, Pair
from zak_sionna.numerics.convolution import after
from zak_sionna.numerics.loops import repeat
from zak_sionna.numerics.soft_symbols import extrinsic
from zak_sionna.numerics.tensors import scaled

_DAMPING = 0.7
_LEAST_VARIANCE = 1e-5


class Received(NamedTuple):
    """The signal and the frames of the pilots in it.

    ``no [batch]`` is the variance of its noise, and ``error`` the channel estimate's part of that.
    """

    y: tf.Tensor
    pilots: tf.Tensor
    no: tf.Tensor
    error: tf.Tensor


def linear_step(
    model: FrameModel,
    channel: ChannelOperator,
    received: Received,
    mean: tf.Tensor,
    variance: tf.Tensor,
) -> Pair:
    """Unbiased symbols and their variances, given the data's ``mean`` and pooled ``variance``."""
    y, pilots, no, _ = received
    known = model.modulate(model.placement.place(after(mean, no[:, None, None])) + pilots)
    change, no_eff = channel.lmmse(y - channel.apply(known), variance, no)
    return mean + change, no_eff + tf.zeros_like(mean, no_eff.dtype)


def propagate_expectations(
    model: FrameModel,
    channel: ChannelOperator,
    received: Received,
    points: tf.Tensor,
    logits: tf.Tensor,
    previous: Pair,
    num_iter: int,
) -> Pair:
    """The last of ``num_iter`` linear steps, whose results leave out each symbol's own prior.

    Args:
        points: The constellation, ``[P]``.
        logits: The prior of each point on each carrier, ``[P, batch, streams, n]``.
        previous: The result to continue from, each part ``[batch, streams, n]``.
    """

    def step(
        index: tf.Tensor, x_hat: tf.Tensor, no_eff: tf.Tensor, mean: tf.Tensor, variance: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        new_mean, new_variance = extrinsic(x_hat, no_eff, points, logits, model.pooling)
        new_variance = model.pooled(new_variance)
        # Damping mixes the two Gaussians by their precisions, so a sure new one takes over at once.
        kept = tf.where(index > 0, tf.constant(1 - _DAMPING, no_eff.dtype), 0)
        old, new = kept / variance, (1 - kept) / tf.maximum(new_variance, _LEAST_VARIANCE)
        variance = 1 / (old + new)
        mean += scaled(new_mean - mean, new * variance)
        return index + 1, *linear_step(model, channel, received, mean, variance), mean, variance

    start = *previous, previous[0], tf.ones_like(model.pooled(previous[1]))
    x_hat, no_eff = repeat(num_iter, step, *start)[:2]
    return x_hat, no_eff
