"""The filter of a sum of paths, seen through the pulse and its matched filter.

A path lies between the bins, and the pulse smears it over its neighbours: by its ambiguity function
``R₁`` along delay, and ``R₂`` along Doppler. For gains ``g``, delays ``τ`` and Dopplers ``ν``,

``h[k, l] = e^(jπkl/MN) Σᵢ gᵢ e^(−jπνᵢτᵢ) R₁(k − Bτᵢ, νᵢ/B) R₂(l − Tνᵢ, k/MN)``

Paths that share a shift are summed first, and then the shifts. Both sums are real matrix products:
written as plain sums, XLA would merge them with the costly pulse and evaluate it again for each.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import tap_indices
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.tensors import phasor, reshape_last


def sum_paths(
    grid: DDGrid,
    gain: tf.Tensor,
    delay: tf.Tensor,
    doppler: tf.Tensor,
    half_widths: tuple[int, int],
) -> tf.Tensor:
    """The filter of J Doppler shifts ``[..., J]``, with ``gain`` and ``delay`` ``[..., J, P]``."""
    k, l = tap_indices(half_widths)
    weights = _sum_over_delays(grid, gain, delay, doppler[..., None], k[:, 0])
    h = _sum_over_shifts(grid, weights, doppler, half_widths)
    return h * phasor(k * l / (2 * grid.num_carriers), gain.dtype)


def _sum_over_delays(
    grid: DDGrid, gain: tf.Tensor, delay: tf.Tensor, shift: tf.Tensor, k: np.ndarray
) -> tf.Tensor:
    """Each shift's weight in each delay row, as ``[..., J, real and imaginary, 2K+1]``."""
    gain *= phasor(-shift * delay / 2, gain.dtype)
    along_delay = grid.pulse.ambiguity(
        "delay",
        tf.constant(k, delay.dtype) - grid.bandwidth * delay[..., None],
        shift[..., None] / grid.bandwidth,
    )
    return tf.stack([tf.math.real(gain), tf.math.imag(gain)], -2) @ along_delay


def _sum_over_shifts(
    grid: DDGrid, weights: tf.Tensor, doppler: tf.Tensor, half_widths: tuple[int, int]
) -> tf.Tensor:
    """Spread each weight over the Doppler bins, giving complex ``[..., 2K+1, 2L+1]``."""
    reach, real = half_widths[0], weights.dtype
    k, l = tap_indices(half_widths)
    along_doppler = grid.pulse.ambiguity(
        "doppler",
        tf.constant(l, real) - grid.duration * doppler[..., None, :, None],
        tf.constant(k[reach:, None] / grid.num_carriers, real),
    )
    # R₂ is even in k, so the rows k and −k share one evaluation.
    both_signs = tf.constant((k == np.outer(k[reach:], [1, -1]).ravel()) * 1, real)
    pairs = reshape_last(tf.tensordot(weights, both_signs, 1), 1, [reach + 1, 2])
    pairs = tf.einsum("...jcks->...kscj", pairs)  # shift j, complex part c, row |k|, sign s
    parts = tf.concat(tf.unstack(pairs, 2, axis=-3), -2) @ along_doppler
    rows = tf.complex(parts[..., ::2, :], parts[..., 1::2, :])
    return tf.concat([rows[..., :0:-1, 1, :], rows[..., 0, :]], -2)
