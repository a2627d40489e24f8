"""Precoders that let one tap equalize each carrier."""

from typing import Any

import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, as_variance, require, without_autograph
from zak_sionna.dd.filters import as_filter, filter_frame
from zak_sionna.dd.grid import DDGrid, DDSupport, as_frame, check_grid, check_support
from zak_sionna.dd.precoding import optimal_filter
from zak_sionna.dd.rzf import regularised_inverse
from zak_sionna.layers.base import Layer
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import align_leading, with_rank


@serializable
class DDPrecoder(Layer):
    """Twisted convolution with the filter of Theorem 1, ``a ∝ (HᴴH + no·I)⁻¹ h₀``, ``‖a‖ = 1``.

    Among filters on the paper's ``S_a`` it gives the highest SINR on one carrier. The design sees
    only the taps of ``h`` within ``support``. A zero channel leaves the frame as it is.

    Args:
        grid: The grid.
        support: The paper's ``S_h``, from :meth:`DDGrid.support` for example.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: Complex ``[..., M, N]``.
        h: The transmitter's knowledge of the channel, complex ``[..., 2K+1, 2L+1]``.
        no: The receiver's noise variance, ``1/ρ``; a number or one value a frame.
        l_max: Optional. An integer or scalar tensor that replaces ``support.l_max``, so that a
            sweep over Doppler compiles once.

    Outputs:
        x: Complex ``[..., M, N]``, of the same mean energy.

    Example:
        >>> precoder = zs.DDPrecoder(zs.DDGrid(18, 18), zs.DDSupport(-2, 4, 2))
        >>> a = precoder.filter([[0.6j]], 0.1)
        >>> a.shape, round(float(a[7, 7].numpy().imag), 4)
        (TensorShape([15, 15]), -1.0)
    """

    def __init__(
        self, grid: DDGrid, support: DDSupport, *, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid = check_grid(grid)
        self.support = check_support(grid, support)

    @without_autograph
    def filter(self, h: Any, no: Any, l_max: Any = None) -> tf.Tensor:
        """The filter ``a[k, l]`` as complex ``[..., 2K+1, 2L+1]``, zero outside ``S_a``."""
        h, no = as_filter("h", h, self.cdtype), as_variance("no", no, self.cdtype)
        if h.shape.rank == 2:
            h = with_rank(h, no.shape.rank + 2)
        return self._design(h, no, self._checked_l_max(l_max))

    def _design(self, h: tf.Tensor, no: tf.Tensor, l_max: tf.Tensor | None) -> tf.Tensor:
        return optimal_filter(self.grid, self.support, h, no, l_max)

    def _checked_l_max(self, l_max: Any) -> tf.Tensor | None:
        if l_max is None:
            return None
        l_max, limit = as_tensor("l_max", l_max, self.rdtype), self.grid.num_doppler_bins / 2
        valid = (l_max >= 0) & (l_max < limit) & tf.equal(l_max, tf.floor(l_max))
        message = f"l_max={{}} is not valid: give a whole number from 0 to below {limit:g}."
        return require(valid, tf.ensure_shape(l_max, []), message)

    def call(self, x: Any, h: Any, no: Any, l_max: Any = None) -> tf.Tensor:
        x, h = as_frame(self.grid, "x", x, self.cdtype), as_filter("h", h, self.cdtype)
        rank = max(x.shape.rank, h.shape.rank)
        no = align_leading("no", as_tensor("no", no, self.rdtype), rank - 2)
        a = self.filter(with_rank(h, rank), no, l_max)
        return filter_frame(self.grid, a, x)


@serializable
class RZFPrecoder(Layer):
    """The untruncated regularised precoder, ``x ∝ Gᴴ (GGᴴ + no·I)⁻¹ s``. Not in the paper.

    ``G`` is the matrix of every tap of ``h``. Unlike the filter of Theorem 1, whose support
    shrinks as the channel spreads, it holds at high Doppler. Each frame leaves with the energy
    that it came with. The pilot and the one-tap receiver are those of :class:`DDPrecoder`.

    Args:
        grid: The grid.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: Complex ``[..., M, N]``.
        h: Complex ``[..., 2K+1, 2L+1]``. The cost grows as ``K²``.
        no: The receiver's noise variance; a number or one value a frame.

    Outputs:
        x: Complex ``[..., M, N]``.

    Example:
        >>> grid, with_echo, x = zs.DDGrid(18, 18), [[0], [1], [0.5]], np.eye(18)
        >>> y = zs.DDChannel(grid)(zs.RZFPrecoder(grid)(x, with_echo, 0.0), with_echo)
        >>> np.allclose(y / y[0, 0], x, atol=1e-3)
        True
    """

    def __init__(self, grid: DDGrid, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.grid = check_grid(grid)

    def call(self, x: Any, h: Any, no: Any) -> tf.Tensor:
        x, h = as_frame(self.grid, "x", x, self.cdtype), as_filter("h", h, self.cdtype)
        return regularised_inverse(self.grid, x, h, as_variance("no", no, self.cdtype))
