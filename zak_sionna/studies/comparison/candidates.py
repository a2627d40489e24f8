"""A system's settings as links, of which only the latest few are kept, and as points of a sweep."""

import functools
import gc
from dataclasses import dataclass, replace
from typing import Any

from zak_sionna.links.base import Link
from zak_sionna.studies.comparison.mcs import MCS
from zak_sionna.studies.comparison.systems import PDR, Design, System
from zak_sionna.studies.comparison.terms import Condition, in_band_snr_db, total_snr_db_of
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.engine import make_point
from zak_sionna.sweeps.tally import Point

_KEPT = 7


@dataclass(frozen=True)
class Candidate:
    """``positions`` index the values of the system's dials."""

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
    def has_passes(self) -> bool:
        return bool(self.design.options.get("iterations", 1) > 1)

    @property
    def _values(self) -> dict[str, Any]:
        pairs = zip(self.system.dials, self.positions, strict=True)
        return {dial.name: dial.values[position] for dial, position in pairs}

    @property
    def setting(self) -> str:
        return f"{self.mcs}, {self.design.words}"

    @property
    def name(self) -> str:
        """That of its link, which all PDRs share."""
        return f"{self.system.name}: {self.setting}"

    @property
    def edges(self) -> list[str]:
        """The dials that stand at their first or last value."""
        pairs = zip(self.system.dials, self.positions, strict=True)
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
        return make_point(
            candidate.name,
            link,
            total_snr_db=total_snr_db_of(link, snr_db),
            max_doppler=condition.max_doppler,
            pdr_db=candidate.pdr_db,
        )
