"""The part of a link that draws its channels."""

import contextlib
from collections.abc import Iterator

import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.fading import ChannelSource
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.realization import ChannelRealization, PathRealization


class ChannelDraw:
    """A channel at the link's current Doppler shift.

    Attributes:
        max_doppler: A variable, so that a compiled link follows it.
        earliest: The time of the first frame whose channel the link needs.
    """

    def __init__(self, source: ChannelSource, dtype: tf.DType) -> None:
        self.source, self.earliest = source, 0.0
        self._given: list[DDPaths] | None = None
        self.max_doppler = tf.Variable(source.model.max_doppler, trainable=False, dtype=dtype)

    def __call__(self, batch_size: int | tf.Tensor) -> ChannelRealization:
        if self._given is None:
            return self.source.draw(batch_size, self.current_doppler(), self.earliest)
        if not self._given:
            raise ValueError(
                "importance_sampling=True weighs one channel a frame, but this link draws several: "
                "call send once a batch, or count plainly."
            )
        return PathRealization(self.source.grid, self._given.pop())

    def current_doppler(self) -> tf.Tensor:
        """A constant if it cannot change, which spares a compiled link the other cases."""
        if not self.source.adjustable_doppler:
            return tf.constant(self.source.model.max_doppler, self.max_doppler.dtype)
        return tf.convert_to_tensor(self.max_doppler)

    @property
    def largest_doppler(self) -> float:
        """The most that the channel can be run at."""
        source = self.source
        return source.doppler_limit if source.adjustable_doppler else source.model.max_doppler

    def check_doppler(self, value: float) -> float:
        """``value`` if the channel can be run at it."""
        value = checks.number("max_doppler", value, 0, unit="hertz")
        if not self.source.adjustable_doppler:
            raise ValueError(
                f"max_doppler={value:g} cannot be imposed on {type(self.source.model).__name__}: "
                "make a new link with another channel."
            )
        if value > (limit := self.source.doppler_limit):
            raise ValueError(
                f"max_doppler={value:g} Hz is beyond the {limit:g} Hz that this link was built "
                "for: make a new link with that channel, or raise doppler_period."
            )
        return value

    @contextlib.contextmanager
    def replaced_by(self, source: ChannelSource) -> Iterator[None]:
        own, self.source = self.source, source
        try:
            yield
        finally:
            self.source = own

    @contextlib.contextmanager
    def fixed_to(self, paths: DDPaths | None) -> Iterator[None]:
        """Within, the next draw gives these ``paths``, if there are any."""
        self._given = None if paths is None else [paths]
        try:
            yield
        finally:
            self._given = None
