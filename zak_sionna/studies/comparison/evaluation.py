"""One system in one case: its settings are selected on some draws and measured on others."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zak_sionna.links.base import Link
from zak_sionna.links.parts import parts_of
from zak_sionna.links.storage import apply_settings, restoring
from zak_sionna.studies.comparison.candidates import Candidate, Links, flags_of, sequence_of
from zak_sionna.studies.comparison.emissions import MOST_EVM, Emissions
from zak_sionna.studies.comparison.fading import Outage, offered_mcs
from zak_sionna.studies.comparison.search import TARGET_BLERS, RefusalError, Search, Trial
from zak_sionna.studies.comparison.systems import PERFECT, PREDICTED, SYSTEMS
from zak_sionna.studies.comparison.terms import (
    ADAPTIVE,
    MAX_TRANSMISSIONS,
    PEAK,
    RELIABLE,
    SEQUENCE_LENGTH,
    TARGET_BLER,
    THROUGHPUT,
    Case,
    Condition,
    in_band_snr_db,
    total_snr_db_of,
)
from zak_sionna.sweeps.batch_size import is_short
from zak_sionna.sweeps.engine import Run, executor_for, make_point
from zak_sionna.sweeps.growing import GrowingSweep, Outcome
from zak_sionna.sweeps.identity import identity_of
from zak_sionna.sweeps.store import Store, claim_folder
from zak_sionna.sweeps.tally import Point, Row

BLER_CURVE = "bler"
_FEWEST_FRAMES, _SEQUENCES_AT_A_TIME, _STARTUP_FRAMES = 128, 16, 44
_ACLR_TOLERANCE_DB = 0.3  # it is measured on a few frames


class Result(NamedTuple):
    """A system's row, and the spectral efficiency that each frame or sequence delivered."""

    criterion: str
    condition: Condition
    row: Row
    delivered: np.ndarray


