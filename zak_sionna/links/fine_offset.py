"""The frequency offset that a preamble has left, from the frame's own pilots.

The preamble is short and may fall into a fade that the frame does not, and is then off by several
Doppler bins.
"""

import math

import numpy as np
import tensorflow as tf
from scipy import signal

from zak_sionna.channel.source import ChannelSource
from zak_sionna.links.parts import Shaping
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.tensors import phasor, power

_STEPS_PER_BIN, _MOST_LAGS, _ALIKE = 8, 12, 0.7
# In Doppler bins. The data around a pilot can fake less than this, so the preamble's value stands.
_LEAST_CORRECTION = 0.2


def _first_alias(pilots: np.ndarray, rate: float) -> float:
    """Pilots that come in bursts look alike at a frequency offset of the bursts' rate."""
    size = _STEPS_PER_BIN * len(pilots)
    likeness = np.abs(np.fft.rfft(np.abs(pilots) ** 2, size))
    peaks = signal.find_peaks(likeness, height=_ALIKE * likeness[0])[0]
    return float(peaks[0] * rate / size) if len(peaks) else math.inf


class FineOffset:
    """Slides the channel's Doppler spread over the pilots' cross-ambiguity, by up to ``reach``."""

    def __init__(self, source: ChannelSource, shaping: Shaping, reach: float) -> None:
        grid, (powers, delays) = source.grid, source.presumed_profile
        self._source, self._times = source, shaping.times
        self._step = 1 / (_STEPS_PER_BIN * grid.duration)
        with tf.init_scope():
            pilots = np.asarray(shaping.shape(shaping.pilots()))
        reach = min(reach, grid.doppler_period / 4, _first_alias(pilots, shaping.rate) / 2)
        self._offsets = self._steps_to(reach)
        self._shifts = self._steps_to(
            reach + min(source.model.max_doppler, grid.doppler_period / 4)
        )
        lags, path = np.unique(np.round(2 * delays * grid.bandwidth), return_inverse=True)
        weights = np.bincount(path, powers)
        strongest = np.argsort(-weights)[:_MOST_LAGS]
        lags = np.round(lags[strongest] / 2 * shaping.rate / grid.bandwidth).astype(int)
        copies = np.stack([np.roll(pilots, lag) for lag in lags])
        self._templates = copies.conj() * np.sqrt(weights[strongest, None] / weights.sum())

    def _steps_to(self, most: float) -> np.ndarray:
        count = math.ceil(most / self._step)
        return self._step * np.arange(-count, count + 1)

    def __call__(self, frames: tf.Tensor) -> tf.Tensor:
        """Frames ``[batch, ..., samples]`` without that offset."""
        real = frames.dtype.real_dtype
        products = tf.stop_gradient(frames)[..., None, :] * tf.constant(
            self._templates, frames.dtype
        )
        tones = phasor(-np.outer(self._times, self._shifts), frames.dtype)
        energies = power(tf.tensordot(products, tones, 1))
        energies = tf.reduce_sum(energies, list(range(1, frames.shape.rank)))
        distances = tf.constant(np.abs(self._shifts[:, None] - self._offsets), real)
        spread = self._source.current_doppler() + self._step
        # A rounded top, so that of the places that hold all paths the middle one wins.
        scores = energies @ tf.nn.relu(1 - (distances / spread) ** 4)
        offset = tf.gather(tf.constant(self._offsets, real), tf.argmax(scores, -1))
        is_real = tf.abs(offset) > _LEAST_CORRECTION / self._source.grid.duration
        offset = align_leading("offset", tf.where(is_real, offset, 0), frames.shape.rank)
        return frames * phasor(-offset * tf.constant(self._times, real), frames.dtype)
