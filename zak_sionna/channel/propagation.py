"""A batch of channels in the forms in which they act on a frame."""

import functools

import numpy as np
import tensorflow as tf

from zak_sionna.channel.realization import Realization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.time_domain import TimeChannel


class Propagation:
    """The transmitter, the channel and perfect CSI share one, so each form is computed once."""

    def __init__(self, source: ChannelSource, drawn: Realization) -> None:
        self.source, self.drawn = source, drawn
        self._in_time: dict[tuple[float, ...], TimeChannel] = {}

    @functools.cached_property
    def dd_filter(self) -> tf.Tensor:
        """The data frame's effective channel, ``[batch, 2K+1, 2L+1]`` or with antenna axes."""
        return self.drawn.filters(self.source.half_widths, np.zeros(1))[..., 0, :, :]

    def in_time(self, times: np.ndarray, rate: float, earliest: float = 0.0) -> TimeChannel:
        if (key := (times[0], len(times), rate, earliest)) not in self._in_time:
            self._in_time[key] = TimeChannel(self.source, self.drawn, times, rate, earliest)
        return self._in_time[key]
