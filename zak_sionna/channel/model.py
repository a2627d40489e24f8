"""The base of the channel models: what one tells a link, and how it is asked for a draw."""

import abc
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.arguments.value import Value
from zak_sionna.channel.realization import Realization
from zak_sionna.dd.grid import DDGrid

_NEGLECTED_ENERGY = 1e-3


class DelayProfile(NamedTuple):
    """Mean powers at increasing delays in seconds."""

    powers: np.ndarray
    delays: np.ndarray

    @classmethod
    def of(cls, powers: Any, delays: Any, num_frames: int = 1) -> "DelayProfile":
        """The mean over ``num_frames`` frames, whose paths are all listed together."""
        distinct, path = np.unique(np.ravel(delays), return_inverse=True)
        return cls(np.bincount(path, np.ravel(powers)) / num_frames, distinct.astype(float))

    @property
    def mean_gain(self) -> float:
        return float(self.powers.sum())

    @property
    def significant_delay(self) -> float:
        """The delay within which 99.9 % of the energy arrives: no guard pays for the rest."""
        last = np.searchsorted(np.cumsum(self.powers), (1 - _NEGLECTED_ENERGY) * self.mean_gain)
        return max(float(self.delays[last]), 0.0)


class Traits(NamedTuple):
    """The properties of a channel model from which a link takes its sizes.

    Attributes:
        usual_delay: The delay for precoder design: the maximum, unless the delays are random.
        doppler_spread: The most by which the Doppler shifts of one frame's paths differ.
        antennas: The receive and the transmit antennas, or ``None`` if it draws for any.
        adjustable_doppler: Whether a draw honours a ``max_doppler`` other than the model's.
        fixed_batch_size: The batch size of a model that supports only one.
        compiles_under_xla: False if a draw runs Python code.
        how_to_normalize: What the user can do about a mean gain other than one.
        lifetime: The seconds for which a draw can go on, from one frame to the next.
    """

    profile: DelayProfile
    usual_delay: float
    doppler_spread: float
    antennas: tuple[int, int] | None = None
    adjustable_doppler: bool = False
    fixed_batch_size: int | None = None
    compiles_under_xla: bool = True
    how_to_normalize: str = "scale the paths' gains to a total power of one"
    lifetime: float = math.inf


class Request(NamedTuple):
    """A draw of ``num_users`` channels for each frame, one frame's after the other's.

    Attributes:
        antennas: If they have axes, these follow the batch in all that is drawn.
        max_doppler: Its type sets the precision.
        doppler_limit: The most that ``max_doppler`` can be.
        earliest: The channels must serve frames centred from this time to 0.
        time: In float64. The same random numbers then give the same channels, so much later.
    """

    grid: DDGrid
    antennas: Antennas
    batch_size: int | tf.Tensor
    max_doppler: tf.Tensor
    doppler_limit: float
    earliest: float = 0.0
    num_users: int = 1
    time: tf.Tensor | None = None

    @property
    def size(self) -> int | tf.Tensor:
        return self.batch_size * self.num_users


@dataclass(frozen=True)
class FadingModel(Value, abc.ABC):
    """A channel model's settings. Only ``ChannelSource`` calls its two methods.

    Its realizations, ``max_delay`` and ``max_doppler`` leave out the offsets that all paths share.
    Only a link that synchronizes applies them.
    """

    delay_offset: float = field(default=0.0, kw_only=True, repr=False)
    doppler_offset: float = field(default=0.0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._store(
            delay_offset=checks.number("delay_offset", self.delay_offset, 0, 1, "seconds"),
            doppler_offset=checks.number("doppler_offset", self.doppler_offset, unit="hertz"),
        )

    if TYPE_CHECKING:  # a field of some models, which a real property would give a default

        @property
        def max_delay(self) -> float: ...

        @property
        def max_doppler(self) -> float: ...

    @abc.abstractmethod
    def _traits(self, grid: DDGrid) -> Traits: ...

    @abc.abstractmethod
    def _realize(self, request: Request) -> Realization: ...
