"""The paper's precoding filter (its Theorem 1), found without building its large matrix.

The filter is ``a ∝ (HᴴH + no·I)⁻¹ h₀``, where ``H`` maps the taps of ``a`` to those of ``h ∗σ a``,
and ``h₀`` is the channel's matched filter. ``a`` may have taps only in ``S_a``, the rectangle that
keeps ``h ∗σ a`` within one period; ``S_h`` is the channel's rectangle.

A DFT along Doppler turns each delay row of ``a`` into its gains at N times. The times do not
interact, so ``HᴴH`` falls apart into N small banded matrices. Only ``S_a`` ties them together, by
demanding that the highest Doppler bins be zero. Solving without that demand is cheap and nearly
right, so it serves as the preconditioner of conjugate gradients, which then need few steps.

For multi-user MIMO, ``a`` holds the filters of all antennas, and ``H`` reaches every user. So a
user's filter also weighs its interference to the others. Spare antennas null the taps in ``S_h`` at
the price of amplifying those outside it, so the energy of those is added to ``no``.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import compose_filters, delay_rows, tap_indices
from zak_sionna.dd.grid import DDGrid, DDSupport, centred_period
from zak_sionna.dd.noise import with_waveform_energy
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.solvers.banded import BandedCholesky, multiply_banded
from zak_sionna.numerics.solvers.conjugate_gradient import conjugate_gradient
from zak_sionna.numerics.solvers.implicit import Operator, solve_implicitly
from zak_sionna.numerics.tensors import (
    contracted,
    pad_axis,
    phasor,
    power,
    scaled,
    scatter,
    swap_axes,
    with_energy,
)

_BLOCKED_BELOW_STRONGEST, _BLOCKED_BELOW_NOISE = 1e-4, 1e-2


def optimal_filter(
    grid: DDGrid, support: DDSupport, h: tf.Tensor, no: tf.Tensor, l_max: tf.Tensor | None = None
) -> tf.Tensor:
    """The filters ``[..., antennas, users, 2K+1, 2L+1]``, of unit energy for each user served.

    An ``l_max`` known only at run time may replace the support's.
    """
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
    users, antennas = h.shape[-4:-2]
    energies = tf.reduce_sum(power(h), [-3, -2, -1])
    seen = delay_rows(h, support) * in_s_h
    (h, no, energies), restore = batch_last(h=(seen, 4), no=(no, 0), energies=(energies, 1))
    amplitudes = restore(tf.transpose(user_amplitudes(tf.transpose(energies), no)))
    if antennas > 1:
        unseen = tf.reduce_sum(energies, 0) - tf.reduce_sum(power(h), [0, 1, 2, 3])
        no += tf.nn.relu(unseen) / antennas
    h, noise, _ = gram.normalize(h, no + 0 * l_max)  # under XLA, a refused l_max is NaN

    to_time = phasor(np.outer(np.arange(n), periods) / n, h.dtype)
    onto_s_a = tf.matmul(to_time * in_s_a(periods), to_time, adjoint_b=True) / n
    channel = gram.period_taps(grid, h, rows)
    design = _design_by_users if antennas > users else _design_by_antennas
    taps = design(channel, noise, lambda x: contracted(onto_s_a, x))

    half_widths = (int(np.abs(rows).max()), reach)
    k, l = tap_indices(half_widths)
    to_doppler = in_s_a(l)[:, None] * phasor(-np.outer(l, np.arange(n)) / n, h.dtype)
    a = tf.transpose(contracted(to_doppler, taps), [3, 2, 1, 0, 4])
    a = scaled(a, 1 + noise)  # or its energy underflows in huge noise
    a = restore(scatter(a, rows + half_widths[0], len(k), axis=2))
    # A zero channel favours no filter: send the frame as it is.
    identity = np.eye(users, antennas)[..., None, None] * ((k == 0) & (l == 0))
    a = with_waveform_energy(grid, with_energy(a, tf.constant(identity, a.dtype)), compose_filters)
    if users > 1:
        a = scaled(a, amplitudes[..., None, None, None])
    return swap_axes(a, -4, -3)


def user_amplitudes(gains: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """1 for each of ``[batch, users]``, unless some are blocked: the rest then get their power.

    A blocked user could decode nothing, and its signal would only jam the others.
    """
    strongest = tf.reduce_max(gains, -1, keepdims=True)
    is_blocked = (gains < _BLOCKED_BELOW_STRONGEST * strongest) & (
        gains <= _BLOCKED_BELOW_NOISE * no[:, None]
    )
    served = 1 - tf.cast(is_blocked, gains.dtype)
    return served * tf.math.rsqrt(tf.reduce_mean(served, -1, keepdims=True))


def holds_matched_filter(grid: DDGrid, support: DDSupport, delay: float, doppler: float) -> bool:
    """Whether ``S_a`` has the taps that bring paths up to this delay and shift to the origin."""
    rows, last_column = _filter_rows(grid, support), centred_period(grid.num_doppler_bins)[-1]
    in_delay = rows[0] <= -round(delay * grid.bandwidth) and rows[-1] >= 0
    return bool(in_delay and round(doppler * grid.duration) <= last_column - support.l_max)


def _filter_rows(grid: DDGrid, support: DDSupport) -> np.ndarray:
    """The delay indices of ``S_a``: those that keep ``h ∗σ a`` within one period."""
    period = centred_period(grid.num_delay_bins)
    return np.arange(period[0] - support.k_min, period[-1] - support.k_max + 1)


def _design_by_antennas(channel: tf.Tensor, noise: tf.Tensor, project: Operator) -> tf.Tensor:
    """``(HᴴH + no·I)⁻¹ Hᴴe`` within ``S_a``, where ``e`` is a user's tap at the origin.

    ``channel`` is as from :func:`gram.period_taps`. The result is ``[N, rows, antennas, users,
    batch]``: with ``n`` as the first axis, no transpose comes before the projection.
    """
    band = gram.gram_band(channel, noise, channel.shape[0])[..., None, :]
    diagonals, unconstrained = swap_axes(swap_axes(band, 0, 1), 1, 2), _inverse_of(band, noise)

    def multiply(a: tf.Tensor) -> tf.Tensor:
        return project(_like(a, multiply_banded(diagonals, _side_by_side(a), axis=1)))

    matched = project(_adjoint_of(channel)(_origins(channel)))
    return _solve(multiply, lambda r: project(unconstrained(r)), project, matched, noise)


def _design_by_users(channel: tf.Tensor, noise: tf.Tensor, project: Operator) -> tf.Tensor:
    """The same as ``Hᴴ(HHᴴ + no·I)⁻¹ e``, whose system does not grow with the antennas."""
    reach, reverse = channel.shape[1] - 1, _reversed(channel)
    backward, forward = _adjoint_of(channel), _adjoint_of(reverse)
    band = gram.gram_band(reverse, noise, reverse.shape[0])[..., None, :]

    def multiply(z: tf.Tensor) -> tf.Tensor:
        return forward(pad_axis(project(backward(z)), reach, reach, 1)) + scaled(z, noise)

    origins, precondition = _origins(channel), _inverse_of(band, noise)
    z = _solve(multiply, precondition, tf.identity, origins, noise, in_energy=True)
    return project(backward(z))


def _solve(
    multiply: Operator,
    precondition: Operator,
    project: Operator,
    rhs: tf.Tensor,
    noise: tf.Tensor,
    in_energy: bool = False,
) -> tf.Tensor:
    def solve(target: tf.Tensor) -> tf.Tensor:
        return conjugate_gradient(
            multiply, precondition, project(target), least_eigenvalue=noise, in_energy=in_energy
        )

    return solve_implicitly(multiply, solve, rhs)


def _origins(channel: tf.Tensor) -> tf.Tensor:
    """Each user's ``e``, as ``[N, M, users, users, batch]``."""
    rows, num_taps, users, _, n = channel.shape[:5]
    origin = np.tile(centred_period(rows + num_taps - 1) == 0, (n, 1))
    taps = tf.constant(origin[..., None, None, None] * np.eye(users)[..., None], channel.dtype)
    return taps + tf.zeros_like(channel[0, 0, 0, 0, 0])


