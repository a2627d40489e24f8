"""Error rates with confidence intervals. The frame is the independent trial.

The symbols of a frame share one channel, so a deep fade brings hundreds of errors at once, and an
interval that counted symbols as trials would be many times too narrow.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A measured value and its interval. A rate without errors has only an upper bound."""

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
    """Running sums of the errors in frames of ``size`` items each.

    Attributes:
        errors: Their plain number. In ``total`` and ``squares`` each frame has its weight.
        heaviest: The largest importance weight of a frame.
    """

    size: int
    heaviest: float = 1.0
    frames: int = 0
    errors: int = 0
    total: float = 0.0
    squares: float = 0.0

    def add(self, per_frame: np.ndarray, weights: np.ndarray | None = None) -> None:
        weighted = per_frame * (1.0 if weights is None else weights)
        self.frames += len(per_frame)
        self.errors += int(per_frame.sum())
        self.total += math.fsum(weighted)
        self.squares += math.fsum(weighted**2)

    @property
    def effective_errors(self) -> float:
        """The effective sample size: how many equal, unweighted frame errors are as precise."""
        return self.total**2 / self.squares if self.squares else 0.0

    def rate(self) -> Estimate:
        """The Clopper-Pearson interval, for the effective number of independent trials.

        That is Korn and Graubard's interval; for plain blocks it is Clopper-Pearson itself. It is
        taken for a frame's share of the most that it could add, which lies from 0 to 1.
        """
        if not self.squares:
            # One more frame might have been wrong throughout, so only frames count here.
            bound = min(self.heaviest * (1 - (1 - CONFIDENCE) ** (1 / self.frames)), 1.0)
            return Estimate(0.0, 0.0, bound, is_upper_bound=True)
        most = self.heaviest * self.size
        share = self.total / (self.frames * most)
        variance = self.squares / (self.frames * most**2) - share**2
        trials = float(self.frames)
        if variance > 1e-12 * share**2:
            items = self.frames * self.size if self.heaviest == 1 else math.inf
            trials = min(self.frames * share * (1 - share) / variance, items)
        parts = share, *_clopper_pearson(share, trials)
        value, low, high = (min(self.heaviest * part, 1.0) for part in parts)
        return Estimate(value, low, high)


def ratio_estimate(errors: np.ndarray, blocks: np.ndarray) -> Estimate:
    """The same for trials that each have their own number of blocks."""
    if not errors.any():
        return ErrorCount(1, frames=len(errors)).rate()
    share, trials = float(errors.sum() / blocks.sum()), float(len(errors))
    if (spread := np.sum((errors - share * blocks) ** 2)) > 0:
        variance = spread / blocks.sum() ** 2 * len(errors) / (len(errors) - 1)
        trials = min(share * (1 - share) / variance, blocks.sum())
    return Estimate(share, *_clopper_pearson(share, trials))


def _clopper_pearson(share: float, trials: float) -> tuple[float, float]:
    hits, misses, tail = trials * share, trials * (1 - share), (1 - CONFIDENCE) / 2
    high = _beta_quantile(hits + 1, misses, 1 - tail) if misses > 0 else 1.0
    return _beta_quantile(hits, misses + 1, tail), high


def _beta_quantile(a: float, b: float, share: float) -> float:
    """SciPy's own loses its digits where ``b`` is huge, and the gamma distribution is as good."""
    if b > 1e12 * max(a, 1):
        return float(special.gammaincinv(a, share) / b)
    return float(special.betaincinv(a, b, share))


def mean_interval(values: np.ndarray) -> Estimate:
    mean, standard_error = float(values.mean()), values.std(ddof=1) / len(values) ** 0.5
    margin = float(special.stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * standard_error)
    return Estimate(mean, mean - margin, mean + margin)
