"""The regularised zero-forcing (RZF) precoder, on all taps of the channel.

Factorising a Gram matrix costs the square of the filter's delay rows, and most of those hold only
the pulse's tails. So the strong rows alone are factorised, with the energy of the rest treated as
noise. Conjugate gradients on all rows then make up the difference in a few steps.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import HeldTaps, matched_filters
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.tails import num_strong_rows, strongest_rows
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.solvers.conjugate_gradient import TOLERANCE, conjugate_gradient
from zak_sionna.numerics.solvers.implicit import Operator, solve_implicitly
from zak_sionna.numerics.tensors import pad_axis, scaled, with_energy

_TAIL_ROWS = 5
# In single precision the steps stop once the error that arrives is this far below the noise.
_SHARE_OF_NOISE = 1e-3


def regularised_inverse(grid: DDGrid, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """Undo the channel ``G`` in advance, as far as the noise makes that worthwhile.

    The result is ``Gᴴ (GGᴴ + no·I)⁻¹ x = (GᴴG + no·I)⁻¹ Gᴴ x``, scaled to the energy of ``x``.
    The first form inverts less where there are more antennas than users.
    """
    spare = h.shape[-3] - h.shape[-4]
    tall = matched_filters(grid, h) if spare else h
    (s, tall, no), restore = batch_last(x=(inverse_zak(grid, x), 2), h=(tall, 4), no=(no, 0))
    tall, noise, _ = gram.normalize(tall, no)
    taps = HeldTaps(grid, tall)
    solve = _inverse(grid, tall, taps, noise)
    s = scaled(s, 1 + noise)  # or the result underflows in huge noise
    precoded = taps.apply(solve(s)) if spare else solve(taps.adjoint(s))
    return with_energy(zak(grid, restore(precoded)), pad_axis(x, 0, spare, -3))


def _inverse(grid: DDGrid, h: tf.Tensor, taps: HeldTaps, noise: tf.Tensor) -> Operator:
    """``(GᴴG + noise·I)⁻¹``."""
    num_rows, frame = h.shape[2], np.arange(grid.num_delay_bins)
    width = num_strong_rows(grid, num_rows, _TAIL_ROWS)
    if num_rows <= 2 * width:
        return gram.GramSystem(grid, h, noise, frame).solve
    strong, rest = strongest_rows(tf.stop_gradient(h), width)
    narrow = gram.GramSystem(grid, strong, tf.stop_gradient(noise) + rest, frame)

    def multiply(s: tf.Tensor) -> tf.Tensor:
        return taps.adjoint(taps.apply(s)) + scaled(s, noise)

    tolerance = TOLERANCE[h.dtype]
    if h.dtype == tf.complex64:
        tolerance = tf.maximum(tf.sqrt(_SHARE_OF_NOISE * tf.minimum(noise, 1)), tolerance)

    def solve(s: tf.Tensor) -> tf.Tensor:
        stop = {"least_eigenvalue": noise, "tolerance": tolerance, "in_energy": True}
        return conjugate_gradient(multiply, narrow.apply_inverse, s, **stop)

    return lambda s: solve_implicitly(multiply, solve, s)
