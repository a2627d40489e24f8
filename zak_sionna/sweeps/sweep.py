"""Links at every combination of settings."""

import functools
import itertools
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.links.external import ExternalLink
from zak_sionna.sweeps import limits
from zak_sionna.sweeps.diagnostics import warn_if_rough
from zak_sionna.sweeps.engine import Progress, Run, Search, make_point, simulate_points
from zak_sionna.sweeps.mcs import LinkAtEachMCS, links_in
from zak_sionna.sweeps.results import SweepResults
from zak_sionna.sweeps.sequences.sequence import FrameSequence
from zak_sionna.sweeps.sequences.swept import SweptSequence
from zak_sionna.sweeps.tally import Point, Row, parameters_of
from zak_sionna.sweeps.target import curves_of, first_snr, next_snr
from zak_sionna.sweeps.variants import at_each_point

_OF_IMPAIRMENTS = ("backoff_db", "frequency_offset", "timing_offset")
_EQUAL_ENERGY_DB = 0.05


def sweep(
    links: Mapping[str, Any],
    *,
    total_snr_db: Any = None,
    ebno_db: Any = None,
    max_doppler: Any = None,
    pdr_db: Any = None,
    frames: int = 1000,
    target_errors: int | None = None,
    seed: int = 0,
    batch_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    description: str | None = None,
    progress: Progress | None = None,
    importance_sampling: bool = False,
    target_precision: float | None = None,
    mcs: Any = None,
    mcs_table: int = 1,
    target_bler: float | None = None,
    backoff_db: Any = None,
    frequency_offset: Any = None,
    timing_offset: Any = None,
) -> SweepResults:
    r"""Monte Carlo simulation of each link at every combination of the values given.

    The same seed and batch size give the same counts on any number of workers, with or without
    interruptions. Every link and point starts from the same channel draws. The links keep their
    settings, and Sionna's random generators their state. It warns if a link's ``no_eff`` is over
    2 dB too small, or if its errors rise with the SNR.

    Each row is that of a link built for its point. What a link has chosen for itself, such as its
    default pilots, is chosen anew there, and what you have given it stays.

    Args:
        links: Names and :class:`Link` objects, which are compiled with XLA unless the sweep is
            short. Any other callable that suits ``sim_ber`` is called as it is, and can be swept
            over ``ebno_db`` alone, unless it is in an :class:`ExternalLink`. A
            :class:`FrameSequence` can stand in place of its link.
        total_snr_db: The frame's energy over :math:`MN \cdot N_0` in dB, as a number or a list.
            Give either this or ``ebno_db``, unless there is a ``target_bler``.
        ebno_db: The energy per information bit over :math:`N_0` in dB, as a number or a list.
        max_doppler: The maximum Doppler shift in hertz, as a number or a list. By default each
            link's own.
        pdr_db: The pilot-to-data ratio in dB, as a number or a list, for the links that have one.
            By default each link's own.
        frames: The maximum number of frames at each point, rounded up to whole sequences.
        target_errors: Stop a point after the batch that brings this many block errors.
        seed: The seed of all random draws, a non-negative integer.
        batch_size: The number of frames in a batch. By default that of the sweep in ``out``, or
            what fits in about 1 GiB, at most 256; fewer, with a warning, if a process may not use
            that much. For a :class:`FrameSequence` it counts sequences, by default at most 64.
        out: A folder for the batches and the results. The same call resumes from it, and one with
            more ``frames`` extends it. Other settings are refused, and so is a link that no longer
            does what it did.
        scheduler: The address of a Dask scheduler whose workers run the batches.
        description: Stored with the settings. With ``out`` it is required for a link that has no
            config, where it stands for the link's settings: change it when they change.
        progress: Called after each batch with a link's name, the frames done and their total.
        importance_sampling: Draw mostly deep fades, and weigh each frame so that the rates stay
            unbiased. Rare errors then take far fewer frames. It needs a :class:`Link` on a
            :class:`PowerDelayProfile` or on Sionna's ``RayleighBlockFading``.
        target_precision: Stop a point once half its 95 % interval is at most this share of its
            BLER, or of its SER without a code. With importance sampling it replaces
            ``target_errors``.
        mcs: The modulation and coding scheme (MCS), as an index or a list of them. It replaces each
            link's modulation and code rate.
        mcs_table: The table of TS 38.214 for the PDSCH: 1 up to 64-QAM, or 2 up to 256-QAM.
        target_bler: Add points to each curve until :meth:`SweepResults.snr_at` finds this BLER
            between close ones. Any SNRs given are where that search starts.
        backoff_db: The input back-off in dB, as a number or a list, for the links that have exactly
            one amplifier. By default its own.
        frequency_offset: In hertz, likewise for those with one :class:`FrequencyOffset`.
        timing_offset: In seconds, likewise for those with one :class:`TimingOffset`.

    Example:
        >>> links = {"conventional": zs.ConventionalLink(coderate=None)}
        >>> results = zs.sweep(links, total_snr_db=[10, 20], frames=100, seed=1)
        >>> [row["frames"] for row in results.rows]
        [100, 100]
    """
    if not (isinstance(links, Mapping) and links and all(isinstance(name, str) for name in links)):
        raise TypeError(f'links={links!r}: give names and links, as in {{"mine": PrecodedLink()}}.')
    if (total_snr_db is None) == (ebno_db is None) and (target_bler is None or ebno_db is not None):
        raise ValueError(f"total_snr_db={total_snr_db} and ebno_db={ebno_db}: give exactly one.")
    axis, snrs = ("total_snr_db", total_snr_db) if ebno_db is None else ("ebno_db", ebno_db)
    given = {axis: snrs, "max_doppler": max_doppler, "pdr_db": pdr_db, "backoff_db": backoff_db}
    given |= {"frequency_offset": frequency_offset, "timing_offset": timing_offset}
    axes = {name: _values(name, values) for name, values in {"mcs": mcs, **given}.items()}
    limits.check_num_points(len(links) * math.prod(map(len, axes.values())))
    search = None
    if target_bler is not None:
        limits.check_budget(frames, target_errors, target_precision, importance_sampling)
        target_bler = limits.check_target_bler(target_bler, frames, importance_sampling)
    if mcs is not None:
        mcs = axes["mcs"] = limits.check_mcs(axes["mcs"], mcs_table)
    elif mcs_table != 1:
        raise ValueError(f"mcs_table={mcs_table!r} has no effect without mcs: give that too.")
    links = {
        name: at_each_point(link, axes, functools.partial(_swept, name, mcs, mcs_table))
        for name, link in links.items()
    }
    points = [
        _point(name, link, dict(zip(axes, values, strict=True)))
        for name, link in links.items()
        for values in itertools.product(*axes.values())
    ]
    if target_bler is not None:
        search = _search_for(target_bler, links, points)
    taken = {axis, *(name for point in points for name, _ in point.parameters)}
    for name in (name for name, values in given.items() if values is not None):
        if name not in taken:
            remedy = "give a link exactly one such impairment, or " * (name in _OF_IMPAIRMENTS)
            raise ValueError(
                f"{name}={given[name]} applies to none of these links: {remedy}leave it out."
            )
    if axis == "total_snr_db":
        _warn_about_unequal_energy(links)
    if description is not None:
        checks.instance("description", description, str, '"TDL-A, 300 ns"')
    folder = None if out is None else Path(out)
    run = Run(frames, target_errors, seed, batch_size, folder, scheduler, description, progress)
    run = replace(run, importance_sampling=importance_sampling, target_precision=target_precision)
    results = simulate_points(links, points, run, axis, search=search)
    warn_if_rough(results.rows)
    return results


