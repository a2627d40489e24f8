"""The sweep engine: seeded batches, counted in order, stored as they finish."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.channel.deep_fades import gaussian_profile
from zak_sionna.links.base import Link
from zak_sionna.links.parts import parts_of
from zak_sionna.links.storage import current_settings
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps import limits
from zak_sionna.sweeps.batch_size import check_batch_size, check_memory, default_batch_size
from zak_sionna.sweeps.counter import error_counter
from zak_sionna.sweeps.diagnostics import warn_about_receivers
from zak_sionna.sweeps.executors import (
    Executor,
    LocalExecutor,
    apply_settings,
    batch_seed,
    library_versions,
)
from zak_sionna.sweeps.identity import check_behaviour, identity_of
from zak_sionna.sweeps.results import OUTPUTS, SweepResults, write_results
from zak_sionna.sweeps.store import Store, claim_folder
from zak_sionna.sweeps.tally import Budget, Point, Tally, parameters_of

Progress = Callable[[str, int, int], None]
"""Called with the current link's name, the frames settled so far, and the frames at most."""


@dataclass(frozen=True)
class Run:
    """How a set of points is simulated; see :func:`sweep`."""

    frames: int
    target_errors: int | None = None
    seed: int = 0
    batch_size: int | None = None
    out: Path | None = None
    scheduler: str | None = None
    description: str | None = None
    progress: Progress | None = None
    target_precision: float | None = None
    importance_sampling: bool = False


def make_point(
    name: str,
    link: Any,
    *,
    total_snr_db: float | None = None,
    ebno_db: float | None = None,
    **parameters: float | None,
) -> Point:
    """A point with both measures of SNR, and with the link's own value of what is not given."""
    if not isinstance(link, Link):
        if not callable(link) or ebno_db is None or parameters.get("max_doppler") is not None:
            raise TypeError(
                f"links[{name!r}]={link!r} is no Link: give a function of batch_size and ebno_db, "
                "and sweep it over ebno_db alone."
            )
        return Point(name, ebno_db)
    antennas = parts_of(link).antennas
    num_bits = antennas.num_streams * link.num_information_bits
    gap = 10 * math.log10(link.grid.num_carriers / num_bits)
    snr_name, snr = ("total_snr_db", total_snr_db) if ebno_db is None else ("ebno_db", ebno_db)
    snr = checks.number(snr_name, snr, -limits.MAX_SNR_DB, limits.MAX_SNR_DB, "dB")
    given = {key: value for key, value in parameters.items() if value is not None}
    return Point(
        name,
        ebno_db=snr + gap if ebno_db is None else snr,
        total_snr_db=snr if ebno_db is None else snr - gap,
        parameters=tuple((key, given.get(key, own)) for key, own in current_settings(link).items()),
        coded=link.coderate is not None,
        peak_efficiency=float(link.spectral_efficiency(0.0)),
        uplink_overhead=_uplink_overhead(link, antennas.num_streams),
        num_users=max(antennas.stream_axis, default=None),
        stops_early=parts_of(link).code.stops_turbo_iterations,
    )


def _uplink_overhead(link: Link, num_users: int) -> float | None:
    """Each user needs pilot frames of its own."""
    share = getattr(getattr(link, "csit", None), "overhead", None)
    return None if share is None else num_users * share / (1 + (num_users - 1) * share)


