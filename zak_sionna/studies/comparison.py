"""Every link at its best settings, side by side.

Settings are chosen on one set of channel draws and reported on another.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from zak_sionna.links.base import Link
from zak_sionna.studies.candidates import OFDM, Candidate, Choices, candidates
from zak_sionna.studies.catalog import LINKS
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.engine import Run, make_point, simulate_points
from zak_sionna.sweeps.files import write_csv
from zak_sionna.sweeps.plots import draw_curves, new_figure, save_figure
from zak_sionna.sweeps.store import claim_folder
from zak_sionna.sweeps.tally import Point, Row, rows_at

QUICK_FRAMES, FULL_FRAMES = 256, 1024
_BLER_EBNO_DB = 9.0
_STEMS = ("spectral_efficiency", "bler")


def note_on(setup: Setup) -> str:
    """The terms on which the systems are compared."""
    lines = ["Equal energy per frame; pilots, prefixes, guards and roll-off are charged."]
    if LINKS["precoded"].serves(setup.antennas):
        others = "so does ofdm" if setup.antennas else "the others do not"
        lines += [
            f"precoded and precoded-rzf assume that the transmitter knows the channel; {others}.",
            "predicted learns it from four uplink pilot frames, whose air time is not charged.",
        ]
    if not LINKS["iterative"].serves(setup.antennas):
        return "\n".join(lines)
    takes_part = any(LINKS["iterative"].offers(setup, True))
    role = "held to one pass, as OFDM is" if takes_part else "not among the Zak links compared"
    return "\n".join([*lines, f"The iterative link is {role}."])


def compare(
    setup: Setup, choices: Choices, total_snr_db: float, out: Path, run: Run
) -> tuple[list[Row], str]:
    """Write both plots into ``out``; return the efficiency rows and where OFDM wins, in words."""
    outputs = [f"{stem}.{suffix}" for stem in _STEMS for suffix in ("png", "csv")]
    claim_folder(out, outputs, sweep_folder="selection")
    if not setup.adjustable_doppler:
        own = (setup.channel.max_doppler,)
        choices = replace(choices, dopplers=own, bler_dopplers=own)
    field = _Field(c for pair in choices.formats for c in candidates(setup, choices, *pair))

    frames = max(run.frames // 4, min(run.frames, QUICK_FRAMES))
    selection = replace(run, seed=2 * run.seed + 1, frames=frames, out=out / "selection")
    most_efficient, most_reliable = _select(field, choices, total_snr_db, selection)

    for_efficiency = [field.again(row, total_snr_db=total_snr_db) for row in most_efficient]
    for_bler = [field.again(row, ebno_db=snr) for row in most_reliable for snr in choices.ebno_db]
    report = replace(run, seed=2 * run.seed, out=out / f"report-{frames}")
    efficiency, bler = map(field.by_system, field.measure(report, for_efficiency, for_bler))

    summary = where_ofdm_wins(efficiency)
    _write(efficiency, bler, f"Total SNR {total_snr_db:g} dB\n{summary}", note_on(setup), out)
    return efficiency, summary


class _Field:
    """All the candidates, by the names that their rows carry."""

    def __init__(self, entrants: Iterable[Candidate]) -> None:
        self._by_name = {candidate.name: candidate for candidate in entrants}
        self.links = {name: candidate.link for name, candidate in self._by_name.items()}

    def trials(self, names: Iterable[str], shifts: Sequence[float], **snr: float) -> list[Point]:
        """These candidates at each shift, with each of their pilot powers."""
        return [
            make_point(name, self.links[name], max_doppler=shift, pdr_db=pdr_db, **snr)
            for name, shift in itertools.product(names, shifts)
            for pdr_db in self._by_name[name].pdrs_db
        ]

    def again(self, row: Row, **snr: float) -> Point:
        """The point of ``row`` at this SNR."""
        name, shift = row["link"], row["max_doppler"]
        return make_point(
            name, self.links[name], max_doppler=shift, pdr_db=row.get("pdr_db"), **snr
        )

    def measure(self, run: Run, *groups: list[Point]) -> list[list[Row]]:
        """The rows of each group of points, from one sweep."""
        points = [point for group in groups for point in group]
        rows = simulate_points(self.links, points, run, plot=False).rows
        return [rows_at(rows, group) for group in groups]

    def best(self, rows: Sequence[Row], merit: Callable[[Row], Any]) -> list[Row]:
        """The best row of each system at each Doppler shift."""
        groups: dict[tuple[str, float], list[Row]] = {}
        for row in rows:
            system = self._by_name[row["link"]].system
            groups.setdefault((system, row["max_doppler"]), []).append(row)
        return [max(group, key=merit) for group in groups.values()]

    def by_system(self, rows: Sequence[Row]) -> list[Row]:
        """``rows`` with the system as their ``link``, and its ``setting`` in the next column."""
        chosen = (self._by_name[row["link"]] for row in rows)
        labels = ({"link": candidate.system, "setting": candidate.setting} for candidate in chosen)
        return [label | row | label for label, row in zip(labels, rows, strict=True)]


def _select(
    field: _Field, choices: Choices, total_snr_db: float, run: Run
) -> tuple[list[Row], list[Row]]:
    """Each system's most efficient setting at each shift, and its most reliable one."""
    robust = [
        name
        for name, link in field.links.items()
        if (link.num_bits_per_symbol, link.coderate) == choices.formats[0]
    ]
    efficiency, bler = field.measure(
        run,
        field.trials(field.links, choices.dopplers, total_snr_db=total_snr_db),
        field.trials(robust, choices.bler_dopplers, ebno_db=_BLER_EBNO_DB),
    )

    def reliability(row: Row) -> tuple[float, float]:
        return -row["block_errors"], -row["ser"]

    most_efficient = field.best(efficiency, lambda row: throughput(field.links[row["link"]], row))
    return most_efficient, field.best(bler, reliability)


