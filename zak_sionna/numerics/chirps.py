"""A preamble of an up and a down chirp, and the search for its time and frequency.

A frequency offset moves the correlation peak of one chirp in time, and that of the other the
opposite way. So each chirp alone finds the preamble roughly, at any offset, and there both together
are matched against every offset. Times are in samples, and frequencies in cycles a sample.
"""

import math

import numpy as np
import tensorflow as tf
from scipy import fft, signal

from zak_sionna.numerics.convolution import delayed
from zak_sionna.numerics.tensors import pad_axis, phasor, power, reshape_last

_SWEPT, _TAPERED = 0.95, 0.15
_STEPS_IN_A_LOBE = 4
# The correlation over the noise's that counts as a preamble. Noise alone reaches it with e^(−20).
_THRESHOLD = 20.0
_TINY = 1e-30


def chirp_pair(length: int, band: float) -> np.ndarray:
    """An up and a down chirp of ``length`` samples each, at unit mean power."""
    centred = np.arange(length) - (length - 1) / 2
    up = np.exp(1j * np.pi * _SWEPT * band * centred**2 / length)
    up *= signal.windows.tukey(length, _TAPERED)
    return np.concatenate([up, up.conj()]) / np.sqrt(np.mean(np.abs(up) ** 2))


class ChirpSearch:
    """For chirps of ``length`` samples over a ``band``, and offsets up to ``most``.

    Args:
        profile: The mean power that arrives 0, 1, 2, … samples after the start.
    """

    def __init__(self, length: int, band: float, most: float, profile: np.ndarray) -> None:
        self._length, self._band, self._profile = length, band, profile
        self.preamble = chirp_pair(length, band)
        self._step = 1 / (2 * length * _STEPS_IN_A_LOBE)
        count = math.ceil(most / self._step) + 1
        self._offsets = self._step * np.arange(-count, count + 1)
        # The farthest that a peak lies from the start.
        self._block = math.ceil(most / (_SWEPT * band) * length + len(profile) + 2 / band)
        self.margin = 4 * self._block
        """The samples beyond a preamble's ends that the search looks at."""

    def __call__(self, r: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The start and the offset in double precision, and whether there is a preamble.

        ``r`` is ``[batch, antennas, samples]``.
        """
        # Single precision would overflow on the fourth power of what some radios write.
        scale = tf.math.rsqrt(tf.reduce_mean(power(r), [1, 2], keepdims=True) + _TINY)
        r = tf.stop_gradient(r * tf.cast(scale, r.dtype))
        first = (self._likeliest_block(r) - 1) * self._block
        return self._matched(r, first)

    def _likeliest_block(self, r: tf.Tensor) -> tf.Tensor:
        length, block, size = self._length, self._block, r.shape[-1]
        count = max(size - 2 * length, 0) // block + 1
        padded = fft.next_fast_len((count + 2) * block + 2 * length + block)
        halves = np.pad(self.preamble, (0, padded - 2 * length)) * (
            np.arange(padded) // length == [[0], [1]]
        )
        in_band = np.abs(fft.fftfreq(padded)) <= self._band / 2
        filters = tf.constant(np.stack([*fft.fft(halves).conj() / length, in_band]), r.dtype)
        spectrum = tf.signal.fft(pad_axis(r, block, padded - size - block, -1))
        outputs = tf.reduce_sum(power(tf.signal.ifft(spectrum[:, :, None] * filters)), 1)
        blocks = reshape_last(outputs[..., : padded // block * block], 1, [padded // block, block])
        up, down = tf.unstack(tf.reduce_max(blocks[:, :2, : count + 2], -1), axis=1)
        down = tf.reduce_max(tf.signal.frame(pad_axis(down, 2, 2, -1), 5, 1), -1)
        # Over all the samples that either peak may have come from.
        spanned = -(-2 * length // block) + 5
        energies = pad_axis(tf.reduce_sum(blocks[:, 2], -1), 2, spanned, -1)
        energies = tf.reduce_sum(tf.signal.frame(energies, spanned, 1), -1)[:, : count + 2]
        # The floor keeps rounding in a silent stretch from passing for a signal.
        scores = tf.sqrt(up * down) / (energies + 1e-8 * length)
        return tf.argmax(scores, -1, tf.int32) - 1

    def _matched(self, r: tf.Tensor, first: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Among the starts of three blocks from ``first`` on."""
        starts, size = 3 * self._block, len(self.preamble)
        lags = starts + len(self._profile) - 1
        padded, real = fft.next_fast_len(lags + size), r.dtype.real_dtype
        sources = tf.clip_by_value(first[:, None] + 1 + tf.range(padded), 0, r.shape[-1] + 1)
        spectrum = tf.signal.fft(tf.gather(pad_axis(r, 1, 1, -1), sources, axis=2, batch_dims=1))
        moved = self.preamble * np.exp(2j * np.pi * np.outer(self._offsets, np.arange(size)))
        filters = tf.constant(fft.fft(moved, padded).conj(), r.dtype)
        matched = tf.signal.ifft(spectrum[:, :, None] * filters)[..., :lags]
        matched = tf.reduce_sum(power(matched), 1)
        weights = np.stack([np.pad(self._profile, (n, starts - 1 - n)) for n in range(starts)], 1)
        scores = tf.math.log(tf.tensordot(matched, tf.constant(weights, real), 1) + _TINY)
        inner = reshape_last(scores[:, 1:-1, 1:-1], 2, [(len(self._offsets) - 2) * (starts - 2)])
        best = tf.argmax(inner, -1, tf.int32)
        row, column = best // (starts - 2) + 1, best % (starts - 2) + 1
        row, column = _vertex(scores, row, column)
        start, offset = column + tf.cast(first, tf.float64), row * self._step
        in_band = np.abs(fft.fftfreq(padded)) <= self._band / 2
        noise = tf.reduce_sum(power(spectrum) * in_band, [1, 2]) / (padded * in_band.sum())
        found = tf.reduce_max(matched, [1, 2]) > _THRESHOLD * size * (noise + 1e-8)
        return start, offset + self._offsets[0], found


def _vertex(values: tf.Tensor, row: tf.Tensor, column: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Where a paraboloid through each frame's value at this place and its neighbours peaks."""
    near = tf.gather(values, row[:, None] + [-1, 0, 1], batch_dims=1)
    near = tf.cast(tf.gather(near, column[:, None] + [-1, 0, 1], axis=2, batch_dims=1), tf.float64)
    own, slope, bend = np.array([[0, 1, 0], [-0.5, 0, 0.5], [-1, 2, -1]])
    down, across, bend_down, bend_across, twist = (
        tf.reduce_sum(near * np.outer(*stencil), [1, 2])
        for stencil in ((slope, own), (own, slope), (bend, own), (own, bend), (slope, slope))
    )
    determinant = tf.maximum(bend_down * bend_across - twist**2, _TINY)
    steps = bend_across * down + twist * across, bend_down * across + twist * down
    down, across = (tf.clip_by_value(step / determinant, -1, 1) for step in steps)
    return tf.cast(row, tf.float64) + down, tf.cast(column, tf.float64) + across


def shifted(x: tf.Tensor, delay: tf.Tensor, offset: tf.Tensor, size: int) -> tf.Tensor:
    """``size`` samples of each row, delayed, and then moved in frequency."""
    turns = offset[(..., *[None] * (x.shape.rank - offset.shape.rank))] * np.arange(size)
    return delayed(x, delay, size) * phasor(turns, x.dtype)
