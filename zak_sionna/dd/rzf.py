"""The untruncated regularised precoder."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filter_matrix import matched_filters, mix_samples
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.tensors import pad_axis, scaled, with_energy


def regularised_inverse(grid: DDGrid, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """Undo the channel ``G`` in advance, as far as the noise makes that worthwhile.

    The result is ``Gᴴ (GGᴴ + no·I)⁻¹ x = (GᴴG + no·I)⁻¹ Gᴴ x``, scaled to the energy of ``x``.
    The first form inverts less where there are more antennas than users.
    """
    s, matched, spare = inverse_zak(grid, x), matched_filters(grid, h), h.shape[-3] - h.shape[-4]
    if spare:
        precoded = mix_samples(grid, matched, _solve(grid, matched, no, s))
    else:
        precoded = _solve(grid, h, no, mix_samples(grid, matched, s))
    return with_energy(zak(grid, precoded), pad_axis(x, 0, spare, -3))


def _solve(grid: DDGrid, h: tf.Tensor, no: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    """``(GᴴG + no·I)⁻¹ s``, times a factor that keeps the precoded frame within range."""
    (s, h, no), restore = batch_last(x=(s, 2), h=(h, 4), no=(no, 0))
    h, noise, factor = gram.normalize(h, no)
    system = gram.GramSystem(grid, h, noise, np.arange(grid.num_delay_bins))
    return restore(system.solve(scaled(s, factor * (1 + noise))))