def throughput(link: Link, row: Row) -> float:
    """A row without errors holds a bound in place of its BLER, which would count against it."""
    return float(link.spectral_efficiency(0.0 if row["bler_is_upper_bound"] else row["bler"]))


def where_ofdm_wins(rows: Sequence[Row]) -> str:
    """At which Doppler shifts OFDM's interval lies above those of the Zak links."""

    def above(rivals: set[str]) -> str:
        shifts = [
            f"{row['max_doppler'] / 1e3:g}"
            for row in rows
            if row["link"] == OFDM
            and all(
                row["spectral_efficiency_low"] > other["spectral_efficiency_high"]
                for other in rows
                if other["link"] in rivals and other["max_doppler"] == row["max_doppler"]
            )
        ]
        return f"at {', '.join(shifts)} kHz" if shifts else "nowhere"

    everyone = {row["link"] for row in rows} - {OFDM}
    summary = f"OFDM beats every Zak link {above(everyone)}."
    if "conventional" not in everyone:
        return summary
    return f"{summary}\nIt beats conventional {above({'conventional'})}."


def _write(efficiency: list[Row], bler: list[Row], title: str, note: str, out: Path) -> None:
    figure, (axes,) = new_figure()
    draw_curves(axes, efficiency, "max_doppler", "spectral_efficiency")
    axes.set_title(title, fontsize="medium")
    shifts = sorted({row["max_doppler"] for row in bler})
    second, panels = new_figure(len(shifts))
    for axes, shift in zip(panels, shifts, strict=True):
        rows = [row for row in bler if row["max_doppler"] == shift]
        draw_curves(axes, rows, "ebno_db", "bler")
        axes.set_title(f"{shift / 1e3:g} kHz, {rows[0]['setting']}")
    for stem, picture, rows in zip(_STEMS, (figure, second), (efficiency, bler), strict=True):
        picture.supxlabel(note, fontsize="small")
        save_figure(picture, out / f"{stem}.png")
        write_csv(out / f"{stem}.csv", rows)
