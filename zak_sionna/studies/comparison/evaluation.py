"""One system in one case: its settings are selected on some draws and reported on others."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.studies.comparison.candidates import Candidate, Links, RefusalError, flags_of
from zak_sionna.studies.comparison.fading import Outage
from zak_sionna.studies.comparison.measurement import (
    BLER_CURVE,
    REPORT,
    Measurement,
    Result,
    csit_of,
    fewer,
)
from zak_sionna.studies.comparison.search import TARGET_BLERS, Search, Trial
from zak_sionna.studies.comparison.systems import OFDM, PERFECT, PREDICTED, SYSTEMS
from zak_sionna.studies.comparison.terms import (
    ADAPTIVE,
    MAX_TRANSMISSIONS,
    RELIABLE,
    THROUGHPUT,
    Case,
    Condition,
    in_band_snr_db,
)
from zak_sionna.sweeps.engine import Run
from zak_sionna.sweeps.tally import Point

_FADING_MARGIN_DB = 2.0  # for the one MCS of all BLER curves
# By what its precoder knows, what a link's adaptation is given. Without one, it runs both ways.
_FOR_ADAPTATION: dict[str, Any] = {"": (None, PERFECT), PERFECT: (PERFECT,), PREDICTED: (None,)}


def evaluate(
    name: str, case: Case, folder: Path, run: Run, curve: Sequence[Condition]
) -> list[Result]:
    """With its BLER in the conditions of ``curve``. A system that does not fit is left out."""
    # The search tries settings that do not suit the channel, and finds that out by itself.
    with warnings.catch_warnings(action="ignore", category=checks.ErrorFloorWarning):
        warnings.filterwarnings("ignore", ".*(sets the waveform's peak|crystalli)")
        try:
            links = Links(SYSTEMS[name].link, case)
            with Measurement(case, folder, run, links.live) as measurement:
                return _Evaluation(name, case, links, measurement).results(run.frames, curve)
        except RefusalError as error:
            if name == OFDM:
                raise
            refusal = error
    checks.warn(f"{name} is left out at {case.condition}. {refusal}")
    return []


class _Evaluation:
    def __init__(self, name: str, case: Case, links: Links, measurement: Measurement) -> None:
        self._name, self._case, self._links, self._measurement = name, case, links, measurement
        try:
            self._offer = SYSTEMS[name].offer(case)
        except ValueError as error:
            raise RefusalError(str(error)) from error

    def results(self, frames: int, curve: Sequence[Condition]) -> list[Result]:
        case, outage = self._case, Outage(self._case.setup)
        search = Search(case, self._offer, outage, self._decode, fewer(frames))
        best = search.highest_throughput()
        if case.terms == ADAPTIVE:
            kinds = _FOR_ADAPTATION[csit_of(self._links.link(best))]
            return [self._report(THROUGHPUT, search.adaptive(best, csit)) for csit in kinds]
        results = [self._report(THROUGHPUT, best)]
        if RELIABLE in case.criteria:
            results.append(self._report(RELIABLE, search.reliable(best)))
        common = replace(best, place=outage.best(case.snr_db - _FADING_MARGIN_DB))
        with contextlib.suppress(RefusalError):
            results += [self._report(BLER_CURVE, common, where) for where in curve]
        return results

    def _decode(self, candidate: Candidate, frames: int) -> Trial:
        stage = "sequences" if candidate.target_bler else "selection"
        point = self._links.point(candidate)
        row, delivered = self._measurement.measure(stage, point, frames)
        # An uplink takes the same share from every design, and the model leaves it out.
        return Trial(delivered / (1 - (point.uplink_overhead or 0)), row["bler"])

    def _report(
        self, criterion: str, candidate: Candidate, where: Condition | None = None
    ) -> Result:
        where, links = where or self._case.condition, self._links
        point = links.point(candidate, in_band_snr_db(self._case.setup.grid, where.total_snr_db))
        link, edges = links.link(candidate), self._offer.edges(candidate.at)
        edges += ["target BLER"] * (candidate.target_bler in (TARGET_BLERS[0], TARGET_BLERS[-1]))
        label = {
            "link": self._name + ", with CSIT" * bool(candidate.csit and not csit_of(link)),
            "csit": csit_of(link) or candidate.csit or "",
            "options": f"{SYSTEMS[self._name].link} {flags_of(links.options(candidate))}",
            "run_options": flags_of(self._run_options(point)),
            "at_edge": ", ".join(edges),
        }
        return self._measurement.report(criterion, where, point, link, label)

    def _run_options(self, point: Point) -> dict[str, Any]:
        """Those of ``simulate`` that give a link these very draws."""
        options: dict[str, Any] = {"total_snr_db": point.total_snr_db}
        if point.num_frames is not None:
            options |= {"link_adaptation": True, "harq": MAX_TRANSMISSIONS}
            options["sequence_length"] = point.num_frames
        run = self._measurement.sweep(REPORT, point).run
        return options | {"seed": run.seed, "batch_size": run.batch_size}
