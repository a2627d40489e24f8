"""One batch of channels, as a link sees it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import tensorflow as tf

from zak_sionna.channel.paths import DDPaths, gains_at
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.path_sum import sum_paths
from zak_sionna.numerics.tensors import as_complex, phasor, reshape_last

_STRIDE = 64


class ChannelRealization(Protocol):
    """The batch of channels that a link has drawn, as :meth:`Link.transmit` is given it.

    Times are a NumPy vector, in seconds from the centre of the data frame.
    """

    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        """The DD filters of frames centred on ``times``, as ``[batch, times, 2K+1, 2L+1]``."""

    def impulse_response(self, times: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        """Gains ``[batch, P, times]`` and delays ``[batch, P]``.

        The times must be evenly spaced, and lie within the data frame.
        """


@dataclass
class PathRealization:
    """Paths that persist, their gains turning at their Doppler shifts."""

    grid: DDGrid
    paths: DDPaths

    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        gain, delay, doppler = (part[..., None, :] for part in self.paths)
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
