"""The points of a sweep, and the counts that their batches add up to."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from zak_sionna.migrations.sweeps import point_entries
from zak_sionna.sweeps.statistics import ErrorCount, mean_interval, ratio_estimate

Row = dict[str, Any]

HEAVIEST_FRAME = 4.0
"""The largest weight of importance sampling. Stored sweeps rely on it."""
FEWEST_EFFECTIVE_ERRORS = 20
SER_AT_STOP = "ser_at_stop"
_NOT_SHOWN = ("peak_efficiency", "coded", "stops_early", "shares_run_with", "adapts")
# Further digits would depend on the processor.
_METRIC_COLUMNS: dict[str, tuple[str, Callable[[float], float]]] = {
    "sinr_db": ("sinr_db", lambda mean: round(mean, 2)),
    "mse_over_no_eff": ("mse_over_no_eff_db", lambda mean: round(10 * math.log10(mean), 2)),
}


@dataclass(frozen=True)
class Point:
    """One link at one setting. What a plain function as a link cannot tell is ``None``.

    Attributes:
        parameters: The name and the value of each parameter that can be set on the link.
        num_users: The users whose errors are counted apart. Each stream of an uplink is one.
        weighted: Whether its channels are drawn by importance sampling.
        stops_early: Whether its symbols are those of the turbo iteration at which each frame met
            its parity checks. Their errors do not vanish at a high SNR.
        shares_run_with: The first MCS of those that one run up to the LLRs serves with its own.
        num_frames: The length of a sequence of frames, which is then the independent trial.
        adapts: Whether that sequence chooses its MCS, so that Eb/N0 means nothing.
    """

    link: str
    ebno_db: float
    total_snr_db: float | None = None
    parameters: tuple[tuple[str, float], ...] = ()
    coded: bool = True
    peak_efficiency: float | None = None
    uplink_overhead: float | None = None
    num_users: int | None = None
    weighted: bool = False
    stops_early: bool = False
    mcs: int | None = None
    mcs_table: int | None = None
    num_bits_per_symbol: int | None = None
    coderate: float | None = None
    shares_run_with: int | None = None
    num_frames: int | None = None
    adapts: bool = False

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Point":
        """The inverse of :meth:`stored`, for every format."""
        given = point_entries(stored)
        own = {f.name: given.pop(f.name) for f in fields(cls) if f.name in given}
        return cls(**own, parameters=tuple(given.items()))

    def stored(self) -> dict[str, Any]:
        """With the parameters in their place, and without what is at its default."""
        entries: dict[str, Any] = {}
        for own in fields(self):
            if (value := getattr(self, own.name)) != own.default:
                entries |= dict(value) if own.name == "parameters" else {own.name: value}
        return entries

    @property
    def where(self) -> str:
        place = ("ebno_db", self.ebno_db), *self.parameters, ("mcs", self.mcs)
        return ", ".join(f"{name}={value:g}" for name, value in place if value is not None)

    @property
    def run(self) -> Hashable:
        """Equal for points whose batches come out of one run. Weighted draws suit one rate only."""
        if self.shares_run_with is None or self.weighted:
            return self
        return self.link, self.shares_run_with, self.total_snr_db, self.parameters


class Job(NamedTuple):
    """One seeded batch, for points that share a run. A short sweep's is not compiled by XLA."""

    points: tuple[Point, ...]
    seed: int
    batch_size: int
    is_short: bool = False


