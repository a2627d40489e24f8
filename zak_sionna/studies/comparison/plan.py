"""Where a comparison measures, and how hard it searches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from zak_sionna.studies.comparison.mcs import MCS, schemes
from zak_sionna.studies.comparison.terms import Condition, grids_like, in_band_snr_db
from zak_sionna.studies.setup import Setup

QUICK_FRAMES, FULL_FRAMES = 256, 1024
_SHIFTS = (0, 1 / 30, 1 / 6, 1 / 3)  # in Doppler periods
_SNR_STEPS_DB, _CURVE_STEPS_DB = (-7, 0, 7), (-4, 0, 4, 8)
_FADING_MARGIN_DB = 7.0


@dataclass(frozen=True)
class Plan:
    """``setup`` has the fastest of the ``shifts``, so that its links can run at all of them.

    ``mcs_trials`` replaces the default of ``most_schemes``.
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
    def most_schemes(self) -> int | None:
        """How many links a system may compile for further schemes; by default, all it wants."""
        if self.mcs_trials is not None:
            return self.mcs_trials
        return 1 if self.quick else None

    @property
    def common_scheme(self) -> MCS:
        """The one with which dials are set and BLER curves are drawn. It suits the SNR."""
        source = self.setup.source
        streams = source.antennas.num_streams
        gain_db = 10 * math.log10((max(source.antennas.shape) - streams + 1) / streams)
        snr_db = in_band_snr_db(self.setup.grid, self.total_snr_db) + gain_db - _FADING_MARGIN_DB
        return [schemes()[0], *(mcs for mcs in schemes() if mcs.threshold_db <= snr_db)][-1]

    def _around_centre(self, steps_db: Sequence[float]) -> list[Condition]:
        snrs_db = (self.total_snr_db + step for step in steps_db)
        return [self.centre._replace(total_snr_db=round(snr_db, 9)) for snr_db in snrs_db]
