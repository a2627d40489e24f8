"""One batch of channels, as a link sees it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import tensorflow as tf

from zak_sionna.channel.paths import DDPaths, gains_at
from zak_sionna.channel.windows import check_half_widths
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.path_sum import sum_paths
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.tensors import as_complex, phasor, reshape_last

_STRIDE = 64


def as_times(times: Any) -> np.ndarray:
    seconds = np.asarray(times, float)
    if seconds.ndim != 1 or not seconds.size or not np.isfinite(seconds).all():
        raise ValueError(f"times={times!r} is not valid: give a vector of finite seconds.")
    return seconds


@dataclass(frozen=True)
class ChannelRealization(abc.ABC):
    """A batch of channel realizations, from :meth:`Link.draw_channel` and for :meth:`Link.send`.

    It can be an argument or a result of a ``tf.function``. With antennas, their two axes follow the
    batch. Times are a NumPy vector, in seconds from the centre of the data frame.
    """

    grid: DDGrid
    tensors: Any  # the gains come first
    bounds: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True)  # delay, Doppler shift

    @abc.abstractmethod
    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        """The DD filters of frames centred on ``times``, as ``[batch, times, 2K+1, 2L+1]``."""

    @abc.abstractmethod
    def impulse_response(self, times: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        """Gains ``[batch, P, times]`` and delays ``[batch, P]``.

        A model of sampled gains, such as TDL or CDL, refuses times outside the data frame.
        """


class Realization(ChannelRealization):
    """What the library itself does with a realization."""

    @property
    def shape(self) -> tf.TensorShape:
        """The batch and any antenna axes."""
        return self.tensors[0].shape[: self.tensors[1].shape.rank - 1]

    @abc.abstractmethod
    def shifted(self, delay: tf.Tensor, doppler: tf.Tensor, at_receiver: bool) -> "Realization":
        """These channels with one more path of unit gain, for all frames or for each."""

    def scaled(self, gain: tf.Tensor) -> Self:
        """These channels times a gain, whose axes are their first ones."""
        gains, *rest = tf.nest.flatten(self.tensors)
        gains *= align_leading("gain", gain, gains.shape.rank)
        return replace(self, tensors=tf.nest.pack_sequence_as(self.tensors, [gains, *rest]))

    def response_over(self, times: np.ndarray, earliest: float) -> tuple[tf.Tensor, tf.Tensor]:
        """``impulse_response`` at any times, if it was drawn for frames from ``earliest`` on."""
        return self.impulse_response(times)

    def map(self, function: Callable[[tf.Tensor], tf.Tensor]) -> Self:
        return replace(self, tensors=tf.nest.map_structure(function, self.tensors))

    def on(self, grid: DDGrid, dtype: tf.DType, earliest: float) -> Any:
        """The same channels for another link, which needs frames from ``earliest`` on."""
        cast = self.map(lambda x: tf.cast(x, dtype if x.dtype.is_complex else dtype.real_dtype))
        return replace(cast, grid=grid)

    def __tf_flatten__(self) -> tuple[Any, tuple[Any, ...]]:
        return replace(self, tensors=None), (self.tensors,)

    @classmethod
    def __tf_unflatten__(cls, settings: Any, parts: tuple[Any, ...]) -> Self:
        return replace(settings, tensors=parts[0])


class PathRealization(Realization):
    """:class:`DDPaths` that persist, whose gains rotate at their Doppler shifts."""

    def later(self, time: tf.Tensor | None) -> Self:
        if time is None:
            return self
        gain, delay, doppler = self.tensors
        turns = tf.cast(tf.cast(doppler, tf.float64) * time % 1, doppler.dtype)
        return replace(self, tensors=DDPaths(gain * phasor(turns, gain.dtype), delay, doppler))

    def shifted(self, delay: tf.Tensor, doppler: tf.Tensor, at_receiver: bool) -> Self:
        gain, own_delay, own_doppler = self.tensors
        delay, doppler = (align_leading("shift", x, gain.shape.rank) for x in (delay, doppler))
        twist = phasor(doppler * own_delay if at_receiver else own_doppler * delay, gain.dtype)
        paths = DDPaths(gain * twist, own_delay + delay, own_doppler + doppler)
        return replace(self, tensors=paths)

    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        half_widths, times = check_half_widths(self.grid, half_widths), as_times(times)
        gain, delay, doppler = (part[..., None, :] for part in self.tensors)
        if np.any(times):
            gain *= phasor(doppler * tf.constant(times[:, None], doppler.dtype), gain.dtype)
        return sum_paths(self.grid, gain[..., None], delay[..., None], doppler, half_widths)

    def impulse_response(self, times: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        times = as_times(times)
        # Under XLA a gain is computed afresh for every tap that it enters, unless it comes out of a
        # matrix product. So turn the gain at every 64th time on by a table of the steps between.
        gain, delay, doppler = self.tensors
        if not np.allclose(np.diff(times), np.diff(times[:2]), rtol=1e-9, atol=0):
            return gains_at(self.tensors, tf.constant(times)), delay
        coarse = gains_at(self.tensors, tf.constant(times[::_STRIDE]))
        steps = tf.constant(times[:_STRIDE] - times[0], doppler.dtype)
        fine = phasor(doppler[..., None] * steps, gain.dtype)
        parts = tf.stack([tf.math.real(fine), tf.math.imag(fine)], -2)
        gains = tf.stack([coarse, 1j * coarse], -1) @ as_complex(parts)
        return reshape_last(gains, 2, [gains.shape[-2] * gains.shape[-1]])[..., : len(times)], delay
