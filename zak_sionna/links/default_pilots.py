"""The pilot that suits a channel, for a receiver that goes on to learn from the data."""

import math

import numpy as np

from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.pilot_patterns import GuardedPilot, SpreadPilot
from zak_sionna.dd.pilots import Pilots

_GUARDED_ENERGY = 0.9
_LARGEST_GUARD, _LARGEST_WIDE_GUARD = 1 / 4, 1 / 2
_BITS_FOR_A_WIDER_GUARD = (3.1, 5.5, 7.8)
# The few data left in the guard's rows would cost the estimate more than they carry.
_WHOLE_ROWS_FROM = 3 / 4


def pilots_for(source: ChannelSource, bits: float) -> Pilots:
    """A guard against the strong paths, or a spread pilot where that would cost too much.

    The first estimate must be good enough for the turbo iterations to converge. So for many
    information ``bits`` a symbol, the guard also keeps out the tails of the data's pulses.
    """
    grid, margin = source.grid, int(np.searchsorted(_BITS_FOR_A_WIDER_GUARD, bits))
    largest = _LARGEST_WIDE_GUARD if margin else _LARGEST_GUARD
    for bins in range(margin, -1, -1):
        guard = guard_for(source, source.model.max_doppler, bins)
        if (share := math.prod(guard) / grid.num_carriers) <= largest:
            break
    # The guard's size stands for the number of unknowns. The best ratio of the energies of pilot
    # and data is about the root of the ratio of unknowns to data.
    pdr_db = round(5 * math.log10(min(share, _LARGEST_GUARD)))
    return SpreadPilot(grid, pdr_db) if share > largest else GuardedPilot(grid, guard, pdr_db)


def guard_for(source: ChannelSource, max_doppler: float, margin: int = 0) -> tuple[int, int]:
    grid, (powers, delays) = source.grid, source.profile
    delay = delays[np.searchsorted(np.cumsum(powers), _GUARDED_ENERGY * powers.sum())]
    rows = (2 * (_bins(delay * grid.bandwidth) + margin) + 1) * source.antennas.num_tx
    columns = 2 * (_bins(max_doppler * grid.duration) + margin) + 3
    if columns > _WHOLE_ROWS_FROM * grid.num_doppler_bins:
        columns = grid.num_doppler_bins
    return min(rows, grid.num_delay_bins), columns


def _bins(spread: float) -> int:
    return max(math.ceil(round(spread, 4)), 0)
