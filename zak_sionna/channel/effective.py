"""The effective DD channel: transmit pulse, paths, matched filter and sampling."""

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import without_autograph, working_dtype
from zak_sionna.channel.paths import DDPaths, checked_paths
from zak_sionna.channel.sampled import as_sampled_paths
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
    r"""Effective delay-Doppler channel filter of a set of propagation paths.

    It joins the transmit pulse, the paths and the matched filter,
    :math:`w_\mathrm{rx} \ast_\sigma h_\mathrm{phy} \ast_\sigma w_\mathrm{tx}`, and samples them on
    the grid. With the :meth:`Pulse.ambiguity` :math:`R_1` along delay and :math:`R_2` along
    Doppler,

    .. math::
        h[k, l] = e^{j \pi k l / MN} \sum_i g_i \, e^{-j \pi \nu_i \tau_i} \,
        R_1(k - B \tau_i, \nu_i / B) \, R_2(l - T \nu_i, k / MN).

    It is differentiable in the gains, delays and Doppler shifts. Where their values are known (not
    while tracing), it warns if the paths spread over more than a period or if the window loses more
    than 1 % of their energy.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section II-B.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        paths: Gains, delays in seconds and Doppler shifts in hertz, each ``[..., P]``, or any
            output of :class:`GeneratePaths`.
        half_widths: How many delay and Doppler bins the filter reaches to each side, ``(K, L)``.
            The default holds any delay up to the delay period and any Doppler shift up to half the
            Doppler period, with the pulse's tails. A smaller window is faster.
        precision: As for :func:`twisted_convolution`.

    Returns:
        The filter, complex ``[..., 2K+1, 2L+1]`` with its origin at the centre.

    Example:
        >>> paths = zs.DDPaths(gain=[1.0], delay=[1 / 540e3], doppler=[0.0])
        >>> h = zs.effective_channel(zs.DDGrid(18, 18), paths, half_widths=(2, 2))
        >>> abs(h[:, 2]).numpy().round(3).tolist()
        [0.0, 0.0, 0.0, 1.0, 0.0]
    """
    dtype = working_dtype(precision, paths)
    half_widths = check_half_widths(check_grid(grid), half_widths)
    if sampled := as_sampled_paths(paths, dtype):
        drawn = sampled.on(grid, grid.doppler_period / 2)
        return drawn.filters(half_widths, np.zeros(1))[..., 0, :, :]
    gain, delay, doppler = paths = checked_paths(grid, paths, dtype)
    warn_about_paths(grid, paths, half_widths)
    return sum_paths(grid, gain[..., None], delay[..., None], doppler, half_widths)
