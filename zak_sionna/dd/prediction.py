"""Predicting a DD filter from its estimates in earlier frames.

A channel has few paths, and each path's gain rotates at its Doppler shift. The Doppler shifts
``νⱼ`` and their weights ``c`` in each delay row thus give the filter at any time ``t``:
``h[k, l] ≈ e^(jπkl/MN) Σⱼ c[k, j] e^(j2πνⱼt) R₂(l − Tνⱼ, 0)``, with the pulse's ambiguity ``R₂``.

Shifts are added one by one, each where it explains the most, and refined together by Gauss-Newton
steps. Given the shifts, the weights follow by least squares. An *atom* is what one path of unit
gain would leave in the estimates.

Frames with gaps between them give each shift aliases, at multiples of the frame rate. An early
choice may fall on one, and later ones then patch it up within the frames, but not in the gaps. So
where there are gaps, each addition is followed by a new search for the shift most like it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from zak_sionna.dd.grid import DDGrid, centred_period
from zak_sionna.numerics.loops import repeat
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import as_complex, epsilon, phasor, power, scaled

_SEARCH_OVERSAMPLING = 2
_NUM_ALIASES, _FINE_STEPS = 2, 13
_STEPS_PER_SHIFT, _SPARE_EXCHANGES = 2, 6
_LONGEST_FRAME = 1.5  # in T, with its roll-off: frames farther apart leave gaps
_FALSE_ALARM = 1e-4
# The model is itself exact only to about this share of the energy, whatever the noise.
_MODEL_ERROR = 1e-6
_DAMPING = 1e-3
_LEAST_NOVELTY = 1e-3
_ROUNDING = 4  # epsilons for each row of a Gram matrix: with a smaller ridge it may be indefinite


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
) -> tuple[tf.Tensor, tf.Tensor]:
    """The taps ``[batch, rows, N]`` of a frame at time 0, and the energy of their error.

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
    samples = to_samples(grid, taps, k, l)
    shifts, weights = fit(samples, noise)
    predicted = fit.atoms(shifts, tf.ones_like(shifts), np.zeros(1))[0] @ weights
    twist, to_time = _transform(grid, k, l, taps.dtype)
    rows = tf.einsum("bnk,ln->bkl", predicted, tf.math.conj(to_time)) * twist
    return rows, fit.error(samples, noise, shifts, weights)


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
        data, noise, energy = self._normalised(samples, noise)
        shifts, used = self._find_shifts(data, noise)
        atoms = self._trusted(self.atoms(shifts, used, self.times)[0])
        return shifts, scaled(_least_squares(atoms, data, noise)[0], tf.sqrt(energy)[:, None, None])

    def error(
        self, samples: tf.Tensor, noise: tf.Tensor, shifts: tf.Tensor, weights: tf.Tensor
    ) -> tf.Tensor:
        """The expected energy of the error of this fit at time 0, ``[batch]``.

        That is what the fit leaves unexplained, and the uncertainty of its weights and shifts.
        """
        data, noise, energy = self._normalised(samples, noise)
        weights = scaled(weights, tf.math.rsqrt(energy)[:, None, None])
        used = tf.sign(tf.reduce_sum(power(weights), -1))
        atoms, slopes = map(self._trusted, self.atoms(shifts, used, self.times))
        left = tf.reduce_mean(power(data - atoms @ weights), [1, 2])
        variance = tf.maximum(left, noise)
        # Errors in the shifts act as further atoms, their slopes, whose weights share one factor.
        root = _inverse_root(tf.matmul(atoms, atoms, adjoint_a=True), noise)
        ahead, drift = self.atoms(shifts, used, np.zeros(1))
        absorbed = _least_squares(atoms, slopes, noise)[0]
        pairs = tf.matmul(tf.math.conj(weights), weights, transpose_b=True)
        curvature, effect = (
            as_complex(tf.math.real(tf.matmul(x, x, adjoint_a=True) * pairs))
            for x in (slopes - atoms @ absorbed, drift - ahead @ absorbed)
        )
        of_weights = tf.reduce_sum(power(tf.matmul(ahead, root, adjoint_b=True)), [1, 2])
        of_shifts = tf.math.real(tf.linalg.trace(_solve(curvature, effect, noise))) / 2
        unexplained = (variance - noise) * math.prod(samples.shape[2:])
        return energy * (unexplained + variance * (of_weights * data.shape[-1] + of_shifts))

    def _normalised(self, samples: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The samples of all frames in one axis and their noise, for a frame of unit energy."""
        size = math.prod(samples.shape[1:3])
        data = self._trusted(tf.reshape(samples, [-1, size, samples.shape[3]]))
        frames = len(self.times) if self.trust is None else tf.reduce_sum(self.trust, 1)
        energy = tf.reduce_sum(power(data), [1, 2]) / frames
        energy = tf.where(tf.equal(energy, 0), tf.ones_like(energy), energy)
        data = scaled(data, tf.math.rsqrt(energy)[:, None, None])
        return data, noise / energy + _MODEL_ERROR, energy

    def atoms(self, shifts: tf.Tensor, used: tf.Tensor, times: np.ndarray) -> list[tf.Tensor]:
        """The atom of each shift ``[batch, J]``, and its derivative, ``[batch, samples, J]``."""
        (instants, mixing), dtype = self.window, as_complex(shifts).dtype
        sums = tf.constant(np.vstack([mixing, mixing * instants]), dtype)

        def turn(at: np.ndarray) -> tf.Tensor:
            return phasor(tf.constant(at[:, None], shifts.dtype) * shifts[:, None], dtype)

        within, moment = tf.split(tf.einsum("nm,bmj->bnj", sums, turn(instants))[:, None], 2, 2)
        across = scaled(turn(times), used[:, None])[:, :, None]
        # Counting time from the middle keeps a shift's slope apart from its weight's phase.
        offsets = tf.constant((times - self.times.mean())[:, None, None], dtype)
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
        coarse = tf.constant(np.arange(-half, half + 1)[None] * spacing, noise.dtype)
        coarse_atoms = self.atoms(coarse, tf.ones_like(coarse), self.times)[0]
        # Aliases differ by less than the coarse grid loses, so a fine grid decides between them.
        interval = np.diff(self.times).min(initial=np.ptp(self.times) + 1)
        has_gaps = interval > _LONGEST_FRAME
        aliases = np.arange(-_NUM_ALIASES * has_gaps, _NUM_ALIASES * has_gaps + 1)[:, None]
        nearby = (aliases / interval + np.linspace(-0.5, 0.5, _FINE_STEPS) * spacing).ravel()
        # Noise alone passes this at a given shift with the probability _FALSE_ALARM.
        threshold = noise[:, None] * stats.gamma.isf(_FALSE_ALARM, data.shape[-1])

        def exchange(
            step: tf.Tensor, shifts: tf.Tensor, used: tf.Tensor, slot: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            atoms = self._trusted(self.atoms(shifts, used, self.times)[0])
            if has_gaps:
                slot = _next_slot(step, slot, atoms, data, noise)
            else:
                slot = tf.one_hot(step, self.num_shifts, dtype=noise.dtype) * tf.ones_like(slot)
            used *= 1 - slot
            best = self._best_addition(scaled(atoms, used[:, None]), data, noise, spacing)
            fine = best(coarse, coarse_atoms)[0] + nearby
            shift, gain = best(fine, self.atoms(fine, tf.ones_like(fine), self.times)[0])
            found = tf.cast(gain > threshold, noise.dtype) * slot
            shifts, used = shifts + found * (shift - shifts), used + found

            def refine(step: tf.Tensor, shifts: tf.Tensor) -> tuple[tf.Tensor, ...]:
                change = self._gauss_newton(shifts, used, data, noise)
                return step + 1, shifts + tf.clip_by_value(change, -spacing, spacing)

            return step + 1, *repeat(_STEPS_PER_SHIFT, refine, shifts), used, slot

        nothing = tf.zeros_like(noise)[:, None] * tf.zeros(self.num_shifts, noise.dtype)
        num_steps = 2 * self.num_shifts + _SPARE_EXCHANGES if has_gaps else self.num_shifts
        shifts, used, _ = repeat(num_steps, exchange, *[nothing] * 3)
        return shifts, used

    def _best_addition(
        self, atoms: tf.Tensor, data: tf.Tensor, noise: tf.Tensor, margin: float
    ) -> Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]:
        """From candidates and their atoms, to the best and the energy that it adds to the fit.

        A candidate counts by its part outside ``atoms``, since an alias there hides most of it.
        """
        root = _inverse_root(tf.matmul(atoms, atoms, adjoint_a=True), noise)
        basis = tf.matmul(atoms, root, adjoint_b=True)
        residual = data - basis @ tf.matmul(basis, data, adjoint_a=True)
        both = self._trusted(tf.concat([basis, residual], -1))
        weights = power(self._trusted(tf.ones_like(data[..., :1])))

        def best(shifts: tf.Tensor, candidates: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            overlaps = power(tf.matmul(both, candidates, adjoint_a=True))
            inside, seen = (tf.reduce_sum(x, 1) for x in tf.split(overlaps, [root.shape[1], -1], 1))
            energies = tf.matmul(weights, power(candidates), transpose_a=True)[:, 0]
            outside = tf.maximum(energies - inside, _LEAST_NOVELTY * energies) + noise[:, None]
            gains = seen / outside * tf.cast(tf.abs(shifts) <= self.largest + margin, seen.dtype)
            choice = tf.one_hot(tf.argmax(gains, 1), gains.shape[1], dtype=gains.dtype)
            shift, gain = (tf.reduce_sum(choice * x, 1, keepdims=True) for x in (shifts, gains))
            return shift, gain

        return best

    def _gauss_newton(
        self, shifts: tf.Tensor, used: tf.Tensor, data: tf.Tensor, noise: tf.Tensor
    ) -> tf.Tensor:
        """A correction to the shifts.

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
        return tf.math.real(change[..., 0])


def _next_slot(
    step: tf.Tensor, last: tf.Tensor, atoms: tf.Tensor, data: tf.Tensor, noise: tf.Tensor
) -> tf.Tensor:
    """One-hot: in turn the least useful shift, and the one most like the ``last`` to be found."""
    gram = tf.matmul(atoms, atoms, adjoint_a=True)
    root = _inverse_root(gram, noise)
    weights = tf.matmul(root, root @ tf.matmul(atoms, data, adjoint_a=True), adjoint_a=True)
    usefulness = tf.reduce_sum(power(weights), -1) / tf.reduce_sum(power(root), 1)
    likeness = tf.reduce_sum(power(gram) * last[:, None], -1) * (1 - last)
    place = tf.where(step % 2 > 0, tf.argmax(likeness, 1), tf.argmin(usefulness, 1))
    return tf.one_hot(place, atoms.shape[-1], dtype=noise.dtype)


def _inverse_root(matrix: tf.Tensor, ridge: tf.Tensor) -> tf.Tensor:
    """``R`` with ``RᴴR = (matrix + ridge·I)⁻¹``."""
    diagonal = tf.math.real(tf.linalg.diag_part(matrix))
    rounding = _ROUNDING * matrix.shape[-1] * epsilon(matrix.dtype) * diagonal
    matrix += as_complex(tf.linalg.diag(ridge[:, None] + rounding))
    return inverse_cholesky(matrix[None], tf.stop_gradient(ridge))[0]


def _solve(matrix: tf.Tensor, rhs: tf.Tensor, ridge: tf.Tensor) -> tf.Tensor:
    root = _inverse_root(matrix, ridge)
    return tf.matmul(root, root @ rhs, adjoint_a=True)


def _least_squares(
    atoms: tf.Tensor, data: tf.Tensor, noise: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The weights of ``atoms`` in ``data``, and the atoms' products with ``data``."""
    overlap = tf.matmul(atoms, data, adjoint_a=True)
    return _solve(tf.matmul(atoms, atoms, adjoint_a=True), overlap, noise), overlap
