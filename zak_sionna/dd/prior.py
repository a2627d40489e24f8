"""The statistics of a DD filter, as a basis expansion with independent weights.

Paths at the delays of a profile, each with Doppler shifts from the Jakes spectrum, have independent
gains. Any rotation of those gains is independent too. Rotating by the eigenvectors of the delay
axis and of the Doppler axis puts nearly all the energy on a few of them, and their filters are the
modes.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import half_widths_of, resize, tap_indices
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.path_sum import sum_paths
from zak_sionna.dd.tails import TAIL_ENERGY
from zak_sionna.numerics.tensors import phasor, power, scaled

MAX_MODES = 1024
# Paths closer than this many bins count as one, which bounds the work for random delays.
_DELAY_RESOLUTION = 1 / 32


def jakes_shifts(max_doppler: tf.Tensor, count: int) -> tf.Tensor:
    """Equally likely Doppler shifts: a mean over them is one over the Jakes spectrum."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    return max_doppler * tf.constant(np.cos(angles), max_doppler.dtype)


def num_jakes_shifts(max_doppler: float, duration: float) -> int:
    """Enough of them to give the channel's correlation over ``duration``, to rounding."""
    return math.ceil(math.pi * max_doppler * duration) + 16


class Modes(NamedTuple):
    """``h = Σᵢ cᵢ filters[i]`` plus a rest, with independent ``cᵢ`` of unit variance.

    Attributes:
        filters: Complex ``[count, 2K+1, 2L+1]``.
        rest: The mean energy that they leave out on each tap, ``[2K+1, 2L+1]``.
    """

    filters: tf.Tensor
    rest: tf.Tensor

    @property
    def tap_energy(self) -> tf.Tensor:
        return tf.reduce_sum(power(self.filters), 0) + self.rest

    def with_filters(self, filters: tf.Tensor) -> "Modes":
        """The modes behind some filter, which has made these of them."""
        return Modes(filters, resize(self.rest, half_widths_of(filters)))


class Prior:
    """Mean ``powers`` at ``delays``, with any maximum Doppler shift up to ``limit``."""

    def __init__(
        self,
        grid: DDGrid,
        powers: np.ndarray,
        delays: np.ndarray,
        limit: float,
        half_widths: tuple[int, int],
    ) -> None:
        self._grid, self._half_widths = grid, half_widths
        self._num_shifts = num_jakes_shifts(limit, grid.occupied_duration)
        powers = powers + np.finfo(float).tiny
        _, group = np.unique((delays * grid.bandwidth / _DELAY_RESOLUTION).round(), False, True)
        merged = np.bincount(group, powers)
        self._delays = np.bincount(group, powers * delays) / merged
        offsets = tap_indices(half_widths)[0] - grid.bandwidth * self._delays
        with tf.init_scope():
            shapes = grid.pulse.ambiguity("delay", tf.constant(offsets), tf.zeros([], tf.float64))
        shapes = shapes.numpy() * np.sqrt(merged)
        rotation = np.linalg.svd(shapes, full_matrices=False)[2]
        self._delay_gains = rotation * np.sqrt(merged)
        self._along_delay = (shapes @ rotation.T) ** 2

    def count_modes(self, max_doppler: float) -> int:
        """How many hold all but ``TAIL_ENERGY``, as a filter's window does."""
        with tf.init_scope():
            along_doppler = self._doppler_axis(tf.constant(max_doppler, tf.float64))[1]
            weakest_first = np.sort(self._energies(along_doppler))
        left_out = np.searchsorted(np.cumsum(weakest_first), TAIL_ENERGY * weakest_first.sum())
        return int(min(len(weakest_first) - left_out, MAX_MODES))

    def modes(self, max_doppler: tf.Tensor, count: int, dtype: tf.DType) -> Modes:
        """The ``count`` strongest. They are worked out in double precision, once for a batch."""
        if not tf.executing_eagerly() and (known := tf.get_static_value(max_doppler)) is not None:
            with tf.init_scope():  # XLA would fold these constants, which takes it minutes
                return self.modes(tf.constant(known), count, dtype)
        max_doppler = tf.stop_gradient(tf.cast(max_doppler, tf.float64))
        rotation, along_doppler = self._doppler_axis(max_doppler)
        energies = self._energies(along_doppler)
        order = tf.math.top_k(energies, count).indices
        by_delay = tf.gather(self._delay_gains, order // self._num_shifts)
        by_shift = tf.gather(tf.transpose(rotation), order % self._num_shifts)
        delays, shifts = tf.constant(self._delays), jakes_shifts(max_doppler, self._num_shifts)
        # A path's own phase is arbitrary; this one makes the two axes separate.
        turn = phasor(shifts[:, None] * delays / 2, tf.complex128)
        gains = scaled(turn, by_shift[..., None] * by_delay[:, None] / self._num_shifts**0.5)
        filters = sum_paths(self._grid, gains, delays, shifts, self._half_widths)
        kept = tf.scatter_nd(order[:, None], tf.ones(count, tf.float64), energies.shape)
        left_out = self._along_delay @ tf.reshape(1 - kept, [-1, self._num_shifts])
        rest = tf.matmul(left_out, along_doppler, transpose_b=True)
        return Modes(tf.cast(filters, dtype), tf.cast(rest, dtype.real_dtype))

    def _energies(self, along_doppler: tf.Tensor) -> tf.Tensor:
        """Of every pair of a delay eigenvector and a Doppler one, as a vector."""
        return tf.reshape(self._along_delay.sum(0)[:, None] * tf.reduce_sum(along_doppler, 0), [-1])

    def _doppler_axis(self, max_doppler: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The eigenvectors over the shifts, and the energy that each brings to each Doppler bin."""
        bins = self._grid.duration * jakes_shifts(max_doppler, self._num_shifts)
        offsets = tap_indices(self._half_widths)[1][:, None] - bins
        shapes = self._grid.pulse.ambiguity("doppler", offsets, tf.zeros([], tf.float64))
        rotation = tf.linalg.eigh(tf.matmul(shapes, shapes, transpose_a=True))[1]
        return rotation, tf.square(shapes @ rotation) / self._num_shifts
