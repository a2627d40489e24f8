"""The effective DD channel: transmit pulse, paths, matched filter and sampling."""

import tensorflow as tf

from zak_sionna.arguments.casting import without_autograph, working_dtype
from zak_sionna.channel.paths import DDPaths, checked_paths
from zak_sionna.channel.windows import check_half_widths, warn_about_paths
from zak_sionna.dd.grid import DDGrid, check_grid
from zak_sionna.dd.path_sum import sum_paths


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
        >>> paths = zs.DDPaths(gain=[1.0], delay=[1 / 540e3], doppler=[0.0])
        >>> h = zs.effective_channel(zs.DDGrid(18, 18), paths, half_widths=(2, 2))
        >>> abs(h[:, 2]).numpy().round(3).tolist()
        [0.0, 0.0, 0.0, 1.0, 0.0]
    """
    dtype = working_dtype(precision, paths)
    half_widths = check_half_widths(check_grid(grid), half_widths)
    gain, delay, doppler = paths = checked_paths(grid, paths, dtype)
    warn_about_paths(grid, paths, half_widths)
    return sum_paths(grid, gain[..., None], delay[..., None], doppler, half_widths)
