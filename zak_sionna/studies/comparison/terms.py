"""The terms of a comparison: what all systems are given alike, and where they are measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.links.base import Link
from zak_sionna.studies.comparison.mcs import offered_mcs, threshold_db
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.mcs import MCS

# In delay, the 10 % that LTE and NR spend on guard bands.
_SMALLEST_ROLLOFFS = 0.1, 0.05
QUICK_FRAMES, FULL_FRAMES = 256, 1024
_SHIFTS = (0, 1 / 30, 1 / 6, 1 / 3)  # in Doppler periods
_SNR_STEPS_DB, _CURVE_STEPS_DB = (-7, 0, 7), (-4, 0, 4, 8)
_FADING_MARGIN_DB = 7.0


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


@dataclass(frozen=True)
class Plan:
    """``setup`` has the highest of the ``shifts``, so that its links can run at all of them.

    ``mcs_trials`` replaces the default of ``most_mcs_trials``.
    """

    setup: Setup
    shifts: Sequence[float]
    total_snr_db: float
    quick: bool
    mcs_trials: int | None = None

    @classmethod
    def of(cls, setup: Setup, shifts: Sequence[float], total_snr_db: float, quick: bool) -> "Plan":
        """Without ``shifts``, up to a third of the Doppler period, or those of the channel."""
        if not setup.source.traits.adjustable_doppler:
            return cls(setup, [setup.channel.max_doppler], round(total_snr_db, 9), quick)
        shifts = sorted(shifts or (round(s * setup.grid.doppler_period, 6) for s in _SHIFTS))
        limit = min(grid.doppler_period for grid in grids_like(setup.grid)) / 2
        if shifts[-1] >= limit:
            raise ValueError(
                f"max_doppler={shifts[-1]:g} Hz is beyond the {limit:g} Hz that every system's "
                "grid holds: lower it, or raise doppler_period."
            )
        return cls(setup.at(shifts[-1]), shifts, round(total_snr_db, 9), quick)

    @property
    def centre(self) -> Condition:
        """Where the curves against Doppler and against SNR cross."""
        return Condition(self.shifts[len(self.shifts) // 2], self.total_snr_db)

    @property
    def against_doppler(self) -> list[Condition]:
        return [Condition(shift, self.total_snr_db) for shift in self.shifts]

    @property
    def against_snr(self) -> list[Condition]:
        return self._around_centre(_SNR_STEPS_DB)

    @property
    def bler_curve(self) -> list[Condition]:
        return self._around_centre(_CURVE_STEPS_DB)

    @property
    def conditions(self) -> list[Condition]:
        """All in which settings are chosen, the centre first."""
        return list(dict.fromkeys([self.centre, *self.against_snr, *self.against_doppler]))

    @property
    def most_mcs_trials(self) -> int | None:
        """How many links a system may compile for further MCSs; by default there is no limit."""
        if self.mcs_trials is not None:
            return self.mcs_trials
        return 1 if self.quick else None

    @property
    def common_mcs(self) -> MCS:
        """The MCS with which parameters are set and BLER curves are drawn. It suits the SNR."""
        source = self.setup.source
        streams = source.antennas.num_streams
        gain_db = 10 * math.log10((max(source.antennas.shape) - streams + 1) / streams)
        snr_db = in_band_snr_db(self.setup.grid, self.total_snr_db) + gain_db - _FADING_MARGIN_DB
        return [offered_mcs()[0], *(mcs for mcs in offered_mcs() if threshold_db(mcs) <= snr_db)][
            -1
        ]

    def _around_centre(self, steps_db: Sequence[float]) -> list[Condition]:
        snrs_db = (self.total_snr_db + step for step in steps_db)
        return [self.centre._replace(total_snr_db=round(snr_db, 9)) for snr_db in snrs_db]
