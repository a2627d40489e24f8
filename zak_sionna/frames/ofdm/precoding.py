"""OFDM's downlink: Sionna's regularised zero forcing (RZF) on each resource element."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from sionna.phy.mimo import rzf_precoder

from zak_sionna.arguments.casting import precision_of
from zak_sionna.dd.filters import half_widths_of, tap_indices
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.precoding import user_amplitudes
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.numerics.tensors import epsilon, pad_axis, phasor, power, scaled


def precode(
    layout: OFDMLayout, x: tf.Tensor, known: tf.Tensor, no: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """The antennas' resource grids for the users' ``x``, and the users' gains on a channel.

    The pilots are precoded with the data, so a user estimates only the gain that reaches it.

    Args:
        layout: The frame's sizes.
        x: ``[batch, users, symbols, fft_size]``.
        known: The CSIT, ``[batch, users, antennas, symbols, used]``.
        no: ``[batch]``.
    """
    amplitudes = user_amplitudes(tf.reduce_sum(tf.reduce_mean(power(known), [3, 4]), 2), no)
    x = tf.transpose(layout.used(x), [0, 2, 3, 1])
    x = scaled(x, amplitudes[:, None, None])
    known = tf.transpose(known, [0, 3, 4, 1, 2])
    # Without noise, two users on one channel would leave nothing to invert.
    least = 16 * epsilon(x.dtype) * tf.reduce_sum(power(known), [-2, -1])
    alpha = tf.maximum(no[:, None, None], least + np.finfo(np.float32).tiny ** 0.5)
    x, matrix = rzf_precoder(x, known, alpha, True, precision_of(x.dtype))

    def gains_on(h: tf.Tensor) -> tf.Tensor:
        gains = tf.transpose(h, [0, 3, 4, 1, 2]) * tf.linalg.matrix_transpose(matrix)
        gains = scaled(tf.reduce_sum(gains, -1), amplitudes[:, None, None])
        return tf.transpose(gains, [0, 3, 1, 2])

    return pad_axis(tf.transpose(x, [0, 3, 1, 2]), *layout.guard_carriers, -1), gains_on


def gains_of_filter(grid: DDGrid, layout: OFDMLayout, h: tf.Tensor) -> tf.Tensor:
    """A DD filter's response at each resource element, ``[..., symbols, used]``."""
    k, l = tap_indices(half_widths_of(h))
    centres = np.arange(layout.num_symbols) * layout.symbol_length + layout.prefix
    times = (centres + (layout.fft_size - layout.num_samples) / 2) / layout.sampling_frequency
    in_time = phasor(np.outer(l, times) / grid.duration, h.dtype)
    in_frequency = phasor(-k * layout.subcarriers * layout.spacing / grid.bandwidth, h.dtype)
    taps = tf.tensordot(h * phasor(-k * l / grid.num_carriers, h.dtype), in_time, 1)
    return tf.tensordot(tf.linalg.matrix_transpose(taps), in_frequency, 1)
