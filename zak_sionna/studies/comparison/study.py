"""The whole comparison, from a plan to a folder of results."""

import functools
import pickle
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID, Link
from zak_sionna.links.parts import parts_of
from zak_sionna.studies.comparison import outputs, terms
from zak_sionna.studies.comparison.challengers import Challenger, check_challenger, is_ofdm
from zak_sionna.studies.comparison.evaluation import Evaluation, Result, fewer
from zak_sionna.studies.comparison.fading import Outage
from zak_sionna.studies.comparison.search import RefusalError
from zak_sionna.studies.comparison.systems import BASELINES, OFDM, SYSTEMS, systems_for
from zak_sionna.studies.comparison.terms import Case, Plan
from zak_sionna.studies.comparison.workers import default_workers, in_parallel
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps import limits
from zak_sionna.sweeps.batch_size import default_batch_size, process_limit
from zak_sionna.sweeps.engine import Run
from zak_sionna.sweeps.executors import library_versions
from zak_sionna.sweeps.identity import identity_of
from zak_sionna.sweeps.store import Store, claim_folder
from zak_sionna.sweeps.tally import Budget, Row

_LARGEST_BATCH = 128
_FADING_MARGIN_DB = 2.0  # for the one MCS of the BLER curves


def compare(
    grid: DDGrid = PAPER_GRID,
    channel: Any = PAPER_CHANNEL,
    *,
    out: str | Path,
    total_snr_db: float = 15.4,
    max_doppler: float | Sequence[float] | None = None,
    terms: str = "fixed",
    aclr_db: float = 30.0,
    systems: Sequence[str] | None = None,
    challengers: Mapping[str, Link] | None = None,
    num_rx_ant: int | None = None,
    num_tx_ant: int | None = None,
    num_users: int | None = None,
    quick: bool = False,
    frames: int | None = None,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[Row]:
    """Compare Zak-OTFS and your own links with OFDM, as ``zak-sionna compare`` does.

    Each system's settings are searched for, and all are measured on the same channels. See
    :doc:`/comparison`.

    Args:
        grid: Its occupied bandwidth and duration are what every system gets.
        channel: As for :class:`Link`.
        out: The folder for the tables and plots, from which a run resumes.
        total_snr_db: That of a Zak-OTFS link on ``grid``. Every system gets the same power.
        max_doppler: The maximum Doppler shifts in hertz, by default the channel's own.
        terms: ``"fixed"`` for one MCS at equal mean power, ``"adaptive"`` for link adaptation with
            HARQ, or ``"peak"`` for equal saturation power.
        aclr_db: The adjacent channel leakage ratio that every system must meet.
        systems: The names of those to search beside OFDM, by default the usual ones.
        challengers: Your own links by name, on the same channel and antennas. They run as they are.
        num_rx_ant: Optional. The receive antennas, as in :class:`OFDMLink`.
        num_tx_ant: Optional. The transmit antennas.
        num_users: Optional. The users of a downlink.
        quick: Take the statistical model's choice, and let the decoder set the MCS alone.
        frames: The frames for each result, by default 2,048, or 256 if ``quick``.
        seed: The same seed gives the same counts.
        workers: The processes that search side by side, by default as cores and memory allow.
        scheduler: The address of a Dask scheduler, whose workers then run the batches.

    Returns:
        The rows of ``settings.csv``, with the columns of ``verdict.csv`` where there is a verdict.

    Example:
        >>> rows = zs.compare(out="results/compare", quick=True)  # doctest: +SKIP
    """
    antennas = Antennas(num_rx_ant, num_tx_ant, num_users).separable()
    setup = Setup(grid, source_of(channel, grid, antennas).model, antennas)
    given: Any = setup.channel.max_doppler if max_doppler is None else max_doppler
    shifts = given if hasattr(given, "__len__") else [given]
    plan = Plan({None: setup}, [*shifts], total_snr_db, terms, aclr_db, checks.flag("quick", quick))
    if isinstance(systems, str):
        raise TypeError(f"systems={systems!r} is not a list: give [{systems!r}].")
    if not isinstance(challengers, Mapping | None):
        raise TypeError(f"challengers={challengers!r} has no names: give {{'mine': link}}.")
    own = {name: functools.partial(_same, link) for name, link in (challengers or {}).items()}
    run = Run(default_frames(plan) if frames is None else frames, seed=seed, scheduler=scheduler)
    return run_plan(plan, Path(out), run, systems, own, workers).rows


def _same(link: Link, _: Setup) -> Link:
    return link


def default_frames(plan: Plan) -> int:
    return terms.QUICK_FRAMES if plan.quick else terms.FULL_FRAMES


def run_plan(
    plan: Plan,
    out: Path,
    run: Run,
    names: Sequence[str] | None = None,
    challengers: Mapping[str, Challenger] | None = None,
    workers: int | None = None,
    flags: Mapping[str, Any] | None = None,
) -> outputs.Summary:
    """``flags`` are the options of ``simulate`` for the channel and the antennas, if it has any."""
    limits.check_budget(run.frames, None, None, False)
    checks.integer("seed", run.seed, 0)
    workers = (
        default_workers(process_limit())
        if workers is None
        else checks.integer("workers", workers, 1)
    )
    names, challengers = systems_for(plan, names), challengers or {}
    # The search tries settings that do not suit the channel, and finds that out by itself.
    with warnings.catch_warnings(action="ignore", category=checks.ErrorFloorWarning):
        entered = [
            (name, case, check_challenger(name, build(case.setup), case))
            for name, build in challengers.items()
            for case in map(plan.case, plan.against_doppler)
        ]
        probes = [_probe(setup, plan.terms) for setup in plan.setups.values()]
    size = min(default_batch_size(probes, None), _LARGEST_BATCH)
    progress, run = run.progress, replace(run, batch_size=size, progress=None)
    _warn_about_unequal_power(plan, names)
    claim_folder(out, outputs.FILES, sweep_folder="sweeps")
    claim_folder(out / "sweeps", ())

    def evaluation(name: str, case: Case) -> Evaluation:
        folder = out / "sweeps" / re.sub(r"[^\w-]", _escaped, name) / str(case.condition)
        is_aside = case.condition not in plan.against_doppler
        frames = fewer(run.frames) if is_aside else run.frames
        return Evaluation(name, case, folder, replace(run, frames=frames))

    with Store(out / "sweeps") as store:
        _keep_to_its_terms(store, plan, run, probes[0])
        jobs = [evaluation(name, case) for case in plan.cases for name in names]
        jobs.sort(key=lambda job: (not job.case.is_searched, names.index(job.name)))
        place = Outage(plan.case(plan.centre).setup).best(
            plan.case(plan.centre).snr_db - _FADING_MARGIN_DB
        )
        curves = {plan.centre: plan.bler_curve}
        tasks: list[Callable[[], Any]] = [
            functools.partial(_search, x, curves.get(x.case.condition, []), place) for x in jobs
        ]
        found: dict[int, list[Result]] = {}
        for index, results in in_parallel(tasks, workers if _can_be_sent(tasks[0]) else 1):
            found[index] = results
            if progress is not None:
                progress(
                    f"{jobs[index].name} at {jobs[index].case.condition}", len(found), len(jobs)
                )
        results = [result for index in sorted(found) for result in found[index]]
        for name, case, link in entered:
            results += evaluation(name, case).of_challenger(link)
    baselines = {*BASELINES, *(name for name, _, link in entered if is_ofdm(link))}
    return outputs.write_outputs(plan, results, baselines, set(challengers), out, flags)


def _search(job: Evaluation, curve: Any, place: int) -> list[Result]:
    with warnings.catch_warnings(action="ignore", category=checks.ErrorFloorWarning):
        warnings.filterwarnings("ignore", ".*(sets the waveform's peak|crystalli)")
        try:
            return job.of_system(curve, place)
        except RefusalError as error:
            if job.name == OFDM:
                raise
            refusal = error
    checks.warn(f"{job.name} is left out at {job.case.condition}. {refusal}")
    return []


def _probe(setup: Setup, terms: str) -> Link:
    """It stands for all in size. The draws depend on the batch size, so no search may change it."""
    oversampling = 4 if terms == "peak" else None
    return setup.link(OFDM, num_bits_per_symbol=6, oversampling=oversampling)


def _keep_to_its_terms(store: Store, plan: Plan, run: Run, probe: Link) -> None:
    """Other systems, challengers and Doppler shifts can be added to a folder, and more frames."""
    if parts_of(probe).channel.traits.adjustable_doppler:
        probe = _probe(plan.setup.at(0.0), plan.terms)
    shared = {x: getattr(plan, x) for x in ("total_snr_db", "terms", "aclr_db")}
    settings = {"terms": shared | {"setup": identity_of(probe)}, "seed": run.seed, "points": []}
    store.begin(settings, library_versions(), Budget(run.frames, None), False)


def _can_be_sent(task: Any) -> bool:
    try:
        pickle.dumps(task)
    except Exception:  # such as a dataset, which lives in this process alone
        return False
    return True


def _escaped(match: re.Match[str]) -> str:
    return f"%{ord(match[0]):02x}"


def _warn_about_unequal_power(plan: Plan, names: Sequence[str]) -> None:
    pulse = plan.setup.grid.pulse
    precoded = [name for name in names if SYSTEMS[name].link.startswith("precoded")]
    if precoded and not pulse.orthonormal:
        checks.warn(
            f"The carriers of {type(pulse).__name__} overlap, so {', '.join(precoded)} send less "
            "power than the SNR presumes, by up to several dB. For equal terms, give "
            "--pulse rrc or sinc."
        )
