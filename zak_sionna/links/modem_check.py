"""Whether a user's modulator and demodulator are the transform that the link's receiver presumes.

Another transform passes a channel without spread, and on any other leaves an error floor.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.dd.grid import DDGrid, centred_period
from zak_sionna.dd.zak import inverse_zak
from zak_sionna.frames.stages import StageError

_PROBES, _MOST_DELAYS = 32, 17
_MOST_MISSED = 0.5
# Two stages whose errors cancel this well are no approximations, but a transform and its inverse.
_CANCELLED, _NEGLIGIBLE = 0.1, 0.01


class Transform(NamedTuple):
    """A link's own, on frames ``[batch, *shape]``.

    Attributes:
        explained: From frames sent and received, the share of the energy that a channel explains.
    """

    name: str
    shape: tuple[int, ...]
    modulate: Callable[[tf.Tensor], tf.Tensor]
    demodulate: Callable[[tf.Tensor], tf.Tensor]
    explained: Callable[[tf.Tensor, tf.Tensor], float]


def check_transform(link: Any, own: Transform, names: Sequence[str]) -> None:
    """A gain, a short filter or a coarse quantizer passes."""
    signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, *own.shape, 2))
    x = tf.constant(signs @ [1, 1j] / np.sqrt(2), link.cdtype)

    def missed(sends: bool, receives: bool) -> float:
        s = tf.cast(link.run_stage(link.modulator, x) if sends else own.modulate(x), x.dtype)
        y = link.run_stage(link.demodulator, s) if receives else own.demodulate(s)
        return 1 - own.explained(x, tf.cast(y, x.dtype)) if np.any(y) else 0.0

    worst = max(missed(True, False), missed(False, True))
    if worst > _MOST_MISSED or (worst > _NEGLIGIBLE and missed(True, True) < _CANCELLED * worst):
        raise StageError(
            f"With the {' and '.join(names)} given, {worst:.0%} of a frame's energy lands where no "
            f"channel would put it, but this link's receiver presumes the {own.name}: give an "
            "approximation of that transform, or a receiver stage that suits yours."
        )


def by_a_filter(grid: DDGrid, x: tf.Tensor, y: tf.Tensor) -> float:
    """For delay-Doppler frames, and a filter that spans at most a period."""
    s, r = (np.asarray(inverse_zak(grid, frames)) for frames in (x, y))
    delays = centred_period(min(grid.num_delay_bins, _MOST_DELAYS))
    gains = [np.sum(np.roll(r, -k, -1) * s.conj(), 0) for k in delays]
    taps = np.fft.fft(gains)[:, centred_period(grid.num_doppler_bins)]
    return float(np.sum(np.abs(taps) ** 2) / (np.sum(np.abs(s) ** 2) * np.sum(np.abs(r) ** 2)))


def by_gains(x: tf.Tensor, y: tf.Tensor) -> float:
    """For resource grids of unit symbols, and a gain on each element."""
    gains = np.mean(np.reshape(y, x.shape) * np.conj(x), 0)
    return float(np.sum(np.abs(gains) ** 2) * len(x) / np.sum(np.abs(y) ** 2))
