"""How wide a filter must be to hold a channel, and warnings where it or the grid falls short."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.checks import ErrorFloorWarning
from zak_sionna.channel.paths import DDPaths
from zak_sionna.dd.grid import MAX_BINS, DDGrid
from zak_sionna.dd.tails import MAX_TAIL, share_outside, tail_length

MATERIAL_LOSS = 0.01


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
            checks.warn(
                f"The {axis} spread of {spread:g} {unit} exceeds the {axis} period of {period:g} "
                f"{unit}, so one pilot cannot predict the channel: {remedy} doppler_period."
            )


def warn_about_crystallization(grid: DDGrid, max_delay: float, max_doppler: float) -> None:
    """Check the crystallization condition, with the pulse's tails. A path at 0 has none."""
    delays, shifts = (
        math.ceil(round(bins, 4))
        for bins in (max_delay * grid.bandwidth, max_doppler * grid.duration)
    )
    for axis, bins, size, is_within_a_period in (
        ("delay", delays and delays + 5, grid.num_delay_bins, max_delay < grid.delay_period),
        (
            "Doppler",
            shifts and 2 * shifts + 3,
            grid.num_doppler_bins,
            2 * max_doppler < grid.doppler_period,
        ),
    ):
        if bins > size and is_within_a_period:  # beyond that, warn_about_spread warns
            checks.warn(
                f"The channel does not crystallize: with delays up to {max_delay:.3g} s, Doppler "
                f"shifts up to {max_doppler:.4g} Hz and the pulse's tails it fills {bins} "
                f"{axis} bins, and the grid has {size}. Expect an error floor: use more {axis} "
                "bins for the same bandwidth and duration, or a larger frame.",
                ErrorFloorWarning,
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
        checks.warn(
            f"half_widths={half_widths} leaves out {lost:.0%} of the channel's energy: widen it, "
            f"to {needed} for example."
        )
