"""The SNR at which a curve reaches a target BLER, and where to simulate next to find it."""

import itertools
import math
from collections.abc import Sequence

from scipy import special

from zak_sionna.sweeps.tally import Row

_SNRS = ("total_snr_db", "ebno_db")
_OF_AN_MCS = ("mcs_table", "num_bits_per_symbol", "coderate")
# A search stays on multiples of these steps, in dB, so that code rates can share their runs.
_STRIDE, _STEP, _FINEST_STEP = 4.0, 1.0, 0.125
_FINEST_STEP_AT_A_CLIFF = 1 / 128
_LOWEST, _HIGHEST = -30.0, 60.0
_WIDEST_RATIO = 3.0  # of the two BLERs between which a search interpolates
_USUAL_SLOPE = 0.4  # of a fading channel's log-odds, for each dB


def curves_of(rows: Sequence[Row], parameters: Sequence[str]) -> list[list[Row]]:
    """The rows that have a BLER, by link and parameters, and each curve by its SNR."""
    curves: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        if "bler" in row:
            curves.setdefault(tuple(map(row.get, ("link", *parameters))), []).append(row)
    return [sorted(curve, key=lambda row: row[_axis(row)]) for curve in curves.values()]


def row_at(curve: Sequence[Row], target: float, parameters: Sequence[str]) -> Row:
    first, axis = curve[0], _axis(curve[0])
    row = {name: first[name] for name in ("link", *parameters, *_OF_AN_MCS) if name in first}
    row["bler"] = target
    for end in "", "_low", "_high":
        snr = _crossing(curve, f"bler{end}", target) if end or _is_measured(curve, target) else None
        for name in filter(first.__contains__, _SNRS):
            row[name + end] = None if snr is None else round(snr + first[name] - first[axis], 3)
    best = min(curve, key=lambda row: row["bler"])
    if "spectral_efficiency" in first and "sequences" not in first and best["bler"] < 1:
        row["spectral_efficiency"] = best["spectral_efficiency"] / (1 - best["bler"]) * (1 - target)
    if row[axis] is None:
        row["note"] = _why_not(curve, target)
        row.pop("spectral_efficiency", None)
    return row


def _why_not(curve: Sequence[Row], target: float) -> str:
    first, last, axis = curve[0], curve[-1], _axis(curve[0])
    if first["bler"] <= target:
        return f"is below {target:g} already at {axis}={first[axis]:.3g}: add lower SNRs"
    if (bracket := _bracket(curve, "bler", target)) is None:
        return f"never falls to {target:g}: it is {last['bler']:.2g} at {axis}={last[axis]:.3g}"
    left, right = bracket
    has_too_few_frames = not right["bler"] and right["bler_high"] > target
    return (
        f"falls from {left['bler']:.2g} at {axis}={left[axis]:.3g} to {right['bler']:.2g} at "
        f"{right[axis]:.3g}, so its measured rates do not bracket {target:g}: "
        + ("it has too few frames" if has_too_few_frames else "add SNRs between the two")
    )


def _is_measured(curve: Sequence[Row], target: float) -> bool:
    """A point that lost no block, or every block, says nothing of the slope."""
    bracket = _bracket(curve, "bler", target)
    return bracket is not None and all(0 < row["bler"] < 1 for row in bracket)


def _bracket(curve: Sequence[Row], column: str, target: float) -> tuple[Row, Row] | None:
    """The two points between which it first falls to the target."""
    pairs = itertools.pairwise(curve) if curve[0][column] > target else ()
    return next(((left, right) for left, right in pairs if right[column] <= target), None)


def _crossing(curve: Sequence[Row], column: str, target: float) -> float | None:
    """The log-odds are taken as linear in dB, which suits a waterfall and a power law alike."""
    if (bracket := _bracket(curve, column, target)) is None:
        return None
    (left, right), axis = bracket, _axis(curve[0])
    # An end at 0 or 1 says nothing of the slope, so the interval takes in that whole side.
    if column == "bler_low" and not right[column]:
        return float(left[axis])
    if column == "bler_high" and left[column] >= 1:
        return float(right[axis])
    # For a search's next guess, a bound may stand in for such an end.
    above = left[column] if left[column] < 1 else max(left["bler_low"], (1 + target) / 2)
    below = right[column] or min(right["bler_high"], target / 2)
    high, low, wanted = special.logit([above, below, target])
    return float(left[axis] + (right[axis] - left[axis]) * (high - wanted) / (high - low))


def first_snr(bits_per_carrier: float) -> float:
    """A total SNR near which a fading channel loses a tenth of the frames."""
    return _STRIDE * round((10 * math.log10(2**bits_per_carrier - 1) + 10) / _STRIDE)


def next_snr(curve: Sequence[Row], target: float) -> float | None:
    """``None`` once the target and its interval lie between close points, or cannot be reached."""
    axis = _axis(curve[0])
    if (bracket := _bracket(curve, "bler", target)) is not None:
        (left, right), start = bracket, bracket[0][axis]
        gap = right[axis] - start
        widest = _FINEST_STEP if left["bler"] > _WIDEST_RATIO * right["bler"] else 2 * _STEP
        if gap > (widest if _is_measured(curve, target) else _FINEST_STEP_AT_A_CLIFF):
            step = _STEP if gap > _STEP else gap / 2
            guess = step * round((_crossing(curve, "bler", target) or 0.0) / step)
            margin = min(max(gap // 4, step), gap / 2)
            return float(min(max(guess, start + margin), right[axis] - margin))
    if curve[0]["bler_low"] <= target and curve[0][axis] > _LOWEST:
        return max(curve[0][axis] - _stride(curve[0], target), _LOWEST)
    if min(row["bler_high"] for row in curve) > target and curve[-1][axis] < _HIGHEST:
        has_errors = not curve[-1]["bler_is_upper_bound"]
        stride = max(_stride(curve[-1], target), _STEP * 2 ** (len(curve) - 3) // 1)
        return min(curve[-1][axis] + stride, _HIGHEST) if has_errors else None
    return None


def _stride(row: Row, target: float) -> float:
    """Far enough from this point to pass the target."""
    bler = min(row["bler"] or row["bler_high"], 0.99)
    distance = abs(special.logit(bler) - special.logit(target)) / _USUAL_SLOPE
    return float(2 * _STEP * min(math.ceil((distance + _STEP) / (2 * _STEP)), _STRIDE))


def _axis(row: Row) -> str:
    return next(name for name in _SNRS if name in row)
