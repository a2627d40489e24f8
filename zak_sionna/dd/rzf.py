"""The untruncated regularised precoder."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import adjoint, filter_samples
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.tensors import scaled, with_energy


def regularised_inverse(grid: DDGrid, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """Undo the channel ``G`` in advance, as far as the noise makes that worthwhile.

    The result is ``Gᴴ (GGᴴ + no·I)⁻¹ x = (GᴴG + no·I)⁻¹ Gᴴ x``, scaled to the energy of ``x``.
    """
    matched = filter_samples(grid, adjoint(grid, h), inverse_zak(grid, x))
    (matched, h, no), restore = batch_last(x=(matched, 1), h=(h, 2), no=(no, 0))
    h, noise, factor = gram.normalize(h, no)
    system = gram.GramSystem(grid, h, noise, np.arange(grid.num_delay_bins))
    precoded = system.solve(scaled(matched, factor * (1 + noise)))
    return with_energy(zak(grid, restore(precoded)), x)