@dataclass(frozen=True)
class Batch:
    """The errors of each user's frames in one seeded batch, and how many items a frame has.

    Attributes:
        metrics: By name, a value for each frame. A row has their means.
    """

    bit_errors: np.ndarray
    num_bits: int
    symbol_errors: np.ndarray
    num_symbols: int
    weights: np.ndarray | None = None
    metrics: Mapping[str, np.ndarray] = field(default_factory=dict)

    def by_frame(self, values: np.ndarray, point: Point) -> np.ndarray:
        """With a column for each user, or for each block of an ``ExternalLink``."""
        return values.reshape(self.symbol_errors.size // (point.num_users or 1), -1)


@dataclass(frozen=True)
class Budget:
    """When a point stops: at ``frames``, or after the batch that reaches a target."""

    frames: int
    target_errors: int | None
    target_precision: float | None = None

    def stored(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if v or k != "target_precision"}


class Tally:
    """Adds up the batches of a point in order, so the counts never depend on who ran them when."""

    def __init__(self, point: Point, budget: Budget) -> None:
        self.point, self.budget = point, budget
        self.num_batches = 0
        self._early: dict[int, Batch] = {}
        heaviest = HEAVIEST_FRAME if point.weighted else 1.0
        self._bits, self._blocks, self._symbols, *self._users = (
            ErrorCount(0, heaviest) for _ in range(3 + (point.num_users or 0))
        )
        self._weight, self._metrics = 0.0, dict[str, float]()
        self.done = False

    @property
    def frames(self) -> int:
        return self._blocks.frames

    def most_batches(self, batch_size: int) -> int:
        return math.ceil(self.budget.frames / (batch_size * (self.point.num_frames or 1)))

    def _has_enough(self) -> bool:
        frames, errors, precision = astuple(self.budget)
        if self.frames >= frames or (errors and self._blocks.errors >= errors):
            return True
        count = (
            self._blocks
            if self.point.coded
            else self._symbols
            if self._symbols.size
            else self._bits
        )
        if precision is None or _is_rough(count):
            return False
        value, low, high, _ = count.rate()
        return high - low <= 2 * precision * value

    def has(self, index: int) -> bool:
        return index < self.num_batches or index in self._early

    def add(self, index: int, batch: Batch) -> None:
        self._early[index] = batch
        while self.num_batches in self._early and not self.done:
            self._count(self._early.pop(self.num_batches))
            self.num_batches += 1
            self.done = self._has_enough()

    def _count(self, batch: Batch) -> None:
        bits, symbols = (
            batch.by_frame(errors, self.point)[: self.budget.frames - self.frames]
            for errors in (batch.bit_errors, batch.symbol_errors)
        )
        blocks = bits > 0
        weights = None if batch.weights is None else batch.weights[: len(bits)]
        # The users of a frame share a channel draw, so together they are one trial.
        for count, errors, size in (
            (self._bits, bits, batch.num_bits),
            (self._blocks, blocks, 1),
            (self._symbols, symbols, batch.num_symbols),
        ):
            count.size = size * errors.shape[1]
            count.add(errors.sum(1), weights)
        errors, size = (symbols, batch.num_symbols) if batch.num_symbols else (bits, batch.num_bits)
        if self.point.coded:
            errors, size = blocks, 1
        for count, own in zip(self._users, errors.T, strict=False):
            count.size = size
            count.add(own, weights)
        shares = np.ones(len(bits)) if weights is None else weights
        self._weight += math.fsum(shares)
        for name, values in batch.metrics.items():
            means = values.reshape(-1, bits.shape[1])[: len(bits)].mean(1, float)
            self._metrics[name] = self._metrics.get(name, 0) + math.fsum(shares * means)

    def row(self) -> Row:
        point = self.point
        row = {name: value for name, value in point.stored().items() if name not in _NOT_SHOWN}
        row["frames"], peak, coded = self.frames, point.peak_efficiency, point.coded
        if self._symbols.size:
            name = SER_AT_STOP if point.stops_early else "ser"
            row |= _columns("symbol_errors", name, self._symbols)
        totals = dict(self._metrics)
        error, energy = (totals.pop(name, 0) for name in ("h_error", "h_energy"))
        for name, total in totals.items():
            column, shown = _METRIC_COLUMNS.get(name, (name, float))
            row[column] = shown(total / self._weight)
        if error and energy:
            row["nmse_db"] = round(10 * math.log10(error / energy), 2)
        row |= _columns("bit_errors", "ber", self._bits)
        if coded:
            row |= _columns("block_errors", "bler", self._blocks)
        if coded and peak is not None:
            row["spectral_efficiency"] = peak * (1 - row["bler"])
            row["spectral_efficiency_low"] = peak * (1 - row["bler_high"])
            row["spectral_efficiency_high"] = peak * (1 - row["bler_low"])
        for user, count in enumerate(self._users):
            row |= _rate_columns(f"{main_rate(row)}_user_{user}", count)
        return row


class SequenceTally(Tally):
    """A batch's metrics are sums over each of its sequences."""

    def __init__(self, point: Point, budget: Budget) -> None:
        super().__init__(point, budget)
        self._length, self._sums = point.num_frames or 1, dict[str, np.ndarray]()

    @property
    def frames(self) -> int:
        return len(self._sums.get("sent", ())) * self._length

    def _count(self, batch: Batch) -> None:
        wanted = math.ceil((self.budget.frames - self.frames) / self._length)
        for name, values in batch.metrics.items():
            self._sums[name] = np.append(self._sums.get(name, []), values[:wanted])

    def _has_enough(self) -> bool:
        (frames, errors, precision), sums = astuple(self.budget), self._sums
        if self.frames >= frames or (errors and sums["lost"].sum() >= errors):
            return True
        value, low, high, is_bound = ratio_estimate(sums["first_errors"], sums["first"])
        return bool(precision) and not is_bound and high - low <= 2 * precision * value

    def row(self) -> Row:
        sums, hidden = self._sums, (*_NOT_SHOWN, "num_frames", *["ebno_db"] * self.point.adapts)
        row = {name: value for name, value in self.point.stored().items() if name not in hidden}
        row |= {"frames": self.frames, "sequences": len(sums["sent"])}

        def mean(name: str, over: str) -> float:
            return float(sums[name].sum() / max(sums[over].sum(), 1))

        for name, (column, shown) in _METRIC_COLUMNS.items():
            if name in sums:
                row[column] = shown(mean(name, "sent"))
        for name, errors, blocks in ("", "first_errors", "first"), ("residual_", "lost", "over"):
            row[f"{name}block_errors"] = int(sums[errors].sum())
            row |= ratio_estimate(sums[errors], sums[blocks]).columns(f"{name}bler")
        row["mean_transmissions"] = mean("transmissions", "over")
        if self.point.adapts:
            row["mean_mcs"] = mean("mcs", "first")
        for name in (name for name in sums if name.endswith("spectral_efficiency")):
            values = sums[name] / self._length
            row[name] = float(values.mean())
            if len(values) > 1:
                _, low, high, _ = mean_interval(values)
                row |= {f"{name}_low": max(low, 0.0), f"{name}_high": high}
        return row


def tally_for(point: Point, budget: Budget) -> Tally:
    return (Tally if point.num_frames is None else SequenceTally)(point, budget)


def main_rate(row: Row) -> str:
    """The BLER; without a code the SER, or the BER of a receiver that gives only LLRs."""
    return next(name for name in ("bler", "ser", "ber") if name in row)


def _columns(count_name: str, name: str, count: ErrorCount) -> Row:
    return {count_name: count.errors, **_rate_columns(name, count)}


def _rate_columns(name: str, count: ErrorCount) -> Row:
    columns = count.rate().columns(name)
    if count.heaviest > 1:
        columns[f"{name}_effective_errors"] = count.effective_errors
        columns[f"{name}_is_rough"] = count.errors > 0 and _is_rough(count)
    return columns


def _is_rough(count: ErrorCount) -> bool:
    """Whether a few frames dominate the count, so that its interval may be too narrow."""
    return count.effective_errors < FEWEST_EFFECTIVE_ERRORS


def rows_at(rows: Sequence[Row], points: Sequence[Point]) -> list[Row]:
    """The rows of these points, in their order."""

    def is_at(row: Row, point: Point) -> bool:
        place = ("link", point.link), ("total_snr_db", point.total_snr_db), *point.parameters
        return all(row.get(name) == value for name, value in place)

    return [next(row for row in rows if is_at(row, point)) for point in points]


def parameters_of(settings: Mapping[str, Any]) -> list[str]:
    """The names of the parameters that any link of a sweep has."""
    if "points" not in settings:  # results that a user has put together from rows
        return ["mcs", "max_doppler", "pdr_db"]
    points = [*map(Point.of, settings["points"])]
    names = {name: 0 for point in points for name, _ in point.parameters}
    return [*["mcs"] * any(point.mcs is not None for point in points), *names]
