"""The regularised zero-forcing (RZF) precoder, on any channel operator."""

import tensorflow as tf

from zak_sionna.dd.frame_model import ChannelOperator
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulse_model import FrameFilter
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.batching import align_leading, batch_first
from zak_sionna.numerics.tensors import pad_axis, scaled, with_energy


def zero_forced(channel: ChannelOperator, x: tf.Tensor, no: tf.Tensor, spare: int) -> tf.Tensor:
    """Undo the channel ``G`` in advance, as far as the noise makes that worthwhile.

    Up to a scale, the signal is ``Gᴴ (GGᴴ + no·I)⁻¹ x = (GᴴG + no·I)⁻¹ Gᴴ x``. The first form
    inverts less where there are ``spare`` antennas beyond the users.
    """
    tall, noise = (channel.transposed() if spare else channel).normalized(no)
    x = scaled(x, align_leading("no", 1 + noise, x.shape.rank))  # or huge noise makes it underflow
    return tall.apply(tall.solve(x, noise)) if spare else tall.solve(tall.adjoint(x), noise)


def regularised_inverse(grid: DDGrid, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """That of delay-Doppler frames and a DD filter, at the energy of ``x``."""
    spare = h.shape[-3] - h.shape[-4]
    (s, h, no), restore = batch_first(x=(inverse_zak(grid, x), 2), h=(h, 4), no=(no, 0))
    sent = restore(zero_forced(FrameFilter(grid, h), s, no, spare))
    return with_energy(zak(grid, sent), pad_axis(x, 0, spare, -3))
