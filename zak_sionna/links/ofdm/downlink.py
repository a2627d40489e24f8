"""OFDM's downlink: Sionna's regularised zero forcing, on each resource element.

The pilots are precoded with the data, so a user estimates only the gain that reaches it.
"""

import numpy as np
import tensorflow as tf
from scipy import special
from sionna.phy.mimo import rzf_precoder

from zak_sionna.arguments.casting import precision_of
from zak_sionna.dd.antennas import Antennas, user_amplitudes
from zak_sionna.dd.filters import half_widths_of, tap_indices
from zak_sionna.dd.grid import DDGrid
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.numerics.tensors import epsilon, pad_axis, phasor, power, scaled


def precode(
    layout: OFDMLayout, x: tf.Tensor, known: tf.Tensor, true: tf.Tensor, no: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The antennas' resource grids for the users' ``x``, and each user's true gain after it.

    Args:
        layout: The frame's sizes.
        x: ``[batch, users, symbols, fft_size]``.
        known: The gains that the transmitter goes by, ``[batch, users, antennas, symbols, used]``.
        true: The true ones, shaped alike.
        no: ``[batch]``.
    """
    amplitudes = user_amplitudes(tf.reduce_sum(tf.reduce_mean(power(known), [3, 4]), 2), no)
    x = tf.transpose(layout.used(x), [0, 2, 3, 1])
    x = scaled(x, amplitudes[:, None, None])
    known, true = (tf.transpose(h, [0, 3, 4, 1, 2]) for h in (known, true))
    # Without noise, two users on one channel would leave nothing to invert.
    least = 16 * epsilon(x.dtype) * tf.reduce_sum(power(known), [-2, -1])
    alpha = tf.maximum(no[:, None, None], least + np.finfo(np.float32).tiny ** 0.5)
    x, matrix = rzf_precoder(x, known, alpha, True, precision_of(x.dtype))
    gains = tf.reduce_sum(true * tf.linalg.matrix_transpose(matrix), -1)
    gains = scaled(gains, amplitudes[:, None, None])
    x, gains = (tf.transpose(part, [0, 3, 1, 2]) for part in (x, gains))
    return pad_axis(x, *layout.guard_carriers, -1), gains


def gains_of_filter(grid: DDGrid, layout: OFDMLayout, h: tf.Tensor) -> tf.Tensor:
    """A DD filter's response at each resource element, ``[..., symbols, used]``."""
    k, l = tap_indices(half_widths_of(h))
    centres = np.arange(layout.num_symbols) * layout.symbol_length + layout.prefix
    times = (centres + (layout.fft_size - layout.num_samples) / 2) / layout.sampling_frequency
    in_time = phasor(np.outer(l, times) / grid.duration, h.dtype)
    in_frequency = phasor(-k * layout.subcarriers * layout.spacing / grid.bandwidth, h.dtype)
    taps = tf.tensordot(h * phasor(-k * l / grid.num_carriers, h.dtype), in_time, 1)
    return tf.tensordot(tf.linalg.matrix_transpose(taps), in_frequency, 1)


def precoded_covariances(
    antennas: Antennas, in_time: tf.Tensor, in_frequency: np.ndarray
) -> tuple[tf.Tensor, np.ndarray]:
    """Those of the gain after precoding, from those of the channel.

    Zero forcing leaves a user the norm of ``m`` Gaussian gains. Most of its energy is in its mean,
    and the rest varies about as the channel's power does.
    """
    m = antennas.num_tx - antennas.num_rx + 1
    steady, energy = special.poch(m, 0.5) ** 2 / m, in_frequency[0, 0].real
    in_frequency = steady * energy + (1 - steady) * np.abs(in_frequency) ** 2 / (energy or 1)
    return steady + (1 - steady) * tf.square(in_time), m * in_frequency.astype(complex)
