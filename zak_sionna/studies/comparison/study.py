"""The whole comparison, from a plan to a folder of results."""

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.bridge.sionna_channel import SionnaChannel
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID, Link
from zak_sionna.studies.comparison import outputs
from zak_sionna.studies.comparison.candidates import sequence_of
from zak_sionna.studies.comparison.challengers import challengers_for
from zak_sionna.studies.comparison.evaluation import evaluate
from zak_sionna.studies.comparison.fading import eigenvalues
from zak_sionna.studies.comparison.measurement import Result, fewer
from zak_sionna.studies.comparison.systems import BASELINES, OFDM, systems_for
from zak_sionna.studies.comparison.terms import ADAPTIVE, PEAK, Plan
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
    challengers: Mapping[str, Any] | None = None,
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
            Under link adaptation, a :class:`FrameSequence` may state a ``target_bler`` and CSIT.
            An :class:`ExternalLink` is taken on trust to have that channel.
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
    run = Run(plan.default_frames if frames is None else frames, seed=seed, scheduler=scheduler)
    return run_plan(plan, Path(out), run, systems, own, workers).rows


def _same(link: Any, _: Setup) -> Any:
    return link


def run_plan(
    plan: Plan,
    out: Path,
    run: Run,
    names: Sequence[str] | None = None,
    challengers: Mapping[str, Callable[[Setup], Any]] | None = None,
    workers: int | None = None,
    flags: Mapping[str, Any] | None = None,
) -> outputs.Summary:
    """``flags`` are the options of ``simulate`` for the channel and the antennas, if it has any."""
    limits.check_budget(run.frames, None, None, False)
    checks.integer("seed", run.seed, 0)
    workers = default_workers(process_limit()) if workers is None else workers
    workers, names = checks.integer("workers", workers, 1), systems_for(plan, names)
    with warnings.catch_warnings(action="ignore", category=checks.ErrorFloorWarning):
        entered = [
            challenger
            for name, build in (challengers or {}).items()
            for challenger in challengers_for(name, build, plan)
        ]
        probes = [_probe(setup, plan) for setup in plan.setups.values()]
    run = replace(run, batch_size=min(default_batch_size(probes, None), _LARGEST_BATCH))
    claim_folder(out, outputs.FILES, sweep_folder="sweeps")
    claim_folder(folder := out / "sweeps", ())
    with Store(folder) as store:
        # Other systems, challengers, Doppler shifts and more frames can be added to a folder.
        shared = {name: getattr(plan, name) for name in ("total_snr_db", "terms", "aclr_db")}
        settings = {"terms": shared | {"setup": _identity(plan.setup, probes[0])}, "seed": run.seed}
        store.begin(settings | {"points": []}, library_versions(), Budget(run.frames, None), False)
        results = _search_all(plan, names, folder, run, workers)
        for challenger in entered:
            results += challenger.results(folder / "challengers", run)
    baselines = {*BASELINES, *(challenger.name for challenger in entered if challenger.is_ofdm)}
    return outputs.write_outputs(plan, results, baselines, set(challengers or ()), out, flags)


def _search_all(plan: Plan, names: list[str], folder: Path, run: Run, workers: int) -> list[Result]:
    """The longest searches go first."""
    tasks = {}
    for is_main in True, False:
        own = replace(run, frames=run.frames if is_main else fewer(run.frames), progress=None)
        for name, case in itertools.product(names, plan.cases):
            if ((where := case.condition) in plan.against_doppler) == is_main:
                curve = plan.bler_curve if where == plan.centre else []
                arguments = name, case, folder / name / str(where), own, curve
                tasks[f"{name} at {where}"] = functools.partial(evaluate, *arguments)
    if isinstance(plan.setup.channel, SionnaChannel):  # a user's model lives in this process
        workers = 1
    found: dict[int, list[Result]] = {}
    for index, results in in_parallel([*tasks.values()], workers):
        found[index] = results
        if run.progress is not None:
            run.progress([*tasks][index], len(found), len(tasks))
    return [result for index in sorted(found) for result in found[index]]


def _probe(setup: Setup, plan: Plan) -> Link:
    """It stands for all links in size. The draws depend on the batch size, so no search sets it."""
    traits = setup.source.traits
    if traits.fixed_batch_size:
        raise ValueError(
            "channel is a dataset, which gives each link other draws: use a model, or sweep links."
        )
    setup = setup.at(0.0) if traits.adjustable_doppler else setup
    link = setup.link(OFDM, num_bits_per_symbol=6, oversampling=4 if plan.terms == PEAK else None)
    if plan.terms == ADAPTIVE:
        sequence_of(link)  # which refuses a channel that cannot go on to the next frame
    return link


def _identity(setup: Setup, probe: Link) -> Any:
    """A bare Sionna model has no config, so it is known by what it draws from one seed."""
    if not isinstance(setup.channel, SionnaChannel):
        return identity_of(probe)
    gains = eigenvalues(setup, 1)
    drawn = [f"{x:.3g}" for x in (gains.mean(), gains.std(1).mean(), gains.std(2).mean())]
    return {"grid": repr(setup.grid), "antennas": setup.antennas.arguments, "draws": drawn}
