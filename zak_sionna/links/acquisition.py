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
from zak_sionna.links.fine_synchronization import FineSynchronization
from zak_sionna.links.parts import Shaping
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.chirps import shifted
from zak_sionna.numerics.tensors import pad_axis, power, scaled

_GUARD_BINS = 3
_LONGEST_WAIT = 16  # in frames
_SPARE_OFFSET = 1.25
# A fade is evened out down to this share of the mean power.
_DEEPEST_FADE = 0.1


class Acquisition:
    """The preamble ends a guard before the time that the frame occupies.

    Attributes:
        guard: In samples.
        lead: The samples from the preamble's start to the first of the frame's waveform.
        times: Those of the samples that are sent.
    """

    def __init__(
        self, source: ChannelSource, shaping: Shaping, oscillators: float, precodes: bool
    ) -> None:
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
        self.layer = Synchronizer(
            grid, rate, None if precodes else source, max_offset=most, precision=precision
        )
        self._source, self._shaping, size = source, shaping, len(self.layer.preamble)
        self.guard = math.ceil(
            (source.profile.significant_delay + _GUARD_BINS / grid.bandwidth) * rate
        )
        self.overhead = size + self.guard
        self.lead = self.overhead - max(round(-shaping.times[0] * rate - shaping.period / 2), 0)
        self.refine = (
            None if precodes else FineSynchronization(self.layer, source, shaping, self.lead)
        )
        self._added = max(self.lead, 0)
        self._first = self._added - self.lead
        self.times = shaping.times[0] + np.arange(-self._added, len(shaping.times)) / rate
        self._earliest = -self.overhead / rate
        source.earliest = min(source.earliest, self._earliest)

    def with_preamble(self, x: tf.Tensor, nominal_power: tf.Tensor, known: Any) -> tf.Tensor:
        """``known`` is the channel, which only a link that precodes looks at."""
        preamble = self._preamble(x.dtype) if self.refine else self._precoded(known, x.dtype)[0]
        preamble = pad_axis(preamble, 0, len(self.times) - preamble.shape[-1], -1)
        return pad_axis(x, self._added, 0, -1) + scaled(preamble, tf.sqrt(nominal_power))

    def channel(self, channel: Any, num_samples: int | None = None) -> TimeChannel:
        times = self.times[:num_samples]
        return TimeChannel(self._source, channel, times, self._shaping.rate, self._earliest)

    def arriving(self, r: tf.Tensor) -> tf.Tensor:
        """With the model's offsets, and after a wait of up to one frame."""
        model, rate, period = self._source.model, self._shaping.rate, self._shaping.period
        wait = config.tf_rng.uniform(tf.shape(r)[:1], 0, period, tf.float64)
        wait = tf.ensure_shape(wait, r.shape[:1]) + model.delay_offset * rate
        size = r.shape[-1] + math.ceil(period + model.delay_offset * rate)
        return shifted(r, wait, tf.constant(model.doppler_offset / rate, tf.float64), size)

    def frames_in(self, r: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """At the waveform's own times. A frame that is missed is silent."""
        start, offset, found = self.layer(r)
        if self.refine:
            start, offset = self.refine(r, no, start, offset)
        frames = self.layer.align(r, start + self.lead, offset, len(self._shaping.times))
        return frames * align_leading("found", tf.cast(found, frames.dtype), frames.shape.rank)

    def foreseen(self, channel: Any, dtype: tf.DType) -> Any:
        """The channel from the time and frequency on which a receiver without noise would lock.

        A one-tap receiver needs its tap just there, and perfect CSIT tells the transmitter where.
        """
        start, offset, _ = self.layer(self._precoded(channel, dtype)[1])
        delay = tf.cast((self._first - start) / self._shaping.rate, dtype.real_dtype)
        return channel.shifted(delay, tf.cast(-offset, delay.dtype), at_receiver=True)

    def _precoded(self, channel: Any, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        """The preamble behind the channel's matched filter, as it is sent and as it arrives.

        It arrives as if by one path. Otherwise its correlation would have a peak for each path, and
        noise would choose between them.
        """
        if not isinstance(channel, Realization):
            raise TypeError(
                f"synchronize=True cannot precode its preamble for a {type(channel).__name__}: "
                "give what draw_channel returns, or DDPaths."
            )
        plain, antennas = self._preamble(dtype), self._source.antennas
        paths = self.channel(channel, plain.shape[0])

        def through(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(paths(antennas.shown(x[:, None], 1)), tf.shape(x))

        plain += tf.zeros_like(paths.gains[:, 0, 0, 0])
        # The matched filter alone would square a fade. A chirp that fades out leaves only the
        # other, which cannot tell delay from Doppler.
        heard = power(through(plain))
        heard += _DEEPEST_FADE * tf.reduce_mean(heard, -1, keepdims=True)
        sent = paths.adjoint(scaled(plain, tf.math.rsqrt(heard + 1e-30)))
        energy = tf.reduce_sum(power(sent), -1, keepdims=True) / len(self.layer.preamble)
        sent = scaled(sent, tf.math.rsqrt(energy + 1e-30))
        return antennas.shown(sent[:, None], 1), tf.ensure_shape(through(sent), sent.shape)

    def _preamble(self, dtype: tf.DType) -> tf.Tensor:
        """From the first sample that is sent to the end of the guard."""
        return tf.constant(np.pad(self.layer.preamble, (self._first, self.guard)), dtype)
