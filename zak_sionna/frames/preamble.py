"""The preamble from which a receiver finds a frame's time and frequency."""

import math
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import precision_of
from zak_sionna.arguments.value import Value
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.time_domain import TimeChannel
from zak_sionna.frames.modem import Modem
from zak_sionna.layers.synchronizer import (
    Synchronizer,
    chirp_length,
    usual_max_offset,
    widest_offset,
)
from zak_sionna.numerics.chirps import chirp_pair, shifted
from zak_sionna.numerics.tensors import pad_axis, power, scaled

_GUARD_BINS = 3
_LONGEST_WAIT = 16  # in frames
_SPARE_OFFSET = 1.25
# A fade is evened out down to this share of the mean power.
_DEEPEST_FADE = 0.1


@dataclass(frozen=True)
class Preamble(Value):
    """Synchronization preamble of a :class:`FrameConfig`: the chirps of :class:`Synchronizer`.

    A guard follows it. Its energy and its time are charged to the frame. See :doc:`/over_the_air`.

    Args:
        max_delay: The channel's delay spread in seconds, which the guard spans.
        precoded: Whether it is precoded with the frame, so that it arrives as if by one path.

    Example:
        >>> pilots = zs.GuardedPilot(zs.DDGrid(18, 18))
        >>> round(zs.FrameConfig(pilots, preamble=zs.Preamble(2.51e-6)).time_bandwidth)
        620
    """

    max_delay: float
    precoded: bool = False

    def __post_init__(self) -> None:
        self._store(
            max_delay=checks.number("max_delay", self.max_delay, 0, 1, "seconds"),
            precoded=checks.flag("precoded", self.precoded),
        )


class PreambleLayout:
    """The preamble ends a guard before the time that the frame occupies. Sizes are in samples.

    Attributes:
        overhead: The preamble with its guard.
        lead: From the preamble's start to the first sample of the frame's waveform.
        times: Those of the samples that are sent.
        earliest: The time of the preamble's start, from that of the frame.
    """

    def __init__(self, preamble: Preamble, modem: Modem) -> None:
        self._modem, self._precoded = modem, preamble.precoded
        grid, rate = modem.config.grid, modem.rate
        length = chirp_length(grid, rate, 0.0 if preamble.precoded else preamble.max_delay)
        self.samples = chirp_pair(length, grid.bandwidth / rate)
        self.guard = math.ceil((preamble.max_delay + _GUARD_BINS / grid.bandwidth) * rate)
        self.overhead = len(self.samples) + self.guard
        self.lead = self.overhead - max(round(-modem.times[0] * rate - modem.period / 2), 0)
        self._added = max(self.lead, 0)
        self._first = self._added - self.lead
        self.times = modem.times[0] + np.arange(-self._added, len(modem.times)) / rate
        self.earliest = -self.overhead / rate

    def synchronizer(self, source: ChannelSource, frequency_offset: float) -> Synchronizer:
        """It searches as far as the channel and the oscillators may move the frame."""
        grid, model = source.grid, source.model
        largest = abs(model.doppler_offset) + model.max_doppler + frequency_offset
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
        channel, precision = None if self._precoded else source, precision_of(source.dtype)
        layer = Synchronizer(grid, self._modem.rate, channel, max_offset=most, precision=precision)
        if len(layer.preamble) != len(self.samples):
            raise ValueError(
                "The config's preamble has another length than this channel needs: give it "
                f"Preamble({source.profile.significant_delay!r})."
            )
        return layer

    def plain(self, dtype: tf.DType) -> tf.Tensor:
        """From the first sample that is sent to the end of the guard."""
        return tf.constant(np.pad(self.samples, (self._first, self.guard)), dtype)

    def precoded(
        self, known: Propagation, synchronizer: Synchronizer
    ) -> tuple[tf.Tensor, Propagation]:
        """The preamble behind the matched filter, and the channel from the receiver's lock on it.

        It arrives as if by one path. Otherwise its correlation would have a peak for each path, and
        noise would choose between them. A one-tap receiver needs its tap just where it locks.
        """
        plain, antennas = self.plain(known.source.dtype), known.source.antennas
        paths = self.in_time(known, plain.shape[0])

        def through(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(paths(antennas.shown(x[:, None], 1)), tf.shape(x))

        plain += tf.zeros_like(paths.gains[:, 0, 0, 0])
        # The matched filter alone would square a fade. A chirp that fades out leaves only the
        # other, which cannot tell delay from Doppler.
        heard = power(through(plain))
        heard += _DEEPEST_FADE * tf.reduce_mean(heard, -1, keepdims=True)
        sent = paths.adjoint(scaled(plain, tf.math.rsqrt(heard + 1e-30)))
        energy = tf.reduce_sum(power(sent), -1, keepdims=True) / len(self.samples)
        sent = scaled(sent, tf.math.rsqrt(energy + 1e-30))
        start, offset, _ = synchronizer(tf.ensure_shape(through(sent), sent.shape))
        delay = tf.cast((self._first - start) / self._modem.rate, energy.dtype)
        locked = known.drawn.shifted(delay, tf.cast(-offset, delay.dtype), at_receiver=True)
        return antennas.shown(sent[:, None], 1), Propagation(known.source, locked)

    def before(self, x: tf.Tensor, preamble: tf.Tensor) -> tf.Tensor:
        """The frames' waveform ``x`` behind the ``preamble``."""
        preamble = pad_axis(preamble, 0, len(self.times) - preamble.shape[-1], -1)
        return pad_axis(x, self._added, 0, -1) + preamble

    def in_time(self, propagation: Propagation, num_samples: int | None = None) -> TimeChannel:
        return propagation.in_time(self.times[:num_samples], self._modem.rate, self.earliest)

    def arriving(self, r: tf.Tensor, source: ChannelSource) -> tf.Tensor:
        """With the model's offsets, and after a wait of up to one frame."""
        model, rate, period = source.model, self._modem.rate, self._modem.period
        wait = config.tf_rng.uniform(tf.shape(r)[:1], 0, period, tf.float64)
        wait = tf.ensure_shape(wait, r.shape[:1]) + model.delay_offset * rate
        size = r.shape[-1] + math.ceil(period + model.delay_offset * rate)
        return shifted(r, wait, tf.constant(model.doppler_offset / rate, tf.float64), size)
