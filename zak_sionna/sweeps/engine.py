"""The sweep engine: seeded batches, counted in order, stored as they finish."""

import collections
import contextlib
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.channel.deep_fades import gaussian_profile
from zak_sionna.links.base import Link
from zak_sionna.links.external import ExternalLink
from zak_sionna.links.origin import current_settings
from zak_sionna.links.storage import apply_settings, restoring
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps import limits
from zak_sionna.sweeps.batch_size import (
    check_batch_size,
    check_memory,
    default_batch_size,
    is_short,
)
from zak_sionna.sweeps.counter import error_counter
from zak_sionna.sweeps.diagnostics import warn_about_receivers
from zak_sionna.sweeps.executors import (
    Executor,
    LocalExecutor,
    Ticket,
    batch_seed,
    library_versions,
)
from zak_sionna.sweeps.identity import check_behaviour, identity_of
from zak_sionna.sweeps.mcs import (
    LinkAtEachMCS,
    Variants,
    link_at,
    links_in,
    variant_at,
    variants_in,
    without_sequence,
)
from zak_sionna.sweeps.results import OUTPUTS, SweepResults, write_results
from zak_sionna.sweeps.sequences.sequence import FrameSequence
from zak_sionna.sweeps.sequences.swept import SweptSequence
from zak_sionna.sweeps.store import Store, claim_folder
from zak_sionna.sweeps.tally import Budget, Job, Point, Row, Tally, parameters_of, tally_for

Progress = Callable[[str, int, int], None]
"""Called with the current link's name, the frames settled so far, and the frames at most."""
Search = Callable[[list[Row]], list[Point]]
"""From the rows so far, to the points that it wants next."""

_RUNS_OF_A_SEARCH = 4
_SEQUENCES_AT_A_TIME = 64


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
    mcs: int | None = None,
    **parameters: float | None,
) -> Point:
    """A point with both measures of SNR, and with the link's own value of what is not given."""
    if isinstance(link, Variants):
        settings = link.completed(parameters)
        link, parameters = link.at(settings), {**settings}
    if isinstance(link, SweptSequence):
        if link.sequence.link_adaptation and ebno_db is not None:
            raise ValueError(
                f"ebno_db={ebno_db:g} presumes a rate, and links[{name!r}] adapts its own: give "
                "total_snr_db."
            )
        place = {"total_snr_db": total_snr_db, "ebno_db": ebno_db, "mcs": mcs, **parameters}
        plain = make_point(name, link.swept, **place)  # type: ignore[arg-type]
        return link.point(plain, parameters.get("pdr_db") is not None)
    if isinstance(link, LinkAtEachMCS) and mcs is not None:
        own = link.links[mcs]
        return replace(
            make_point(
                name, own, total_snr_db=total_snr_db, ebno_db=ebno_db, mcs=None, **parameters
            ),
            mcs=mcs,
            mcs_table=link.table,
            num_bits_per_symbol=own.num_bits_per_symbol,
            coderate=own.coderate,
            shares_run_with=link.families[mcs][0] if link.shares_runs else None,
        )
    if isinstance(link, ExternalLink):
        if (shift := parameters.get("max_doppler")) is not None:
            raise ValueError(
                f"max_doppler={shift:g} cannot reach the channel inside links[{name!r}]: leave it "
                "out, and build each link on its channel."
            )
        bits, area = link.num_information_bits, link.time_bandwidth
        snrs = _both_snrs(total_snr_db, ebno_db, (link.num_carriers or area) / bits)
        return Point(name, *snrs, peak_efficiency=bits / area)
    if not isinstance(link, Link):
        if not callable(link) or ebno_db is None or parameters.get("max_doppler") is not None:
            raise TypeError(
                f"links[{name!r}]={link!r} is no Link: give a function of batch_size and ebno_db, "
                "and sweep it over ebno_db alone, or put it in an ExternalLink for a total SNR."
            )
        return Point(name, ebno_db)
    antennas = link.channel_source.antennas
    num_bits = antennas.num_streams * link.num_information_bits
    given = checks.given(**parameters)
    return Point(
        name,
        *_both_snrs(total_snr_db, ebno_db, link.grid.num_carriers / num_bits),
        parameters=tuple((key, given.get(key, own)) for key, own in current_settings(link).items()),
        coded=link.coderate is not None,
        peak_efficiency=float(link.spectral_efficiency(0.0)),
        uplink_overhead=_uplink_overhead(link, antennas.num_streams),
        num_users=max(antennas.stream_axis, default=None),
        stops_early=link.stops_early,
    )


