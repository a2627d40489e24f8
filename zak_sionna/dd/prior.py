"""The statistics of a channel, as a basis expansion with independent weights.

Paths at the delays of a profile, each with Doppler shifts from the Jakes spectrum, have independent
gains. These are the atoms. Any rotation of their gains is independent too. Rotating by the
eigenvectors of the delay axis and of the Doppler axis puts nearly all the energy on a few of them,
and those are the modes.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from zak_sionna.dd.frame_model import FrameModel
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.tensors import pad_axis

MAX_MODES = 1024
# Paths closer than this many bins count as one, which bounds the work for random delays.
_DELAY_RESOLUTION, _PRECODED_RESOLUTION = 1 / 32, 1 / 4
# What a precoder leaves beside the origin: its share of the energy, and its Doppler spread over the
# channel's. That is twice the channel's at most, but weak at the edge.
_RESIDUAL_SHARE, _RESIDUAL_SPREAD = 0.05, 1.5


def jakes_shifts(max_doppler: tf.Tensor, count: int) -> tf.Tensor:
    """Equally likely Doppler shifts: a mean over them is one over the Jakes spectrum."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    return max_doppler * tf.constant(np.cos(angles), max_doppler.dtype)


def num_jakes_shifts(max_doppler: float, duration: float) -> int:
    """Enough of them to give the channel's correlation over ``duration``, to rounding."""
    return math.ceil(math.pi * max_doppler * duration) + 16


class Modes(NamedTuple):
    """Atom ``(d, j)`` has the gain ``amplitudes[d] · weights[j] · w[d, j]``, for white ``w``.

    Mode ``i`` is the ``w`` that is the outer product of ``by_delay[pairs[0][i]]`` and
    ``by_shift[pairs[1][i]]``. The rows of both are orthonormal. All is in double precision.

    Attributes:
        energies: The mean energy of each mode.
        rest: That which they leave out, on each value of the model's two axes.
    """

    delays: np.ndarray
    amplitudes: np.ndarray
    by_delay: np.ndarray
    shifts: tf.Tensor
    weights: np.ndarray
    by_shift: tf.Tensor
    pairs: tuple[tf.Tensor, tf.Tensor]
    energies: tf.Tensor
    rest: tf.Tensor

    def with_direct_path(self, gain: float) -> "Modes":
        """With one more mode, of no delay and no Doppler shift."""
        rows, columns = self.by_shift.shape
        corner = linalg.block_diag(np.zeros((rows, columns)), 1)
        last = zip(self.pairs, (len(self.by_delay), rows), strict=True)
        delay, shift = (tf.concat([indices, [index]], 0) for indices, index in last)
        return Modes(
            np.append(self.delays, 0),
            np.append(self.amplitudes, gain**0.5),
            linalg.block_diag(self.by_delay, 1),
            pad_axis(self.shifts, 0, 1),
            np.append(self.weights, 1),
            tf.pad(self.by_shift, [[0, 1], [0, 1]]) + corner,
            (delay, shift),
            tf.concat([self.energies, tf.constant([gain], tf.float64)], 0),
            self.rest,
        )


class Size(NamedTuple):
    """The modes that are kept, and the eigenvectors of each axis that they are made of."""

    num_modes: int
    num_delays: int
    num_shifts: int


class Prior:
    """Mean ``powers`` at ``delays``, with any maximum Doppler shift up to ``limit``.

    Behind a precoder it is the prior of what is left: one path at the origin, and a weak echo of
    the channel's autocorrelation.
    """

    def __init__(
        self,
        model: FrameModel,
        grid: DDGrid,
        profile: tuple[np.ndarray, np.ndarray],
        limit: float,
        half_widths: tuple[int, int],
    ) -> None:
        self._model, self._reach, self._limit = model, half_widths[1], limit
        self._num_shifts = num_jakes_shifts(limit, grid.occupied_duration)
        powers, delays = _merged(*profile, _DELAY_RESOLUTION / grid.bandwidth)
        self._gain = float(powers.sum())
        if model.is_precoded:
            products = np.outer(powers, _RESIDUAL_SHARE * (powers / self._gain)).ravel()
            lags = np.subtract.outer(delays, delays).ravel()
            powers, delays = _merged(products, lags, _PRECODED_RESOLUTION / grid.bandwidth)
        self._delays, self._amplitudes = delays, np.sqrt(powers)
        shapes = model.along_delay(delays, half_widths[0]) * self._amplitudes
        self._by_delay = np.linalg.svd(shapes, full_matrices=False)[2]
        self._along_delay = (shapes @ self._by_delay.T) ** 2

    @property
    def num_atoms(self) -> int:
        """With a diffuse one for each delay."""
        direct = self._model.is_precoded
        return (len(self._delays) + direct) * (self._num_shifts + direct + 1)

    def size(self, max_doppler: float) -> Size:
        """Of the modes that hold all of the energy but the share that the frame allows."""
        with tf.init_scope():
            along_doppler = self._doppler_axis(tf.constant(max_doppler, tf.float64))[2]
            energies = self._energies(along_doppler).numpy()
        order = np.argsort(energies, None)
        allowed = self._model.left_out * (self._gain if self._model.is_precoded else energies.sum())
        first = np.searchsorted(np.cumsum(energies.ravel()[order]), allowed)
        kept = order[min(first, len(order) - 1) :][-MAX_MODES:]
        return Size(len(kept), *(int(x.max()) + 1 for x in np.unravel_index(kept, energies.shape)))

    def modes(self, max_doppler: tf.Tensor, size: Size) -> Modes:
        """The strongest. They are worked out once for a batch."""
        shifts, by_shift, along_doppler = self._doppler_axis(tf.cast(max_doppler, tf.float64))
        energies = self._energies(along_doppler)
        offered = tf.reshape(energies[: size.num_delays, : size.num_shifts], [-1])
        strongest, order = tf.math.top_k(offered, size.num_modes)
        pairs = order // size.num_shifts, order % size.num_shifts
        kept = tf.scatter_nd(tf.stack(pairs, 1), tf.ones_like(strongest), energies.shape)
        modes = Modes(
            self._delays,
            self._amplitudes,
            self._by_delay[: size.num_delays],
            shifts,
            np.full(self._num_shifts, self._num_shifts**-0.5),
            by_shift[: size.num_shifts],
            pairs,
            strongest,
            tf.matmul(self._along_delay @ (1 - kept), along_doppler, transpose_b=True),
        )
        return modes.with_direct_path(self._gain) if self._model.is_precoded else modes

    def _energies(self, along_doppler: tf.Tensor) -> tf.Tensor:
        """Of every pair of a delay eigenvector and a Doppler one."""
        return self._along_delay.sum(0)[:, None] * tf.reduce_sum(along_doppler, 0)

    def _doppler_axis(self, max_doppler: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The shifts, the eigenvectors over them, and the energy that each brings to each value."""
        if self._model.is_precoded:
            max_doppler = tf.minimum(_RESIDUAL_SPREAD * max_doppler, self._limit)
        shifts = jakes_shifts(tf.stop_gradient(max_doppler), self._num_shifts)
        shapes = self._model.along_doppler(shifts, self._reach)
        rotation = tf.linalg.eigh(tf.matmul(shapes, shapes, transpose_a=True))[1][:, ::-1]
        return shifts, tf.transpose(rotation), tf.square(shapes @ rotation) / self._num_shifts


def _merged(powers: np.ndarray, delays: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    powers = powers + np.finfo(float).tiny
    group = np.unique((delays / step).round(), return_inverse=True)[1]
    merged = np.bincount(group, powers)
    return merged, np.bincount(group, powers * delays) / merged
