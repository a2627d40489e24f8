"""The terms of a comparison: what all systems are given alike, and where they are measured."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from zak_sionna.arguments import checks
from zak_sionna.channel.model import DelayProfile
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.links.base import Link
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.limits import MAX_SNR_DB

FIXED, ADAPTIVE, PEAK = TERMS = ("fixed", "adaptive", "peak")
THROUGHPUT, RELIABLE = "throughput", "reliable"
TARGET_BLER = 0.1
TURBO_ITERATIONS = 8
MAX_TRANSMISSIONS, SEQUENCE_LENGTH = 4, 64
_QUICK_FRAMES, _FULL_FRAMES = 256, 2048
_GUARD = 0.1  # what LTE and NR spend on guard bands, over the transmission bandwidth
_SHIFTS = (0, 1 / 30, 1 / 6, 1 / 3)  # in Doppler periods
_SNR_STEPS_DB, _CURVE_STEPS_DB = (-7, 0, 7), (-4, 0, 4, 8)
_ACLRS_DB = 0, 70


class Condition(NamedTuple):
    """Where systems are compared. The SNR is that of a Zak-OTFS link on the user's grid."""

    max_doppler: float
    total_snr_db: float
    delay_spread: float | None = None

    def __str__(self) -> str:
        spread = "" if self.delay_spread is None else f"_{self.delay_spread * 1e9:.12g}ns"
        return f"{self.max_doppler:.12g}Hz_{self.total_snr_db:.12g}dB{spread}"


def guard_of(grid: DDGrid) -> float:
    """The least that any system leaves free of the occupied bandwidth, as a roll-off."""
    return min(grid.pulse.delay_rolloff, _GUARD) if isinstance(grid.pulse, RRCPulse) else _GUARD


def refitted(grid: DDGrid, rolloffs: tuple[float, float], period_factor: float = 1) -> DDGrid:
    """It fills the occupied bandwidth exactly, and the duration to the nearest delay period."""
    bandwidth = grid.occupied_bandwidth / (1 + rolloffs[0])
    num_delay_bins = max(round(bandwidth / (grid.doppler_period * period_factor)), 1)
    period = round(bandwidth / num_delay_bins, 6)
    num_doppler_bins = max(round(grid.occupied_duration / (1 + rolloffs[1]) * period), 1)
    return DDGrid(num_delay_bins, num_doppler_bins, period, RRCPulse(*rolloffs))


def in_band_snr_db(grid: DDGrid, total_snr_db: float) -> float:
    """The transmit power over the noise in the occupied bandwidth."""
    occupied = grid.occupied_duration * grid.occupied_bandwidth
    return total_snr_db - 10 * math.log10(occupied / grid.num_carriers)


def total_snr_db_of(link: Link, snr_db: float) -> float:
    """The link's own total SNR at an :func:`in_band_snr_db`."""
    return round(snr_db + 10 * math.log10(link.time_bandwidth / link.grid.num_carriers), 4)


@dataclass(frozen=True)
class Case:
    """One condition under one set of terms. ``setup`` has its channel.

    Attributes:
        is_searched: Whether the decoder judges more than the model's first choice.
        mcs_trials: The most MCSs that a design may try beside its first, for each criterion.
    """

    setup: Setup
    condition: Condition
    terms: str = FIXED
    aclr_db: float = 30.0
    is_searched: bool = True
    mcs_trials: int | None = None

    @functools.cached_property
    def profile(self) -> DelayProfile:
        return self.setup.source.profile

    @property
    def snr_db(self) -> float:
        """In the band. Under equal peak power, it is that of the amplifier's saturation power."""
        return in_band_snr_db(self.setup.grid, self.condition.total_snr_db)

    @property
    def criteria(self) -> tuple[str, ...]:
        has_both = self.is_searched and self.terms != ADAPTIVE
        return (THROUGHPUT, RELIABLE) if has_both else (THROUGHPUT,)


@dataclass(frozen=True)
class Plan:
    """``setups`` are by delay spread. With more than one, the comparison draws a map."""

    setups: Mapping[float | None, Setup]
    shifts: Sequence[float]
    total_snr_db: float
    terms: str = FIXED
    aclr_db: float = 30.0
    quick: bool = False
    mcs_trials: int | None = None

    def __post_init__(self) -> None:
        """Without ``shifts``, up to a third of the Doppler period, or those of the channel."""
        setup, own = self.setup, vars(self)
        checks.choice("terms", self.terms, TERMS)
        own["aclr_db"] = checks.number("aclr_db", self.aclr_db, *_ACLRS_DB, "dB")
        snr_db = checks.number("total_snr_db", self.total_snr_db, -MAX_SNR_DB, MAX_SNR_DB, "dB")
        own["total_snr_db"] = round(snr_db, 9)
        shifts = {checks.number("max_doppler", x, 0, unit="hertz") for x in self.shifts}
        if not setup.source.traits.adjustable_doppler:
            for shift in shifts - {setup.channel.max_doppler}:
                setup.source.check_doppler(shift)
            shifts = {setup.channel.max_doppler}
        own["shifts"] = sorted(shifts or (round(s * setup.grid.doppler_period, 6) for s in _SHIFTS))

    @property
    def setup(self) -> Setup:
        return next(iter(self.setups.values()))

    @property
    def default_frames(self) -> int:
        return _QUICK_FRAMES if self.quick else _FULL_FRAMES

    @property
    def is_map(self) -> bool:
        return len(self.setups) > 1

    @property
    def against_doppler(self) -> list[Condition]:
        """Those in which the search is done in full, and a verdict is given."""
        return [Condition(x, self.total_snr_db, y) for y in self.setups for x in self.shifts]

    @property
    def centre(self) -> Condition:
        """Where the curves against Doppler and against SNR cross."""
        return self.against_doppler[len(self.shifts) // 2]

    @property
    def against_snr(self) -> list[Condition]:
        return self._around_centre(_SNR_STEPS_DB)

    @property
    def bler_curve(self) -> list[Condition]:
        return self._around_centre(_CURVE_STEPS_DB)

    @property
    def cases(self) -> list[Case]:
        return [*map(self.case, dict.fromkeys(self.against_doppler + self.against_snr))]

    def case(self, condition: Condition) -> Case:
        setup = self.setups[condition.delay_spread]
        if setup.channel.max_doppler != condition.max_doppler:
            setup = setup.at(condition.max_doppler)
        is_searched = not self.quick and condition in self.against_doppler
        return Case(setup, condition, self.terms, self.aclr_db, is_searched, self.mcs_trials)

    def _around_centre(self, steps_db: Sequence[float]) -> list[Condition]:
        if self.quick or self.is_map or self.terms != FIXED:
            return []
        snrs_db = (round(self.total_snr_db + step, 9) for step in steps_db)
        return [self.centre._replace(total_snr_db=snr_db) for snr_db in snrs_db]
