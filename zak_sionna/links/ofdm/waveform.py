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
from zak_sionna.numerics.convolution import convolve
from zak_sionna.numerics.tensors import phasor, reshape_last

# Sionna's discrete-time channel keeps this many samples of each path's sinc on either side.
_SINC_TAIL = 6


class TimeChannel(Propagation):
    """Sionna's discrete-time channel, applied path by path.

    Its ``ApplyTimeChannel`` would hold every tap at every sample, and on a slot of real size there
    are many more taps than paths.
    """

    def __init__(
        self, layout: OFDMLayout, source: ChannelSource, channel: ChannelRealization
    ) -> None:
        rate, size = layout.sampling_frequency, layout.num_samples
        l_min, l_max = -_SINC_TAIL, math.ceil(source.model.max_delay * rate) + _SINC_TAIL
        a, tau = channel.impulse_response((np.arange(size) - size / 2) / rate)
        delays = tf.reshape(tau, [1, 1, -1, 1])  # each path as a transmitter of unit gain
        unit = tf.ones_like(delays[:, :, None, :, None, :, None], a.dtype)
        sincs = sionna_channel.cir_to_time_channel(rate, unit, delays, l_min, l_max)
        axes = -1, 1, source.antennas.num_rx, 1, source.antennas.num_tx, tf.shape(tau)[-1]
        self._gains = tf.reshape(a, [*axes, size])
        self._sincs = tf.reshape(sincs, [*axes, l_max - l_min + 1])
        self._layout, self.channel = layout, channel

    def __call__(self, s: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """The received samples, from the first path's arrival on."""
        delayed = convolve(s[:, None, None, :, :, None], self._sincs, -_SINC_TAIL)
        r = tf.reduce_sum(self._gains * delayed, [3, 4, 5])
        return sionna_channel.AWGN(precision=precision_of(s.dtype))(r, no)

    def gains(self, order: int = 0) -> tf.Tensor:
        """The frequency response in Sionna's shape, averaged over each symbol's FFT window.

        A higher ``order`` gives its part along that Legendre polynomial.
        """
        layout, dtype = self._layout, self._gains.dtype
        gains = reshape_last(self._gains, 1, [layout.num_symbols, layout.symbol_length])
        weights = tf.constant(over_window(layout)[order] / layout.fft_size, dtype)
        in_time = tf.tensordot(gains[..., layout.prefix :], weights, 1)
        lags = np.arange(self._sincs.shape[-1]) - _SINC_TAIL
        to_subcarriers = phasor(-np.outer(lags, layout.subcarriers) / layout.fft_size, dtype)
        return tf.matmul(in_time, tf.tensordot(self._sincs, to_subcarriers, 1), transpose_a=True)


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
