"""How a channel's mean energy is spread over delay."""

from typing import Any, NamedTuple

import numpy as np

_NEGLECTED_ENERGY = 1e-3


class DelayProfile(NamedTuple):
    """Mean powers at increasing delays in seconds."""

    powers: np.ndarray
    delays: np.ndarray

    @classmethod
    def of(cls, powers: Any, delays: Any, num_frames: int = 1) -> "DelayProfile":
        """The mean over ``num_frames`` frames, whose paths are all listed together."""
        distinct, path = np.unique(np.ravel(delays), return_inverse=True)
        return cls(np.bincount(path, np.ravel(powers)) / num_frames, distinct.astype(float))

    @property
    def mean_gain(self) -> float:
        return float(self.powers.sum())

    @property
    def significant_delay(self) -> float:
        """The delay within which 99.9 % of the energy arrives: no guard pays for the rest."""
        last = np.searchsorted(np.cumsum(self.powers), (1 - _NEGLECTED_ENERGY) * self.mean_gain)
        return max(float(self.delays[last]), 0.0)
