"""A text as columns of cells, each under its heading."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from zak_sionna.channel.files import headings
from zak_sionna.channel.files.cells import (
    NUMBER,
    Cell,
    decimal_mark,
    spaced_headers,
    spaced_rows,
    split,
)
from zak_sionna.channel.files.headings import is_delay, is_power, measures, words
from zak_sionna.channel.files.text import Line, lines_of

_LAST_LINE = 200
# A spreadsheet's errors, such as #DIV/0! and ####, start like a comment but are broken rows.
COMMENT = re.compile(r'[ "]*#(?!##|n/a|[a-z/0]+[!?])')
_FENCE = re.compile(r"\s*(```|~~~)")
_MAX_ROW_LENGTH = 20_000


class Header(NamedTuple):
    line: Line
    delimiter: str
    splits: list[list[str]]
    """The ways to read its headings. Only spaces leave more than one."""


def find_header(lines: Sequence[Line]) -> Header:
    """The last line before the numbers that names a delay and a power, if possible with units."""
    found = None
    for line in lines[:_LAST_LINE]:
        if found and _is_row(line.text):
            if _has_units(found.line.text):
                break
        elif (header := _as_header(line)) and (
            not found or _rank(line.text) >= _rank(found.line.text)
        ):
            found = header
    if found is None:
        raise ValueError(
            f"line 1: no header names a delay and a power column. Add {headings.EXAMPLE!r}."
        )
    return found


def numeric_words(text: str) -> list[bool]:
    return [bool(NUMBER.fullmatch(word)) for word in re.findall(r'[^\s,;|"]+', text)]


def _is_row(text: str) -> bool:
    numeric = numeric_words(text)
    if COMMENT.match(text) or sum(numeric) < 2:
        return False
    return numeric[0] or any(a and b for a, b in itertools.pairwise(numeric))


def _has_units(text: str) -> bool:
    return bool(words(text) & {*headings.SECONDS, *headings.NORMALISED, *headings.IN_DECIBELS})


def _rank(text: str) -> tuple[bool, bool]:
    """A remark on the columns, below the header, may name them in another order."""
    return _has_units(text), _has_units(text) and not COMMENT.match(text)


def _as_header(line: Line) -> Header | None:
    text = line.text[:2000].lstrip("%")
    unquoted = re.sub(r'"[^"]*"', "", text)
    for delimiter in filter(unquoted.__contains__, "\t;,| "):
        ways = spaced_headers(text) if delimiter == " " else [split(text.lstrip("#"), delimiter)]
        if splits := [cells for cells in ways if _names_both(cells)]:
            return Header(line, delimiter, splits)
    return None


def _names_both(cells: list[str]) -> bool:
    delays, powers = ({i for i, c in enumerate(cells) if test(c)} for test in (is_delay, is_power))
    return bool(delays and powers and not delays & powers)


class Column(NamedTuple):
    heading: str
    cells: list[Cell]


@dataclass
class Table:
    """``place`` is that of the header, and ``doubts`` collects what to warn about."""

    place: str
    columns: list[Column]
    decimal_mark: str | None = "."
    doubts: list[str] = field(default_factory=list)


def text_table(text: str, max_rows: int) -> Table:
    lines = list(lines_of(text))
    header = find_header(lines)
    place, delimiter = f"line {header.line.number}", header.delimiter
    body = list(_body(header, lines[lines.index(header.line) + 1 :]))
    if body and delimiter != " " and _is_units(body[0]):
        header = _with_units(header, body.pop(0))
    if not body:
        raise ValueError(f"{place}: no rows follow the header. Add one for each path.")
    if len(body) > max_rows:
        raise ValueError(
            f"line {body[max_rows].number}: more than {max_rows} paths. Keep the strongest."
        )
    columns = _spaced(header, body) if delimiter == " " else _delimited(header, body)
    numbers = [cell for name, cells in columns if any(measures(name)) for cell in cells]
    return Table(place, columns, decimal_mark(numbers, delimiter))


def _body(header: Header, lines: Sequence[Line]) -> Iterator[Line]:
    """The rows. In Markdown, prose may follow the closing fence or the last line with bars."""
    started = ended = False
    for line in lines:
        if len(line.text) > _MAX_ROW_LENGTH:
            raise ValueError(f"line {line.number}: too long for a row. Give a line for each path.")
        if _FENCE.match(line.text):
            ended = started
        elif line.text.strip(' \t;,|:-=+"') and not COMMENT.match(line.text):
            numeric = numeric_words(line.text)
            ended |= started and header.delimiter == "|" and "|" not in line.text
            if not ended:
                started = True
                yield line
            elif sum(numeric) >= (1 if "|" in line.text else max(2, len(numeric) / 2)):
                raise ValueError(
                    f"line {line.number}: more rows follow the end of the table. Keep one table in "
                    "the file, with nothing between its rows."
                )


def _is_units(line: Line) -> bool:
    units = {*headings.SECONDS, *headings.HERTZ, *headings.IN_DECIBELS}
    return not re.search(r"\d", line.text) and bool(headings.words(line.text) & units)


def _with_units(header: Header, line: Line) -> Header:
    """A header whose units have a line of their own."""
    names = header.splits[0]
    units = _row(line, header.delimiter, len(_trimmed(names)))
    return header._replace(splits=[[f"{a} {b}" for a, b in zip(names, units, strict=False)]])


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _row(line: Line, delimiter: str, width: int) -> list[str]:
    cells = split(line.text, delimiter)
    # The bar that closes a row of Markdown starts no cell.
    if delimiter == "|" and line.text.strip().startswith("|") and not cells[-1]:
        cells.pop()
    if not len(_trimmed(cells)) <= width <= len(cells):
        raise ValueError(
            f"line {line.number}: {len(cells)} cells under a header of {width}. Fill the row, and "
            "use semicolons between cells if the decimal mark is a comma."
        )
    return cells[:width]


def _delimited(header: Header, body: list[Line]) -> list[Column]:
    names = _trimmed(header.splits[0])
    return _columns(names, body, [_row(line, header.delimiter, len(names)) for line in body])


def _spaced(header: Header, body: list[Line]) -> list[Column]:
    """Only a header that has as many headings as every row has cells says which is which."""
    ways = [{len(row): row for row in reversed(spaced_rows(line.text))} for line in body]
    fitting = [names for names in header.splits if all(len(names) in way for way in ways)]
    remedy = "Fill every row, and put commas or tabs between the columns."
    if not fitting:
        names = max(header.splits, key=lambda names: sum(len(names) in way for way in ways))
        line = next(line for line, way in zip(body, ways, strict=True) if len(names) not in way)
        raise ValueError(
            f"line {line.number}: {len(spaced_rows(line.text)[0])} cells under a header of "
            f"{len(names)}. {remedy}"
        )
    names = fitting[0]
    columns = _columns(names, body, [way[len(names)] for way in ways])
    # The words of a remark can make up for a missing number.
    for name, cells in columns[:-1]:
        text = [cell for cell in cells if cell.text[:1].isalpha()]
        if text and not any(measures(name)) and any(NUMBER.match(cell.text) for cell in cells):
            raise ValueError(f"{text[0].place}: {text[0].text[:40]!r} is among numbers. {remedy}")
    meanings = {str([measures(name) for name in names]) for names in fitting}
    if len(meanings) > 1 or _may_lack_a_column(header, columns):
        raise ValueError(
            f"line {header.line.number}: the headings fit the rows in several ways. {remedy}"
        )
    return columns


def _may_lack_a_column(header: Header, columns: list[Column]) -> bool:
    """Whether "tap delay" may be two headings, over tap numbers, and every row a cell short."""
    name, cells = columns[0]
    if not any(measures(name)) or all(len(names) <= len(columns) for names in header.splits):
        return False
    if len(cells) < 2 or not all(cell.text.isdecimal() and len(cell.text) < 6 for cell in cells):
        return False
    numbers = [int(cell.text) for cell in cells]
    # Delays start at 0 too, so that needs a header which gives no hint.
    is_crowded = len(columns) > 2 and "  " not in header.line.text.strip()
    counts = all(0 <= b - a <= 1 for a, b in itertools.pairwise(numbers))
    return counts and (numbers[0] == 1 or (numbers[0] == 0 and is_crowded))


def _columns(names: list[str], body: list[Line], rows: list[list[str]]) -> list[Column]:
    places = [f"line {line.number}" for line in body]
    return [
        Column(name, [Cell(*cell) for cell in zip(places, texts, strict=True)])
        for name, texts in zip(names, zip(*rows, strict=True), strict=True)
    ]
