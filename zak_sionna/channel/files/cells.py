"""The cells of a line, and their numbers. Between spaces, a cell may have spaces of its own."""

import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zak_sionna.channel.files import headings
from zak_sionna.channel.files.headings import words

NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d{1,3})?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Cell(NamedTuple):
    place: str
    text: str


def decimal_mark(cells: Sequence[Cell], delimiter: str) -> str | None:
    """The mark that all the numbers among ``cells`` share, if they show it."""
    clear = [
        cell
        for cell in cells
        if NUMBER.fullmatch(cell.text) and not _COULD_BE_THOUSANDS.fullmatch(cell.text)
    ]
    marks = {mark for _, text in clear for mark in ".," if mark in text}
    if len(marks) == 2:
        place, text = next(cell for cell in clear if "," in cell.text)
        raise ValueError(f"{place}: {text!r} has a comma, other numbers a point. Use one mark.")
    return marks.pop() if marks else "." if delimiter in ", " else None


def number(cell: Cell, mark: str | None) -> float:
    place, text = cell
    if not NUMBER.fullmatch(text) or math.isinf(value := float(text.replace(",", "."))):
        raise ValueError(
            f"{place}: {text[:40]!r} is not a number. Give plain numbers, with the unit in the "
            "header and no thousands separator."
        )
    if _COULD_BE_THOUSANDS.fullmatch(text) and (mark is None or mark not in text):
        raise ValueError(
            f"{place}: {text!r} may hold a decimal mark or a thousands separator. Leave out the "
            "separator, or add a decimal place."
        )
    return value


def rounding(cells: Sequence[Cell]) -> np.ndarray:
    """How far rounding may have moved each number of a column.

    Tables drop trailing zeros, so the longest number shows the column's decimal places, and
    ``1e-6`` is taken for ``1.0e-6``.
    """
    parts = [cell.text.replace(",", ".").partition("e") for cell in cells]
    places = max(len(digits.partition(".")[2]) for digits, _, _ in parts)
    last = [int(exponent) - max(places, 1) if exponent else -places for _, _, exponent in parts]
    return 0.5 * 10.0 ** np.minimum(last, 300)


# "delay (us)" is one word, and so is anything in quotes.
_WORD = re.compile(r'(\s*)("[^"]*"|line of sight|[^\s(\[]++\s*+[(\[][^()\[\]]*+[)\]]\S*|\S+)')
_QUANTITIES = headings.DELAY | headings.POWER | headings.DOPPLER
_COUNTERS = {"#", "tap", "path", "cluster", "ray"}
_OPENERS = {"excess", "relative", "rel", "average", "avg", "mean", "absolute", "rms", "max"}
_OPENERS |= {"maximum", "time", "received", "of", "rician", "ricean", *headings.NORMALISED}
_CLOSERS = {"no", "nr", "number", "index", "in", "shift", "frequency", "spread", "spectrum"}
_CLOSERS |= {
    "of",
    "distribution",
    "factor",
    *headings.SECONDS,
    *headings.HERTZ,
    *headings.IN_DECIBELS,
}


def split(line: str, delimiter: str) -> list[str]:
    """The cells between delimiters."""
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [_bare(cell) for cell in cells]


def spaced_rows(line: str) -> list[list[str]]:
    """The ways to split a row at spaces: not between words, only at wide gaps, or everywhere."""
    found = _WORD.findall(line.strip())
    single = [_bare(word) for _, word in found]
    phrases: list[str] = []
    for (gap, _), word in zip(found, single, strict=True):
        if gap == " " and phrases and not (NUMBER.match(word) or NUMBER.match(phrases[-1])):
            phrases[-1] += " " + word
        else:
            phrases.append(word)
    wide = _at_wide_gaps(line)
    is_numbers = [" " in cell and all(map(NUMBER.fullmatch, cell.split())) for cell in wide]
    return [phrases, *([] if any(is_numbers) else [wide]), single]


def spaced_headers(line: str) -> list[list[str]]:
    """The ways to split a header at spaces, of which the rows must choose one.

    "Tap delay" may be one heading or two, and a leading ``#`` a column or the mark of a comment.
    """
    texts = dict.fromkeys([line, line.lstrip("# ")])
    ways = [_by_meaning(text, counted) for text in texts for counted in (True, False)]
    return ways + [split_at(text) for split_at in (_at_wide_gaps, _at_units) for text in texts]


def _bare(cell: str) -> str:
    return cell.strip().strip('"*`').lstrip("'").strip()


def _at_wide_gaps(line: str) -> list[str]:
    return [_bare(cell) for cell in re.split(r"\s{2,}+(?![(\[])", line.strip())]


def _at_units(line: str) -> list[str]:
    """For headings in words that we do not know, if each ends in its unit."""
    if not line.rstrip().endswith((")", "]")):
        return []
    return _at_wide_gaps(re.sub(r"(?<=[)\]]) ", "  ", line))


def _by_meaning(line: str, counted: bool) -> list[str]:
    """``counted`` says that a leading "tap" is a column of its own."""
    cells: list[str] = []
    for gap, word in _WORD.findall(line):
        if cells and len(gap) == 1 and _continues(cells[-1], word, counted and len(cells) == 1):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return [_bare(cell) for cell in cells]


def _continues(heading: str, word: str, may_count: bool) -> bool:
    if heading.endswith((")", "]", '"')) or word.startswith('"'):
        return False
    name, last = (re.split(r"[\s(\[.]", text)[0] for text in (word, heading.split()[-1]))
    if name == "#" or name in _CLOSERS or last in _OPENERS or last == "in":
        return True
    if last in _COUNTERS - {"#"} and words(word) & _QUANTITIES:
        return not (may_count and heading == last)
    # The words before an unknown quantity's unit, as in "arrival angle (deg)".
    known = _QUANTITIES | _COUNTERS | _CLOSERS | {"id", "k", "los", "fading"}
    return word.endswith((")", "]")) and not (words(heading) | {name}) & known and heading != "#"
