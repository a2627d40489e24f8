"""The effective DD channel: transmit pulse, paths, matched filter and sampling."""

import math
import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna import checks
from zak_sionna.channel.paths import DDPaths, checked_paths
from zak_sionna.dd.filters import tap_indices, working_dtype
from zak_sionna.dd.grid import MAX_BINS, DDGrid, check_grid
from zak_sionna.dd.tails import MAX_TAIL, share_outside, tail_length
from zak_sionna.dd.tensors import phasor, reshape_last, without_autograph

MATERIAL_LOSS = 0.01


@without_autograph
def effective_channel(
    grid: DDGrid,
    paths: DDPaths,
    half_widths: tuple[int, int] | None = None,
    *,
    precision: str | None = None,
) -> tf.Tensor:
    """The filter ``h = w_rx ∗σ h_phy ∗σ w_tx``, sampled on the grid.

    With the pulse's ambiguity functions ``R₁`` and ``R₂`` (see :class:`Pulse`),

    ``h[k, l] = e^(jπkl/MN) Σᵢ gᵢ e^(−jπνᵢτᵢ) R₁(k − Bτᵢ, νᵢ/B) R₂(l − Tνᵢ, k/MN)``.

    It is differentiable in the gains, delays and Doppler shifts. Where their values are known
    (not while tracing), it warns if the paths spread over more than a period or if the window
    loses more than 1 % of their energy.

    Args:
        grid: The grid and its pulse.
        paths: Gains, delays in seconds and Doppler shifts in hertz, each ``[..., P]``.
        half_widths: ``(K, L)``. The default holds any delay up to ``τ_p`` and any shift up to
            ``±ν_p/2``, with the pulse's tails. A smaller window is faster.
        precision: As for :func:`twisted_convolution`.

    Returns:
        Complex ``[..., 2K+1, 2L+1]``, origin at the centre.

    Example:
        >>> paths = DDPaths(gain=[1.0], delay=[1 / 540e3], doppler=[0.0])
        >>> h = effective_channel(DDGrid(18, 18), paths, half_widths=(2, 2))
        >>> abs(h[:, 2]).numpy().round(3).tolist()
        [0.0, 0.0, 0.0, 1.0, 0.0]
    """
    dtype = working_dtype(precision, paths)
    half_widths = check_half_widths(check_grid(grid), half_widths)
    gain, delay, doppler = paths = checked_paths(grid, paths, dtype)
    warn_about_paths(grid, paths, half_widths)
    return sum_paths(grid, gain[..., None], delay[..., None], doppler, half_widths)


def sum_paths(
    grid: DDGrid,
    gain: tf.Tensor,
    delay: tf.Tensor,
    doppler: tf.Tensor,
    half_widths: tuple[int, int],
) -> tf.Tensor:
    """The filter of ``gain`` and ``delay`` ``[..., J, P]``, whose J shifts are ``[..., J]``."""
    reach, real = half_widths[0], delay.dtype
    k, l = tap_indices(half_widths)
    shift = doppler[..., None]
    gain *= phasor(-shift * delay / 2, gain.dtype)
    along_delay = grid.pulse.ambiguity(
        "delay",
        tf.constant(k[:, 0], real) - grid.bandwidth * delay[..., None],
        shift[..., None] / grid.bandwidth,
    )
    # Matrix products, because XLA would evaluate the pulse once more for each sum fused with it.
    weights = tf.stack([tf.math.real(gain), tf.math.imag(gain)], -2) @ along_delay
    # R₂ is even in k, so the rows k and −k share one evaluation.
    both_signs = k == np.outer(k[reach:], [1, -1]).ravel()
    pairs = reshape_last(
        tf.tensordot(weights, tf.constant(both_signs * 1, real), 1), 1, [reach + 1, 2]
    )
    pairs = tf.einsum("...jcks->...kscj", pairs)
    along_doppler = grid.pulse.ambiguity(
        "doppler",
        tf.constant(l, real) - grid.duration * doppler[..., None, :, None],
        tf.constant(k[reach:, None] / grid.num_carriers, real),
    )
    parts = tf.concat(tf.unstack(pairs, 2, axis=-3), -2) @ along_doppler
    rows = tf.complex(parts[..., ::2, :], parts[..., 1::2, :])
    h = tf.concat([rows[..., :0:-1, 1, :], rows[..., 0, :]], -2)
    return h * phasor(k * l / (2 * grid.num_carriers), gain.dtype)


def window_for(grid: DDGrid, max_delay: float, max_doppler: float) -> tuple[int, int]:
    """Half-widths that hold such paths with the pulse's tails."""
    return (
        math.ceil(max_delay * grid.bandwidth) + tail_length(grid.pulse, "delay"),
        math.ceil(max_doppler * grid.duration) + tail_length(grid.pulse, "doppler"),
    )


def check_half_widths(grid: DDGrid, half_widths: Any) -> tuple[int, int]:
    if half_widths is None:
        return window_for(grid, grid.delay_period, grid.doppler_period / 2)
    if np.shape(half_widths) != (2,):
        raise ValueError(f"half_widths={half_widths!r} is not a pair: give (K, L), such as (9, 9).")
    k, l = (checks.integer("half_widths", half, 0, MAX_BINS + MAX_TAIL) for half in half_widths)
    return k, l


def warn_about_spread(grid: DDGrid, delay_spread: float, doppler_spread: float) -> None:
    """Tell the user when a channel lies outside the paper's crystalline regime."""
    for axis, spread, period, unit, remedy in (
        ("delay", delay_spread, grid.delay_period, "s", "lower"),
        ("Doppler", doppler_spread, grid.doppler_period, "Hz", "raise"),
    ):
        if spread >= period:
            warnings.warn(
                f"The {axis} spread of {spread:g} {unit} exceeds the {axis} period of {period:g} "
                f"{unit}, so one pilot cannot predict the channel: {remedy} doppler_period.",
                stacklevel=4,
            )


def warn_about_paths(grid: DDGrid, paths: DDPaths, half_widths: tuple[int, int]) -> None:
    """Warn of a wide spread or a narrow window, if the values are known."""
    known = [tf.get_static_value(part) for part in paths]
    if any(part is None or part.size == 0 for part in known):
        return
    gain, delay, doppler = np.broadcast_arrays(*known)
    energy = np.abs(gain).astype(float) ** 2
    total = energy.sum(-1, keepdims=True)
    share = np.divide(energy, total, out=np.zeros_like(energy), where=total > 0)

    def spread(values: np.ndarray) -> float:
        strong = np.ma.masked_where(~(share > MATERIAL_LOSS**2), values)
        return float(np.ma.filled(np.ma.ptp(strong, -1), 0).max())

    warn_about_spread(grid, spread(delay), spread(doppler))
    kept = 1 - share_outside(grid.pulse, "delay", delay * grid.bandwidth, half_widths[0])
    kept *= 1 - share_outside(grid.pulse, "doppler", doppler * grid.duration, half_widths[1])
    lost = np.sum(share * (1 - kept), -1).max()
    if lost > MATERIAL_LOSS:
        needed = window_for(grid, np.abs(delay).max(), np.abs(doppler).max())
        warnings.warn(
            f"half_widths={half_widths} leaves out {lost:.0%} of the channel's energy: widen it, "
            f"to {needed} for example.",
            stacklevel=4,
        )
