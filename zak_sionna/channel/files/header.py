"""Which line of a text is the header of its table."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from zak_sionna.channel.files import headings
from zak_sionna.channel.files.cells import spaced_headers, split
from zak_sionna.channel.files.headings import is_delay, is_power, words
from zak_sionna.channel.files.numerals import NUMBER
from zak_sionna.channel.files.text import Line

_LAST_LINE = 200
# A spreadsheet's errors, such as #DIV/0! and ####, start like a comment but are broken rows.
COMMENT = re.compile(r'[ "]*#(?!##|n/a|[a-z/0]+[!?])')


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
