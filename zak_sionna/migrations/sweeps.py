"""Formats 1 to 3 of a stored sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_PIECE_COLUMNS = 9


def has_short_sweeps(format_version: int) -> bool:
    return format_version >= 4


def point_entries(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 list what a point lacks as null, and 2 marks points of information."""
    return {k: v for k, v in stored.items() if v is not None and k != "measures_information"}


def comparable(point: Mapping[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 did not record which points stop early."""
    return {name: value for name, value in point.items() if name != "stops_early"}


def piece_columns(row: Sequence[Any]) -> list[Any]:
    """Format 1 ends with ``num_symbols``, and format 2 with ``weights``."""
    return [*row, *[None] * (_PIECE_COLUMNS - len(row))]


def with_information(
    point: Mapping[str, Any], symbol_errors: np.ndarray, num_symbols: int
) -> tuple[np.ndarray, int, dict[str, np.ndarray]]:
    """In format 2, a point's symbol errors may be the bits of information that its LLRs lack."""
    if not point.get("measures_information"):
        return symbol_errors, num_symbols, {}
    return 0 * symbol_errors, 0, {"information": 1 - symbol_errors / num_symbols}