def _adjoint_of(channel: tf.Tensor) -> Operator:
    """``Hᴴ``, which gathers each row's delay taps: ``[N, rows + b, outputs, users, batch]`` in."""
    rows, num_taps = channel.shape[:2]
    matched = tf.math.conj(tf.transpose(channel, [1, 4, 0, 2, 3, 5]))[..., None, :]

    def apply(x: tf.Tensor) -> tf.Tensor:
        products = [matched[k] * x[:, k : k + rows, :, None] for k in range(num_taps)]
        return tf.reduce_sum(tf.add_n(products), 2)

    return apply


def _reversed(channel: tf.Tensor) -> tf.Tensor:
    """The taps of ``Hᴴ`` as those of a channel, whose output comes ``b`` rows late."""
    reach = channel.shape[1] - 1
    taps = [pad_axis(channel[:, k], k, reach - k) for k in range(reach, -1, -1)]
    return tf.math.conj(swap_axes(tf.stack(taps, 1), 2, 3))


def _inverse_of(band: tf.Tensor, noise: tf.Tensor) -> Operator:
    """Solves the N systems of ``band``, each on its own."""
    factor = BandedCholesky(tf.stop_gradient(band), tf.stop_gradient(noise))
    return lambda x: _like(x, swap_axes(factor.solve(swap_axes(_side_by_side(x), 0, 1)), 0, 1))


def _side_by_side(x: tf.Tensor) -> tf.Tensor:
    """Rows and antennas as one axis, as in a Gram band."""
    n, rows, antennas, users = x.shape[:4]
    return tf.reshape(x, [n, rows * antennas, users, -1])


def _like(x: tf.Tensor, flat: tf.Tensor) -> tf.Tensor:
    return tf.reshape(flat, [*x.shape[:4], -1])
