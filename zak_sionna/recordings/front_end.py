"""From a capture's samples to the signal alone: centred, upright, and at the link's own rate."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

from zak_sionna.numerics.resampling import filtered, mixed, resampled
from zak_sionna.recordings.bursts import Bursts

_MOST_OVERSAMPLED = 1000
_TRANSITION, _REJECTION_DB = 0.1, 70.0  # the first as a share of the bandwidth
# A step counts if it takes as much energy out as this many delay bins hold. Chance takes about 10.
_LEAST_STEP = 50.0
_SHORTEST_STRETCH, _MOST_SPLITS = 32, 8


class Tuning(NamedTuple):
    """Where the signal lies in a capture.

    Attributes:
        centre: In hertz, once the spectrum is upright.
        is_inverted: Whether I and Q are swapped, or one of them is negated.
        clock: The rate at which the signal was sent over its own, by the capture's clock.
    """

    centre: float = 0.0
    is_inverted: bool = False
    clock: float = 1.0


def check_sample_rate(sample_rate: float, bursts: Bursts) -> None:
    low, high = bursts.link.grid.occupied_bandwidth, _MOST_OVERSAMPLED * bursts.rate
    if not low <= sample_rate <= high:
        fault = "low" if sample_rate < low else "high"
        raise ValueError(
            f"The sampling rate of {sample_rate:g} Hz is too {fault} for this signal: use {low:g} "
            f"to {high:g} Hz."
        )


def tuned(
    blocks: Iterable[np.ndarray], sample_rate: float, tuning: Tuning, bursts: Bursts
) -> Iterator[np.ndarray]:
    grid = bursts.link.grid
    blocks = (without_dc(block, sample_rate / grid.bandwidth) for block in blocks)
    if tuning.is_inverted:
        blocks = map(np.conj, blocks)
    if tuning.centre:
        blocks = mixed(blocks, -tuning.centre / sample_rate)
    blocks = resampled(blocks, bursts.rate * tuning.clock / sample_rate)
    # The channel filter passes the signal at any offset that the synchronizer searches.
    width = _TRANSITION * grid.bandwidth
    cutoff = grid.occupied_bandwidth / 2 + bursts.synchronizer.max_offset + width / 2
    if 2 * cutoff >= bursts.rate:
        return blocks
    size, beta = signal.kaiserord(_REJECTION_DB, 2 * width / bursts.rate)
    return filtered(
        blocks, signal.firwin(size | 1, cutoff, window=("kaiser", beta), fs=bursts.rate)
    )


def without_dc(block: np.ndarray, samples_per_bin: float) -> np.ndarray:
    """Less its DC offset, which may move in steps while a radio settles.

    A notch quick enough to follow a step would take some of the signal too, and leave a floor.
    """
    edges = np.arange(0, len(block), max(round(samples_per_bin), 1))
    sizes = np.diff(edges, append=len(block))
    means = np.add.reduceat(block, edges) / sizes
    if len(means) < 2 * _SHORTEST_STRETCH:
        return block
    return block - np.repeat(_staircase(means, _MOST_SPLITS).astype(np.complex64), sizes)


def _staircase(x: np.ndarray, splits: int) -> np.ndarray:
    """The piecewise constant mean of ``x``, by binary segmentation."""
    mean, places = x.mean(), np.arange(_SHORTEST_STRETCH, len(x) - _SHORTEST_STRETCH)
    if splits and len(places):
        sums = np.cumsum(x - mean)[places - 1]
        gains = np.abs(sums) ** 2 * len(x) / (places * (len(x) - places))
        parts = np.split(x, [places[gains.argmax()]])
        if gains.max() > _LEAST_STEP * max(map(np.var, parts)):
            return np.concatenate([_staircase(part, splits - 1) for part in parts])
    return np.full(len(x), mean)
