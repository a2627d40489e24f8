"""Limits on a sweep, far above real use, that turn a typing mistake into a quick error."""

import math
from collections.abc import Collection
from typing import Any

from zak_sionna.arguments import checks

MAX_POINTS = 10_000
MAX_FRAMES = 10**10
MAX_SNR_DB = 200.0
MCS_TABLE_SIZES = {1: 29, 2: 28}
_FEWEST_ERRORS = 5


def check_num_points(count: int) -> None:
    if count > MAX_POINTS:
        raise ValueError(
            f"The sweep has {count} points: use coarser steps, for {MAX_POINTS} or fewer."
        )


def check_budget(
    frames: int, target_errors: int | None, target_precision: float | None, weighted: bool
) -> tuple[int, int | None, float | None]:
    if target_errors is not None:
        target_errors = checks.integer("target_errors", target_errors, 1)
    if target_precision is not None:
        unit = "parts of the rate, such as 0.1 for ±10 %"
        target_precision = checks.number("target_precision", target_precision, 1e-4, 0.99, unit)
    if checks.flag("importance_sampling", weighted) and target_errors is not None:
        raise ValueError(
            f"target_errors={target_errors} says little with importance sampling, whose frames "
            "weigh differently: give a target_precision, such as 0.1 for ±10 %."
        )
    return checks.integer("frames", frames, 1, MAX_FRAMES), target_errors, target_precision


def check_mcs(indices: Collection[Any], table: Any) -> list[int]:
    size = MCS_TABLE_SIZES[checks.integer("mcs_table", table, 1, len(MCS_TABLE_SIZES))]
    for index in indices:
        if index not in range(size):
            raise ValueError(
                f"mcs={index:g} is not in mcs_table={table}: give integers from 0 to {size - 1}."
            )
    return list(dict.fromkeys(map(int, indices)))


def check_target_bler(target: Any, frames: int, weighted: bool) -> float:
    target = checks.number("target_bler", target, 1e-12, 0.99, "parts of one, such as 0.1")
    if frames * target < _FEWEST_ERRORS and not weighted:
        raise ValueError(
            f"target_bler={target:g} would rest on under {_FEWEST_ERRORS} errors in {frames} "
            f"frames: give at least {math.ceil(_FEWEST_ERRORS / target)} frames, or use importance "
            "sampling."
        )
    return target
