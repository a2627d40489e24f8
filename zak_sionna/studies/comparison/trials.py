"""What the draws set aside for choosing tell of one system's candidates."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from zak_sionna.studies.comparison.candidates import Candidate, Links
from zak_sionna.studies.comparison.mcs import (
    MCS,
    correction_db,
    effective_snr_db,
    forecast,
    schemes,
)
from zak_sionna.studies.comparison.terms import Condition
from zak_sionna.sweeps.growing import GrowingSweep

# A receiver with passes leaves a frame as soon as it is decoded, and gains little on one that it
# cannot decode. So its LLRs understate what other schemes would do, by this share of the step to
# them. At 0.5, the forecasts for Veh-A are a little hopeful, which running the decoder corrects.
_GAIN_OF_PASSES = 0.5


@dataclass(frozen=True)
class Trial:
    """A candidate in one condition.

    Attributes:
        peak: Its spectral efficiency without errors.
        failed: Whether the decoder lost a frame, ``[frames, users]``.
        snrs_db: Each frame's effective SNR, shaped alike.
    """

    candidate: Candidate
    peak: float
    failed: np.ndarray
    snrs_db: np.ndarray

    def peak_with(self, mcs: MCS) -> float:
        return self.peak * mcs.bits / self.candidate.mcs.bits

    def bler_with(self, mcs: MCS) -> float:
        """Measured for its own scheme, and for any other forecast from that."""
        if mcs == self.candidate.mcs:
            return float(self.failed.mean())
        step_db = abs(mcs.threshold_db - self.candidate.mcs.threshold_db)
        gain_db = _GAIN_OF_PASSES * step_db if self.candidate.has_passes else 0.0
        return forecast(self.snrs_db + gain_db, mcs.threshold_db + self._correction_db)

    @functools.cached_property
    def promise(self) -> float:
        """The most that any scheme should carry. It scatters less than a count of errors."""
        return max(
            self.peak_with(mcs) * (1 - forecast(self.snrs_db, mcs.threshold_db))
            for mcs in schemes()
        )

    @functools.cached_property
    def _correction_db(self) -> float:
        return correction_db(self.snrs_db, self.candidate.mcs.threshold_db, int(self.failed.sum()))


class Trials:
    """Runs each once, and keeps it.

    Attributes:
        refused: The candidates whose links cannot be built.
    """

    def __init__(self, links: Links, sweep: GrowingSweep) -> None:
        self._links, self._sweep = links, sweep
        self._done: dict[Condition, dict[tuple[str, float | None], Trial]] = {}
        self.refused: list[Candidate] = []

    def run(self, candidate: Candidate, condition: Condition, frames: int) -> Trial | None:
        """``None`` for a setting that does not fit the grid or the channel."""
        done = self._done.setdefault(condition, {})
        try:
            key = candidate.name, candidate.pdr_db
            if key in done and len(done[key].failed) >= frames:
                return replace(done[key], candidate=candidate)
            point = self._links.point(candidate, condition)
        except ValueError:
            self.refused.append(candidate)
            return None
        ((_, failed, metrics),) = self._sweep.measure([point], frames)
        snrs_db = effective_snr_db(candidate.mcs.num_bits_per_symbol, metrics["information"])
        done[key] = Trial(candidate, point.peak_efficiency or 0.0, failed, snrs_db)
        return done[key]

    def at(self, condition: Condition) -> list[Trial]:
        return list(self._done.get(condition, {}).values())