def simulate_points(
    links: Mapping[str, Any],
    points: Sequence[Point],
    run: Run,
    snr_axis: str = "total_snr_db",
    plot: bool = True,
) -> SweepResults:
    """The engine behind :func:`sweep`, for any list of points."""
    targets = run.target_errors, run.target_precision
    budget = Budget(*limits.check_budget(run.frames, *targets, run.importance_sampling))
    if run.importance_sampling:
        points = [_weighted(point, links[point.link]) for point in points]
    order = list(links)
    points = sorted(dict.fromkeys(points), key=lambda point: order.index(point.link))
    batch_size = check_batch_size(run.batch_size)
    settings = {
        "links": {name: _identity(name, link, run) for name, link in links.items()},
        "seed": checks.integer("seed", run.seed, 0),
        "batch_size": batch_size,
        "description": run.description,
        "snr_axis": snr_axis,
        "points": [point.stored() for point in points],
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(borrowed_generators())
        stack.enter_context(_restoring(links))
        for link in links.values():
            if isinstance(link, Link):
                error_counter(link).refresh()
        for point in points:  # so that a value which a link refuses fails now, not hours in
            if isinstance(links[point.link], Link):
                apply_settings(links[point.link], point.parameters)
        store, versions = None, library_versions()
        tallies = [Tally(point, budget) for point in points]
        if run.out is not None:
            claim_folder(run.out, OUTPUTS)
            store = stack.enter_context(Store(run.out))
        # Opening a finished sweep needs no cluster.
        executor = functools.cache(lambda: stack.enter_context(executor_for(links, run.scheduler)))
        if store is not None and not store.is_new:
            batch_size = batch_size or store.get("settings")["batch_size"]
        else:
            batch_size = batch_size or default_batch_size(links.values(), executor().memory())
            check_memory(links.values(), batch_size, executor().memory())
        settings["batch_size"] = batch_size
        if store is not None:
            store.begin(settings, versions, budget)
            tallies, versions = store.tallies(), store.get("versions")
        if not all(tally.done for tally in tallies):
            check_versions(versions, run.out)
            check_memory(links.values(), batch_size, executor().memory())
        if store is not None:
            check_behaviour(links, store, executor)
        if not all(tally.done for tally in tallies):
            complete(dict(enumerate(tallies)), batch_size, executor(), store, run)
        results = SweepResults([tally.row() for tally in tallies], settings, versions)
        if run.out is not None:
            write_results(results, run.out, plot)
    warn_about_receivers(results.rows, parameters_of(settings))
    return results


def _weighted(point: Point, link: Any) -> Point:
    if not isinstance(link, Link):
        raise TypeError(
            f"importance_sampling=True cannot reach the channel inside links[{point.link!r}]: give "
            "a Link, or turn importance sampling off."
        )
    gaussian_profile(link.channel)
    return replace(point, weighted=True)


def executor_for(links: Mapping[str, Any], scheduler: str | None) -> contextlib.closing[Executor]:
    if scheduler is None:
        return contextlib.closing(LocalExecutor(links))
    from zak_sionna.sweeps.cluster.executor import DaskExecutor  # Dask is optional

    return contextlib.closing(DaskExecutor(scheduler, links))


def check_versions(stored: dict[str, str], out: Path | None) -> None:
    if stored != library_versions():
        raise ValueError(
            f"out={str(out)!r} was run with {stored}, and this is {library_versions()}: extend it "
            "with those versions, or use another folder."
        )


def complete(
    tallies: dict[int, Tally], batch_size: int, executor: Executor, store: Store | None, run: Run
) -> None:
    """Run what the points lack. ``tallies`` are by their numbers in the store."""

    def wanted() -> Iterator[tuple[int, int]]:
        for number, tally in tallies.items():
            for index in range(tally.num_batches, math.ceil(run.frames / batch_size)):
                if tally.done:
                    break
                if not tally.has(index):
                    yield number, index

    def settled(tally: Tally) -> int:
        return run.frames if tally.done else tally.frames

    tickets, total = wanted(), run.frames * len(tallies)
    done = sum(map(settled, tallies.values()))
    report = run.progress or (lambda *_: None)
    while done < total:
        while executor.has_room() and (ticket := next(tickets, None)):
            point = tallies[ticket[0]].point
            report(point.link, done, total)
            executor.submit(ticket, point, batch_seed(run.seed, ticket[1]), batch_size)
        for (number, index), batch in executor.finished():
            if store is not None:
                store.put(number, index, batch)
            done -= settled(tallies[number])
            tallies[number].add(index, batch)
            done += settled(tallies[number])
    report(tallies[max(tallies)].point.link, total, total)


def _identity(name: str, link: Any, run: Run) -> dict[str, Any] | None:
    with contextlib.suppress(TypeError, NotImplementedError):
        if isinstance(link, Link):
            return identity_of(link)
    if run.out is not None and run.description is None:
        raise ValueError(
            f"links[{name!r}] has no config, so a later run could mix other settings into out: "
            'state them yourself, as in description="TDL-A, 300 ns".'
        )
    return None


@contextlib.contextmanager
def _restoring(links: Mapping[str, Any]) -> Iterator[None]:
    """Leave the links' settings as they were found."""
    own = [link for link in links.values() if isinstance(link, Link)]
    settings = [current_settings(link).items() for link in own]
    try:
        yield
    finally:
        for link, values in zip(own, settings, strict=True):
            apply_settings(link, values)
