"""The delays, powers and Doppler shifts of a table, in seconds, dB and hertz."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zak_sionna.channel.files import headings
from zak_sionna.channel.files.cells import NUMBER, number, rounding
from zak_sionna.channel.files.headings import no_unit, unit_of, words
from zak_sionna.channel.files.table import Column, Table

_SLACK = 1e-9
RANDOM_SHIFT = {"jakes", "classic", "classical", "class", "clarke", "random"}
_SPREAD_TOLERANCE = 0.02
_FAR_FROM_NORMALISED = 0.2


class Reading(NamedTuple):
    """A column's numbers as printed, and the range that each may stand for once converted."""

    column: Column
    printed: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(
        cls, table: Table, column: Column, convert: Callable[[np.ndarray], np.ndarray]
    ) -> "Reading":
        printed = np.array([number(cell, table.decimal_mark) for cell in column.cells])
        error = rounding(column.cells) + _SLACK * np.abs(printed)
        with np.errstate(over="ignore"):
            return cls(column, printed, convert(printed - error), convert(printed + error))

    def equals(self, other: "Reading") -> bool:
        return bool(np.all((self.low <= other.high) & (other.low <= self.high)))

    def is_proportional_to(self, other: "Reading") -> bool:
        """Whether one positive factor takes every range of ``other`` onto this one's."""
        with np.errstate(all="ignore"):
            least = self.low / other.high
            most = self.high / np.maximum(other.low, 0)
        return bool(np.all(other.high > 0) and least.max() <= most.min())


def finest(readings: Sequence[Reading]) -> Reading:
    """The one that has lost the least to rounding."""

    def blur(reading: Reading) -> float:
        with np.errstate(all="ignore"):
            return np.sum((reading.high - reading.low) / (abs(reading.high) + abs(reading.low)))

    return min(readings, key=blur)


def disagreement(table: Table, first: Column, second: Column) -> ValueError:
    return ValueError(
        f"{table.place}: the columns {first.heading[:40]!r} and {second.heading[:40]!r} disagree. "
        "Keep the right one."
    )


def delays(table: Table, powers_db: Sequence[float], delay_spread: float | None) -> list[float]:
    columns = [column for column in table.columns if headings.is_delay(column.heading)]
    normalised = [column for column in columns if headings.is_normalised(column.heading)]
    chosen, scale = _in_known_unit(table, columns, headings.SECONDS) or (None, 1.0)
    if normalised and delay_spread is not None:
        chosen, scale = Reading.of(table, normalised[0], np.asarray), delay_spread
    if chosen is None and normalised:
        raise ValueError(
            f"{table.place}: the delays are normalised. Give the RMS delay spread that scales "
            "them, as delay_spread=300e-9 or --delay-spread 300ns."
        )
    if chosen is None:
        raise no_unit(table.place, columns[0].heading, "s, ms, us, ns")
    for cell, delay in zip(chosen.column.cells, chosen.printed, strict=True):
        if delay < 0:
            raise ValueError(f"{cell.place}: a delay of {delay:g} is negative. Check its sign.")
    for column in columns:
        if not chosen.is_proportional_to(Reading.of(table, column, np.asarray)):
            raise disagreement(table, chosen.column, column)
    seconds = _scaled(chosen, scale)
    if delay_spread is not None:
        _check_spread(table, _rms(seconds, powers_db), delay_spread, bool(normalised))
    return seconds


def powers_db(table: Table) -> list[float]:
    """A path without power has ``-inf``."""
    columns = [column for column in table.columns if headings.is_power(column.heading)]
    readings = [_power_readings(table, column) for column in columns]
    clear = [ways[0] for ways in readings if len(ways) == 1]
    if not clear and unit_of(columns[0].heading, headings.IN_DECIBELS) is None:
        raise no_unit(table.place, columns[0].heading, "dB, linear")
    if not clear:
        raise ValueError(
            f"{table.place}: a linear gain may be an amplitude or a power. Give 'power (linear)', "
            "or use dB."
        )
    # A linear column rounds its weak paths away.
    in_decibels = [way for way in clear if unit_of(way.column.heading, headings.IN_DECIBELS)]
    chosen = finest(in_decibels or clear)
    for cell, power in zip(chosen.column.cells, chosen.printed, strict=True):
        if not (abs(power) <= 1000 if in_decibels else power == 0 or 1e-100 <= power <= 1e100):
            raise ValueError(f"{cell.place}: {power:g} is no power. Check the header's unit.")
    # Powers are relative, so columns may differ by a factor, as dBm and a share of the total do.
    for ways in readings:
        if not any(map(chosen.is_proportional_to, ways)):
            raise disagreement(table, chosen.column, ways[0].column)
    if not (in_decibels or chosen.printed.any()):
        raise ValueError(f"{table.place}: every power is zero. Check the header's unit.")
    return [p + 0.0 if in_decibels else decibels(p) for p in chosen.printed.tolist()]


