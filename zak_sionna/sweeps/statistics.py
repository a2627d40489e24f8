"""Error rates with confidence intervals. The frame is the independent trial.

The symbols of a frame share one channel, so a deep fade brings hundreds of errors at once, and an
interval that counted symbols as trials would be many times too narrow.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A measured value and its interval. For a rate without errors, ``value`` is ``high``."""

    value: float
    low: float
    high: float
    is_upper_bound: bool = False

    def columns(self, name: str) -> dict[str, Any]:
        """As part of a row of results."""
        suffixes = ("", "_low", "_high", "_is_upper_bound")
        return {name + suffix: part for suffix, part in zip(suffixes, self, strict=True)}


@dataclass
class ErrorCount:
    """Running sums of the errors in frames of ``size`` items each."""

    size: int
    frames: int = 0
    errors: int = 0
    squares: int = 0

    def add(self, per_frame: np.ndarray) -> None:
        counts = per_frame.astype(np.int64)
        self.frames += len(counts)
        self.errors += int(counts.sum())
        self.squares += int(counts @ counts)

    def rate(self) -> Estimate:
        """Clopper-Pearson for the number of trials that would scatter as the frames do.

        That is Korn and Graubard's interval; for blocks it is Clopper-Pearson itself.
        """
        if self.errors == 0:
            # One more frame might have been wrong throughout, so only frames count here.
            bound = 1 - (1 - CONFIDENCE) ** (1 / self.frames)
            return Estimate(bound, 0.0, bound, is_upper_bound=True)
        items = self.frames * self.size
        rate = self.errors / items
        variance = self.squares / (items * self.size) - rate**2
        trials = float(self.frames)
        if variance > 1e-12 * rate**2:
            trials = min(self.frames * rate * (1 - rate) / variance, items)
        hits, misses, tail = trials * rate, trials * (1 - rate), (1 - CONFIDENCE) / 2
        low = special.betaincinv(hits, misses + 1, tail)
        high = special.betaincinv(hits + 1, misses, 1 - tail) if misses > 0 else 1.0
        return Estimate(rate, float(low), float(high))


def mean_interval(values: np.ndarray) -> Estimate:
    mean, standard_error = float(values.mean()), values.std(ddof=1) / len(values) ** 0.5
    margin = float(special.stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * standard_error)
    return Estimate(mean, mean - margin, mean + margin)
