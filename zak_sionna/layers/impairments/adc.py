"""The analog-to-digital converter."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import optimize, stats

from zak_sionna.arguments import checks
from zak_sionna.layers.impairments.base import Impairment
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.tensors import power, safe_sqrt, scaled

_MOST_BITS = 16


@serializable
class ADC(Impairment):
    """Analog-to-digital converter (ADC) with automatic gain control (AGC).

    It clips the real and the imaginary part, and rounds each to uniform levels, with none at zero.
    The AGC measures each antenna's power over each frame, and its gain is undone afterwards.
    Gradients pass straight through the rounding.

    Args:
        bits: The resolution of each part, from 1 to 16.
        headroom_db: The full scale over the RMS amplitude of a part, in dB. By default that which
            gives a Gaussian signal the least squared error: 10.5 dB for 6 bits.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The waveform, complex ``[..., num_samples]``.
        frame_length: Optional. The number of samples that hold its energy, by default all.

    Outputs:
        y: Complex, shaped alike.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(50_000, 2)) @ [1, 1j]
        >>> round(float(20 * np.log10(zs.evm(zs.ADC(bits=6)(x), x))))
        -30
    """

    def __init__(
        self,
        bits: int,
        headroom_db: float | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.bits = checks.integer("bits", bits, 1, _MOST_BITS)
        if headroom_db is None:
            headroom_db = _best_headroom_db(self.bits)
        self.headroom_db = checks.number("headroom_db", headroom_db, -20, 100, "dB")

    def call(self, x: Any, frame_length: float | None = None) -> tf.Tensor:
        x, half = self._samples(x), 2 ** (self.bits - 1)
        length = x.shape[-1] if frame_length is None else frame_length
        parts = 2 * checks.number("frame_length", length, 1)
        rms = safe_sqrt(tf.reduce_sum(power(x), -1, keepdims=True) / parts)
        step = rms * (10 ** (self.headroom_db / 20) / half)

        def quantized(part: tf.Tensor) -> tf.Tensor:
            part = tf.clip_by_value(tf.math.divide_no_nan(part, step), -half, half)
            return part + tf.stop_gradient(tf.minimum(tf.floor(part), half - 1) + 0.5 - part)

        return scaled(tf.complex(quantized(tf.math.real(x)), quantized(tf.math.imag(x))), step)


@functools.cache
def _best_headroom_db(bits: int) -> float:
    half = 2 ** (bits - 1)

    def error(headroom_db: float) -> float:
        step = 10 ** (headroom_db / 20) / half
        edges, levels = step * np.arange(half), step * (np.arange(half) + 0.5)
        shares, means = (-np.diff(f(edges), append=0) for f in (stats.norm.sf, stats.norm.pdf))
        return float(1 + 2 * np.sum(levels**2 * shares - 2 * levels * means))

    return round(optimize.minimize_scalar(error, bounds=(0, 17), method="bounded").x, 2)
