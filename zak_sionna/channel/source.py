"""A channel model on a grid and between antennas: its statistics and its draws."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import tensorflow as tf
from sionna.phy.channel import ChannelModel

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import SISO, Antennas
from zak_sionna.arguments.casting import complex_dtype, require
from zak_sionna.channel.bridge.sionna_channel import SionnaChannel
from zak_sionna.channel.fixed_paths import FixedPaths
from zak_sionna.channel.model import DelayProfile, FadingModel, Request
from zak_sionna.channel.paths import DDPaths, checked_paths
from zak_sionna.channel.realization import PathRealization, Realization
from zak_sionna.channel.sampled import as_sampled_paths
from zak_sionna.channel.windows import window_for
from zak_sionna.dd.grid import DDGrid, check_grid
from zak_sionna.numerics.batching import split_batch, with_rank

# A link's filters still hold a path that comes this many delay bins outside its model's.
_SPARE_BINS = 0.25


def model_of(channel: object, antennas: Antennas | None) -> FadingModel:
    """For whatever a link accepts as its ``channel``. Its statistics need no ``antennas``."""
    if isinstance(channel, FadingModel):
        return channel
    if isinstance(channel, DDPaths):
        return FixedPaths.of(channel, antennas)
    if isinstance(channel, ChannelModel):
        return SionnaChannel(channel)
    raise TypeError(
        f"channel={channel!r} is not a channel: give a path model such as VehicularA(1e3), "
        "DDPaths, or a Sionna ChannelModel."
    )


def source_of(
    channel: object, grid: DDGrid, antennas: Antennas | None = SISO, precision: str | None = None
) -> "ChannelSource":
    if isinstance(channel, ChannelSource):
        return channel
    channel = model_of(channel, antennas)
    if channel.max_delay > check_grid(grid).duration:
        raise ValueError(
            f"The channel's delay={channel.max_delay:g} s exceeds the frame of {grid.duration:g} "
            "s: give seconds (not µs or ns), or lower doppler_period."
        )
    return ChannelSource(channel, grid, antennas, complex_dtype(precision))


class ChannelSource:
    """Draws a link's channels, and admits those that the caller gives.

    Attributes:
        doppler_limit: The maximum Doppler shift that the link is sized for.
        earliest: The time of the first frame whose channel the link needs.
        frequency_tolerance: From the maximum Doppler shift to the most that hardware adds to it.
        timing_tolerance: The most that the clocks add to the delays or take from them.
    """

    def __init__(
        self, model: FadingModel, grid: DDGrid, antennas: Antennas | None, dtype: tf.DType
    ) -> None:
        self.model, self.grid, self.dtype, self.earliest = model, grid, dtype, 0.0
        self.traits = model._traits(grid)
        self.profile, own = self.traits.profile, self.traits.antennas
        self.antennas = antennas = antennas or Antennas(*own or ())
        self.doppler_limit = max(grid.doppler_period / 2, model.max_doppler)
        self.frequency_tolerance: Callable[[tf.Tensor], tf.Tensor] | None = None
        self.timing_tolerance = 0.0
        # A model for one user is drawn anew for each.
        self._num_draws = antennas.num_users or 1 if own in (None, (1, antennas.num_tx)) else 1
        if self._num_draws > 1 and self.traits.fixed_batch_size:
            raise ValueError(
                f"The CIRDataset has one user in each entry, and the link num_users="
                f"{self._num_draws}: put all users of a frame into one entry, along num_rx."
            )
        if self._num_draws == 1 and own not in (None, antennas.shape):
            raise _other_antennas(own, antennas)

    @property
    def half_widths(self) -> tuple[int, int]:
        """``(K, L)`` of filters that hold its channels at any ``max_doppler``."""
        return window_for(self.grid, self.model.max_delay, self.doppler_limit)

    @property
    def delay_range(self) -> tuple[float, float]:
        """The earliest and the latest path that it draws or admits."""
        spare = _SPARE_BINS / self.grid.bandwidth
        return min(float(self.profile.delays[0]), 0.0) - spare, self.model.max_delay + spare

    @property
    def presumed_profile(self) -> DelayProfile:
        """The profile as the receiver knows it: shifted by any delay within the tolerance."""
        if not self.timing_tolerance:
            return self.profile
        count = 3 + 2 * int(2 * self.timing_tolerance * self.grid.bandwidth)
        delays = self.profile.delays + np.linspace(-1, 1, count)[:, None] * self.timing_tolerance
        return DelayProfile.of(np.tile(self.profile.powers, count), delays, count)

    def doppler(self, max_doppler: tf.Tensor | None = None) -> tf.Tensor:
        """The maximum Doppler shift that is given, or else the model's."""
        own = tf.constant(self.model.max_doppler, self.dtype.real_dtype)
        return own if max_doppler is None else max_doppler

    def presumed_doppler(self, max_doppler: tf.Tensor | None = None) -> tf.Tensor:
        """The maximum Doppler shift that the receiver allows for."""
        shift = self.doppler(max_doppler)
        if self.frequency_tolerance is None:
            return shift
        return tf.minimum(shift + self.frequency_tolerance(shift), self.doppler_limit)

    def check_doppler(self, value: float) -> float:
        """``value`` if the channel can be run at it."""
        value = checks.number("max_doppler", value, 0, unit="hertz")
        if not self.traits.adjustable_doppler:
            raise ValueError(
                f"max_doppler={value:g} cannot be imposed on {type(self.model).__name__}: make a "
                "new link with another channel."
            )
        if value > self.doppler_limit:
            raise ValueError(
                f"max_doppler={value:g} Hz is beyond the {self.doppler_limit:g} Hz that this link "
                "was built for: make a new link with that channel, or raise doppler_period."
            )
        return value

    def changed(self, **attributes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def draw(
        self,
        batch_size: int | tf.Tensor,
        max_doppler: tf.Tensor | None = None,
        time: tf.Tensor | None = None,
    ) -> Realization:
        """A realization at the model's Doppler shift, or at the one given, in its precision."""
        shift, users = self.doppler(max_doppler), self._num_draws
        antennas = self.antennas if users == 1 else replace(self.antennas, num_users=1)
        request = Request(
            self.grid, antennas, batch_size, shift, self.doppler_limit, self.earliest, users, time
        )
        bounds = self.model.max_delay, self.model.max_doppler
        drawn = replace(self.model._realize(request), bounds=bounds)
        return drawn if users == 1 else drawn.map(lambda x: split_batch(x[:, 0], [users]))

    def admit(self, channel: object, batch_size: int | tf.Tensor) -> Realization:
        """A caller's channels, if there is one for each frame and the link has room for them."""
        if sampled := as_sampled_paths(channel, self.dtype):
            drawn = sampled.on(self.grid, self.doppler_limit, self.earliest)
            strength = tf.cast(tf.reduce_max(tf.abs(drawn.gains), -1) > 0, self.dtype)
            checked = self._checked_paths(DDPaths(strength, drawn.delay, 0.0), batch_size)
            return drawn.scaled(checked.gain)  # under XLA, a refused path is NaN
        if isinstance(channel, tuple | list) and len(channel) == len(DDPaths._fields):
            return PathRealization(self.grid, self._checked_paths(DDPaths(*channel), batch_size))
        if not isinstance(channel, Realization):
            raise TypeError(
                f"channel is a {type(channel).__name__}: give what draw_channel returns, the "
                "output of GeneratePaths, or DDPaths with a row for each frame."
            )
        self._check_shape(channel.shape, batch_size)
        (delay, shift), latest = channel.bounds, self.model.max_delay
        if delay > latest + _SPARE_BINS / self.grid.bandwidth or shift > self.doppler_limit:
            raise ValueError(
                f"channel has delays up to {delay:g} s and Doppler shifts up to {shift:g} Hz, but "
                f"the link is sized for {latest:g} s and {self.doppler_limit:g} Hz: build it on "
                "the same model."
            )
        return channel.on(self.grid, self.dtype, self.earliest)

    def _checked_paths(self, paths: DDPaths, batch_size: int | tf.Tensor) -> DDPaths:
        rank, spare = len(self.antennas.axes) + 2, _SPARE_BINS / self.grid.bandwidth
        gain, delay, doppler = (
            with_rank(x, rank) for x in checked_paths(self.grid, paths, self.dtype)
        )
        gain += tf.zeros_like(delay + doppler, gain.dtype)
        self._check_shape(gain.shape[:-1], batch_size, broadcasts=True)
        is_padding, latest, limit = tf.equal(gain, 0), self.model.max_delay, self.doppler_limit
        remedy = "that the link is sized for: build it with these paths as its channel."
        for values, is_inside, message in (
            (
                delay,
                (delay >= -spare) & (delay <= latest + spare),
                f"delay={{}} s lies outside the 0 to {latest:g} s",
            ),
            (doppler, tf.abs(doppler) <= limit, f"doppler={{}} Hz exceeds the ±{limit:g} Hz"),
        ):
            values += tf.zeros_like(gain, values.dtype)
            checked = require(is_inside | is_padding, values, f"channel's {message} {remedy}")
            gain += tf.cast(0 * checked, gain.dtype)  # under XLA, a refused value is NaN

        def for_each_frame(x: tf.Tensor) -> tf.Tensor:
            sizes = tf.concat([[batch_size], tf.shape(x)[1:-1], tf.shape(gain)[-1:]], 0)
            static = [tf.get_static_value(batch_size), *x.shape[1:-1], gain.shape[-1]]
            return tf.ensure_shape(tf.broadcast_to(x, sizes), static)

        return DDPaths(*map(for_each_frame, (gain, delay, doppler)))

    def _check_shape(
        self, shape: Any, batch_size: int | tf.Tensor, broadcasts: bool = False
    ) -> None:
        wanted = [tf.get_static_value(batch_size), *self.antennas.axes]
        found = [None if broadcasts and shape[0] == 1 else shape[0], *shape[1:]]
        if not tf.TensorShape(found).is_compatible_with(wanted):
            axes = ", ".join(["batch_size", *self.antennas.keywords])
            raise ValueError(
                f"channel has the leading axes {list(shape)} but must have [{axes}], which is "
                f"{[size and int(size) for size in wanted]}: give one channel for each frame, "
                "between the link's antennas."
            )


def _other_antennas(own: Any, antennas: Antennas) -> ValueError:
    remedy = (
        "they are swapped, so change the model's direction, or exchange the two axes"
        if own == antennas.shape[::-1]
        else "give the link num_tx_ant, and num_rx_ant or num_users, to match, or change the arrays"
    )
    return ValueError(
        f"The channel has {own[0]} receive and {own[1]} transmit antennas, and the link "
        f"{antennas.num_rx} and {antennas.num_tx}: {remedy}."
    )
