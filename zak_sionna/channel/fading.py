"""What a channel offers a link, whether it draws paths or sampled gains."""

import abc
import functools
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.value import Value
from zak_sionna.channel.delay_profile import DelayProfile
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.terminals import ONE_TO_ONE
from zak_sionna.dd.antennas import Antennas
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.randomness import borrowed_generators

_PROFILE_FRAMES = 512


class Fading(Value, abc.ABC):
    """Base of the channel models. Users see a model's settings, and links its source."""

    if TYPE_CHECKING:  # a field of some models, which a real property would give a default

        @property
        def max_delay(self) -> float: ...

        @property
        def max_doppler(self) -> float: ...

    @abc.abstractmethod
    def __source__(self, grid: DDGrid, antennas: Antennas) -> "ChannelSource": ...

    def __antennas__(self) -> tuple[int, int] | None:
        """Its receiving and transmitting antennas, or ``None`` if it draws for any."""
        return None


class ChannelSource(abc.ABC):
    """A channel model on a grid. A new kind implements :meth:`draw`; the rest has defaults.

    Attributes:
        antennas: If they have axes, these follow the batch in all that is drawn.
        terminals: Those of the link that it serves.
        adjustable_doppler: Whether :meth:`draw` honours a ``max_doppler`` other than the model's.
        fixed_batch_size: That of a model which gives no other.
        compiles_under_xla: False if a draw runs Python code.
        is_mutable: Whether the user can change the model, which a compiled link would not see.
        is_standard: Whether it is known to have unit gain and no path before time 0.
        how_to_normalize: What the user can do about another gain.
    """

    terminals = ONE_TO_ONE
    adjustable_doppler = False
    fixed_batch_size: int | None = None
    compiles_under_xla = True
    is_mutable = False
    is_standard = False
    how_to_normalize = "scale the paths' gains to a total power of one"

    def __init__(self, model: Fading, grid: DDGrid, antennas: Antennas) -> None:
        self.model, self.grid, self.antennas = model, grid, antennas

    @abc.abstractmethod
    def draw(
        self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float = 0.0
    ) -> ChannelRealization:
        """Channels for frames centred from ``earliest`` to 0, in ``max_doppler``'s precision."""

    def draw_users(
        self, batch_size: int | tf.Tensor, count: int, max_doppler: tf.Tensor, earliest: float
    ) -> ChannelRealization:
        """Channels for ``count`` users in each frame, one frame's after the other's."""
        return self.draw(batch_size * count, max_doppler, earliest)

    @functools.cached_property
    def profile(self) -> DelayProfile:
        """The mean power at each delay."""
        one_pair = self.model.__source__(self.grid, Antennas())
        with borrowed_generators():
            trial = one_pair.draw(_PROFILE_FRAMES, tf.constant(self.model.max_doppler, tf.float64))
            gains, delays = trial.impulse_response(np.zeros(1))
        return DelayProfile.of(np.abs(gains) ** 2, delays, _PROFILE_FRAMES)

    @property
    def usual_delay(self) -> float:
        """The delay that a precoder is designed for: the largest, unless the delays are random."""
        return self.model.max_delay

    @property
    def doppler_spread(self) -> float:
        """The most by which the shifts of one frame's paths differ."""
        return 2 * self.model.max_doppler

    @property
    def doppler_limit(self) -> float:
        """The largest Doppler shift that a link on this channel is sized for."""
        return max(self.grid.doppler_period / 2, self.model.max_doppler)
