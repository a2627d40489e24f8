"""The part of a link that takes its frames over the air: waveform, impairments and channel."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.realization import ChannelRealization, Realization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.time_domain import TimeChannel, with_noise
from zak_sionna.dd.waveform import MAX_OVERSAMPLING, check_pulse_span
from zak_sionna.layers.impairments.amplifiers import Amplifier, PolynomialAmplifier
from zak_sionna.layers.impairments.base import AdjustableImpairment, Setting, setting_of
from zak_sionna.layers.impairments.oscillators import (
    Clocked,
    FrequencyOffset,
    Offset,
    PhaseNoise,
    TimingOffset,
    phase_process,
)
from zak_sionna.layers.internals import layers_within
from zak_sionna.links.acquisition import Acquisition
from zak_sionna.links.fine_synchronization import tolerances
from zak_sionna.links.parts import Shaping, Waveform
from zak_sionna.links.stage_checks import check_layer
from zak_sionna.links.stages import StageRunner, accepts
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import as_complex, power, scaled

ARGUMENTS = ("oversampling", "tx_impairments", "rx_impairments", "synchronize")
_DEFAULT_OVERSAMPLING = 4
# The quantiles of a Gaussian signal's amplitude. They rise slowly, so memory does not count.
_GAUSSIAN = np.sqrt(-np.log(1 - (np.arange(1024)[None] + 0.5) / 1024))


class RadioError(ValueError):
    """A fault that shows only once frames are sent, and that the trial batch reports."""


class Radio:
    """A link's hardware. The link connects it to its waveform once it has one.

    Attributes:
        distorts: Whether the hardware is other than ideal.
        compresses: Whether any of it may be nonlinear.
        is_used: Whether the link's frames take this way, and not the waveform's ``propagation``.
        is_asked_for: Whether the link's arguments say so.
        unseen: The share of a path's energy that it carries, and the link's filters leave out.
        settings: By name, those of the impairments that only one of them has.
    """

    waveform: Waveform
    shaping: Shaping
    acquisition: Acquisition | None = None
    unseen = 0.0

    def __init__(
        self,
        oversampling: int | None = None,
        tx_impairments: Any = (),
        rx_impairments: Any = (),
        synchronize: bool = False,
        pulse_span: int | None = None,
    ) -> None:
        self.tx = _as_layers("tx_impairments", tx_impairments)
        self.rx = _as_layers("rx_impairments", rx_impairments)
        self.pulse_span = check_pulse_span(pulse_span)
        self.synchronizes = checks.flag("synchronize", synchronize)
        self.distorts = bool(self.tx or self.rx or pulse_span or synchronize)
        self.compresses = not all(isinstance(x, Clocked) for x in self.tx + self.rx)
        self.is_used = self.is_asked_for = self.distorts or oversampling is not None
        self.arguments = dict(
            zip(ARGUMENTS, (oversampling, self.tx, self.rx, synchronize), strict=True)
        )
        given = _DEFAULT_OVERSAMPLING if oversampling is None else oversampling
        self.oversampling = checks.integer("oversampling", given, 2, MAX_OVERSAMPLING)
        found = [setting_of(layer) for layer in self.within(AdjustableImpairment)]
        names = [setting.name for setting in found]
        self.settings: dict[str, Setting] = {x.name: x for x in found if names.count(x.name) == 1}

    def within(self, kind: type) -> list[Any]:
        """Our layers of this kind, also inside the user's."""
        layers = (x for stage in (*self.tx, *self.rx) for x in layers_within(stage))
        return [*{id(x): x for x in layers if isinstance(x, kind)}.values()]

    def carry_tails(self, unseen: float) -> None:
        """For a pulse whose tails no practical filter holds."""
        self.is_used, self.distorts, self.unseen = True, True, unseen

    def tell_tolerances(self, source: ChannelSource) -> None:
        """A modem knows how far its oscillator and its clock may be off, but not which way."""
        grid, real = source.grid, source.max_doppler.dtype
        rate, size = grid.bandwidth, math.ceil(grid.occupied_duration * grid.bandwidth)
        noises = (phase_process(x, rate, size).doppler_spread for x in self.within(PhaseNoise))
        drift, offsets = math.hypot(*noises), [*map(setting_of, self.within(FrequencyOffset))]

        def tolerance() -> tf.Tensor:
            return sum((tf.abs(x.tensor(real)) for x in offsets), tf.constant(drift, real))

        source.frequency_tolerance = tolerance if drift or offsets else None
        for layer in (clocks := self.within(TimingOffset)):
            setting_of(layer).narrow(grid.delay_period, "longer than the grid's delay period")
        source.timing_tolerance = sum(abs(layer.offset) for layer in clocks)
        if self.synchronizes:  # which removes the offsets, and leaves errors of its own
            left, source.timing_tolerance = tolerances(source)
            source.frequency_tolerance = lambda: left() + drift

    def connect(
        self, waveform: Waveform, source: ChannelSource, run: StageRunner, precodes: bool
    ) -> None:
        self.waveform, self._source, self._run = waveform, source, run
        self.shaping = shaping = waveform.shaping()
        for layer in self.within(Clocked):
            if not math.isclose(layer.sampling_frequency or shaping.rate, shaping.rate):
                raise ValueError(
                    f"{type(layer).__name__} has sampling_frequency={layer.sampling_frequency:g} "
                    f"Hz and the link {shaping.rate:g} Hz: leave it out to take the link's."
                )
        room = (shaping.rate - shaping.bandwidth) / 2
        for layer in self.within(FrequencyOffset):
            setting_of(layer).narrow(
                room, "beyond the sampling band, unless oversampling is raised"
            )
        if self.synchronizes:
            offsets = sum(abs(layer.offset) for layer in self.within(FrequencyOffset))
            self.acquisition = Acquisition(source, shaping, offsets, precodes)
        for layer in self.within(Amplifier):
            if (needed := (layer.order + 1) // 2) * shaping.bandwidth > shaping.rate * (1 + 1e-9):
                checks.warn(
                    f"At oversampling={self.oversampling}, the distortion of order {layer.order} "
                    f"of {type(layer).__name__} aliases into the band: give oversampling={needed}."
                )
        for stage in self.tx + self.rx:
            holds_one = any(isinstance(x, PolynomialAmplifier) for x in layers_within(stage))
            if holds_one and not accepts(stage, "nominal_power"):
                checks.warn(
                    f"{stage.name} holds a PolynomialAmplifier, which then ignores its backoff_db: "
                    "list the amplifier itself, or take nominal_power in call and pass it on."
                )

    def nominal_power(self) -> tf.Tensor:
        """Of a sample at one transmit antenna, over the time that a frame occupies."""
        antennas = self._source.antennas
        share = antennas.num_streams / antennas.num_tx
        return self.waveform.frame_energy() * (share / self.shaping.period)

    @property
    def times(self) -> np.ndarray:
        """Those of the samples that are sent."""
        return (self.acquisition or self.shaping).times

    def overhead(self) -> tuple[float, float]:
        """The preamble's energy and its time with the guard, over the frame's."""
        if self.acquisition is None:
            return 0.0, 0.0
        size, period = len(self.acquisition.layer.preamble), self.shaping.period
        return size / period, self.acquisition.overhead / period

    def distortion(self) -> tf.Tensor | float:
        """The interference that a precoder's CSIT does not show, for unit power and channel gain.

        A modem knows its tolerances and its amplifier. Synchronization removes the offsets.
        """
        source, share = self._source, self.unseen
        if not self.synchronizes:
            shift = source.frequency_tolerance() if source.frequency_tolerance else 0.0
            bins = shift * source.grid.duration, source.timing_tolerance * source.grid.bandwidth
            share += sum((math.pi * x) ** 2 / 3 for x in bins)
        for amplifier in self.within(Amplifier):
            x = tf.constant(_GAUSSIAN, amplifier.cdtype)
            y = amplifier(x, nominal_power=1.0)
            linear = power(_linear_gain(x, y)[0]) * tf.reduce_mean(power(x))
            added = tf.stop_gradient(tf.nn.relu(tf.reduce_mean(power(y)) / linear - 1))
            share += tf.cast(added, source.max_doppler.dtype)
        return share

    def for_transmitter(self, channel: ChannelRealization, dtype: tf.DType) -> ChannelRealization:
        return channel if self.acquisition is None else self.acquisition.foreseen(channel, dtype)

    def send(
        self, samples: tf.Tensor, channel: ChannelRealization | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The waveform of the modulator's output, and the impairments' gain in each frame."""
        x = self.shaping.shape(samples)
        if self.acquisition is not None:
            x = self.acquisition.with_preamble(x, self.nominal_power(), channel)
        return self.impaired(x)

    def impaired(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """A waveform after the transmitter's impairments, and their gain."""
        return self._through(self.tx, x, self.nominal_power())

    def receive(self, r: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The demodulator's input, and the gain. Each user of a downlink has its own hardware."""
        antennas = self._source.antennas
        users = antennas.axes[: antennas.is_downlink]
        expected = self.nominal_power() * antennas.num_tx
        r, gain = self._through(self.rx, merge_batch(r, len(users)), expected)
        if self.acquisition is not None:
            r = self.acquisition.frames_in(r, no)
        return self.shaping.match(split_batch(r, users)), split_batch(gain, users)

    @contextlib.contextmanager
    def required(self) -> Iterator[None]:
        """Around a link's ``transmit``, which a subclass may have written without this part."""
        self._has_run = False
        yield
        if self.is_asked_for and not self._has_run:
            raise RadioError(
                "oversampling and the impairments have no effect in this link's own transmit: call "
                "super().transmit in it, or leave them out."
            )

    def __call__(
        self, samples: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The demodulator's input, and for perfect CSI the gain of each frame that is received."""
        (x, sent_gain), self._has_run = self.send(samples, channel), True
        if self.acquisition is None:
            in_time = TimeChannel(self._source, channel, self.times, self.shaping.rate)
            r = in_time(x, no, self.shaping.follows)
        else:
            r = with_noise(self.acquisition.arriving(self.acquisition.channel(channel)(x)), no)
        samples, gain = self.receive(r, no)
        return samples, tf.reshape(tf.transpose(tf.transpose(gain) * sent_gain), [-1])

    def with_offsets(self, channel: ChannelRealization) -> ChannelRealization:
        """The channel as perfect CSI knows it: with the offsets as its own delays and shifts."""
        ends = [(x, False) for x in reversed(self.tx)] + [(x, True) for x in self.rx]
        for layer, at_receiver in (end for end in ends if isinstance(end[0], Offset)):
            if not isinstance(channel, Realization):
                raise TypeError(
                    f"perfect_csi=True cannot add {type(layer).__name__} to a channel of the type "
                    f"{type(channel).__name__}: give what draw_channel returns, or DDPaths."
                )
            offset = setting_of(layer).tensor(self._source.max_doppler.dtype)
            path = (offset, 0 * offset) if isinstance(layer, TimingOffset) else (0 * offset, offset)
            channel = channel.shifted(*path, at_receiver)
        return channel

    def _through(
        self, stages: Sequence[Any], x: tf.Tensor, nominal: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        gain, shaping = tf.ones(tf.shape(x)[:1], x.dtype), self.shaping
        if not stages:
            return x, gain
        stated = {
            "sampling_frequency": shaping.rate,
            "start_time": float(self.times[0]),
            "frame_length": shaping.period * (1 + self.overhead()[0]),
            "nominal_power": 1.0,
        }
        x = scaled(x, tf.math.rsqrt(nominal))
        for stage in stages:
            before, x = x, _checked(stage, x, self._run(stage, x, **stated))
            if not isinstance(stage, Offset):
                gain *= _linear_gain(before, x)
        return scaled(x, tf.sqrt(nominal)), gain


def _linear_gain(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    axes = list(range(1, x.shape.rank))
    energy = tf.reduce_sum(power(x), axes)
    return tf.math.divide_no_nan(tf.reduce_sum(y * tf.math.conj(x), axes), as_complex(energy))


def _checked(stage: Any, x: tf.Tensor, y: Any) -> tf.Tensor:
    if not (tf.is_tensor(y) and y.dtype.is_complex and y.shape.is_compatible_with(x.shape)):
        found = f"{y.dtype.name} of shape {y.shape}" if tf.is_tensor(y) else type(y).__name__
        raise RadioError(
            f"The impairment {stage.name} returns {found} for samples of shape {x.shape}: return a "
            'complex sample for each, as a filter with padding="same" does.'
        )
    return tf.ensure_shape(tf.cast(y, x.dtype), x.shape)


def _as_layers(name: str, given: Any) -> tuple[Any, ...]:
    if isinstance(given, keras.layers.Layer) or not isinstance(given, Sequence | None):
        raise TypeError(f"{name}={given!r} is not a list: give one such as [RappAmplifier(6.0)].")
    for index, layer in enumerate(given or ()):
        check_layer(f"{name}[{index}]", layer)
    return tuple(given or ())
