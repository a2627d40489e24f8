"""What a link needs from a channel model, whether it draws paths or sampled gains."""

import abc
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import tensorflow as tf

from zak_sionna.channel.effective import sum_paths
from zak_sionna.channel.paths import DDPaths, gains_at
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.tensors import as_complex, phasor, reshape_last
from zak_sionna.dd.value import Value

_STRIDE = 64


class Realisation(Protocol):
    """A batch of channels. Times are in seconds from the centre of the data frame."""

    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        """The filters of frames centred on ``times``, as ``[batch, times, 2K+1, 2L+1]``."""

    def impulse_response(self, times: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        """Gains ``[batch, P, times]`` at evenly spaced times of the data frame, and the delays."""


class Fading(Value, abc.ABC):
    """Base of the channel models that drive links."""

    adjustable_doppler: ClassVar[bool] = False
    """Whether :meth:`realise` honours a ``max_doppler`` other than the model's own."""

    @property
    def compilable(self) -> bool:
        """Whether XLA can compile :meth:`realise`."""
        return True

    @property
    @abc.abstractmethod
    def spread(self) -> tuple[float, float]:
        """The largest delay in seconds and the largest Doppler shift in hertz."""

    @abc.abstractmethod
    def realise(
        self,
        grid: DDGrid,
        batch_size: int | tf.Tensor,
        max_doppler: tf.Tensor,
        earliest: float = 0.0,
    ) -> Realisation:
        """Draw channels for frames centred from ``earliest`` to 0, in ``max_doppler``'s dtype."""


@dataclass
class PathRealisation:
    """Paths that persist, their gains turning at their Doppler shifts."""

    grid: DDGrid
    paths: DDPaths

    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        gain, delay, doppler = (part[:, None] for part in self.paths)
        if np.any(times):
            gain *= phasor(doppler * tf.constant(times[:, None], doppler.dtype), gain.dtype)
        return sum_paths(self.grid, gain[..., None], delay[..., None], doppler, half_widths)

    def impulse_response(self, times: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        # Under XLA a gain is computed afresh for every tap that it enters, unless it comes out of a
        # matrix product. So turn the gain at every 64th time on by a table of the steps between.
        gain, delay, doppler = self.paths
        coarse = gains_at(self.paths, tf.constant(times[::_STRIDE]))
        steps = tf.constant(times[:_STRIDE] - times[0], doppler.dtype)
        fine = phasor(doppler[..., None] * steps, gain.dtype)
        parts = tf.stack([tf.math.real(fine), tf.math.imag(fine)], -2)
        gains = tf.stack([coarse, 1j * coarse], -1) @ as_complex(parts)
        return reshape_last(gains, 2, [gains.shape[-2] * gains.shape[-1]])[..., : len(times)], delay
