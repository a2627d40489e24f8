"""Predicting a DD filter from its estimates in earlier frames.

A channel has few paths, and each path's gain rotates at its Doppler shift. The Doppler shifts
``νⱼ`` and their weights ``c`` in each delay row thus give the filter at any time ``t``:
``h[k, l] ≈ e^(jπkl/MN) Σⱼ c[k, j] e^(j2πνⱼt) R₂(l − Tνⱼ, 0)``, with the pulse's ambiguity ``R₂``.

Shifts are added one by one, each at the strongest peak of what is still unexplained, and refined
together by Gauss-Newton steps. Given the shifts, the weights follow by least squares. An *atom* is
what one path of unit gain would leave in the estimates.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from zak_sionna.dd.grid import DDGrid, centred_period
from zak_sionna.numerics.loops import repeat
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import as_complex, phasor, power, scaled

_SEARCH_OVERSAMPLING = 4
_STEPS_PER_SHIFT = 4
_FALSE_ALARM = 1e-4
# The model is itself exact only to about this share of the energy, whatever the noise.
_MODEL_ERROR = 1e-6
_DAMPING = 1e-3


class Window(NamedTuple):
    """Sample ``n`` of a frame shows ``Σₘ mixing[n, m] g(instants[m])`` of a gain ``g(t)``."""

    instants: np.ndarray
    mixing: np.ndarray

    @classmethod
    def of(cls, grid: DDGrid) -> "Window":
        """Where the pulse makes a frame longer than ``T``, instants one ``T`` apart alias."""
        n = grid.num_doppler_bins
        reach = math.ceil(grid.pulse.spectrum_edge("doppler") * n)
        instants = np.arange(-reach, reach + 1)
        window = grid.pulse.spectrum("doppler", instants / n) ** 2 / n**0.5
        return cls(instants / n, window * ((instants - centred_period(n)[:, None]) % n == 0))


def to_samples(grid: DDGrid, taps: tf.Tensor, k: np.ndarray, l: np.ndarray) -> tf.Tensor:
    """Taps ``[..., k, l]`` as the samples ``[..., N, k]`` of :meth:`Window.of`."""
    twist, to_time = _transform(grid, k, l, taps.dtype)
    return tf.linalg.matrix_transpose(tf.tensordot(taps * tf.math.conj(twist), to_time, 1))


def predict_taps(
    grid: DDGrid, times: np.ndarray, num_shifts: int, taps: tf.Tensor, noise: tf.Tensor, k: Any
) -> tf.Tensor:
    """The estimate that a frame at time 0 would give without noise, ``[batch, rows, N]``.

    Args:
        grid: The grid.
        times: The frames' centres, in frame durations.
        num_shifts: The most shifts to fit.
        taps: Estimates over one Doppler period, ``[batch, frames, rows, N]``.
        noise: The variance of each, ``[batch]``.
        k: The delay index of each row.
    """
    l = centred_period(grid.num_doppler_bins)
    fit = DopplerFit(Window.of(grid), times, num_shifts, grid.num_doppler_bins / 2)
    shifts, weights = fit(to_samples(grid, taps, k, l), noise)
    predicted = fit.atoms(shifts, tf.ones_like(shifts), np.zeros(1))[0] @ weights
    twist, to_time = _transform(grid, k, l, taps.dtype)
    return tf.einsum("bnk,ln->bkl", predicted, tf.math.conj(to_time)) * twist


def _transform(grid: DDGrid, k: np.ndarray, l: np.ndarray, dtype: tf.DType) -> tuple[Any, Any]:
    n = grid.num_doppler_bins
    twist = phasor(np.outer(k, l) / (2 * grid.num_carriers), dtype)
    return twist, phasor(np.outer(l, centred_period(n)) / n, dtype) / n**0.5


@dataclass(frozen=True)
class DopplerFit:
    """The fit for frames at ``times``, in frame durations ``T``; shifts are in Doppler bins.

    Attributes:
        limit: The search reaches so far to either side.
        largest: No shift is sought beyond this, which may be a tensor.
        trust: Optional. Each frame's weight in the fit, ``[batch, frames]``, at most 1.
    """

    window: Window
    times: np.ndarray
    num_shifts: int
    limit: float
    largest: Any = math.inf
    trust: tf.Tensor | None = None

    def __call__(self, samples: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The shifts ``[batch, J]``, and their weights at time 0, ``[batch, J, rows]``.

        Args:
            samples: ``[batch, frames, samples, rows]``.
            noise: The variance of each in a frame that is fully trusted, ``[batch]``.
        """
        data = self._trusted(
            tf.reshape(samples, [-1, math.prod(samples.shape[1:3]), samples.shape[3]])
        )
        frames = len(self.times) if self.trust is None else tf.reduce_sum(self.trust, 1)
        energy = tf.reduce_sum(power(data), [1, 2]) / frames
        energy = tf.where(tf.equal(energy, 0), tf.ones_like(energy), energy)
        data = scaled(data, tf.math.rsqrt(energy)[:, None, None])
        noise = noise / energy + _MODEL_ERROR
        shifts, used = self._find_shifts(data, noise)
        atoms = self._trusted(self.atoms(shifts, used, self.times)[0])
        return shifts, scaled(_least_squares(atoms, data, noise)[0], tf.sqrt(energy)[:, None, None])

    def atoms(self, shifts: tf.Tensor, used: tf.Tensor, times: np.ndarray) -> list[tf.Tensor]:
        """The atom of each shift ``[batch, J]``, and its derivative, ``[batch, samples, J]``."""
        (instants, mixing), dtype = self.window, as_complex(shifts).dtype
        sums = tf.constant(np.vstack([mixing, mixing * instants]), dtype)

        def turn(at: np.ndarray) -> tf.Tensor:
            return phasor(tf.constant(at[:, None], shifts.dtype) * shifts[:, None], dtype)

        within, moment = tf.split(tf.einsum("nm,bmj->bnj", sums, turn(instants))[:, None], 2, 2)
        across = scaled(turn(times), used[:, None])[:, :, None]
        # Counting time from the middle keeps a shift's slope apart from its weight's phase.
        offsets = tf.constant((times - times.mean())[:, None, None], dtype)
        parts = across * within, 2j * np.pi * across * (offsets * within + moment)
        return [tf.reshape(x, [-1, len(times) * len(mixing), shifts.shape[-1]]) for x in parts]

    def _trusted(self, x: tf.Tensor) -> tf.Tensor:
        if self.trust is None:
            return x
        return scaled(x, tf.repeat(tf.sqrt(self.trust), len(self.window.mixing), 1)[..., None])

    def _find_shifts(self, data: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Shifts ``[batch, J]``, and which of them stand out from the noise, as 1 or 0."""
        spacing = 1 / (_SEARCH_OVERSAMPLING * (np.ptp(self.times) + 1))
        half = int(self.limit / spacing)
        candidates = tf.constant(np.arange(-half, half + 1)[None] * spacing, noise.dtype)
        search = self.atoms(candidates, tf.ones_like(candidates), self.times)[0][0]
        is_possible = tf.cast(tf.abs(candidates[0]) <= self.largest + spacing, noise.dtype)
        norms = tf.math.rsqrt(tf.reduce_sum(power(search), 0))
        search = scaled(tf.math.conj(search), norms * is_possible)
        # Noise alone passes this at a given shift with the probability _FALSE_ALARM.
        threshold = noise * stats.gamma.isf(_FALSE_ALARM, data.shape[-1])
        threshold *= 1 if self.trust is None else tf.reduce_mean(self.trust, 1)

        def add_shift(
            count: tf.Tensor, shifts: tf.Tensor, used: tf.Tensor, residual: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            overlaps = tf.einsum("bnk,nc->bkc", self._trusted(residual), search)
            strength = tf.reduce_sum(power(overlaps), 1)
            slot = tf.one_hot(count, self.num_shifts, dtype=noise.dtype)
            found = tf.cast(tf.reduce_max(strength, 1) > threshold, noise.dtype)[:, None] * slot
            shifts += found * tf.gather(candidates[0], tf.argmax(strength, 1))[:, None]
            used += found

            def refine(step: tf.Tensor, shifts: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, ...]:
                change, residual = self._gauss_newton(shifts, used, data, noise)
                return step + 1, shifts + tf.clip_by_value(change, -spacing, spacing), residual

            shifts, residual = repeat(_STEPS_PER_SHIFT, refine, shifts, residual)
            return count + 1, shifts, used, residual

        nothing = tf.zeros_like(noise)[:, None] * tf.zeros(self.num_shifts, noise.dtype)
        shifts, used, _ = repeat(self.num_shifts, add_shift, nothing, nothing, data)
        return shifts, used

    def _gauss_newton(
        self, shifts: tf.Tensor, used: tf.Tensor, data: tf.Tensor, noise: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """A correction to the shifts, and what they left unexplained before it.

        The best weights follow from the shifts, so only the shifts are searched for. This is
        variable projection, with Kaufman's approximation of the derivative.
        """
        atoms, slopes = map(self._trusted, self.atoms(shifts, used, self.times))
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
        return tf.math.real(change[..., 0]), data - atoms @ weights


def _solve(matrix: tf.Tensor, rhs: tf.Tensor, ridge: tf.Tensor) -> tf.Tensor:
    matrix += as_complex(ridge[:, None, None] * tf.eye(matrix.shape[-1], dtype=ridge.dtype))
    root = inverse_cholesky(matrix[None], tf.stop_gradient(ridge))[0]
    return tf.matmul(root, root @ rhs, adjoint_a=True)


def _least_squares(
    atoms: tf.Tensor, data: tf.Tensor, noise: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The weights of ``atoms`` in ``data``, and the atoms' products with ``data``."""
    overlap = tf.matmul(atoms, data, adjoint_a=True)
    return _solve(tf.matmul(atoms, atoms, adjoint_a=True), overlap, noise), overlap
