"""The channel between OFDM resource grids, with all of its inter-carrier interference (ICI).

It is a sum of terms, each a frequency response times a gain that varies over the FFT window. That
gain acts on the subcarriers as a Toeplitz matrix, which FFTs apply without forming it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import fft

from zak_sionna.numerics.convolution import after
from zak_sionna.numerics.solvers.conjugate_gradient import conjugate_gradient
from zak_sionna.numerics.solvers.implicit import solve_implicitly
from zak_sionna.numerics.tensors import epsilon, pad_axis, power, scaled

_SHARE_OF_NOISE = 0.03  # the error at which the solver stops


def lags_for(num_subcarriers: int, margin: int) -> np.ndarray:
    """In the FFT's order, enough for each subcarrier to reach all those that are received."""
    size = fft.next_fast_len(2 * (num_subcarriers + margin) - 1, real=True)
    return np.round(fft.fftfreq(size) * size).astype(int)


def to_time(x: tf.Tensor, margin: int, size: int) -> tf.Tensor:
    return tf.signal.ifft(pad_axis(x, margin, size - margin - x.shape[-1], -1))


@dataclass
class GridChannel:
    """From ``[batch, symbols, subcarriers]`` to grids with ``margin`` more to either side.

    Attributes:
        gains: ``[batch, symbols, terms, instants]``, the inverse FFT of a Toeplitz matrix's row.
        responses: ``[batch, 1, terms, subcarriers]``.
        heard: 1 for each subcarrier that the receiver uses, and else 0.
    """

    gains: tf.Tensor
    responses: tf.Tensor
    margin: int
    heard: Any = 1.0

    @classmethod
    def of(cls, packed: tf.Tensor, size: int, margin: int, earlier: tf.Tensor) -> "GridChannel":
        """From gains at any number of instants, followed by responses on ``size`` subcarriers."""
        gains, lags = packed[..., :-size], lags_for(size, margin)
        if (count := gains.shape[-1]) != len(lags):
            spectra = tf.signal.fft(after(gains, earlier[:, :1, None]))
            gains = tf.signal.ifft(tf.gather(spectra, lags % count, axis=-1)) * (len(lags) / count)
        return cls(gains, packed[:, :1, :, -size:], margin)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        terms = to_time(self.responses * x[:, :, None], self.margin, self.gains.shape[-1])
        y = tf.signal.fft(tf.reduce_sum(self.gains * terms, 2))
        return y[..., : x.shape[-1] + 2 * self.margin] * self.heard

    def adjoint(self, y: tf.Tensor) -> tf.Tensor:
        terms = tf.math.conj(self.gains) * to_time(y, 0, self.gains.shape[-1])[:, :, None]
        terms = tf.signal.fft(terms)[..., self.margin : y.shape[-1] - self.margin]
        return tf.reduce_sum(tf.math.conj(self.responses) * terms, 2)

    def powers(self) -> tf.Tensor:
        """``|H(t, f)|²`` as ``[batch, symbols, some instants, subcarriers]``."""
        count = 4 * max(self.margin - 2, 1)
        instants = ((np.arange(count) + 0.5) * self.gains.shape[-1] / count).astype(int)
        gains = tf.gather(self.gains, instants, axis=-1)
        return power(tf.einsum("bsdt,bdk->bstk", gains, self.responses[:, 0]))

    def regularised_inverse(self, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """``(GᴴG + no)⁻¹ Gᴴ y``, by conjugate gradients that the one-tap equalizer starts off.

        ``no`` is ``[batch, symbols or 1]``.
        """
        diagonal = tf.reduce_mean(self.powers(), 2)
        gain = tf.reduce_mean(diagonal, [1, 2])
        no += 16 * epsilon(y.dtype) * gain[:, None] + np.finfo(np.float32).tiny ** 0.5
        inverse = tf.transpose(1 / tf.stop_gradient(diagonal + no[..., None]), [1, 2, 0])
        least = tf.stop_gradient(tf.reduce_min(no, 1))
        share = least / (least + tf.stop_gradient(gain))

        def multiply(x: tf.Tensor) -> tf.Tensor:
            return self.adjoint(self.apply(x)) + scaled(x, no[..., None])

        def solve(rhs: tf.Tensor) -> tf.Tensor:
            # Few eigenvalues are as small as the noise, and their bound would treble the steps.
            typical = least / tf.sqrt(share)
            stop = {"least_eigenvalue": typical, "tolerance": tf.sqrt(_SHARE_OF_NOISE * share)}
            steps = _batch_last(multiply), lambda r: scaled(r, inverse)
            x = conjugate_gradient(*steps, tf.transpose(rhs, [1, 2, 0]), in_energy=True, **stop)
            return tf.ensure_shape(tf.transpose(x, [2, 0, 1]), rhs.shape)

        return solve_implicitly(multiply, solve, self.adjoint(y))


def _batch_last(function: Callable[[tf.Tensor], tf.Tensor]) -> Callable[[tf.Tensor], tf.Tensor]:
    return lambda x: tf.transpose(function(tf.transpose(x, [2, 0, 1])), [1, 2, 0])
