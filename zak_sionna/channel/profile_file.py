"""A power-delay profile from a user's table."""

import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from zak_sionna.channel.models import PowerDelayProfile
from zak_sionna.channel.paths import MAX_DELAY, MAX_PATHS
from zak_sionna.channel.table_text import parse_numbers, readings, split

MAX_FILE_BYTES = 2**22
_LAST_HEADER_LINE = 200
_EXAMPLE = "delay (us), power (dB)"
# A spreadsheet's errors, such as #DIV/0! and ####, start like a comment but are broken rows.
_COMMENT = re.compile(r'[ "]*#(?!##|n/a|[a-z/0]+[!?])')
_DELAY_NAMES = {"delay", "delays", "tau", "τ"}
_POWER_NAMES = {"power", "powers", "gain", "gains", "pdp"}
_SECONDS = {
    name: scale
    for prefixes, scale in (
        (("",), 1.0),
        (("m", "milli"), 1e-3),
        (("u", "μ", "micro"), 1e-6),
        (("n", "nano"), 1e-9),
    )
    for prefix in prefixes
    for name in (prefix + unit for unit in ("s", "sec", "secs", "second", "seconds"))
}
_IN_DECIBELS = dict.fromkeys(("db", "dbm", "dbw", "dbr", "decibel", "decibels"), True)
_IN_DECIBELS |= dict.fromkeys(("linear", "lin", "w", "mw"), False)


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    delay: int
    power: int


def read_profile(
    path: str | os.PathLike[str], max_doppler: float, *, precision: str | None = None
) -> PowerDelayProfile:
    """Read a table with a row for each path, under a header such as ``delay (us), power (dB)``.

    Delays are in s, ms, us (or µs) or ns, and powers in dB or linear. Other columns, a title
    above the header, empty rows and lines that start with ``#`` are ignored. The encoding, the
    delimiter and the decimal mark are detected; what stays ambiguous is refused, with its line.

    Args:
        path: A text file of at most 4 MiB, such as CSV.
        max_doppler: ``ν_max`` in hertz.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
    """
    with Path(path).open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than 4 MiB: give a table of up to {MAX_PATHS} paths.")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook: save its sheet as CSV.")
    problems = []
    for lines in readings(data):
        try:
            return PowerDelayProfile(*_parse(lines), max_doppler, precision=precision)
        except ValueError as problem:
            problems.append(str(problem))
    # A wrong code page garbles the unit, so a complaint about anything else is the real one.
    problems.sort(key=lambda problem: "unit of" in problem)
    raise ValueError(f"{path}: {problems[0] if problems else 'not text. Save it as UTF-8 CSV.'}")


def _words(cell: str) -> set[str]:
    return set(re.findall(r"[^\s\d_()\[\]{}/,.:;#\"'*=-]+", cell))


def _find_header(lines: list[str]) -> _Header:
    """The last line before the numbers that has a delay column and a power column."""
    found = None
    for number, line in enumerate(lines[:_LAST_HEADER_LINE], 1):
        for delimiter in "\t;,| ":
            cells = split(line.lstrip("#%"), delimiter)
            delays, powers = (
                [i for i, cell in enumerate(cells) if _words(cell) & names]
                for names in (_DELAY_NAMES, _POWER_NAMES)
            )
            if delays and powers and not set(delays) & set(powers):
                found = _Header(number, delimiter, cells, delays[0], powers[0]), delays, powers
                break
        else:
            if found and re.match(r"[^a-z#]*\d[^a-df-z]*$", line):
                break
    if found is None:
        raise ValueError(f"line 1: no header names a delay and a power column. Add {_EXAMPLE!r}.")
    header, delays, powers = found
    if len(delays) > 1 or len(powers) > 1:
        raise ValueError(
            f"line {header.line}: two columns hold delays or powers. Keep one of each."
        )
    return header


def _unit(header: _Header, column: int, units: dict, choices: str) -> float | bool:
    cell = header.cells[column]
    meanings = {units[word] for word in _words(cell) if word in units}
    if len(meanings) != 1:
        raise ValueError(
            f"line {header.line}: the unit of {cell[:40]!r} is missing or unclear. Name one of "
            f"{choices}, as in {_EXAMPLE!r}."
        )
    return meanings.pop()


def _parse(lines: list[str]) -> tuple[list[float], list[float]]:
    header = _find_header(lines)
    seconds = _unit(header, header.delay, _SECONDS, "s, ms, us, ns")
    in_decibels = _unit(header, header.power, _IN_DECIBELS, "dB, linear")
    if not in_decibels and not _words(header.cells[header.power]) & {"power", "powers"}:
        raise ValueError(
            f"line {header.line}: a linear gain may be an amplitude or a power. Give 'power "
            "(linear)', or use dB."
        )
    cells: list[tuple[int, str]] = []
    for number, line in enumerate(lines[header.line :], header.line + 1):
        if not line.strip(' \t;,|:-"') or _COMMENT.match(line):
            continue
        row = split(line, header.delimiter)
        if not max(header.delay, header.power) < len(row) <= len(header.cells):
            raise ValueError(
                f"line {number}: {len(row)} cells under a header of {len(header.cells)}. Fill the "
                "row, and use semicolons between cells if the decimal mark is a comma."
            )
        cells += [(number, row[header.delay]), (number, row[header.power])]
        if len(cells) > 2 * MAX_PATHS:
            raise ValueError(f"line {number}: more than {MAX_PATHS} paths. Keep the strongest.")
    if not cells:
        raise ValueError(f"line {header.line}: no rows follow the header. Add one for each path.")

    values = parse_numbers(cells, header.delimiter)
    delays, powers_db = [], []
    for (number, _), delay, power in zip(cells[::2], values[::2], values[1::2], strict=True):
        if not 0 <= delay * seconds <= MAX_DELAY:
            raise ValueError(
                f"line {number}: a delay of {delay * seconds:g} s is not from 0 to {MAX_DELAY:g} "
                "s. Check its sign, and the unit in the header."
            )
        if not (abs(power) <= 1000 if in_decibels else 0 <= power < math.inf):
            raise ValueError(f"line {number}: {power:g} is no power. Check the header's unit.")
        if in_decibels or power > 0:
            # Rounding makes 0.31 µs and 310 ns the same float.
            delays.append(float(f"{delay * seconds:.12g}"))
            powers_db.append(power + 0.0 if in_decibels else 10 * math.log10(power))
    return delays, powers_db