def dopplers(table: Table) -> list[float | None]:
    """``None`` for a path that leaves its shift to ``max_doppler``."""
    shifts: list[float | None] = [None] * len(table.columns[0].cells)
    columns = [column for column in table.columns if _holds_shifts(table, column)]
    if not columns:
        return shifts
    rows = [i for i, cell in enumerate(columns[0].cells) if cell.text not in RANDOM_SHIFT]
    stated = [Column(name, [cells[i] for i in rows]) for name, cells in columns]
    for place, text in stated[0].cells:
        if not text.strip("-"):
            raise ValueError(
                f"{place}: the Doppler shift is missing. Give it, or 'Jakes' for a random one."
            )
    found = _in_known_unit(table, stated, headings.HERTZ)
    if found is None:
        raise no_unit(table.place, columns[0].heading, "Hz, kHz")
    for row, shift in zip(rows, _scaled(*found), strict=True):
        shifts[row] = shift
    if len(shifts) > 1 and len(set(shifts)) == 1 and shifts[0]:
        table.doubts.append(
            f"every path is shifted by exactly {shifts[0]:g} Hz. If that is the largest of random "
            "shifts, remove the column and give it as max_doppler."
        )
    return shifts


def decibels(power: float) -> float:
    return 10 * math.log10(power) if power else -math.inf


def _in_known_unit(
    table: Table, columns: Sequence[Column], units: Mapping[str, float]
) -> tuple[Reading, float] | None:
    """The finest of the columns that name a unit, which must agree, and its scale."""
    readings = [
        Reading.of(table, column, functools.partial(np.multiply, scale))
        for column in columns
        if (scale := unit_of(column.heading, units))
    ]
    if not readings:
        return None
    chosen = finest(readings)
    for other in readings:
        if not chosen.equals(other):
            raise disagreement(table, chosen.column, other.column)
    return chosen, unit_of(chosen.column.heading, units) or 1.0


def _scaled(reading: Reading, scale: float) -> list[float]:
    """Rounding makes 0.31 µs and 310 ns the same float."""
    return [float(f"{value * scale:.12g}") + 0.0 for value in reading.printed]


def _power_readings(table: Table, column: Column) -> list[Reading]:
    """The column as linear powers, in each way that its heading allows."""
    in_decibels = unit_of(column.heading, headings.IN_DECIBELS)
    ways = [] if in_decibels is False else [lambda x: 10 ** (x / 10)]
    if not in_decibels:
        ways.append(np.asarray)
        if not words(column.heading) & {"power", "powers"}:
            ways.append(lambda x: x * abs(x))
    return [Reading.of(table, column, convert) for convert in ways]


def _holds_shifts(table: Table, column: Column) -> bool:
    name, cells = column
    named, is_doppler = words(name), headings.is_doppler(name)
    if not (is_doppler or named & headings.HERTZ.keys()):
        return False
    if not any(NUMBER.match(cell.text) for cell in cells):
        return False
    if ignored := bool(named & headings.SPREAD) or not is_doppler:
        table.doubts.append(
            f"{name[:40]!r} is ignored, since max_doppler sets the Doppler spread of all paths. "
            "Remove the column, or head it 'Doppler (Hz)' if it holds each path's one shift."
        )
    return not ignored


def _rms(delays: Sequence[float], powers_db: Sequence[float]) -> float:
    weights = 10 ** (np.array(powers_db) / 10)
    deviations = np.array(delays) - np.average(delays, weights=weights)
    return math.sqrt(np.average(deviations**2, weights=weights))


def _check_spread(table: Table, found: float, wanted: float, normalised: bool) -> None:
    if not normalised and abs(found - wanted) > _SPREAD_TOLERANCE * wanted:
        raise ValueError(
            f"{table.place}: delay_spread={wanted:g} s scales only normalised delays, and these "
            f"have a unit and a spread of {found:.3g} s. Leave it out."
        )
    if abs(found - wanted) > _FAR_FROM_NORMALISED * wanted:
        table.doubts.append(
            f"times delay_spread={wanted:g} s, the delays have an RMS spread of {found:.3g} s. "
            "Check what they were normalised to."
        )
