"""Which paths of a table do not fade: marks of a line of sight, and K factors."""

import math
from collections.abc import Sequence

from zak_sionna.channel.files import headings
from zak_sionna.channel.files.cells import NUMBER, Cell, number
from zak_sionna.channel.files.headings import no_unit, unit_of, words
from zak_sionna.channel.files.quantities import RANDOM_SHIFT, decibels
from zak_sionna.channel.files.table import Column, Table

_IGNORED_WORDS = {"path", "tap", "ray", "component", "fading", "distribution", "spectrum"}
_MARKS = {"los", "specular"}
_FIXED = _MARKS | {"static", "constant", "fixed", "direct", "deterministic"}
_RAYLEIGH = RANDOM_SHIFT | {"rayleigh", "nlos", "diffuse", "scattered"}
_RICE = {"rice", "rician", "ricean"}
_NOTHING = {"", "-", "n/a", "na", "none"}
_FLAGS = dict.fromkeys(("1", "1.0", "yes", "y", "true", "x", "✓"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "no", "n", "false", *_NOTHING), False)


def k_factors_db(table: Table, delays: Sequence[float]) -> list[float]:
    """Each row's fixed power over its fading power: ``-inf`` for Rayleigh, ``inf`` for a mark."""
    marks = [_marks(table, column) for column in table.columns]
    marked = [any(row) for row in zip(*marks, strict=True)]
    # 3GPP lists a Rician tap as two rows, whose powers already hold its K factor.
    direct = {delay for delay, mark in zip(delays, marked, strict=True) if mark}
    in_parts = direct & {delay for delay, mark in zip(delays, marked, strict=True) if not mark}
    factors = []
    for row, (delay, mark, stated) in enumerate(zip(delays, marked, _stated(table), strict=True)):
        if stated is not None and delay not in in_parts:
            factors.append(stated)
            continue
        for place, text in (column.cells[row] for column in table.columns):
            if words(text) & _RICE and delay not in in_parts:
                raise ValueError(
                    f"{place}: a Rician path needs its K factor. Add a column 'K factor (dB)', or "
                    "give it two rows, marked LOS and Rayleigh."
                )
        factors.append(math.inf if mark else -math.inf)
    return factors


def _stated(table: Table) -> list[float | None]:
    columns = [column for column in table.columns if headings.is_k_factor(column.heading)]
    if not columns:
        return [None] * len(table.columns[0].cells)
    if len(columns) > 1:
        raise ValueError(f"{table.place}: two columns hold K factors. Keep one.")
    name, cells = columns[0]
    if (in_decibels := unit_of(name, headings.IN_DECIBELS)) is None:
        raise no_unit(table.place, name, "dB, linear")

    def factor(cell: Cell) -> float:
        infinite = cell.text in ("inf", "+inf", "-inf")
        value = float(cell.text) if infinite else number(cell, table.decimal_mark)
        if not in_decibels and value < 0:
            raise ValueError(f"{cell.place}: {value:g} is no K factor. Check the header's unit.")
        return value if in_decibels else decibels(value)

    return [None if cell.text in _NOTHING else factor(cell) for cell in cells]


def _marks(table: Table, column: Column) -> list[bool]:
    name, cells = column
    named, said = words(name), [words(cell.text) - _IGNORED_WORDS for cell in cells]
    only_marks = named <= {"los", "nlos", "is", "flag", *_IGNORED_WORDS}
    only_flags = not any(headings.measures(name)) and all(cell.text in _FLAGS for cell in cells)
    if named & {"los", "nlos"} and (only_marks or only_flags):
        return [_flag(cell, "los" in named) for cell in cells]
    if all(NUMBER.fullmatch(cell.text) for cell in cells):
        return [False] * len(cells)
    on_fading = bool(named & {"fading", "distribution", "spectrum"}) or headings.is_doppler(name)
    on_fading |= bool(named & {"type", "profile", "model"}) and any(
        cell & (_FIXED - {"los"} | _RAYLEIGH | _RICE) for cell in said
    )
    marks = [bool(cell) and cell <= (_FIXED if on_fading else _MARKS) for cell in said]
    if not on_fading and len(cells) > 1 and all(marks):  # it names the scenario
        marks = [False] * len(cells)
    for (place, text), cell, mark in zip(cells, said, marks, strict=True):
        unknown = not cell <= _RAYLEIGH | _RICE and text not in _NOTHING and not NUMBER.match(text)
        if not mark and (unknown if on_fading else cell & _MARKS):
            table.doubts.append(
                f"{place}: {text[:40]!r} has no effect, so the path fades as Rayleigh. A column "
                "'Fading' may say LOS or Rayleigh."
            )
            break
    return marks


def _flag(cell: Cell, yes_means_direct: bool) -> bool:
    said = words(cell.text) - _IGNORED_WORDS
    if said in ({"los"}, {"nlos"}):
        return said == {"los"}
    if cell.text not in _FLAGS:
        raise ValueError(f"{cell.place}: {cell.text[:40]!r} is no mark of a LOS. Give yes or no.")
    return _FLAGS[cell.text] == yes_means_direct