def _both_snrs(
    total_snr_db: float | None, ebno_db: float | None, carriers_per_bit: float
) -> tuple[float, float]:
    """Eb/N0 and the total SNR, from the one that is given."""
    name, snr = ("total_snr_db", total_snr_db) if ebno_db is None else ("ebno_db", ebno_db)
    snr = checks.number(name, snr, -limits.MAX_SNR_DB, limits.MAX_SNR_DB, "dB")
    gap = 10 * math.log10(carriers_per_bit)
    return (snr + gap, snr) if ebno_db is None else (snr, snr - gap)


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
    search: Search | None = None,
) -> SweepResults:
    """The engine behind :func:`sweep`, for any list of points."""
    targets = run.target_errors, run.target_precision
    budget = Budget(*limits.check_budget(run.frames, *targets, run.importance_sampling))

    def prepared(given: Iterable[Point]) -> list[Point]:
        if run.importance_sampling:
            given = [_weighted(point, links[point.link]) for point in given]
        return sorted(dict.fromkeys(given), key=lambda point: list(links).index(point.link))

    points, own = prepared(points), links_in(*links.values())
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
        stack.enter_context(restoring(*own))
        for link in own:
            error_counter(link).refresh()
        for point in points:  # so that a value which a link refuses fails now, not hours in
            if isinstance(link := link_at(links[point.link], point), Link):
                apply_settings(link, point.parameters)
        store, versions = None, library_versions()
        if run.out is not None:
            claim_folder(run.out, OUTPUTS)
            store = stack.enter_context(Store(run.out))
        # Opening a finished sweep needs no cluster.
        executor = functools.cache(lambda: stack.enter_context(executor_for(links, run.scheduler)))
        if store is not None and not store.is_new:
            batch_size = batch_size or store.get("settings")["batch_size"]
        else:
            most = _SEQUENCES_AT_A_TIME if any(x.num_frames for x in points) else math.inf
            batch_size = batch_size or int(min(default_batch_size(own, executor().memory()), most))
            check_memory(own, batch_size, executor().memory())
        settings["batch_size"] = batch_size
        runs = _most_runs_of_a_program(links, points) * (_RUNS_OF_A_SEARCH if search else 1)
        frames = max(
            frames_run(link, run.frames, batch_size) for link in variants_in(*links.values())
        )
        short = is_short(own, runs * frames)
        if store is not None:
            store.begin(settings, versions, budget, short)
            versions, short = store.get("versions"), store.is_short
        tallies: dict[int, Tally] = {}
        new = dict(enumerate(points))
        while new:
            is_first = not tallies
            for n, point in new.items():
                tallies[n] = store.tally(n, point, budget) if store else tally_for(point, budget)
            if not (is_done := all(tally.done for tally in tallies.values())):
                check_versions(versions, run.out)
                check_memory(own, batch_size, executor().memory())
            if store is not None and is_first:
                check_behaviour(links, store, executor)
            if not is_done:
                complete(tallies, batch_size, short, executor(), store, run)
            if search is None:
                break
            added = prepared(search([tally.row() for tally in tallies.values()]))
            numbers = store.numbers_of(added) if store else itertools.count(len(tallies))
            new = dict(zip(numbers, added, strict=False))
            tallies = _by_curve(tallies)
            if store is not None:
                store.set("shown", [*tallies, *new])
        results = SweepResults([tally.row() for tally in tallies.values()], settings, versions)
        if run.out is not None:
            write_results(results, run.out, plot)
    warn_about_receivers(results.rows, parameters_of(settings))
    return results


