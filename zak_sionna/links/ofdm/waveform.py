"""CP-OFDM as a link's waveform, and its way through Sionna's time-domain channel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import channel as sionna_channel

from zak_sionna.arguments.casting import precision_of
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.links.ofdm.ici import over_window
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.links.parts import Propagation, Shaping, Waveform
from zak_sionna.numerics.batching import merge_batch
from zak_sionna.numerics.tensors import pad_axis, phasor

# Sionna's discrete-time channel keeps this many samples of each path's sinc on either side.
_SINC_TAIL = 6


class TimeChannel(Propagation):
    """The taps of a batch of channels, at each sample of a frame and between all antennas."""

    def __init__(
        self, layout: OFDMLayout, source: ChannelSource, channel: ChannelRealization
    ) -> None:
        rate, size = layout.sampling_frequency, layout.num_samples
        l_min, l_max = -_SINC_TAIL, math.ceil(source.model.max_delay * rate) + _SINC_TAIL
        a, tau = channel.impulse_response((np.arange(size) - size / 2) / rate)
        a = pad_axis(a, -l_min, l_max, -1)  # the receiver drops the samples outside the frame
        # Given the gains, Sionna would hold every tap of every path at every time. So it gets each
        # path as a transmitter of unit gain, and a matrix product sums them.
        delays = tf.reshape(tau, [1, 1, -1, 1])
        unit = tf.ones_like(delays[:, :, None, :, None, :, None], a.dtype)
        sincs = sionna_channel.cir_to_time_channel(rate, unit, delays, l_min, l_max)
        sincs = tf.reshape(sincs, tf.concat([tf.shape(tau), [l_max - l_min + 1]], 0))
        num_rx, num_tx = source.antennas.shape
        self._axes = -1, 1, num_rx, 1, num_tx
        taps = tf.matmul(a, sincs, transpose_a=True)
        self._layout, self.channel = layout, channel
        self._taps = tf.reshape(taps, [*self._axes, a.shape[-1], l_max - l_min + 1])
        # OFDMDemodulator's window would start at l_min, spending cyclic prefix on the sinc's tail.
        self._frame = slice(_SINC_TAIL, _SINC_TAIL + size)

    def __call__(self, s: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """The received samples, from the first path's arrival on."""
        apply = sionna_channel.ApplyTimeChannel(
            self._layout.num_samples, self._taps.shape[-1], precision=precision_of(s.dtype)
        )
        return apply(s, self._taps, no)[..., self._frame]

    def gains(self, order: int = 0) -> tf.Tensor:
        """The frequency response in Sionna's shape, averaged over each symbol's FFT window.

        A higher ``order`` gives its part along that Legendre polynomial.
        """
        layout, l_tot = self._layout, self._taps.shape[-1]
        shape = [-1, layout.num_symbols, layout.symbol_length, l_tot]
        taps = tf.reshape(self._taps[..., self._frame, :], shape)[..., layout.prefix :, :]
        taps = tf.reduce_mean(
            taps * tf.constant(over_window(layout)[order, :, None], taps.dtype), -2
        )
        turns = np.outer(_SINC_TAIL - np.arange(l_tot), layout.subcarriers) / layout.fft_size
        gains = tf.tensordot(taps, phasor(turns, taps.dtype), 1)
        return tf.reshape(gains, [*self._axes, layout.num_symbols, layout.num_subcarriers])


@dataclass
class OFDMWaveform(Waveform):
    """Its frames and samples have Sionna's shapes."""

    layout: OFDMLayout
    guard_band: float
    source: ChannelSource
    modulator: Callable[..., Any]
    demodulator: Callable[..., Any]
    dtype: tf.DType

    @property
    def time_bandwidth(self) -> float:
        layout = self.layout
        duration = layout.num_samples / layout.sampling_frequency
        return duration * layout.num_subcarriers * layout.spacing / (1 - self.guard_band)

    def frame_energy(self) -> tf.Tensor:
        layout = self.layout
        energy = layout.num_subcarriers * layout.num_samples / layout.fft_size
        return tf.constant(energy * layout.mean_power, self.dtype.real_dtype)

    def modulate(self, frames: tf.Tensor) -> tf.Tensor:
        return self.modulator(frames)

    def propagation(self, channel: ChannelRealization) -> TimeChannel:
        return TimeChannel(self.layout, self.source, channel)

    def demodulate(self, samples: tf.Tensor) -> tf.Tensor:
        if self.source.antennas.is_downlink:
            samples = merge_batch(samples, 2)[:, None, None]
        return tf.cast(self.demodulator(samples), self.dtype)  # Sionna's FFT has config.precision

    def shaping(self) -> Shaping:
        layout, size = self.layout, self.layout.fft_size
        is_used = np.pad(np.ones(layout.num_subcarriers), layout.guard_carriers)
        return Shaping(
            layout.sampling_frequency,
            layout.num_samples,
            layout.subcarriers.mean() * layout.spacing,
            lambda samples: samples,
            lambda samples: layout.used(self.demodulator(samples)),
            lambda symbols: self.modulator(
                tf.constant(symbols(layout.num_symbols, size) * is_used, self.dtype)
            ),
        )
