"""What a modem knows of the impairments at both ends: their tolerances, but not their values."""

import math
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.channel.source import ChannelSource
from zak_sionna.frames.config import FrameConfig
from zak_sionna.frames.fine_synchronization import tolerances
from zak_sionna.frames.stages import check_layer, within
from zak_sionna.layers.impairments.amplifiers import Amplifier
from zak_sionna.layers.impairments.base import AdjustableImpairment, setting_of
from zak_sionna.layers.impairments.oscillators import (
    Clocked,
    FrequencyOffset,
    PhaseNoise,
    TimingOffset,
    phase_process,
)
from zak_sionna.numerics.tensors import as_complex, power

# The quantiles of a Gaussian signal's amplitude. They rise slowly, so memory does not count.
_GAUSSIAN = np.sqrt(-np.log(1 - (np.arange(1024)[None] + 0.5) / 1024))


def as_impairments(name: str, given: object) -> tuple[keras.Layer, ...]:
    if isinstance(given, keras.Layer) or not isinstance(given, Sequence | None):
        raise TypeError(f"{name}={given!r} is not a list: give one such as [RappAmplifier(6.0)].")
    return tuple(check_layer(f"{name}[{index}]", x) for index, x in enumerate(given or ()))


class Hardware:
    """The ``impairments`` of the frames of ``config``, on the channel of ``source``.

    Attributes:
        source: With the tolerances of the oscillators, the clocks and the synchronization.
        compresses: Whether any impairment may be nonlinear.
        settings: By name, those of the impairments that only one of them has.
        frequency_offset: The most that the oscillators are off, as the modem was built.
    """

    def __init__(
        self, config: FrameConfig, impairments: Sequence[keras.Layer], source: ChannelSource
    ) -> None:
        self._config, self._impairments = config, impairments
        self._check_sampling()
        self.compresses = not all(isinstance(x, Clocked) for x in impairments)
        found = [*map(setting_of, within(AdjustableImpairment, *impairments))]
        names = [setting.name for setting in found]
        self.settings = {x.name: x for x in found if names.count(x.name) == 1}
        self.frequency_offset = sum(abs(x.offset) for x in within(FrequencyOffset, *impairments))
        self.source, self.cut_off = self._with_tolerances(source), config.modem.cut_off(source)
        self.distorts = bool(impairments or config.pulse_span or config.preamble or self.cut_off)

    def _check_sampling(self) -> None:
        modem, grid, layers = self._config.modem, self._config.grid, self._impairments
        if layers and not self._config.is_oversampled:
            raise ValueError(
                f"{layers[0].name} must act on the waveform, and the MN samples are not that: give "
                "the FrameConfig oversampling=4."
            )
        for clock in within(TimingOffset, *layers):
            setting_of(clock).narrow(grid.delay_period, "longer than the grid's delay period")
        for layer in within(Clocked, *layers):
            if not math.isclose(layer.sampling_frequency or modem.rate, modem.rate):
                raise ValueError(
                    f"{type(layer).__name__} has sampling_frequency={layer.sampling_frequency:g} "
                    f"Hz and the link {modem.rate:g} Hz: leave it out to take the link's."
                )
        reason = "beyond the sampling band, unless oversampling is raised"
        for oscillator in within(FrequencyOffset, *layers):
            setting_of(oscillator).narrow((modem.rate - modem.bandwidth) / 2, reason)

    def _with_tolerances(self, source: ChannelSource) -> ChannelSource:
        grid, layers = source.grid, self._impairments
        rate, size = grid.bandwidth, math.ceil(grid.occupied_duration * grid.bandwidth)
        noises = (phase_process(x, rate, size).doppler_spread for x in within(PhaseNoise, *layers))
        drift, offsets = math.hypot(*noises), [*map(setting_of, within(FrequencyOffset, *layers))]
        if (preamble := self._config.preamble_layout) is not None:
            # Synchronization removes the offsets, and leaves errors of its own.
            in_frequency, in_time = tolerances(source)
            return source.changed(
                frequency_tolerance=lambda shift: in_frequency(shift) + drift,
                timing_tolerance=in_time,
                earliest=preamble.earliest,
            )

        def tolerance(shift: tf.Tensor) -> tf.Tensor:
            total = tf.constant(drift, shift.dtype)
            return sum((tf.abs(offset.tensor(shift.dtype)) for offset in offsets), total)

        return source.changed(
            frequency_tolerance=tolerance if drift or offsets else None,
            timing_tolerance=sum(abs(x.offset) for x in within(TimingOffset, *layers)),
        )

    def distortion(self) -> tf.Tensor | float:
        """The interference that a precoder's CSIT does not show, at unit power and channel gain."""
        source, share = self.source, self.cut_off
        if self._config.preamble is None:
            tolerance = source.frequency_tolerance
            shift = tolerance(source.doppler()) if tolerance else 0.0
            bins = shift * source.grid.duration, source.timing_tolerance * source.grid.bandwidth
            share += sum((math.pi * x) ** 2 / 3 for x in bins)
        for amplifier in within(Amplifier, *self._impairments):
            x = tf.constant(_GAUSSIAN, amplifier.cdtype)
            y = amplifier(x, nominal_power=1.0)
            linear = power(linear_gain(x, y)[0]) * tf.reduce_mean(power(x))
            added = tf.stop_gradient(tf.nn.relu(tf.reduce_mean(power(y)) / linear - 1))
            share += tf.cast(added, source.dtype.real_dtype)
        return share


def linear_gain(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """Bussgang's gain from ``x`` to ``y``, for each frame."""
    axes = list(range(1, x.shape.rank))
    energy = tf.reduce_sum(power(x), axes)
    return tf.math.divide_no_nan(tf.reduce_sum(y * tf.math.conj(x), axes), as_complex(energy))
