"""Whether two columns state the same thing, as far as their digits can tell."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from zak_sionna.channel.files.numerals import number, rounding
from zak_sionna.channel.files.table import Column, Table

_SLACK = 1e-9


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
