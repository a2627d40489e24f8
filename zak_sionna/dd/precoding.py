"""The paper's precoding filter (Theorem 1) and the untruncated regularised precoder."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import adjoint, delay_rows, filter_samples, tap_indices, time_taps
from zak_sionna.dd.grid import DDGrid, DDSupport, centred_period
from zak_sionna.dd.solvers.banded import BandedCholesky, multiply_banded
from zak_sionna.dd.solvers.conjugate_gradient import conjugate_gradient
from zak_sionna.dd.solvers.implicit import solve_implicitly
from zak_sionna.dd.tensors import batch_last, pad_axis, phasor, power, scaled, spread
from zak_sionna.dd.zak import inverse_zak, zak

TOLERANCE = {tf.complex64: 3e-4, tf.complex128: 1e-11}
MAX_STEPS = 2000


def optimal_filter(
    grid: DDGrid, support: DDSupport, h: tf.Tensor, no: tf.Tensor, l_max: tf.Tensor | None = None
) -> tf.Tensor:
    """Theorem 1 in the form ``a ∝ (HᴴH + no·I)⁻¹ h₀``, without building ``H``.

    Write each delay row of ``a`` as its taps at the N times ``k + nM``. Since ``h ∗σ a`` fits in
    one period, ``HᴴH`` is then one small banded matrix for each ``n``, and ``S_a`` only demands
    that the highest Doppler bins of ``a`` be zero. Solving without that demand is cheap and
    nearly right, so it serves as the preconditioner of conjugate gradients.

    ``l_max``, if given, replaces that of ``support`` and may be known only at run time.
    """
    m, n = grid.shape
    periods = centred_period(n)
    if l_max is None:
        l_max, reach = tf.constant(support.l_max, no.dtype), n // 2 - support.l_max
    else:
        support, reach = DDSupport(support.k_min, support.k_max, (n - 1) // 2), n // 2
    rows = np.arange(-(m // 2) - support.k_min, m - m // 2 - support.k_max)

    def in_s_a(l: np.ndarray) -> tf.Tensor:
        return tf.cast(l_max <= np.minimum(l - periods[0], periods[-1] - l), h.dtype)

    in_s_h = tf.cast(l_max >= np.abs(tap_indices(support.half_widths)[1]), h.dtype)
    (h, no), restore = batch_last(h=(delay_rows(h, support) * in_s_h, 2), no=(no, 0))
    h, noise, _ = gram.normalise(h, no + 0 * l_max)  # under XLA, a refused l_max is NaN

    to_time = phasor(np.outer(np.arange(n), periods) / n, h.dtype)
    onto_s_a = tf.matmul(to_time * in_s_a(periods), to_time, adjoint_b=True) / n
    band = gram.period_band(grid, h, noise, rows)
    unconstrained = BandedCholesky(tf.stop_gradient(band), tf.stop_gradient(noise))

    # The iteration keeps n as the first axis, so that no transpose comes before the projection.
    diagonals = tf.transpose(band, [1, 2, 0, 3])

    def project(taps: tf.Tensor) -> tf.Tensor:
        return tf.tensordot(onto_s_a, taps, 1)

    def multiply(taps: tf.Tensor) -> tf.Tensor:
        return project(multiply_banded(diagonals, taps, axis=1))

    def precondition(residual: tf.Tensor) -> tf.Tensor:
        return project(_swap(unconstrained.solve(_swap(residual))))

    def solve(rhs: tf.Tensor) -> tf.Tensor:
        return conjugate_gradient(
            multiply,
            precondition,
            project(rhs),
            least_eigenvalue=noise,
            tolerance=TOLERANCE[h.dtype],
            max_steps=MAX_STEPS,
        )

    taps = _swap(solve_implicitly(multiply, solve, project(_matched_taps(grid, support, h, rows))))

    half_widths = (int(np.abs(rows).max()), reach)
    k, l = tap_indices(half_widths)
    a = (in_s_a(l)[:, None] * phasor(-np.outer(l, np.arange(n)) / n, h.dtype)) @ taps
    a = scaled(a, 1 + noise)  # or its energy would underflow when the noise is huge
    a = restore(spread(a, rows + half_widths[0], len(k)))
    # A zero channel favours no filter: send the frame as it is.
    identity = tf.constant(((k == 0) & (l == 0)) * 1, a.dtype)
    return _with_energy(a, identity)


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


def regularised_inverse(grid: DDGrid, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """``Gᴴ (GGᴴ + no·I)⁻¹ x = (GᴴG + no·I)⁻¹ Gᴴ x``, scaled to the energy of each frame ``x``."""
    matched = filter_samples(grid, adjoint(grid, h), inverse_zak(grid, x))
    (matched, h, no), restore = batch_last(x=(matched, 1), h=(h, 2), no=(no, 0))
    h, noise, factor = gram.normalise(h, no)
    system = gram.GramSystem(grid, h, noise, np.arange(grid.num_delay_bins))
    precoded = system.solve(scaled(matched, factor * (1 + noise)))
    return _with_energy(zak(grid, restore(precoded)), x)


def _with_energy(x: tf.Tensor, reference: tf.Tensor) -> tf.Tensor:
    """``x`` scaled to the energy of ``reference``, or ``reference`` itself where ``x`` is zero."""
    energy, target = (tf.reduce_sum(power(v), [-2, -1], keepdims=True) for v in (x, reference))
    is_zero = tf.equal(energy, 0)
    one = tf.ones_like(energy)
    ratio = tf.where(is_zero, one, target / tf.where(is_zero, one, energy))
    return tf.where(is_zero, reference, scaled(x, tf.sqrt(ratio)))
