"""The whole comparison, from a plan to a folder of results."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.links.base import Link
from zak_sionna.studies.comparison.evaluation import Evaluation, Record
from zak_sionna.studies.comparison.outputs import FILES, Summary, write_outputs
from zak_sionna.studies.comparison.search import first_guess
from zak_sionna.studies.comparison.systems import OFDM, THP, systems_for
from zak_sionna.studies.comparison.terms import Plan
from zak_sionna.studies.comparison.trials import Candidate, Links
from zak_sionna.sweeps import limits
from zak_sionna.sweeps.batch_size import check_memory, default_batch_size, is_short
from zak_sionna.sweeps.engine import Run, executor_for
from zak_sionna.sweeps.growing import GrowingSweep
from zak_sionna.sweeps.identity import identity_of
from zak_sionna.sweeps.store import Store, claim_folder

_FEWEST_TO_CHOOSE_ON = 256


def compare(plan: Plan, out: Path, run: Run) -> Summary:
    # The search tries settings that do not suit the channel, and finds that out by itself.
    with warnings.catch_warnings(action="ignore", category=checks.ErrorFloorWarning):
        return _compare(plan, out, run)


def _compare(plan: Plan, out: Path, run: Run) -> Summary:
    limits.check_budget(run.frames, None, None, False)
    seed, links = checks.integer("seed", run.seed, 0), Links(plan.setup)
    claim_folder(out, FILES, sweep_folder="selection")
    starts, built = zip(*_starting_points(plan, links), strict=True)
    _warn_about_unequal_power(plan, starts)
    terms = {
        "total_snr_db": plan.total_snr_db,
        "max_doppler": plan.shifts,
        "quick": plan.quick,
        "links": {s.system.name: identity_of(link) for s, link in zip(starts, built, strict=True)},
    }
    records: dict[str, Record] = {}

    def progress(link: str, *_: Any) -> None:
        if run.progress is not None:
            run.progress(link, len(records), len(starts))

    with contextlib.ExitStack() as stack:
        # Opening a finished comparison needs no cluster.
        executor = functools.cache(
            lambda: stack.enter_context(executor_for(links.live, run.scheduler))
        )

        def opened(name: str) -> Store:
            claim_folder(out / name, ())
            return stack.enter_context(Store(out / name))

        if (store := opened("selection")).is_new:
            batch_size = default_batch_size(built, executor().memory())
            check_memory(built, batch_size, executor().memory())
        else:
            batch_size = store.get("settings")["batch_size"]
        # Most links that a search tries run once for each Doppler shift.
        short = is_short(built, len(plan.shifts) * run.frames)
        del built  # or they would keep their compiled programs
        judging = replace(run, seed=2 * seed, batch_size=batch_size, progress=progress)
        frames = max(run.frames // 2, min(run.frames, _FEWEST_TO_CHOOSE_ON))
        choosing = replace(judging, seed=2 * seed + 1, frames=frames)
        selection = GrowingSweep(store, terms, choosing, executor, short)
        report = GrowingSweep(opened("report"), terms, judging, executor, short)
        for start in starts:
            records[start.system.name] = Evaluation(plan, links, selection, report).enter(start)
        return write_outputs(plan, records, out)


def _starting_points(plan: Plan, links: Links) -> Iterator[tuple[Candidate, Link]]:
    """Each system's guess for the highest Doppler shift, unless it refuses the set-up."""
    for system in systems_for(plan.setup):
        if plan.quick and system.name == THP:
            continue
        start = first_guess(system, plan.common_mcs, plan.shifts[-1])
        try:
            for condition in *plan.conditions, *plan.bler_curve:
                links.point(start, condition)
        except ValueError as error:
            if system.name == OFDM:
                raise
            checks.warn(f"{system.name} is left out. {error}")
        else:
            yield start, links(start)


def _warn_about_unequal_power(plan: Plan, starts: Sequence[Candidate]) -> None:
    pulse = plan.setup.grid.pulse
    precoded = [s.system.name for s in starts if s.system.needs_csit and s.system.name != OFDM]
    if precoded and not pulse.orthonormal:
        checks.warn(
            f"The carriers of {type(pulse).__name__} overlap, so {', '.join(precoded)} send less "
            "power than the SNR presumes, by up to several dB. For equal terms, give "
            "--pulse rrc or sinc."
        )
