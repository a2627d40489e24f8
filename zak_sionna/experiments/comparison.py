"""Every link at its best settings, side by side.

Settings are chosen on one set of channel draws and reported on another.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from zak_sionna.dd.grid import DDSupport
from zak_sionna.experiments.catalog import Setup
from zak_sionna.experiments.files import write_csv
from zak_sionna.experiments.plots import draw_curves, new_figure, save_figure
from zak_sionna.experiments.store import claim_folder
from zak_sionna.experiments.sweep import Run, make_point, simulate_points
from zak_sionna.experiments.tally import Point, Row, rows_at
from zak_sionna.links.base import Link

QUICK_FRAMES, FULL_FRAMES = 256, 1024
BLER_DOPPLERS = (1e3, 5e3)
_BLER_EBNO_DB = 9.0
_STEMS = ("spectral_efficiency", "bler")
_OFDM = "ofdm"
NOTE = (
    "Equal energy per frame; pilots, prefixes, guards and roll-off are charged.\n"
    "precoded and precoded-rzf assume that the transmitter knows the channel; the others do not.\n"
    "predicted learns it from four uplink pilot frames, whose air time is not charged."
)


@dataclass(frozen=True)
class Choices:
    """What each system chooses from. The first modulation and rate is that of the BLER curves.

    Attributes:
        formats: Bits a symbol and code rate.
        ofdm: Subcarrier spacing over ``ν_p``, and the pilots' spacing in symbols and subcarriers.
        doppler_windows: For the conventional link, the ``l_max`` read off, as a share of N.
    """

    dopplers: Sequence[float]
    ebno_db: Sequence[float]
    formats: Sequence[tuple[int, float]]
    precoded_pdrs_db: Sequence[float]
    conventional_pdrs_db: Sequence[float]
    doppler_windows: Sequence[float]
    ofdm: Sequence[tuple[float, int, int]]


QUICK = Choices(
    dopplers=(0.0, 1e3, 5e3, 10e3),
    ebno_db=(3.0, 6.0, 9.0, 12.0),
    formats=((2, 0.5), (4, 0.5)),
    precoded_pdrs_db=(-10.0,),
    conventional_pdrs_db=(-5.0, 0.0),
    doppler_windows=(0.5,),
    ofdm=((1, 5, 6), (2, 2, 4)),
)
FULL = Choices(
    dopplers=(0.0, 1e3, 2e3, 3e3, 5e3, 7e3, 10e3),
    ebno_db=(3.0, 6.0, 9.0, 12.0, 15.0),
    formats=((2, 0.5), (4, 0.5), (4, 0.75)),
    precoded_pdrs_db=(-14.0, -10.0),
    conventional_pdrs_db=(-10.0, -5.0, 0.0),
    doppler_windows=(0.25, 0.5),
    ofdm=((1, 19, 6), (1, 5, 6), (2, 5, 4), (2, 2, 4), (3, 3, 5)),
)


@dataclass(frozen=True)
class Candidate:
    """One compiled link, with the pilot powers that it may use."""

    system: str
    setting: str
    link: Link
    pdrs_db: Sequence[float | None]

    @property
    def name(self) -> str:
        return f"{self.system}: {self.setting}"


def _candidates(setup: Setup, choices: Choices, bits: int, rate: float) -> Iterator[Candidate]:
    def candidate(system: str, link: str, pdrs: Any, detail: str = "", **options: Any) -> Candidate:
        built = setup.link(link, num_bits_per_symbol=bits, coderate=rate, **options)
        return Candidate(system, f"{2**bits}-QAM, rate {rate:g}{detail}", built, pdrs)

    grid, pdrs = setup.grid, choices.precoded_pdrs_db
    yield candidate("precoded", "precoded", pdrs)
    yield candidate("precoded-rzf", "precoded-rzf", pdrs)
    yield candidate("predicted", "precoded-rzf", pdrs, csit="predicted")
    delays, pdrs = grid.support(setup.channel.max_delay, 0), choices.conventional_pdrs_db
    for share in choices.doppler_windows:
        window = DDSupport(delays.k_min, delays.k_max, int(share * grid.num_doppler_bins))
        yield candidate(
            "conventional", "conventional", pdrs, f", l_max {window.l_max}", support=window
        )
    for factor, symbols, subcarriers in choices.ofdm:
        spacing, pilots = factor * grid.doppler_period, (symbols, subcarriers)
        detail = f", {spacing / 1e3:g} kHz, pilots {symbols} × {subcarriers}"
        yield candidate(
            _OFDM, _OFDM, [None], detail, subcarrier_spacing=spacing, pilot_spacing=pilots
        )


def _best(
    rows: Sequence[Row], by_name: dict[str, Candidate], merit: Callable[[Row], Any]
) -> list[Row]:
    """The best row of each system at each Doppler shift."""
    groups: dict[tuple[str, float], list[Row]] = {}
    for row in rows:
        groups.setdefault((by_name[row["link"]].system, row["max_doppler"]), []).append(row)
    return [max(group, key=merit) for group in groups.values()]


def compare(
    setup: Setup, choices: Choices, total_snr_db: float, out: Path, run: Run
) -> tuple[list[Row], str]:
    """Write both plots into ``out``; return the efficiency rows and where OFDM wins, in words."""
    outputs = [f"{stem}.{suffix}" for stem in _STEMS for suffix in ("png", "csv")]
    claim_folder(out, outputs, sweep_folder="selection")
    by_name = {c.name: c for pair in choices.formats for c in _candidates(setup, choices, *pair)}
    links = {name: candidate.link for name, candidate in by_name.items()}

    def point(name: str, shift: float, pdr_db: float | None, **snr: float) -> Point:
        return make_point(name, links[name], max_doppler=shift, pdr_db=pdr_db, **snr)

    def trials(names: Sequence[str], shifts: Sequence[float], **snr: float) -> list[Point]:
        pairs = itertools.product(names, shifts)
        return [point(n, shift, pdr, **snr) for n, shift in pairs for pdr in by_name[n].pdrs_db]

    robust = [
        n
        for n, link in links.items()
        if (link.num_bits_per_symbol, link.coderate) == choices.formats[0]
    ]
    for_efficiency = trials(list(links), choices.dopplers, total_snr_db=total_snr_db)
    for_bler = trials(robust, BLER_DOPPLERS, ebno_db=_BLER_EBNO_DB)
    selection = replace(
        run,
        seed=2 * run.seed + 1,
        frames=max(run.frames // 4, min(run.frames, QUICK_FRAMES)),
        out=out / "selection",
    )
    tried = simulate_points(links, for_efficiency + for_bler, selection, plot=False).rows

    def peak_share(row: Row) -> float:
        return float(links[row["link"]].spectral_efficiency(row["block_errors"] / row["frames"]))

    most_efficient = _best(rows_at(tried, for_efficiency), by_name, peak_share)
    most_reliable = _best(
        rows_at(tried, for_bler), by_name, lambda r: (-r["block_errors"], -r["ser"])
    )
    efficiency_points = [
        point(row["link"], row["max_doppler"], row.get("pdr_db"), total_snr_db=total_snr_db)
        for row in most_efficient
    ]
    bler_points = [
        point(row["link"], row["max_doppler"], row.get("pdr_db"), ebno_db=ebno_db)
        for row in most_reliable
        for ebno_db in choices.ebno_db
    ]
    report = replace(run, seed=2 * run.seed, out=out / f"report-{selection.frames}")
    measured = simulate_points(links, efficiency_points + bler_points, report, plot=False).rows

    def by_system(points: Sequence[Point]) -> list[Row]:
        return [
            {"link": (c := by_name[row["link"]]).system, "setting": c.setting}
            | {name: value for name, value in row.items() if name != "link"}
            for row in rows_at(measured, points)
        ]

    efficiency = by_system(efficiency_points)
    summary = where_ofdm_wins(efficiency)
    _write(efficiency, by_system(bler_points), f"Total SNR {total_snr_db:g} dB\n{summary}", out)
    return efficiency, summary


def where_ofdm_wins(rows: Sequence[Row]) -> str:
    """At which Doppler shifts OFDM's interval lies above those of the Zak links."""

    def above(rivals: set[str]) -> str:
        shifts = [
            f"{row['max_doppler'] / 1e3:g}"
            for row in rows
            if row["link"] == _OFDM
            and all(
                row["spectral_efficiency_low"] > other["spectral_efficiency_high"]
                for other in rows
                if other["link"] in rivals and other["max_doppler"] == row["max_doppler"]
            )
        ]
        return f"at {', '.join(shifts)} kHz" if shifts else "nowhere"

    everyone = {row["link"] for row in rows} - {_OFDM}
    return (
        f"OFDM beats every Zak link {above(everyone)}.\n"
        f"It beats conventional {above({'conventional'})}."
    )


def _write(efficiency: list[Row], bler: list[Row], title: str, out: Path) -> None:
    figure, (axes,) = new_figure()
    draw_curves(axes, efficiency, "max_doppler", "spectral_efficiency")
    axes.set_title(title, fontsize="medium")
    second, panels = new_figure(len(BLER_DOPPLERS))
    for axes, shift in zip(panels, BLER_DOPPLERS, strict=True):
        rows = [row for row in bler if row["max_doppler"] == shift]
        draw_curves(axes, rows, "ebno_db", "bler")
        axes.set_title(f"{shift / 1e3:g} kHz, {rows[0]['setting']}")
    for stem, picture, rows in zip(_STEMS, (figure, second), (efficiency, bler), strict=True):
        picture.supxlabel(NOTE, fontsize="small")
        save_figure(picture, out / f"{stem}.png")
        write_csv(out / f"{stem}.csv", rows)
