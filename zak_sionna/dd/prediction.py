"""Predicting a DD filter from its estimates in earlier frames.

A path's gain turns at its Doppler shift, so in the frame at time ``t`` the filter is close to
``h[k, l] = e^(jπkl/MN) Σⱼ c[k, j] e^(j2πνⱼt) R₂(l − Tνⱼ, 0)``, with a few shifts that all delay
rows share. Shifts are added one by one at the peak of what is left unexplained, and refined
together by Gauss-Newton steps; the ``c`` follow by regularised least squares.
"""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy import stats

from zak_sionna.dd.grid import DDGrid, centred_period
from zak_sionna.dd.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.dd.tensors import as_complex, phasor, power, scaled

_SEARCH_OVERSAMPLING = 4
_REFINEMENTS = 3
_FALSE_ALARM = 1e-4
# The model is itself exact only to about this share of the energy, whatever the noise.
_MODEL_ERROR = 1e-6
# The inverse of the prior variance of a weight, in a filter of unit energy.
_RIDGE = 30.0
_DAMPING = 1e-3
_DIFFERENCE_STEP = 0.02


@dataclass(frozen=True)
class DopplerFit:
    """The fit for frames at ``times``, in frame durations ``T``; shifts are in Doppler bins."""

    grid: DDGrid
    times: np.ndarray
    num_shifts: int

    def predict(self, taps: tf.Tensor, noise: tf.Tensor, delays: np.ndarray, reach: int) -> tf.Tensor:
        """The rows ``delays`` of the filter at time 0, as ``[batch, rows, 2·reach + 1]``.

        Args:
            taps: Estimates over one Doppler period, ``[batch, frames, rows, N]``.
            noise: The variance of each, ``[batch]``.
            delays: The delay index of each row.
            reach: The result's ``L``.
        """
        size, n = self.grid.num_carriers, self.grid.num_doppler_bins
        taps *= phasor(-np.outer(delays, centred_period(n)) / (2 * size), taps.dtype)
        data = tf.reshape(tf.transpose(taps, [0, 1, 3, 2]), [-1, len(self.times) * n, len(delays)])
        energy = tf.reduce_sum(power(data), [1, 2]) / len(self.times)
        energy = tf.where(tf.equal(energy, 0), tf.ones_like(energy), energy)
        data = scaled(data, tf.math.rsqrt(energy)[:, None, None])
        noise = noise / energy + _MODEL_ERROR

        shifts, used = self._find_shifts(data, noise)
        weights, _ = _least_squares(self._atoms(shifts) * as_complex(used)[:, None], data, noise)
        l = np.arange(-reach, reach + 1)
        h = tf.matmul(weights, as_complex(self._kernel(shifts, l)), transpose_a=True, transpose_b=True)
        h = scaled(h, tf.sqrt(energy)[:, None, None])
        return h * phasor(np.outer(delays, l) / (2 * size), h.dtype)

    def _kernel(self, shifts: tf.Tensor, l: np.ndarray) -> tf.Tensor:
        offsets = tf.constant(l[:, None], shifts.dtype) - shifts[..., None, :]
        return self.grid.pulse.ambiguity("doppler", offsets, tf.zeros([], shifts.dtype))

    def _atoms(self, shifts: tf.Tensor) -> tf.Tensor:
        """What a unit path at each shift ``[batch, J]`` looks like: ``[batch, frames · N, J]``."""
        n = self.grid.num_doppler_bins
        folded = sum(self._kernel(shifts, centred_period(n) + turn * n) for turn in (-1, 0, 1))
        dtype = as_complex(shifts).dtype
        turns = tf.constant(self.times[:, None, None], shifts.dtype) * shifts[:, None, None]
        atoms = scaled(phasor(turns, dtype), folded[:, None])
        return tf.reshape(atoms, [-1, len(self.times) * n, shifts.shape[-1]])

    def _find_shifts(self, data: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Shifts ``[batch, J]``, and which of them stand out from the noise, as 1 or 0."""
        spacing = 1 / (_SEARCH_OVERSAMPLING * (np.ptp(self.times) + 1))
        half = int(self.grid.num_doppler_bins / 2 / spacing)
        candidates = tf.constant(np.arange(-half, half + 1) * spacing, noise.dtype)
        search = self._atoms(candidates[None])[0]
        search = scaled(tf.math.conj(search), tf.math.rsqrt(tf.reduce_sum(power(search), 0)))
        threshold = noise * stats.gamma.isf(_FALSE_ALARM, data.shape[-1])

        def step(
            count: tf.Tensor, shifts: tf.Tensor, used: tf.Tensor, residual: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            strength = tf.reduce_sum(power(tf.einsum("bnk,nc->bkc", residual, search)), 1)
            slot = tf.one_hot(count, self.num_shifts, dtype=noise.dtype)
            found = tf.cast(tf.reduce_max(strength, 1) > threshold, noise.dtype)[:, None] * slot
            shifts += found * tf.gather(candidates, tf.argmax(strength, 1))[:, None]
            used += found
            for _ in range(_REFINEMENTS):
                change = self._gauss_newton(shifts, used, data, noise)
                shifts += tf.clip_by_value(change, -spacing, spacing)
            atoms = self._atoms(shifts) * as_complex(used)[:, None]
            residual = data - atoms @ _least_squares(atoms, data, noise)[0]
            return count + 1, shifts, used, residual

        nothing = tf.zeros_like(noise)[:, None] * tf.zeros(self.num_shifts, noise.dtype)
        start = (0, nothing, nothing, data)
        _, shifts, used, _ = tf.while_loop(
            lambda count, *_: count < self.num_shifts,
            step,
            start,
            shape_invariants=(tf.TensorShape([]), *(_any_batch(part) for part in start[1:])),
            maximum_iterations=self.num_shifts,
        )
        return shifts, used

    def _gauss_newton(
        self, shifts: tf.Tensor, used: tf.Tensor, data: tf.Tensor, noise: tf.Tensor
    ) -> tf.Tensor:
        """One step on the shifts, with the weights projected out (Kaufman's approximation)."""
        mask, step = as_complex(used)[:, None], _DIFFERENCE_STEP / (1 - self.times.min())
        nearby = self._atoms(tf.concat([shifts, shifts + step, shifts - step], 1))
        atoms, above, below = (part * mask for part in tf.split(nearby, 3, -1))
        slopes = (above - below) / (2 * step)
        targets = tf.concat([data, slopes], -1)
        solution, overlap = _least_squares(atoms, targets, noise)
        num_rows = data.shape[-1]
        weights = solution[..., :num_rows]
        unexplained = tf.matmul(slopes, targets, adjoint_a=True)
        unexplained -= tf.matmul(overlap[..., num_rows:], solution, adjoint_a=True)
        gradient = tf.reduce_sum(unexplained[..., :num_rows] * tf.math.conj(weights), -1)
        pairs = tf.matmul(tf.math.conj(weights), weights, transpose_b=True)
        curvature = tf.math.real(unexplained[..., num_rows:] * pairs)
        curvature += _DAMPING * tf.linalg.diag(tf.linalg.diag_part(curvature))
        change = _solve(as_complex(curvature), as_complex(tf.math.real(gradient))[..., None], noise)
        return tf.math.real(change[..., 0])


def _any_batch(x: tf.Tensor) -> tf.TensorShape:
    return tf.TensorShape([None, *x.shape[1:]])


def _solve(matrix: tf.Tensor, rhs: tf.Tensor, ridge: tf.Tensor) -> tf.Tensor:
    matrix += as_complex(ridge[:, None, None] * tf.eye(matrix.shape[-1], dtype=ridge.dtype))
    root = inverse_cholesky(matrix[None], tf.stop_gradient(ridge))[0]
    return tf.matmul(root, root @ rhs, adjoint_a=True)


def _least_squares(atoms: tf.Tensor, data: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The weights of ``atoms`` in ``data``, and the atoms' products with ``data``."""
    overlap = tf.matmul(atoms, data, adjoint_a=True)
    return _solve(tf.matmul(atoms, atoms, adjoint_a=True), overlap, _RIDGE * noise), overlap
