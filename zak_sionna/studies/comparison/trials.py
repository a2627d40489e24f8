"""A system's candidate settings as links, and what the draws for the selection tell of them."""

import functools
import gc
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zak_sionna.dd.pilot_peak import low_papr_pdr_db, sets_the_peak
from zak_sionna.links.base import Link
from zak_sionna.studies.catalog import LINKS
from zak_sionna.studies.comparison.mcs import (
    correction_db,
    effective_snr_db,
    offered_mcs,
    predicted_bler,
    threshold_db,
)
from zak_sionna.studies.comparison.systems import PDR, Design, System
from zak_sionna.studies.comparison.terms import Condition, in_band_snr_db, total_snr_db_of
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.engine import make_point
from zak_sionna.sweeps.growing import GrowingSweep
from zak_sionna.sweeps.mcs import MCS
from zak_sionna.sweeps.tally import Point

_KEPT = 7
# A turbo receiver stops on a frame as soon as it is decoded, and gains little on one that it cannot
# decode. So its LLRs understate what another MCS would do, by this share of the SNR step to it. At
# 0.5, the BLER predictions for Veh-A are a little optimistic, which decoding corrects.
_TURBO_GAIN = 0.5


@dataclass(frozen=True)
class Candidate:
    """``positions`` index the values of the system's parameters."""

    system: System
    positions: tuple[int, ...]
    mcs: MCS

    @functools.cached_property
    def design(self) -> Design:
        return self.system.design(*(value for name, value in self._values.items() if name != PDR))

    @property
    def pdr_db(self) -> float | None:
        return self._values.get(PDR)

    @property
    def is_turbo(self) -> bool:
        return bool(self.design.options.get("iterations", 1) > 1)

    @property
    def _values(self) -> dict[str, Any]:
        pairs = zip(self.system.parameters, self.positions, strict=True)
        return {parameter.name: parameter.values[position] for parameter, position in pairs}

    @property
    def setting(self) -> str:
        return f"{self.mcs}, {self.design.words}"

    @property
    def name(self) -> str:
        """That of its link, which all PDRs share."""
        return f"{self.system.name}: {self.setting}"

    @property
    def edges(self) -> list[str]:
        """The parameters that stand at their first or last value."""
        pairs = zip(self.system.parameters, self.positions, strict=True)
        return [d.name for d, at in pairs if len(d.values) > 1 and at in (0, len(d.values) - 1)]


class Links:
    """Builds the candidates' links. A compiled one holds up to 0.3 GiB, so most are let go.

    Attributes:
        live: By name, for an executor to run.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.live: dict[str, Link] = {}

    def __call__(self, candidate: Candidate) -> Link:
        if (link := self.live.pop(candidate.name, None)) is None:
            (grid, options, _), mcs = candidate.design, candidate.mcs
            coding = {"num_bits_per_symbol": mcs.num_bits_per_symbol, "coderate": mcs.coderate}
            link = replace(self.setup, grid=grid).link(candidate.system.link, **coding, **options)
            self.keep(_KEPT - 1)
        self.live[candidate.name] = link
        return link

    def keep(self, count: int) -> None:
        """Let go of all but the links used last."""
        if len(self.live) > count:
            for name in list(self.live)[: len(self.live) - count]:
                del self.live[name]
            gc.collect()  # a Keras layer refers to itself

    def point(self, candidate: Candidate, condition: Condition) -> Point:
        link, snr_db = self(candidate), in_band_snr_db(self.setup.grid, condition.total_snr_db)
        pdr_db = candidate.pdr_db
        is_offered = "low_papr" in LINKS[candidate.system.link].options
        if pdr_db is not None and is_offered and sets_the_peak(link.pilots, link.pilots.pdr_db):
            pdr_db = min(pdr_db, low_papr_pdr_db(link.pilots))
        return make_point(
            candidate.name,
            link,
            total_snr_db=total_snr_db_of(link, snr_db),
            max_doppler=condition.max_doppler,
            pdr_db=pdr_db,
        )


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
        """Measured for its own MCS, and predicted from mutual information for any other."""
        if mcs == self.candidate.mcs:
            return float(self.failed.mean())
        step_db = abs(threshold_db(mcs) - threshold_db(self.candidate.mcs))
        gain_db = _TURBO_GAIN * step_db if self.candidate.is_turbo else 0.0
        return predicted_bler(self.snrs_db + gain_db, threshold_db(mcs) + self._correction_db)

    @functools.cached_property
    def promise(self) -> float:
        """The best predicted throughput of any MCS. It varies less than a count of errors."""
        return max(
            self.peak_with(mcs) * (1 - predicted_bler(self.snrs_db, threshold_db(mcs)))
            for mcs in offered_mcs()
        )

    @functools.cached_property
    def _correction_db(self) -> float:
        return correction_db(self.snrs_db, threshold_db(self.candidate.mcs), int(self.failed.sum()))


class Trials:
    """Runs each trial once, and keeps its result.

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
        key = candidate.name, dict(point.parameters).get("pdr_db")  # the PAPR may have capped it
        if key in done and len(done[key].failed) >= frames:
            return replace(done[key], candidate=candidate)
        ((_, failed, metrics),) = self._sweep.measure([point], frames)
        snrs_db = effective_snr_db(candidate.mcs.num_bits_per_symbol, metrics["information"])
        done[key] = Trial(candidate, point.peak_efficiency or 0.0, failed, snrs_db)
        return done[key]

    def at(self, condition: Condition) -> list[Trial]:
        return list(self._done.get(condition, {}).values())
