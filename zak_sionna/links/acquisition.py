"""The part of a link that sends a preamble, starts the frame at a random time, and finds it."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments.casting import precision_of
from zak_sionna.channel.realization import Realization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.time_domain import TimeChannel
from zak_sionna.layers.synchronizer import Synchronizer, usual_max_offset, widest_offset
from zak_sionna.links.fine_offset import FineOffset
from zak_sionna.links.parts import Shaping
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.chirps import shifted
from zak_sionna.numerics.tensors import pad_axis, scaled

_GUARD_BINS = 3
_LONGEST_WAIT = 16  # in frames
_SPARE_OFFSET = 1.25
# The estimates follow the strongest paths of the moment, and have errors of their own, in bins.
_DOPPLER_SHARE, _DOPPLER_BINS, _DELAY_BINS = 0.3, 0.12, 0.15


def tolerances(source: ChannelSource) -> tuple[Any, float]:
    """How far synchronization may leave the paths from where the model has them."""
    grid, (powers, delays) = source.grid, source.profile
    spread = math.sqrt(np.cov(delays, aweights=powers + 1e-300, ddof=0))

    def in_frequency() -> tf.Tensor:
        return _DOPPLER_SHARE * source.current_doppler() + _DOPPLER_BINS / grid.duration

    return in_frequency, spread + _DELAY_BINS / grid.bandwidth


class Acquisition:
    """The preamble ends a guard before the time that the frame occupies.

    Attributes:
        guard: In samples.
        lead: The samples from the preamble's start to the first of the frame's waveform.
        times: Those of the samples that are sent.
    """

    def __init__(self, source: ChannelSource, shaping: Shaping, oscillators: float) -> None:
        grid, model, rate = source.grid, source.model, shaping.rate
        largest = abs(model.doppler_offset) + model.max_doppler + oscillators
        if largest > widest_offset(grid):
            raise ValueError(
                f"doppler_offset={model.doppler_offset:g} Hz and the other shifts reach "
                f"{largest:g} Hz, and the search only {widest_offset(grid):g} Hz: use a wider grid."
            )
        if model.delay_offset > _LONGEST_WAIT * grid.duration:
            raise ValueError(
                f"delay_offset={model.delay_offset:g} s is over {_LONGEST_WAIT} frames of silence "
                "to search: give only the part that the receiver cannot foresee."
            )
        most = max(usual_max_offset(grid), min(_SPARE_OFFSET * largest, widest_offset(grid)))
        precision = precision_of(source.max_doppler.dtype)
        self.layer = Synchronizer(grid, rate, source, max_offset=most, precision=precision)
        self._source, self._shaping, size = source, shaping, len(self.layer.preamble)
        self.guard = math.ceil(
            (source.profile.significant_delay + _GUARD_BINS / grid.bandwidth) * rate
        )
        self._fine = FineOffset(source, shaping, 2 * rate / size)
        self.overhead = size + self.guard
        self.lead = self.overhead - max(round(-shaping.times[0] * rate - shaping.period / 2), 0)
        self._added = max(self.lead, 0)
        self._first = self._added - self.lead
        self.times = shaping.times[0] + np.arange(-self._added, len(shaping.times)) / rate
        self._earliest = -self.overhead / rate
        source.earliest = min(source.earliest, self._earliest)

    def with_preamble(self, x: tf.Tensor, nominal_power: tf.Tensor) -> tf.Tensor:
        preamble = scaled(self._preamble(x.dtype), tf.sqrt(nominal_power))
        return pad_axis(x, self._added, 0, -1) + preamble

    def channel(self, channel: Any) -> TimeChannel:
        return TimeChannel(self._source, channel, self.times, self._shaping.rate, self._earliest)

    def arriving(self, r: tf.Tensor) -> tf.Tensor:
        """With the model's offsets, and after a wait of up to one frame."""
        model, rate, period = self._source.model, self._shaping.rate, self._shaping.period
        wait = config.tf_rng.uniform(tf.shape(r)[:1], 0, period, tf.float64)
        wait = tf.ensure_shape(wait, r.shape[:1]) + model.delay_offset * rate
        size = r.shape[-1] + math.ceil(period + model.delay_offset * rate)
        return shifted(r, wait, tf.constant(model.doppler_offset / rate, tf.float64), size)

    def frames_in(self, r: tf.Tensor) -> tf.Tensor:
        """At the waveform's own times. A frame that is missed is silent."""
        start, offset, found = self.layer(r)
        frames = self.layer.align(r, start + self.lead, offset, len(self._shaping.times))
        frames = self._fine(frames)
        return frames * align_leading("found", tf.cast(found, frames.dtype), frames.shape.rank)

    def foreseen(self, channel: Any, dtype: tf.DType) -> Any:
        """The channel from the time and frequency on which a receiver without noise would lock.

        A one-tap receiver needs its tap just there, and perfect CSIT tells the transmitter where.
        """
        if not isinstance(channel, Realization):
            raise TypeError(
                f"synchronize=True cannot precode for a {type(channel).__name__}: "
                "give what draw_channel returns, or DDPaths."
            )
        paths, antennas = self.channel(channel), self._source.antennas
        x = tf.zeros_like(paths.gains[:, 0, :, 0]) + self._preamble(dtype)
        start, offset, _ = self.layer(paths(antennas.shown(x, 1)))
        delay = tf.cast((self._first - start) / self._shaping.rate, dtype.real_dtype)
        return channel.shifted(delay, tf.cast(-offset, delay.dtype), at_receiver=True)

    def _preamble(self, dtype: tf.DType) -> tf.Tensor:
        rest = len(self.times) - self._first - len(self.layer.preamble)
        return tf.constant(np.pad(self.layer.preamble, (self._first, rest)), dtype)
