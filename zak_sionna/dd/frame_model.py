"""The linear model ``y = G U x + n`` of a frame, on which the receiver and RZF are written.

``x`` holds the symbols and the pilots, ``U`` is the waveform, and ``G`` the channel. There are two
kinds of ``G``: between the samples of a pulse (``dd/pulse_model.py``), and between the subcarriers
of rectangular OFDM symbols (``frames/ofdm/model.py``). A *signal* is what ``G`` acts on, and has an
axis of antennas after the batch.
"""

import abc
import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Self

import numpy as np
import tensorflow as tf

from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.pilot_patterns import Placement
from zak_sionna.dd.tails import TAIL_ENERGY

if TYPE_CHECKING:
    from zak_sionna.dd.lmmse_estimation import Expansion, Statistics
    from zak_sionna.dd.prior import Modes

Pair = tuple[tf.Tensor, tf.Tensor]


class ChannelOperator(abc.ABC):
    """The channels ``G`` of a batch. A noise variance ``no`` is ``[batch]``."""

    @abc.abstractmethod
    def apply(self, x: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def adjoint(self, y: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def solve(self, x: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """``(GᴴG + no·I)⁻¹ x``, for a channel and a noise that :meth:`normalized` gave."""

    @abc.abstractmethod
    def normalized(self, no: tf.Tensor) -> tuple[Self, tf.Tensor]:
        """The channel at unit energy, and a noise that matches it and keeps it invertible."""

    @abc.abstractmethod
    def transposed(self) -> Self:
        """``Gᴴ``."""

    @abc.abstractmethod
    def lmmse(self, y: tf.Tensor, variance: tf.Tensor, no: tf.Tensor) -> Pair:
        """Unbiased estimates ``[batch, streams, n]`` of the data, and their error variances.

        The data have zero mean, and a ``variance`` that :meth:`FrameModel.pooled` gave.
        """


class Basis(abc.ABC):
    """The channels of a prior's modes."""

    rest: tf.Tensor
    """The mean energy that the modes leave out."""
    energy: tf.Tensor
    """The mean energy of the channel."""

    @abc.abstractmethod
    def images(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """The frames ``x`` through each mode, and then ``y``: ``[batch, columns, carriers]``."""

    @abc.abstractmethod
    def channel(self, weights: tf.Tensor) -> tf.Tensor:
        """``h`` for the modes' weights ``[batch, antennas, streams, modes]``."""

    @abc.abstractmethod
    def error(self, root: tf.Tensor) -> tf.Tensor:
        """Its ``err_var``, from a root ``[batch, 1, streams, rows, modes]`` of their covariance."""

    def interference(self, variance: tf.Tensor) -> tf.Tensor | None:
        """What reaches each carrier from symbols of this variance, if that has a closed form."""
        return None


class FrameModel(abc.ABC):
    """Frames are ``[batch, streams, M, N]``, and channels ``h`` have two axes after the antennas'.

    Attributes:
        is_precoded: Whether ``h`` is what a precoder leaves of the channel.
        spreads: Whether the symbols that are spread together share their variance.
        is_zak: Whether it is Zak-OTFS on a pulse.
        follows_doppler: Whether it serves a faster channel than the one it was made for.
        left_out: The share of the channel's energy that an estimator may leave out.
        expansions: What each estimator has worked out for it.
    """

    spreads: bool
    is_zak, follows_doppler, left_out = False, True, TAIL_ENERGY

    def __init__(self, placement: Placement, is_precoded: bool) -> None:
        self.placement, self.is_precoded = placement, is_precoded
        self.expansions: dict[Statistics, Expansion] = {}

    @abc.abstractmethod
    def modulate(self, frames: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def demodulate(self, signal: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def received(self, y: tf.Tensor) -> tf.Tensor:
        """The signal, with white noise, of what :meth:`as_frames` gave."""

    @abc.abstractmethod
    def as_frames(self, name: str, y: object, dtype: tf.DType) -> tf.Tensor:
        """A stage's input ``y``, checked, with two axes after any of antennas."""

    @abc.abstractmethod
    def as_channel(self, name: str, h: object, dtype: tf.DType) -> tf.Tensor:
        """Likewise for ``h``."""

    @abc.abstractmethod
    def channel(
        self, h: tf.Tensor, support: DDSupport | None = None, num_known: int | None = None
    ) -> ChannelOperator:
        """Up to :meth:`received`. The options are those of the banded solver."""

    @abc.abstractmethod
    def along_delay(self, delays: np.ndarray, half_width: int) -> np.ndarray:
        """Real ``[values, paths]``, whose inner products are those of the paths' responses."""

    @abc.abstractmethod
    def along_doppler(self, shifts: tf.Tensor, half_width: int) -> tf.Tensor:
        """Likewise for their Doppler shifts."""

    @abc.abstractmethod
    def basis(self, modes: "Modes", dtype: tf.DType) -> Basis: ...

    def pooled(self, values: tf.Tensor) -> tf.Tensor:
        """For each data symbol or for all, the mean over the symbols that it is spread with."""
        return tf.reduce_mean(values, -1, keepdims=True) if self.spreads else values

    @property
    def pooling(self) -> Callable[[tf.Tensor], tf.Tensor] | None:
        return self.pooled if self.spreads else None

    def nearby(self, values: tf.Tensor) -> tf.Tensor:
        """For each carrier or for all, the mean over the data symbols that can leak into it."""
        return tf.reduce_mean(values, -1)[..., None, None]


_current: contextvars.ContextVar[FrameModel | None] = contextvars.ContextVar("frame", default=None)


@contextlib.contextmanager
def in_frame(model: FrameModel | None) -> Iterator[None]:
    """Tell our layers the frame that calls them, as Keras tells them ``training``.

    They thus follow its waveform also inside a user's stage. ``None`` leaves them Zak-OTFS.
    """
    token = _current.set(model)
    try:
        yield
    finally:
        _current.reset(token)


def current_frame() -> FrameModel | None:
    return _current.get()
