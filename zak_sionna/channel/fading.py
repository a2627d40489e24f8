"""What a link needs from a channel model, whether it draws paths or sampled gains."""

import abc
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import tensorflow as tf

from zak_sionna.channel.delay_profile import DelayProfile
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.randomness import borrowed_generators
from zak_sionna.dd.value import Value

_PROFILE_FRAMES = 512


class Fading(Value, abc.ABC):
    """Base of the channel models that drive links.

    Users see the models but need none of this, so what is for the links has an underscore.
    """

    _adjustable_doppler: ClassVar[bool] = False
    """Whether :meth:`_realize` honours a ``max_doppler`` other than the model's own."""

    if TYPE_CHECKING:  # a field of some models, which a real property would give a default

        @property
        def max_delay(self) -> float: ...

        @property
        def max_doppler(self) -> float: ...

    @property
    def _dataset_batch_size(self) -> int | None:
        """That of a dataset, which gives no other and does not compile under XLA."""
        return None

    @property
    def _usual_delay(self) -> float:
        """The delay that a precoder is designed for: the largest, unless the delays are random."""
        return self.max_delay

    def _delay_profile(self, grid: DDGrid) -> DelayProfile:
        with borrowed_generators():
            shift = tf.constant(self.max_doppler, tf.float64)
            trial = self._realize(grid, _PROFILE_FRAMES, shift, 0.0)
            gains, delays = trial.impulse_response(np.zeros(1))
        return DelayProfile.of(np.abs(gains) ** 2, delays, _PROFILE_FRAMES)

    @abc.abstractmethod
    def _realize(
        self, grid: DDGrid, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float
    ) -> ChannelRealization:
        """Draw channels for frames centred from ``earliest`` to 0, in ``max_doppler``'s dtype."""


def doppler_limit(grid: DDGrid, channel: Fading) -> float:
    """The largest Doppler shift that a link on this channel is sized for."""
    return max(grid.doppler_period / 2, channel.max_doppler)