@dataclass
class Evaluation:
    """``run`` has the seed and the batch size that the user's comparison has."""

    name: str
    case: Case
    folder: Path
    run: Run

    def of_system(self, curve: Sequence[Condition] = (), place: int = 0) -> list[Result]:
        """With its BLER in the conditions of ``curve``, for the MCS at that ``place``."""
        case, system = self.case, SYSTEMS[self.name]
        offer, links = system.offer(case), Links(system.link, case)
        frames = fewer(self.run.frames)
        with contextlib.ExitStack() as stack:
            selection, sequences, report = (
                stack.enter_context(self._sweep(name, links.live, count))
                for name, count in (
                    ("selection", frames),
                    ("sequences" if case.terms == ADAPTIVE else None, frames),
                    ("report", self.run.frames),
                )
            )

            def point_of(candidate: Candidate, snr_db: float | None = None) -> Point:
                try:
                    return links.point(candidate, snr_db)
                except ValueError as error:
                    raise RefusalError(str(error)) from error

            def decode(candidate: Candidate, frames: int) -> Trial:
                sweep, point = (
                    sequences if candidate.target_bler else selection,
                    point_of(candidate),
                )
                (outcome,) = sweep.measure([point], frames)
                return Trial(_delivered(point, outcome), outcome.row["bler"])

            def judge(criterion: str, candidate: Candidate, where: Condition) -> Result:
                point = point_of(candidate, in_band_snr_db(case.setup.grid, where.total_snr_db))
                label = {"options": f"{system.link} {flags_of(links.options(candidate))}"}
                ends = [offered_mcs()[-1], TARGET_BLERS[0], TARGET_BLERS[-1]]
                edges = offer.edges(candidate.at) + ["target BLER"] * (
                    candidate.target_bler in ends
                )
                label |= {"at_edge": ", ".join(edges)}
                if candidate.csit and not (system.csit or case.setup.antennas.is_downlink):
                    label["link"] = f"{self.name}, with CSIT"
                link = links.link(candidate)
                return self._result(criterion, where, report, point, link, label)

            search = Search(case, offer, Outage(case.setup), decode, frames)
            best = search.highest_throughput()
            if case.terms == ADAPTIVE:
                kinds = _kinds_of_csit(links.link(best))
                return [judge(THROUGHPUT, search.adaptive(best, x), case.condition) for x in kinds]
            results = [judge(THROUGHPUT, best, case.condition)]
            if RELIABLE in case.criteria:
                results.append(judge(RELIABLE, search.reliable(best), case.condition))
            with contextlib.suppress(RefusalError):
                results += [judge(BLER_CURVE, replace(best, place=place), x) for x in curve]
            return results

    def of_challenger(self, link: Link) -> list[Result]:
        """It is measured as it is, at the case's Doppler shift."""
        case, where, backoff_db = self.case, self.case.condition, 0.0
        if case.terms == PEAK:
            backoff_db = parts_of(link).radio.settings["backoff_db"].value
        swept: Any = sequence_of(link) if case.terms == ADAPTIVE else link
        snr_db = total_snr_db_of(link, case.snr_db - backoff_db)
        shift = None if link.max_doppler == where.max_doppler else where.max_doppler
        point = make_point(self.name, swept, total_snr_db=snr_db, max_doppler=shift)
        settings = {"link": identity_of(link)}
        with (
            restoring(link),
            self._sweep("report", {self.name: swept}, self.run.frames, settings) as report,
        ):
            return [self._result(x, where, report, point, link, {}) for x in case.criteria]

    @contextlib.contextmanager
    def _sweep(
        self, name: str | None, links: Mapping[str, Any], frames: int, settings: Any = None
    ) -> Iterator[Any]:
        """The selection has draws of its own. A finished sweep needs no cluster."""
        if name is None:
            yield None
            return
        size, count = self.run.batch_size or 1, frames
        if self.case.terms == ADAPTIVE and name != "selection":
            size = min(size, _SEQUENCES_AT_A_TIME)
            batches = math.ceil(frames / (size * SEQUENCE_LENGTH))
            count = batches * size * (SEQUENCE_LENGTH + _STARTUP_FRAMES)
        run = replace(self.run, seed=2 * self.run.seed + (name != "report"), batch_size=size)
        # Most links that a search tries run once, and are not worth compiling.
        short = name != "report" or is_short([self.case.setup.link("ofdm")], count)
        claim_folder(self.folder / name, ())
        with contextlib.ExitStack() as stack:
            executor = functools.cache(
                lambda: stack.enter_context(executor_for(links, run.scheduler))
            )
            store = stack.enter_context(Store(self.folder / name))
            yield GrowingSweep(store, settings or {}, replace(run, frames=frames), executor, short)

    def _result(
        self,
        criterion: str,
        where: Condition,
        report: GrowingSweep,
        point: Point,
        link: Link,
        label: Row,
    ) -> Result:
        frames = fewer(report.run.frames) if criterion == BLER_CURVE else report.run.frames
        (outcome,) = report.measure([point], frames)
        row: Row = outcome.row | {"link": self.name} | label | where._asdict()
        row |= {"own_total_snr_db": point.total_snr_db, "csit": _csit_of(link, "link" in label)}
        if point.num_frames is None:
            for name in (name for name in outcome.row if name.startswith("spectral_efficiency")):
                row[name] *= 1 - (point.uplink_overhead or 0)
        if criterion == BLER_CURVE:
            return Result(criterion, where, row, np.zeros(0))

        def emissions() -> dict[str, float]:
            apply_settings(link, point.parameters)
            return Emissions(link, self.case.setup.grid, point.total_snr_db or 0).columns()

        row |= report.once(point, emissions)
        is_clean = self.case.terms != PEAK or row["evm"] <= MOST_EVM[link.num_bits_per_symbol]
        row["meets_limits"] = is_clean and row["aclr_db"] >= self.case.aclr_db - _ACLR_TOLERANCE_DB
        if criterion == RELIABLE:
            row["meets_target"] = row["bler_low"] <= TARGET_BLER
        if "options" in row:
            row["run_options"] = flags_of(self._run_options(point, report))
        delivered = _delivered(point, outcome) * row.get("meets_target", True)
        return Result(criterion, where, row, delivered)

    def _run_options(self, point: Point, report: GrowingSweep) -> dict[str, Any]:
        """Those of ``simulate`` that give a link these very draws."""
        options: dict[str, Any] = {"total_snr_db": point.total_snr_db}
        if point.num_frames is not None:
            options |= {"link_adaptation": True, "harq": MAX_TRANSMISSIONS}
            options["sequence_length"] = point.num_frames
        run = report.run
        return options | {"frames": run.frames, "seed": run.seed, "batch_size": run.batch_size}


def fewer(frames: int) -> int:
    """For selecting, and for the results that decide no verdict."""
    return max(frames // 4, min(frames, _FEWEST_FRAMES))


def _delivered(point: Point, outcome: Outcome) -> np.ndarray:
    if point.num_frames is not None:  # which has charged any uplink itself
        return outcome.metrics["spectral_efficiency"][:, 0] / point.num_frames
    peak = (point.peak_efficiency or 0) * (1 - (point.uplink_overhead or 0))
    return peak * (1 - outcome.failed.mean(1))


def _csit_of(link: Link, adapts_with_it: bool) -> str:
    if getattr(link, "csit", None) is not None:
        return PREDICTED
    return PERFECT if adapts_with_it or parts_of(link).transmitter.uses_csit else ""


def _kinds_of_csit(link: Link) -> list[str | None]:
    """What link adaptation can be given. A link that does not precode runs without and with it."""
    kinds: dict[str, list[str | None]] = {
        "": [None, PERFECT],
        PERFECT: [PERFECT],
        PREDICTED: [None],
    }
    return kinds[_csit_of(link, False)]
