"""CP-OFDM as a link's waveform."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import OFDMModulator

from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.time_domain import TimeChannel
from zak_sionna.links.ofdm.ici import over_window
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.links.ofdm.lowpass import Lowpass
from zak_sionna.links.parts import Propagation, Shaping, Waveform
from zak_sionna.numerics.batching import merge_batch
from zak_sionna.numerics.tensors import pad_axis, phasor, reshape_last


class OFDMPropagation(Propagation):
    """The time-domain channel. The received samples begin with the first path's arrival."""

    def __init__(self, waveform: "OFDMWaveform", channel: ChannelRealization) -> None:
        layout, source = waveform.layout, waveform.source
        self._waveform, self._layout, self.channel = waveform, layout, channel
        self._in_time = TimeChannel(source, channel, layout.times, layout.sampling_frequency)

    def __call__(self, s: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        r = self._in_time(self._waveform.shape(s), no, self._waveform.has_short_prefix)
        return r[..., : self._layout.num_samples]

    def gains(self, order: int = 0) -> tf.Tensor:
        """The frequency response in Sionna's shape, averaged over each symbol's FFT window.

        A higher ``order`` gives its part along that Legendre polynomial.
        """
        layout, (windows, in_frequency) = self._layout, self._paths()
        weights = tf.constant(over_window(layout)[order] / layout.fft_size, windows.dtype)
        in_time = tf.tensordot(windows, weights, 1)
        return tf.matmul(in_time, in_frequency, transpose_a=True)[:, None, :, None]

    def by_path(self, margin: int = 0) -> tf.Tensor:
        """For one antenna, ``[batch, symbols, paths, the window's gains, then the response]``."""
        windows, responses = (x[:, 0, 0] for x in self._paths(margin))
        responses = tf.tile(responses[:, None], [1, self._layout.num_symbols, 1, 1])
        return tf.concat([tf.transpose(windows, [0, 2, 1, 3]), responses], -1)

    def _paths(self, margin: int = 0) -> tuple[tf.Tensor, tf.Tensor]:
        """Each path's gain over each FFT window, and its response to ``margin`` beyond the band."""
        layout, paths = self._layout, self._in_time
        gains = paths.gains[..., : layout.num_samples]
        gains = reshape_last(gains, 1, [layout.num_symbols, layout.symbol_length])
        subcarriers = np.arange(-margin, layout.num_subcarriers + margin) + layout.subcarriers[0]
        turns = -np.outer(paths.lags, subcarriers) / layout.fft_size
        return gains[..., layout.prefix :], tf.tensordot(paths.taps, phasor(turns, gains.dtype), 1)


def windowed(layout: OFDMLayout, s: tf.Tensor) -> tf.Tensor:
    """Weighted overlap-and-add: each symbol goes on cyclically, and fades out into the next."""
    if not (ramp := layout.ramp):
        return s
    symbols = reshape_last(s, 1, [layout.num_symbols, layout.symbol_length])
    rising = layout.rising
    window = np.pad(rising, (0, layout.symbol_length - ramp), constant_values=1)
    suffixes = symbols[..., layout.prefix : layout.prefix + ramp] * (1 - rising)
    suffixes = pad_axis(suffixes, 0, layout.symbol_length - ramp, -1)
    joined = pad_axis(symbols * window, 0, 1, -2) + pad_axis(suffixes, 1, 0, -2)
    joined = reshape_last(joined, 2, [layout.num_samples + layout.symbol_length])
    return joined[..., : layout.num_samples + ramp]


def advanced(layout: OFDMLayout, r: tf.Tensor, early: int) -> tf.Tensor:
    """As if each FFT window opened so many samples early, in case the frame has come early."""
    if not early:
        return r
    symbols = reshape_last(r, 1, [layout.num_symbols, layout.symbol_length])
    parts = symbols[..., :-early], symbols[..., layout.prefix - early : layout.prefix]
    return reshape_last(tf.concat(parts, -1), 2, [layout.num_samples])


@dataclass
class OFDMWaveform(Waveform):
    """Its frames have Sionna's shapes."""

    layout: OFDMLayout
    lowpass: Lowpass
    source: ChannelSource
    modulator: Callable[..., Any]
    demodulator: Callable[..., Any]
    dtype: tf.DType

    @property
    def time_bandwidth(self) -> float:
        layout = self.layout
        duration = len(layout.times) / layout.sampling_frequency
        return duration * layout.num_subcarriers * layout.spacing / (1 - self.lowpass.guard_band)

    @property
    def has_short_prefix(self) -> bool:
        return self.layout.cyclic_prefix < 0.999 * self.source.profile.significant_delay

    def shape(self, samples: tf.Tensor) -> tf.Tensor:
        return self.lowpass(windowed(self.layout, samples))

    def frame_energy(self) -> tf.Tensor:
        layout = self.layout
        energy = layout.num_subcarriers * layout.num_symbols * layout.stretch
        return tf.constant(energy * layout.mean_power, self.dtype.real_dtype)

    def modulate(self, frames: tf.Tensor) -> tf.Tensor:
        return self.source.antennas.shown(tf.cast(self.modulator(frames), self.dtype)[:, 0], 1)

    def propagation(self, channel: ChannelRealization) -> OFDMPropagation:
        return OFDMPropagation(self, channel)

    def demodulate(self, samples: tf.Tensor) -> tf.Tensor:
        antennas = self.source.antennas
        samples = antennas.at_receiver.received("r", merge_batch(samples, antennas.is_downlink), 1)
        # Sionna's FFT has config.precision.
        return tf.cast(self.demodulator(samples[:, None]), self.dtype)

    def shaping(self) -> Shaping:
        layout, size = self.layout, self.layout.fft_size
        is_used = np.pad(np.ones(layout.num_subcarriers), layout.guard_carriers)
        early = round(self.source.timing_tolerance * layout.sampling_frequency)
        early = min(early, (layout.prefix - layout.ramp) // 3)
        return Shaping(
            rate=layout.sampling_frequency,
            times=layout.times,
            period=len(layout.times),
            bandwidth=layout.num_subcarriers * layout.spacing,
            centre=layout.subcarriers.mean() * layout.spacing,
            shape=self.shape,
            match=lambda samples: advanced(layout, samples[..., : layout.num_samples], early),
            pilots=lambda: OFDMModulator(layout.prefix)(layout.pilot_grid()),
            white=lambda symbols: self.modulator(
                tf.constant(symbols(layout.num_symbols, size) * is_used, self.dtype)
            ),
            carriers=lambda samples: layout.used(self.demodulator(samples)),
            follows=self.has_short_prefix,
        )
