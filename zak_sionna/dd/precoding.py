"""The paper's precoding filter (its Theorem 1), found without building its large matrix.

The filter is ``a ∝ (HᴴH + no·I)⁻¹ h₀``, where ``H`` maps the taps of ``a`` to those of ``h ∗σ a``,
and ``h₀`` is the channel's matched filter. ``a`` may have taps only in ``S_a``, the rectangle that
keeps ``h ∗σ a`` within one period; ``S_h`` is the channel's rectangle.

A DFT along Doppler turns each delay row of ``a`` into its gains at N times. The times do not
interact, so ``HᴴH`` falls apart into N small banded matrices. Only ``S_a`` ties them together, by
demanding that the highest Doppler bins be zero. Solving without that demand is cheap and nearly
right, so it serves as the preconditioner of conjugate gradients, which then need few steps.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import delay_rows, tap_indices, time_taps
from zak_sionna.dd.grid import DDGrid, DDSupport, centred_period
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.solvers.banded import BandedCholesky, multiply_banded
from zak_sionna.numerics.solvers.conjugate_gradient import conjugate_gradient
from zak_sionna.numerics.solvers.implicit import solve_implicitly
from zak_sionna.numerics.tensors import pad_axis, phasor, scaled, scatter, with_energy

_TOLERANCE = {tf.complex64: 3e-4, tf.complex128: 1e-11}
_MAX_STEPS = 2000


def optimal_filter(
    grid: DDGrid, support: DDSupport, h: tf.Tensor, no: tf.Tensor, l_max: tf.Tensor | None = None
) -> tf.Tensor:
    """The filter, of unit energy. An ``l_max`` known only at run time may replace the support's."""
    n = grid.num_doppler_bins
    if l_max is None:
        l_max, reach = tf.constant(support.l_max, no.dtype), n // 2 - support.l_max
    else:  # the shapes must suit any value
        support, reach = DDSupport(support.k_min, support.k_max, (n - 1) // 2), n // 2
    rows = _filter_rows(grid, support)
    periods = centred_period(n)

    def in_s_a(l: np.ndarray) -> tf.Tensor:
        return tf.cast(l_max <= np.minimum(l - periods[0], periods[-1] - l), h.dtype)

    in_s_h = tf.cast(l_max >= np.abs(tap_indices(support.half_widths)[1]), h.dtype)
    (h, no), restore = batch_last(h=(delay_rows(h, support) * in_s_h, 2), no=(no, 0))
    h, noise, _ = gram.normalize(h, no + 0 * l_max)  # under XLA, a refused l_max is NaN

    to_time = phasor(np.outer(np.arange(n), periods) / n, h.dtype)
    onto_s_a = tf.matmul(to_time * in_s_a(periods), to_time, adjoint_b=True) / n
    band = gram.period_band(grid, h, noise, rows)
    taps = _solve_within(onto_s_a, band, noise, _matched_taps(grid, support, h, rows))

    half_widths = (int(np.abs(rows).max()), reach)
    k, l = tap_indices(half_widths)
    to_doppler = in_s_a(l)[:, None] * phasor(-np.outer(l, np.arange(n)) / n, h.dtype)
    a = scaled(to_doppler @ _swap(taps), 1 + noise)  # or its energy underflows in huge noise
    a = restore(scatter(a, rows + half_widths[0], len(k)))
    # A zero channel favours no filter: send the frame as it is.
    identity = tf.constant(((k == 0) & (l == 0)) * 1, a.dtype)
    return with_energy(a, identity)


def holds_matched_filter(grid: DDGrid, support: DDSupport, delay: float, doppler: float) -> bool:
    """Whether ``S_a`` has the taps that bring paths up to this delay and shift to the origin."""
    rows, last_column = _filter_rows(grid, support), centred_period(grid.num_doppler_bins)[-1]
    in_delay = rows[0] <= -round(delay * grid.bandwidth) and rows[-1] >= 0
    return bool(in_delay and round(doppler * grid.duration) <= last_column - support.l_max)


def _filter_rows(grid: DDGrid, support: DDSupport) -> np.ndarray:
    """The delay indices of ``S_a``: those that keep ``h ∗σ a`` within one period."""
    period = centred_period(grid.num_delay_bins)
    return np.arange(period[0] - support.k_min, period[-1] - support.k_max + 1)


def _solve_within(
    projection: tf.Tensor, band: tf.Tensor, noise: tf.Tensor, rhs: tf.Tensor
) -> tf.Tensor:
    """Solve the N systems of ``band`` within the range of the ``N × N`` ``projection``.

    ``rhs`` and the result are ``[N, rows, batch]``: with ``n`` as the first axis, no transpose
    comes before the projection.
    """
    unconstrained = BandedCholesky(tf.stop_gradient(band), tf.stop_gradient(noise))
    diagonals = tf.transpose(band, [1, 2, 0, 3])

    def project(taps: tf.Tensor) -> tf.Tensor:
        return tf.tensordot(projection, taps, 1)

    def multiply(taps: tf.Tensor) -> tf.Tensor:
        return project(multiply_banded(diagonals, taps, axis=1))

    def precondition(residual: tf.Tensor) -> tf.Tensor:
        return project(_swap(unconstrained.solve(_swap(residual))))

    def solve(target: tf.Tensor) -> tf.Tensor:
        return conjugate_gradient(
            multiply,
            precondition,
            project(target),
            least_eigenvalue=noise,
            tolerance=_TOLERANCE[band.dtype],
            max_steps=_MAX_STEPS,
        )

    return solve_implicitly(multiply, solve, project(rhs))


def _matched_taps(grid: DDGrid, support: DDSupport, h: tf.Tensor, rows: np.ndarray) -> tf.Tensor:
    """The paper's ``h₀``, the matched filter of ``h``, on ``rows`` as ``[N, rows, batch]``."""
    k, l = support.delays[:, None], tap_indices(support.half_widths)[1]
    at_reception = h * phasor(-k * l / grid.num_carriers, h.dtype)[..., None]
    n = grid.num_doppler_bins
    taps = tf.math.conj(time_taps(at_reception, np.arange(n) / n))
    source = np.where(np.isin(-rows, support.delays), -rows - support.k_min, len(k))
    return tf.gather(pad_axis(taps, 0, 1, axis=1), source, axis=1)


def _swap(taps: tf.Tensor) -> tf.Tensor:
    return tf.transpose(taps, [1, 0, 2])
