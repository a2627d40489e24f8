"""A candidate's settings as a link, as a point of a sweep, and as options of ``simulate``."""

import functools
import gc
import shlex
from dataclasses import dataclass, field, replace
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.layers.impairments.amplifiers import RappAmplifier
from zak_sionna.links.base import Link
from zak_sionna.links.storage import apply_settings
from zak_sionna.studies.comparison.emissions import Emissions
from zak_sionna.studies.comparison.fading import offered_mcs
from zak_sionna.studies.comparison.offers.base import Design, Position
from zak_sionna.studies.comparison.terms import (
    MAX_TRANSMISSIONS,
    PEAK,
    SEQUENCE_LENGTH,
    Case,
    total_snr_db_of,
)
from zak_sionna.sweeps.engine import make_point
from zak_sionna.sweeps.mcs import MCS, LinkAtEachMCS, links_in
from zak_sionna.sweeps.sequences.sequence import FrameSequence
from zak_sionna.sweeps.sequences.swept import SweptSequence
from zak_sionna.sweeps.tally import Point

_KEPT = 3


class RefusalError(ValueError):
    """A candidate's link cannot be built."""


@dataclass(frozen=True)
class Candidate:
    """A design with an MCS, or with link adaptation for a ``target_bler``.

    Attributes:
        at: The design's position in its offer.
        place: The MCS's place in the offer of those.
        csit: What link adaptation knows of the channel.
        among: The places of the MCSs that are traced with its own. Its counts do not depend on it.
    """

    design: Design
    at: Position = field(compare=False)
    place: int
    target_bler: float | None = None
    csit: str | None = None
    among: range = field(default=range(0), compare=False)

    @property
    def mcs(self) -> MCS:
        return offered_mcs()[self.place]


def sequence_of(link: Link, **options: Any) -> SweptSequence:
    harq: dict[str, Any] = {"link_adaptation": True, "max_transmissions": MAX_TRANSMISSIONS}
    return SweptSequence("", FrameSequence(link, SEQUENCE_LENGTH, **harq | options), None, 1)


def flags_of(options: dict[str, Any]) -> str:
    """As the command line takes them."""

    def typed(value: Any) -> str:
        if isinstance(value, tuple):
            return "x".join(map(typed, value))
        return f"{value:.12g}" if isinstance(value, float) else shlex.quote(str(value))

    flags = {f"--{key.replace('_', '-')}": x for key, x in checks.given(**options).items()}
    return " ".join(flag if x is True else f"{flag} {typed(x)}" for flag, x in flags.items())


def _of_grid(grid: DDGrid) -> dict[str, Any]:
    options: dict[str, Any] = {"grid": grid.shape, "doppler_period": grid.doppler_period}
    if isinstance(pulse := grid.pulse, RRCPulse):
        return options | {"rolloff": f"{pulse.delay_rolloff:.12g},{pulse.doppler_rolloff:.12g}"}
    name = type(pulse).__name__.removesuffix("Pulse").lower()
    return options | {"pulse": name.replace("gaussiansinc", "gaussian-sinc")}


class Links:
    """Builds one system's candidates. A traced link holds up to 0.3 GiB, so most are let go.

    Attributes:
        live: By name, for an executor to run.
    """

    def __init__(self, link: str, case: Case) -> None:
        self._link, self._case = link, case
        self.live: dict[str, Any] = {}
        self._built: dict[Any, Any] = {}
        self._backoff_db = functools.cache(self._least_backoff_db)

    def point(self, candidate: Candidate, snr_db: float | None = None) -> Point:
        """Its link is live until a few others have been asked for."""
        try:
            (name, swept), backoff_db = self._swept(candidate), self.backoff_db(candidate)
        except ValueError as error:
            raise RefusalError(str(error)) from error
        link = self.link(candidate)
        snr_db = (self._case.snr_db if snr_db is None else snr_db) - (backoff_db or 0)
        return make_point(
            name,
            swept,
            total_snr_db=total_snr_db_of(link, snr_db),
            mcs=None if candidate.target_bler else candidate.mcs.index,
            pdr_db=candidate.design.pdr_db,
            backoff_db=backoff_db,
        )

    def link(self, candidate: Candidate) -> Link:
        swept = self._swept(candidate)[1]
        return links_in(swept)[0] if candidate.target_bler else swept.links[candidate.mcs.index]

    def backoff_db(self, candidate: Candidate) -> float | None:
        if self._case.terms != PEAK:
            return None
        return self._backoff_db(candidate.design, candidate.mcs.num_bits_per_symbol)

    def options(self, candidate: Candidate) -> dict[str, Any]:
        """Those of ``simulate`` that make its link."""
        design, mcs = candidate.design, candidate.mcs
        options = _of_grid(design.grid) | dict(design.options)
        options |= {"pdr_db": design.pdr_db, "backoff_db": self.backoff_db(candidate)}
        if candidate.target_bler:
            return (
                options | {"target_bler": candidate.target_bler} | checks.given(csit=candidate.csit)
            )
        return options | {"mcs": mcs.index, "mcs_table": None if mcs.table == 1 else mcs.table}

    def _plain(self, design: Design, **own: Any) -> Link:
        if self._case.terms == PEAK:
            own["tx_impairments"] = (RappAmplifier(10.0),)
        setup = replace(self._case.setup, grid=design.grid)
        return setup.link(self._link, **dict(design.options), **own)

    def _swept(self, candidate: Candidate) -> tuple[str, Any]:
        """The PDR and the back-off are variables, so they need no other link."""
        design, mcs = candidate.design._replace(pdr_db=None), candidate.mcs
        name = flags_of(_of_grid(design.grid) | dict(design.options))
        if candidate.target_bler:
            shared = self._kept(name, lambda: sequence_of(self._plain(design)))
            swept = shared.varied(candidate.target_bler, candidate.csit)
            name += f" for a BLER of {candidate.target_bler:g} with CSIT {candidate.csit}"
        else:
            others = [offered_mcs()[x] for x in sorted({*candidate.among, candidate.place})]
            alike = [x.index for x in others if x.num_bits_per_symbol == mcs.num_bits_per_symbol]
            name += f" at {alike} of table {mcs.table}"
            swept = self._kept(
                name, lambda: LinkAtEachMCS(name, self._plain(design), alike, mcs.table)
            )
        self.live[name] = swept
        return name, swept

    def _kept(self, name: str, build: Any) -> Any:
        self._built[name] = self._built.pop(name, None) or build()
        if len(self._built) > _KEPT:
            del self._built[next(iter(self._built))]
            self.live.clear()
            gc.collect()  # a Keras layer refers to itself
        return self._built[name]

    def _least_backoff_db(self, design: Design, num_bits_per_symbol: int) -> float:
        link = self._plain(design, num_bits_per_symbol=num_bits_per_symbol, coderate=None)
        apply_settings(link, checks.given(pdr_db=design.pdr_db).items())
        snr_db = total_snr_db_of(link, self._case.snr_db - 6)  # for a precoder's regularisation
        return Emissions(link, self._case.setup.grid, snr_db).least_backoff_db(self._case.aclr_db)