def _warn_about_unequal_energy(links: Mapping[str, Any]) -> None:
    """Our total SNR is over a grid's carriers, which are fewer than its time times bandwidth."""
    for name, link in links.items():
        if isinstance(link, ExternalLink) and link.num_carriers is None:
            for size in {x.grid.num_carriers for x in links_in(*links.values())}:
                if abs(gap := 10 * math.log10(link.time_bandwidth / size)) > _EQUAL_ENERGY_DB:
                    checks.warn(
                        f"At one total SNR, links[{name!r}] gets {gap:+.2f} dB of the energy of a "
                        f"link on {size} carriers: give it num_carriers={size}, or sweep ebno_db."
                    )


def _swept(name: str, mcs: list[int] | None, table: int, link: Any) -> Any:
    if isinstance(link, FrameSequence):
        return SweptSequence(name, link, mcs, table)
    return link if mcs is None else LinkAtEachMCS(name, link, mcs, table)


def _point(name: str, link: Any, place: dict[str, Any]) -> Point:
    """Without an SNR, at that from which a search starts."""
    if place.get("total_snr_db", 0) is None:
        place["total_snr_db"] = 0.0
        place["total_snr_db"] = first_snr(10 ** (-make_point(name, link, **place).ebno_db / 10))
    return make_point(name, link, **place)


def _search_for(target: float, links: Mapping[str, Any], points: list[Point]) -> Search:
    if uncoded := [point.link for point in points if not point.coded]:
        raise ValueError(
            f"target_bler={target:g} needs a code, and links[{uncoded[0]!r}] has none: give it a "
            "coderate, or give mcs."
        )
    if adaptive := [point.link for point in points if point.adapts]:
        raise ValueError(
            f"target_bler={target:g} is met at any SNR by links[{adaptive[0]!r}], which adapts its "
            "MCS: give it to FrameSequence instead."
        )
    parameters = parameters_of({"points": [point.stored() for point in points]})

    def search(rows: list[Row]) -> list[Point]:
        wanted = []
        for curve in curves_of(rows, parameters):
            if (snr := next_snr(curve, target)) is not None:
                row = curve[0]
                place: Row = {name: row[name] for name in parameters if name in row}
                place["total_snr_db" if "total_snr_db" in row else "ebno_db"] = snr
                wanted.append(make_point(row["link"], links[row["link"]], **place))
        return wanted

    return search


def _values(name: str, given: Any) -> list[Any]:
    if given is None:
        return [None]
    if np.ndim(given) > 1 or np.size(given) == 0:
        raise ValueError(f"{name}={given!r} is not valid: give a number or a list of numbers.")
    limits.check_num_points(np.size(given))
    return [checks.number(name, value) for value in np.atleast_1d(given)]
