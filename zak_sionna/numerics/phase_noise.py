"""The spectra of phase noise, and Gaussian processes that have them.

A density is two-sided, in rad²/Hz, and so equals the single-sideband phase noise in dBc/Hz.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import fft, integrate

from zak_sionna.numerics.convolution import after
from zak_sionna.numerics.tensors import pad_axis, scaled

Density = Callable[[np.ndarray], np.ndarray]

# TR 38.803 at 29.55 GHz, as frequencies and exponents.
_CARRIER, _LEVEL_DB = 29.55e9, 32.0
_ZEROS = (3e3, 2.37), (550e3, 2.7), (280e6, 2.53)
_POLES = (1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0)
_FIRST_BIN, _NUM_TONES = 6, 10


def tr38803_density(carrier_frequency: float) -> Density:
    def density(f: np.ndarray) -> Any:
        up, down = (math.prod(1 + (f / at) ** n for at, n in part) for part in (_ZEROS, _POLES))
        return 10 ** (_LEVEL_DB / 10) * (carrier_frequency / _CARRIER) ** 2 * up / down

    return density


def wiener_density(linewidth: float, rate: float) -> Density:
    """Of a sampled random walk. Far below the ``rate`` it is ``linewidth / (2π f²)``."""
    return lambda f: np.pi * linewidth / (2 * (rate * np.sin(np.pi * f / rate)) ** 2)


class PhaseProcess:
    """So many samples of a process, less its value in their middle.

    An FFT gives its fast part. Most of the phase wanders more slowly than the samples last, and
    that part is a few tones, each with the variance and the RMS frequency of a band.
    """

    def __init__(self, density: Density, rate: float, size: int) -> None:
        self._size = size
        self._length = 2 * fft.next_fast_len(max(math.ceil(size / 2), 2 * _FIRST_BIN), real=True)
        step = rate / self._length
        self._bins = np.sqrt(density(step * np.arange(_FIRST_BIN, self._length // 2)) * step / 2)
        edges = (_FIRST_BIN - 0.5) * step * 2 ** (-np.arange(_NUM_TONES) / 2)
        bands = np.geomspace([*edges[1:], min(edges[-1] * 1e-4, 1e-2)], edges, 1025)
        variances, moments = (
            integrate.trapezoid(2 * density(bands) * bands**n, bands, axis=0) for n in (0, 2)
        )
        shifts = np.sqrt(moments / np.maximum(variances, np.finfo(float).tiny))
        self._tones = np.sqrt(variances)[:, None], 2 * np.pi * shifts[:, None] / rate
        self.doppler_spread = math.sqrt(2 * moments.sum())
        """The maximum shift of a Jakes spectrum that is as wide as the slow part's."""

    def draw(self, rng: Any, like: tf.Tensor) -> tf.Tensor:
        """Real ``[..., size]`` for ``like`` of ``[..., 1]``."""
        real, count = like.dtype.real_dtype, len(self._bins)
        shape = tf.concat([tf.shape(like)[:-1], [2 * (count + _NUM_TONES)]], 0)
        normals = rng.normal(shape, dtype=real)
        normals = tf.ensure_shape(normals, [*like.shape[:-1], 2 * (count + _NUM_TONES)])
        slow, *parts = tf.split(normals, [2 * _NUM_TONES, count, count], -1)
        spectrum = scaled(tf.complex(*parts), tf.constant(self._bins * self._length, real))
        spectrum = pad_axis(after(spectrum, like), _FIRST_BIN, 1, -1)
        fast = tf.signal.irfft(spectrum, [self._length])[..., : self._size]
        (amplitudes, steps), middle = self._tones, self._size // 2
        tones = amplitudes * (np.exp(1j * steps * (np.arange(self._size) - middle)) - 1)
        table = tf.constant(np.concatenate([tones.real, tones.imag]), real)
        return fast - fast[..., middle, None] + tf.tensordot(slow, table, 1)