def frames_run(swept: Any, frames: int, batch_size: int) -> int:
    counted, startup = 1, 0
    if isinstance(swept, SweptSequence):
        counted, startup = swept.sequence.num_frames, swept.sequence.num_startup_frames
    return math.ceil(frames / (batch_size * counted)) * batch_size * (counted + startup)


def _most_runs_of_a_program(links: Mapping[str, Any], points: Sequence[Point]) -> int:
    runs = collections.defaultdict(set)
    for point in points:
        swept = without_sequence(variant_at(links[point.link], point))
        family = None if point.mcs is None else swept.families[point.mcs]
        runs[point.link, id(swept), family].add(point.run)
    return max(map(len, runs.values()))


def _by_curve(tallies: dict[int, Tally]) -> dict[int, Tally]:
    """The curves in their order, and each by its SNR."""
    curves = {n: (t.point.link, t.point.mcs, t.point.parameters) for n, t in tallies.items()}
    order = list(dict.fromkeys(curves.values()))
    numbers = sorted(tallies, key=lambda n: (order.index(curves[n]), tallies[n].point.ebno_db))
    return {number: tallies[number] for number in numbers}


def _weighted(point: Point, swept: Any) -> Point:
    if isinstance(variant_at(swept, point), SweptSequence):
        raise ValueError(
            f"importance_sampling=True weighs lone frames, and those of links[{point.link!r}] "
            "depend on each other: turn it off for a sequence."
        )
    if not isinstance(link := link_at(swept, point), Link):
        raise TypeError(
            f"importance_sampling=True cannot reach the channel inside links[{point.link!r}]: give "
            "a Link, or turn importance sampling off."
        )
    if not {"channel", "kwargs"} & inspect.signature(link.send).parameters.keys():
        raise TypeError(
            f"importance_sampling=True chooses the channels of links[{point.link!r}]: let its send "
            "take channel, and pass that on."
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
    tallies: dict[int, Tally],
    batch_size: int,
    short: bool,
    executor: Executor,
    store: Store | None,
    run: Run,
) -> None:
    """Run what the points lack. ``tallies`` are by their numbers in the store."""

    def wanted() -> Iterator[Ticket]:
        groups = collections.defaultdict(list)
        for number, tally in tallies.items():
            groups[tally.point.run].append(number)
        for group in groups.values():
            first = min(tallies[number].num_batches for number in group)
            for index in range(first, tallies[group[0]].most_batches(batch_size)):
                if not (unfinished := [number for number in group if not tallies[number].done]):
                    break
                if lacking := tuple(n for n in unfinished if not tallies[n].has(index)):
                    yield lacking, index

    def settled(tally: Tally) -> int:
        return run.frames if tally.done else tally.frames

    tickets, total = wanted(), run.frames * len(tallies)
    done = sum(map(settled, tallies.values()))
    report = run.progress or (lambda *_: None)
    while done < total:
        while executor.has_room() and (ticket := next(tickets, None)):
            points = tuple(tallies[number].point for number in ticket[0])
            report(points[0].link, done, total)
            executor.submit(ticket, Job(points, batch_seed(run.seed, ticket[1]), batch_size, short))
        for (numbers, index), batches in executor.finished():
            for number, batch in zip(numbers, batches, strict=True):
                if store is not None:
                    store.put(number, index, batch)
                done -= settled(tallies[number])
                tallies[number].add(index, batch)
                done += settled(tallies[number])
    report(tallies[max(tallies)].point.link, total, total)


def _identity(name: str, link: Any, run: Run) -> dict[str, Any] | None:
    link = link.given if isinstance(link, Variants | LinkAtEachMCS) else link
    link = link.sequence if isinstance(link, SweptSequence) else link
    if isinstance(link, FrameSequence):
        settings = {field.name: getattr(link, field.name) for field in fields(link)[1:]}
        return {"sequence": settings, "link": _identity(name, link.link, run)}
    with contextlib.suppress(TypeError, NotImplementedError):
        if isinstance(link, Link):
            return identity_of(link)
    if run.out is not None and run.description is None:
        raise ValueError(
            f"links[{name!r}] has no config, so a later run could mix other settings into out: "
            'state them yourself, as in description="TDL-A, 300 ns".'
        )
    return None
