"""What all systems are given alike: a bandwidth, a duration, a power and a noise density."""

import math
from dataclasses import replace
from typing import NamedTuple

from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.links.base import Link

# In delay, the 10 % that LTE and NR spend on guard bands.
_SMALLEST_ROLLOFFS = 0.1, 0.05


class Condition(NamedTuple):
    """Where systems are compared. The SNR is that of a Zak-OTFS link on the user's grid."""

    max_doppler: float
    total_snr_db: float


def grids_like(grid: DDGrid) -> list[DDGrid]:
    """Those that occupy what ``grid`` does, from the smallest roll-offs up to its own."""
    if not isinstance(pulse := grid.pulse, RRCPulse):
        return [grid]
    own = pulse.delay_rolloff, pulse.doppler_rolloff
    smallest = tuple(map(min, own, _SMALLEST_ROLLOFFS))
    halfway = tuple(round((a + b) / 2, 6) for a, b in zip(smallest, own, strict=True))
    if smallest == own:
        return [grid]
    return [_refitted(grid, *smallest), _refitted(grid, *halfway), grid]


def _refitted(grid: DDGrid, delay_rolloff: float, doppler_rolloff: float) -> DDGrid:
    """It fills the bandwidth exactly, and the duration to the nearest delay period."""
    bandwidth = grid.occupied_bandwidth / (1 + delay_rolloff)
    num_delay_bins = round(bandwidth / grid.doppler_period)
    period = round(bandwidth / num_delay_bins, 6)
    return replace(
        grid,
        num_delay_bins=num_delay_bins,
        num_doppler_bins=round(grid.occupied_duration / (1 + doppler_rolloff) * period),
        doppler_period=period,
        pulse=RRCPulse(delay_rolloff, doppler_rolloff),
    )


def in_band_snr_db(grid: DDGrid, total_snr_db: float) -> float:
    """The transmit power over the noise in the occupied bandwidth."""
    occupied = grid.occupied_duration * grid.occupied_bandwidth
    return total_snr_db - 10 * math.log10(occupied / grid.num_carriers)


def total_snr_db_of(link: Link, snr_db: float) -> float:
    """The link's own total SNR at an :func:`in_band_snr_db`."""
    return round(snr_db + 10 * math.log10(link.time_bandwidth / link.grid.num_carriers), 6)
