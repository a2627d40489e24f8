"""OFDM's transmitters: a stream from each antenna, or a precoded downlink."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mimo import rzf_precoder

from zak_sionna.arguments.casting import precision_of
from zak_sionna.dd.filters import half_widths_of, resize, tap_indices
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.precoding import user_amplitudes
from zak_sionna.links.csit import TransmitterCSI
from zak_sionna.links.ofdm.ici import NUM_ORDERS
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.links.ofdm.waveform import OFDMWaveform
from zak_sionna.links.parts import Transmitter, TrueCSI
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import epsilon, pad_axis, phasor, power, scaled


@dataclass
class OFDMTransmitter(Transmitter):
    """With ``tells_slopes``, its true CSI has all the Legendre orders for ICI cancellation."""

    waveform: OFDMWaveform
    grid_mapper: Callable[..., Any]
    tells_slopes: bool = False

    def __call__(
        self, symbols: tf.Tensor, propagation: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, TrueCSI]:
        def true_csi(seen: Any) -> tf.Tensor:
            if not self.tells_slopes:
                return seen.gains()
            return tf.stack([seen.gains(order)[:, 0, :, 0] for order in range(NUM_ORDERS)], 1)

        layout = self.waveform.layout
        frames = self.grid_mapper(split_batch(layout.interleaved(symbols), [1, layout.num_streams]))
        return self.waveform.modulate(frames), true_csi


@dataclass
class OFDMPrecoder(Transmitter):
    """Sionna's regularised zero forcing, on each resource element.

    The pilots are precoded with the data, so a user estimates only the gain that reaches it.
    """

    waveform: OFDMWaveform
    grid_mapper: Callable[..., Any]
    csit: TransmitterCSI
    uses_csit = True

    def __call__(
        self, symbols: tf.Tensor, propagation: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, TrueCSI]:
        layout, source = self.waveform.layout, self.waveform.source
        known = propagation.gains()[:, 0, :, 0]
        if self.csit.layer is not None:
            # A filter wraps around in time and OFDM's frame is longer, so only the error is taken.
            h = propagation.channel.filters(source.half_widths, np.zeros(1))[..., 0, :, :]
            estimate, no = self.csit(propagation.channel, h, no)
            error = resize(estimate, source.half_widths) - h
            known += gains_of_filter(source.grid, layout, error)
        users = self.grid_mapper(layout.interleaved(symbols)[:, None, None])[:, 0, 0]
        x, gains_on = precode(layout, split_batch(users, [source.antennas.num_rx]), known, no)

        def true_csi(seen: Any) -> tf.Tensor:
            return merge_batch(gains_on(seen.gains()[:, 0, :, 0]))[:, None, None, None, None]

        return self.waveform.modulate(x[:, None]), true_csi


def precode(
    layout: OFDMLayout, x: tf.Tensor, known: tf.Tensor, no: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """The antennas' resource grids for the users' ``x``, and the users' gains on a channel.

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
