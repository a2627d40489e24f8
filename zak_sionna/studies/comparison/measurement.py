"""Measures one entrant in one case, in stored sweeps. Each stage but the report has other draws."""

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zak_sionna.links.base import Link
from zak_sionna.links.storage import apply_settings
from zak_sionna.studies.comparison.emissions import MOST_EVM, Emissions
from zak_sionna.studies.comparison.systems import PERFECT, PREDICTED
from zak_sionna.studies.comparison.terms import (
    PEAK,
    RELIABLE,
    TARGET_BLER,
    THROUGHPUT,
    Case,
    Condition,
)
from zak_sionna.sweeps.batch_size import is_short
from zak_sionna.sweeps.engine import Run, executor_for, frames_run
from zak_sionna.sweeps.growing import GrowingSweep
from zak_sionna.sweeps.mcs import links_in
from zak_sionna.sweeps.store import Store, claim_folder
from zak_sionna.sweeps.tally import Point, Row

REPORT, BLER_CURVE = "report", "bler"
_FEWEST_FRAMES, _SEQUENCES_AT_A_TIME = 128, 16
_ACLR_TOLERANCE_DB = 0.3  # it is measured on a few frames


class Result(NamedTuple):
    """An entrant's row, and the spectral efficiency that each frame or sequence delivered."""

    criterion: str
    condition: Condition
    row: Row
    delivered: np.ndarray


def fewer(frames: int) -> int:
    """For selecting, and for all results but the highest throughput at the SNR given."""
    return max(frames // 4, min(frames, _FEWEST_FRAMES))


def csit_of(link: Link) -> str:
    """What its precoder knows."""
    if getattr(link, "csit", None) is not None:
        return PREDICTED
    return PERFECT if link.tx.precodes else ""


class Measurement(contextlib.ExitStack):
    """Use it in a ``with`` statement. ``links`` hold, by name, those of the points to be run."""

    def __init__(self, case: Case, folder: Path, run: Run, links: Mapping[str, Any]) -> None:
        super().__init__()
        self._case, self._folder, self._run, self._links = case, folder, run, links
        self._sweeps: dict[str, GrowingSweep] = {}
        # Opening a finished comparison needs no cluster.
        self._executor = functools.cache(
            lambda: self.enter_context(executor_for(links, run.scheduler))
        )

    def sweep(self, stage: str, point: Point) -> GrowingSweep:
        """The first point of a stage decides how all are run."""
        if stage not in self._sweeps:
            swept, size = self._links[point.link], self._run.batch_size or 1
            size = size if point.num_frames is None else min(size, _SEQUENCES_AT_A_TIME)
            run = replace(self._run, seed=2 * self._run.seed + (stage != REPORT), batch_size=size)
            # The report is compiled where `simulate` would be. A search runs most links once.
            short = stage != REPORT or is_short(
                links_in(swept), frames_run(swept, run.frames, size)
            )
            claim_folder(self._folder / stage, ())
            store = self.enter_context(Store(self._folder / stage))
            self._sweeps[stage] = GrowingSweep(store, run, self._executor, short)
        return self._sweeps[stage]

    def measure(self, stage: str, point: Point, frames: int) -> tuple[Row, np.ndarray]:
        """The row and what each trial delivered, with any uplink charged."""
        sweep = self.sweep(stage, point)
        if point.num_frames is not None:  # a sequence charges it itself, and a batch runs whole
            frames = min(max(frames, sweep.batch_size * point.num_frames), self._run.frames)
            ((row, _, metrics),) = sweep.measure([point], frames)
            return row, metrics["spectral_efficiency"][:, 0] / point.num_frames
        ((row, failed, _),), share = (
            sweep.measure([point], frames),
            1 - (point.uplink_overhead or 0),
        )
        row |= {name: share * x for name, x in row.items() if name.startswith("spectral_eff")}
        return row, share * (point.peak_efficiency or 0) * (1 - failed.mean(1))

    def report(
        self, criterion: str, where: Condition, point: Point, link: Link | None, label: Row
    ) -> Result:
        """Without a ``link`` whose waveform can be measured, nothing is said of the limits."""
        frames = self._run.frames if criterion == THROUGHPUT else fewer(self._run.frames)
        own, delivered = self.measure(REPORT, point, frames)
        row: Row = own | where._asdict() | {"own_total_snr_db": point.total_snr_db} | label
        if criterion == BLER_CURVE:
            return Result(criterion, where, row, delivered)

        row |= {} if link is None else self._emissions(point, link)
        if criterion == RELIABLE:
            # A setting that was selected has met the target on other draws already.
            row["meets_target"] = row["bler_low" if "options" in row else "bler"] <= TARGET_BLER
        return Result(criterion, where, row, delivered * row.get("meets_target", True))

    def _emissions(self, point: Point, link: Link) -> Row:
        def measured() -> dict[str, float]:
            apply_settings(link, point.parameters)
            return Emissions(link, self._case.setup.grid, point.total_snr_db or 0).columns()

        row = self.sweep(REPORT, point).once(point, measured)
        is_clean = self._case.terms != PEAK or row["evm"] <= MOST_EVM[link.num_bits_per_symbol]
        is_quiet = row["aclr_db"] >= self._case.aclr_db - _ACLR_TOLERANCE_DB
        return row | {"meets_limits": is_clean and is_quiet}
