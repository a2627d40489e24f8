"""Importance sampling of complex Gaussians, toward small values of a quadratic form.

For independent standard ``u``, the form is ``E(u) = Σ μ|u|² + 2 Re(c* u) + E₀``. Tilting their
density by ``e^(−λE)`` leaves them independent and Gaussian, and lowers the mean of ``E``.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# Where the mean cannot come down to its target, stop at this λ times the target.
_STRONGEST_TILT = 1e3
_BISECTIONS = 10


class QuadraticForm(NamedTuple):
    """``μ`` and ``c`` as ``[..., n]``, and ``E₀`` as ``[...]``."""

    eigenvalues: np.ndarray
    linear: np.ndarray
    constant: np.ndarray

    def tilted(self, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances of ``u`` for a ``λ`` of shape ``[...]``."""
        variance = 1 / (1 + tilt[..., None] * self.eigenvalues)
        return -tilt[..., None] * self.linear * variance, variance

    def mean(self, tilt: np.ndarray) -> np.ndarray:
        variance = 1 / (1 + tilt[..., None] * self.eigenvalues)
        pull = tilt[..., None] * np.abs(self.linear) ** 2 * (1 + variance)
        return np.einsum("...n,...n", self.eigenvalues - pull, variance) + self.constant

    def tilt_for(self, target: np.ndarray) -> np.ndarray:
        """About the ``λ`` that brings the mean down to ``target``; 0 if it is there already."""
        low, high = np.log(1 / _STRONGEST_TILT), np.log(_STRONGEST_TILT)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_above = self.mean(np.exp(middle) / target) > target
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        return np.where(self.mean(0 * target) > target, np.exp(high) / target, 0.0)

    def log_ratio(self, tilt: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The logarithm of the tilted density over the plain one."""
        mean, variance = self.tilted(tilt)
        return (np.abs(u) ** 2 - np.abs(u - mean) ** 2 / variance - np.log(variance)).sum(-1)


def draw_from_mixture(
    form: QuadraticForm,
    u: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Standard ``u [batch, groups, n]`` with one group of each trial tilted, and their weights.

    The tilt aims at one of the ``targets``, by their ``shares``. What these leave of 1 is not
    tilted, which bounds the weights by its inverse.
    """
    batch, groups = u.shape[:2]
    tilts = np.concatenate([np.zeros((1, batch, groups)), form.tilt_for(targets[:, None, None])])
    shares = np.append(1 - shares.sum(), shares)
    part, group = rng.choice(len(shares), batch, p=shares), rng.integers(groups, size=batch)
    mean, variance = form.tilted(tilts[part, np.arange(batch)] * np.eye(groups)[group])
    u = mean + np.sqrt(variance) * u
    ratios = special.logsumexp(form.log_ratio(tilts, u), (0, 2), shares[:, None, None] / groups)
    return u, np.exp(-ratios)
