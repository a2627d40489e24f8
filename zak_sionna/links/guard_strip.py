"""The guard strip that a channel needs."""

import warnings

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.channel.model import DelayProfile
from zak_sionna.dd.grid import DDGrid, DDSupport, as_support, over_doppler_period
from zak_sionna.dd.pilots import EmbeddedPilot

# Echoes of the data may bring this much of one row's energy (-25 dB) into the rows read off. The
# pulse's own tails bring more.
_TOLERATED_LEAK = 3e-3


def strip_for(
    grid: DDGrid,
    profile: DelayProfile,
    pdr_db: float,
    width: int | None,
    start: int | None,
    support: DDSupport | None,
) -> EmbeddedPilot:
    """The layout with the settings that are given, and the others chosen for the channel."""
    if width is not None and support is not None:
        return EmbeddedPilot(grid, width, pdr_db, support, guard_start=start)
    if support is None:
        reached = grid.support(profile.significant_delay, 0)
        support = over_doppler_period(grid, reached.k_min, reached.k_max)
    num_taps = len(as_support(support).delays)
    if width is not None and checks.integer("guard_width", width) < num_taps:
        return EmbeddedPilot(grid, width, pdr_db, guard_start=start)
    if start is None:
        before = _rows_before(grid, profile, num_taps)
    else:
        before = support.k_min - checks.integer("guard_start", start, high=support.k_min)
    if width is None:
        width, before = _fitted(grid, num_taps, before)
    spare = width - num_taps
    if start is None and before > max(spare // 2, 1):
        start = support.k_min - min(before, spare)
    return EmbeddedPilot(grid, width, pdr_db, support, guard_start=start)


def _rows_before(grid: DDGrid, profile: DelayProfile, num_taps: int) -> int:
    """The fewest empty rows before the taps read off that keep the data's echoes out of them."""
    for rows in range(1, grid.num_delay_bins):
        reached = np.clip(profile.delays * grid.bandwidth - rows, 0, num_taps)
        if profile.powers @ reached <= _TOLERATED_LEAK * profile.mean_gain:
            return rows
    return grid.num_delay_bins


def _fitted(grid: DDGrid, num_taps: int, before: int) -> tuple[int, int]:
    """The strip's width and its rows before the taps, as far as a row of data is left."""
    widest = grid.num_delay_bins - 1
    if before <= 1:
        return num_taps + before + 1, before
    if num_taps + before <= widest:
        return min(num_taps + before + 1, widest), before
    warnings.warn(
        f"The channel's delays need a guard strip of {num_taps + before} rows, and the grid has "
        f"{grid.num_delay_bins}. Data will reach the pilot and leave an error floor: lower "
        "doppler_period and raise num_delay_bins.",
        stacklevel=5,
    )
    return num_taps + 2, 1
