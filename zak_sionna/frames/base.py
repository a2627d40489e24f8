"""What the transmitter, the channel and the receiver of a frame share."""

from collections.abc import Mapping, Sequence

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.arguments.casting import as_tensor, as_variance, require
from zak_sionna.channel.models import PowerDelayProfile
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.realization import Realization
from zak_sionna.channel.source import source_of
from zak_sionna.dd.filters import as_filter
from zak_sionna.dd.pilots import Pilots
from zak_sionna.frames.config import FrameConfig
from zak_sionna.frames.hardware import Hardware
from zak_sionna.frames.stages import StageRunner, Stages, given_stages
from zak_sionna.layers.base import Layer
from zak_sionna.layers.internals import convert_calls
from zak_sionna.numerics.batching import align_leading, merge_batch

_FLAT = PowerDelayProfile([0.0], [0.0], 0.0, precision="single")


class FrameLayer(Layer):
    """Base of the layers that are made from a :class:`FrameConfig`."""

    STAGES: tuple[str, ...]

    def __init__(
        self,
        config: FrameConfig,
        channel: object,
        impairments: Sequence[keras.Layer],
        precision: str | None,
        keywords: Mapping[str, object],
    ) -> None:
        super().__init__(precision, **{k: v for k, v in keywords.items() if k not in self.STAGES})
        self.config = checks.instance("config", config, FrameConfig, "FrameConfig(pilots)")
        model, grid = _FLAT if channel is None else channel, config.modem.channel_grid
        source = source_of(model, grid, config.antennas, self.precision)
        self.channel = None if channel is None else source.model
        self._pin("channel")
        self.hardware = Hardware(config, impairments, source)
        self.channel_source = self.hardware.source

    def _given(self, keywords: Mapping[str, object]) -> Stages:
        return given_stages(keywords, self.STAGES)

    def _keep(self, given: Stages, stages: Stages) -> None:
        for name in given.keys() - stages.keys():
            raise ValueError(
                f"{name} is not supported with the waveform {self.config.waveform}: leave it out."
            )
        for name in self.STAGES:
            setattr(self, name, stages.get(name))
        self.run = StageRunner(stages, self.cdtype)
        convert_calls(self)
        self.built = True

    def _require_channel(self, reason: str) -> None:
        if self.channel is None:
            raise ValueError(f"{reason}: give {type(self).__name__} the channel model too.")

    def _settings_at(self, pdr_db: ArrayLike | None, max_doppler: ArrayLike | None) -> dict:
        """Those that were given, and else the config's and the model's."""
        source, pilots = self.channel_source, self.config.pilots
        settings = {"max_doppler": source.doppler()}
        if max_doppler is not None:
            shift = tf.ensure_shape(as_tensor("max_doppler", max_doppler, self.rdtype), [])
            limit = source.doppler_limit if self.config.modem.follows_doppler else source.doppler()
            message = "max_doppler={} Hz is beyond what the layer is sized for: change its channel."
            settings["max_doppler"] = require((shift >= 0) & (shift <= limit), shift, message)
        if isinstance(pilots, Pilots):
            given = pilots.pdr_db if pdr_db is None else pdr_db
            settings["pdr_db"] = tf.ensure_shape(as_tensor("pdr_db", given, self.rdtype), [])
        elif pdr_db is not None:
            raise ValueError("pdr_db has no effect on OFDM, which has a pilot boost: leave it out.")
        return settings

    def _as_channel(self, h: object, batch_size: int | tf.Tensor) -> Propagation | tf.Tensor:
        """A draw of paths, or else the delay-Doppler filter of Zak-OTFS."""
        if isinstance(h, tuple | list | Realization):  # a loaded model has paths as a list
            self._require_channel("The paths' filter is sized by their model")
            return Propagation(self.channel_source, self.channel_source.admit(h, batch_size))
        if not self.config.modem.is_on_pulse or self.config.preamble:
            raise TypeError(
                f"The channel is a {type(h).__name__}, and this frame needs its paths: give what "
                "draw_channel or GeneratePaths returns, or DDPaths."
            )
        taps, antennas = as_filter("h", h, self.cdtype), self.config.antennas
        if taps.shape.rank != len(antennas.axes) + 3:
            axes = ", ".join(["batch", *antennas.keywords, "2K+1", "2L+1"])
            raise ValueError(f"h has shape {taps.shape} but a filter is [{axes}]: reshape it.")
        return taps

    def _other_keywords(self) -> tuple[str, ...]:
        return (*self.STAGES, *super()._other_keywords())

    def _settings(self) -> set[str]:
        return super()._settings() | {*self.STAGES}


def batch_size_of(x: tf.Tensor) -> int | tf.Tensor:
    return x.shape[0] or tf.shape(x)[0]


def as_rows(
    bits: ArrayLike, shape: tuple[int | None, int], antennas: Antennas, dtype: tf.DType
) -> tf.Tensor:
    """A caller's information bits, as numbers or booleans, with a row for each stream."""
    is_boolean = (
        bits.dtype == tf.bool if isinstance(bits, tf.Tensor) else np.asarray(bits).dtype == bool
    )
    values = as_tensor("bits", tf.cast(bits, dtype) if is_boolean else bits, dtype)
    wanted = tf.TensorShape([shape[0], *antennas.stream_axis, shape[1]])
    if not values.shape.is_compatible_with(wanted):
        raise ValueError(
            f"bits has shape {values.shape} but must be {wanted}: give num_information_bits for "
            "each frame, and for each user or stream."
        )
    values, is_bit = tf.ensure_shape(values, wanted), tf.equal(values, 0) | tf.equal(values, 1)
    values = require(is_bit, values, "bits holds {}: give only 0 and 1.")
    return merge_batch(values, len(antennas.stream_axis))


def as_noise(no: ArrayLike, batch_size: int | tf.Tensor | None, dtype: tf.DType) -> tf.Tensor:
    """As ``[batch]`` or ``[1]``."""
    variance = align_leading("no", as_variance("no", no, dtype), 1)
    if isinstance(batch_size, int) and variance.shape[0] not in (None, 1, batch_size):
        raise ValueError(
            f"The SNR has {variance.shape[0]} values for batch_size={batch_size}: give one, or one "
            "a frame. For several points, use sweep or sim_ber."
        )
    return variance


def as_samples(
    name: str, x: ArrayLike, antennas: Sequence[int], size: int, dtype: tf.DType, at_least: int = 0
) -> tf.Tensor:
    """``[batch, *antennas, size]``, or any length from ``at_least`` on if that is given."""
    samples = as_tensor(name, x, dtype)
    if at_least and samples.shape.rank:
        size = max(samples.shape[-1] or 0, at_least)
    if not samples.shape.is_compatible_with(shape := [None, *antennas, size]):
        raise ValueError(
            f"{name} has shape {samples.shape} but must be [batch, {str(shape[1:])[1:]}: give the "
            "samples of each frame, and cut off what a channel has appended."
        )
    return tf.ensure_shape(samples, shape)
