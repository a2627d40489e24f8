"""Numbers as a table prints them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
