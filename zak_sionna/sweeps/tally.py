"""The points of a sweep, and the counts that their pieces add up to."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from typing import Any

import numpy as np

from zak_sionna.sweeps.statistics import ErrorCount

Row = dict[str, Any]

HEAVIEST_FRAME = 4.0
"""The largest weight of importance sampling. Stored sweeps rely on it."""
FEWEST_EFFECTIVE_ERRORS = 20
SER_AT_STOP = "ser_at_stop"


@dataclass(frozen=True)
class Point:
    """One link at one setting. What a plain function as a link cannot tell is ``None``.

    Attributes:
        num_users: Those whose errors are counted apart. Each stream of an uplink is one.
        weighted: Whether its channels are drawn by importance sampling.
        measures_information: Whether it counts, in place of wrong symbols, the bits of mutual
            information that the LLRs lack.
        stops_early: Whether its symbols are those of the turbo iteration at which each frame met
            its parity checks. Their errors do not vanish at a high SNR.
    """

    link: str
    ebno_db: float
    total_snr_db: float | None = None
    max_doppler: float | None = None
    pdr_db: float | None = None
    coded: bool = True
    peak_efficiency: float | None = None
    uplink_overhead: float | None = None
    num_users: int | None = None
    weighted: bool = False
    measures_information: bool = False
    stops_early: bool = False

    @property
    def where(self) -> str:
        values = {name: getattr(self, name) for name in ("ebno_db", "max_doppler", "pdr_db")}
        return ", ".join(f"{name}={x:g}" for name, x in values.items() if x is not None)

    def stored(self) -> dict[str, Any]:
        """What format 1 began without is left out if unused, so that its sweeps can be resumed."""
        added = ("num_users", "weighted", "measures_information", "stops_early")
        return {k: v for k, v in asdict(self).items() if v or k not in added}


@dataclass(frozen=True)
class Piece:
    """The errors of each user's frames in one seeded batch, and how many items a frame has.

    Attributes:
        mse: The mean squared error of each frame's equalized symbols, if they are known.
        mse_over_no_eff: The same, with each error over the variance that the receiver claims.
    """

    bit_errors: np.ndarray
    num_bits: int
    symbol_errors: np.ndarray
    num_symbols: int
    weights: np.ndarray | None = None
    mse: np.ndarray | None = None
    mse_over_no_eff: np.ndarray | None = None


@dataclass(frozen=True)
class Budget:
    """When a point stops: at ``frames``, or after the piece that reaches a target."""

    frames: int
    target_errors: int | None
    target_precision: float | None = None

    def stored(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if v or k != "target_precision"}


class Tally:
    """Adds up the pieces of a point in order, so the counts never depend on who ran them when."""

    def __init__(self, point: Point, budget: Budget) -> None:
        self.point, self.budget = point, budget
        self.num_pieces = 0
        self._early: dict[int, Piece] = {}
        heaviest = HEAVIEST_FRAME if point.weighted else 1.0
        self._bits, self._blocks, self._symbols, *self._users = (
            ErrorCount(0, heaviest) for _ in range(3 + (point.num_users or 0))
        )
        self._weight = self._sinr_db = self._mse_over_no_eff = 0.0
        self.done = False

    @property
    def frames(self) -> int:
        return self._blocks.frames

    def _has_enough(self) -> bool:
        frames, errors, precision = astuple(self.budget)
        if self.frames >= frames or (errors and self._blocks.errors >= errors):
            return True
        count = self._blocks if self.point.coded else self._symbols
        if precision is None or _is_rough(count):
            return False
        value, low, high, _ = count.rate()
        return high - low <= 2 * precision * value

    def has(self, index: int) -> bool:
        return index < self.num_pieces or index in self._early

    def add(self, index: int, piece: Piece) -> None:
        self._early[index] = piece
        while self.num_pieces in self._early and not self.done:
            piece = self._early.pop(self.num_pieces)
            bits, symbols = (
                errors.reshape(-1, self.point.num_users or 1)[: self.budget.frames - self.frames]
                for errors in (piece.bit_errors, piece.symbol_errors)
            )
            blocks = bits > 0
            weights = None if piece.weights is None else piece.weights[: len(bits)]
            # The users of a frame share a channel draw, so together they are one trial.
            for count, errors, size in (
                (self._bits, bits, piece.num_bits),
                (self._blocks, blocks, 1),
                (self._symbols, symbols, piece.num_symbols),
            ):
                count.size = size * errors.shape[1]
                count.add(errors.sum(1), weights)
            errors, size = (blocks, 1) if self.point.coded else (symbols, piece.num_symbols)
            for count, own in zip(self._users, errors.T, strict=False):
                count.size = size
                count.add(own, weights)
            if piece.mse is not None and piece.mse_over_no_eff is not None:
                self._add_errors(piece.mse, piece.mse_over_no_eff, len(bits), weights)
            self.num_pieces += 1
            self.done = self._has_enough()

    def _add_errors(
        self, mse: np.ndarray, ratio: np.ndarray, frames: int, weights: np.ndarray | None
    ) -> None:
        shares = np.ones(frames) if weights is None else weights
        shape = -1, self.point.num_users or 1
        mse, ratio = (
            np.maximum(x.reshape(shape)[:frames], 1e-30, dtype=float) for x in (mse, ratio)
        )
        self._weight += math.fsum(shares)
        self._sinr_db -= 10 * math.fsum(shares * np.log10(mse).mean(1))
        self._mse_over_no_eff += math.fsum(shares * ratio.mean(1))

    def row(self) -> Row:
        row = asdict(self.point) | {"frames": self.frames}
        peak, coded, stops_early = map(row.pop, ("peak_efficiency", "coded", "stops_early"))
        row["weighted"] = row["weighted"] or None
        if row.pop("measures_information"):
            row["information"] = 1 - self._symbols.total / (self.frames * self._symbols.size)
        elif self._symbols.size:
            row |= _columns("symbol_errors", SER_AT_STOP if stops_early else "ser", self._symbols)
        if self._weight:  # the last digits would depend on the processor
            row["sinr_db"] = round(self._sinr_db / self._weight, 2)
            ratio = self._mse_over_no_eff / self._weight
            row["mse_over_no_eff_db"] = round(10 * math.log10(ratio), 2)
        row |= _columns("bit_errors", "ber", self._bits)
        if coded:
            row |= _columns("block_errors", "bler", self._blocks)
        if coded and peak is not None:
            row["spectral_efficiency"] = peak * (1 - row["bler"])
            row["spectral_efficiency_low"] = peak * (1 - row["bler_high"])
            row["spectral_efficiency_high"] = peak * (1 - row["bler_low"])
        for user, count in enumerate(self._users):
            row |= _rate_columns(f"{'bler' if coded else 'ser'}_user_{user}", count)
        kind = _TurboRow if stops_early else dict
        return kind((name, value) for name, value in row.items() if value is not None)


class _TurboRow(dict[str, Any]):
    """Keeps a program running that reads ``ser``."""

    def __missing__(self, name: str) -> Any:
        renamed = f"{SER_AT_STOP}{str(name).removeprefix('ser')}"
        if renamed not in self or not name.startswith("ser"):
            raise KeyError(name)
        warnings.warn(
            f"A turbo receiver leaves each frame once it is decoded, so its {name} is no error "
            f"floor: read {renamed}, or bler.",
            stacklevel=2,
        )
        return self[renamed]


def _columns(count_name: str, name: str, count: ErrorCount) -> Row:
    return {count_name: count.errors, **_rate_columns(name, count)}


def _rate_columns(name: str, count: ErrorCount) -> Row:
    columns = count.rate().columns(name)
    if count.heaviest > 1:
        columns[f"{name}_effective_errors"] = count.effective_errors
        columns[f"{name}_is_rough"] = count.errors > 0 and _is_rough(count)
    return columns


def _is_rough(count: ErrorCount) -> bool:
    """Whether a few frames carry it, so that their scatter may understate its uncertainty."""
    return count.effective_errors < FEWEST_EFFECTIVE_ERRORS


def rows_at(rows: Sequence[Row], points: Sequence[Point]) -> list[Row]:
    """The rows of these points, in their order."""
    names = ("link", "total_snr_db", "max_doppler", "pdr_db")
    by_point = {tuple(row.get(name) for name in names): row for row in rows}
    return [by_point[tuple(getattr(point, name) for name in names)] for point in points]
