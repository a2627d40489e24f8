"""The channel between OFDM resource grids, with its inter-carrier and inter-symbol interference.

It is a sum of terms, each a filter followed by a gain that varies over the FFT window. A symbol
gets there by two routes. Within the prefix the filter is a frequency response, and the gain a
Toeplitz matrix between the subcarriers, which FFTs apply. Taps beyond the prefix also bring the
difference between the symbol before and this one's cyclic extension into the window's first
samples.

Signals are ``[batch, antennas, symbols, subcarriers]``, with a margin to either side of the band.
Inside, the axes are ``[batch, inputs, outputs, terms, symbols, subcarriers or instants]``.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import tensorflow as tf
from scipy import fft

from zak_sionna.dd.frame_model import ChannelOperator, Pair
from zak_sionna.dd.gram import normalization
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.numerics.solvers.conjugate_gradient import conjugate_gradient
from zak_sionna.numerics.solvers.implicit import Operator, solve_implicitly
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import (
    as_complex,
    contracted,
    epsilon,
    pad_axis,
    power,
    reshape_last,
    safe_sqrt,
    scaled,
)

if TYPE_CHECKING:
    from zak_sionna.frames.ofdm.model import GridModel

_SHARE_OF_NOISE = {tf.complex64: 0.03, tf.complex128: 1e-8}  # the error at which the solver stops
_LEAST_SNR, _LEAST_GAIN = 0.05, 1e-6  # a variance so far below the noise does no harm


class Cyclic:
    """The route within the prefix. ``table`` has what stands for each of the gain's ``shapes``."""

    def __init__(self, shapes: np.ndarray, count: int) -> None:
        self._count, self._size = count, fft.next_fast_len(2 * count - 1, real=True)
        lags = np.round(fft.fftfreq(self._size) * self._size).astype(int) % shapes.shape[1]
        self.table = fft.ifft(fft.fft(shapes, norm="forward")[:, lags], norm="forward")

    def filters(self, responses: tf.Tensor) -> tf.Tensor:
        return responses[..., None, :]

    def delayed(self, x: tf.Tensor, filters: tf.Tensor) -> tf.Tensor:
        return tf.signal.ifft(pad_axis(filters * x, 0, self._size - self._count, -1))

    def seen(self, z: tf.Tensor) -> tf.Tensor:
        return tf.signal.fft(z)[..., : self._count]

    def seen_adjoint(self, y: tf.Tensor) -> tf.Tensor:
        """The FFT's scale is left to :meth:`delayed_adjoint`, where it cancels."""
        return tf.signal.ifft(pad_axis(y, 0, self._size - self._count, -1))

    def delayed_adjoint(self, z: tf.Tensor, filters: tf.Tensor) -> tf.Tensor:
        terms = tf.math.conj(filters) * tf.signal.fft(z)[..., : self._count]
        return tf.reduce_sum(terms, [2, 3])


class Late:
    """The route of ``count`` taps beyond the prefix. The frame before counts as noise."""

    def __init__(
        self, shapes: np.ndarray, layout: OFDMLayout, subcarriers: np.ndarray, count: int
    ) -> None:
        early, reached = np.arange(count), np.arange(min(count, layout.fft_size))
        self.table, self._lags = shapes[:, reached], np.minimum(early[:, None] + reached, count)
        in_symbol = layout.ramp - 1 - early

        def tones(samples: np.ndarray) -> np.ndarray:
            turns = np.outer(subcarriers, samples) / layout.fft_size
            return np.exp(2j * np.pi * turns) / layout.fft_size**0.5

        fading = np.pad(1 - layout.rising[::-1], (0, count), constant_values=1)[:count]
        self._before, self._own = (fading * tones(in_symbol - x) for x in (0, layout.prefix))
        self._window = tones(reached).conj().T

    def filters(self, taps: tf.Tensor) -> tf.Tensor:
        return tf.gather(pad_axis(taps, 0, 1, -1), self._lags, axis=-1)

    def delayed(self, x: tf.Tensor, filters: tf.Tensor) -> tf.Tensor:
        before = pad_axis(x[..., :-1, :], 1, 0, -2)
        return (_times(before, self._before) - _times(x, self._own)) @ filters

    def seen(self, z: tf.Tensor) -> tf.Tensor:
        return _times(z, self._window)

    def seen_adjoint(self, y: tf.Tensor) -> tf.Tensor:
        return _times(y, self._window.conj().T)

    def delayed_adjoint(self, z: tf.Tensor, filters: tf.Tensor) -> tf.Tensor:
        z = tf.reduce_sum(tf.matmul(z, filters, adjoint_b=True), [2, 3])
        later = pad_axis(z[..., 1:, :], 0, 1, -2)
        return _times(later, self._before.conj().T) - _times(z, self._own.conj().T)


class Part(NamedTuple):
    route: Cyclic | Late
    gains: tf.Tensor
    filters: tf.Tensor

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        terms = self.gains * self.route.delayed(x[:, :, None, None], self.filters)
        return self.route.seen(tf.reduce_sum(terms, [1, 3]))

    def adjoint(self, y: tf.Tensor) -> tf.Tensor:
        terms = tf.math.conj(self.gains) * self.route.seen_adjoint(y)[:, None, :, None]
        return self.route.delayed_adjoint(terms, self.filters)


@dataclass
class GridChannel(ChannelOperator):
    """``diag(heard) · G · diag(amplitudes)``, or its conjugate transpose.

    Attributes:
        local: ``H(t, f)``, as ``[batch, inputs, outputs, symbols, some instants, subcarriers]``.
        amplitudes: Real, ``[batch or 1, inputs or 1, symbols or 1, subcarriers]``.
    """

    model: "GridModel"
    parts: list[Part]
    local: tf.Tensor
    amplitudes: tf.Tensor
    heard: tf.Tensor
    is_transposed: bool = False

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return (self._backward if self.is_transposed else self._forward)(x)

    def adjoint(self, y: tf.Tensor) -> tf.Tensor:
        return (self._forward if self.is_transposed else self._backward)(y)

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        x = scaled(x, self.amplitudes)
        return scaled(tf.add_n([part.apply(x) for part in self.parts]), self.heard)

    def _backward(self, y: tf.Tensor) -> tf.Tensor:
        y = scaled(y, self.heard)
        return scaled(tf.add_n([part.adjoint(y) for part in self.parts]), self.amplitudes)

    def transposed(self) -> Self:
        return replace(self, is_transposed=not self.is_transposed)

    def normalized(self, no: tf.Tensor) -> tuple[Self, tf.Tensor]:
        energy = tf.reduce_mean(tf.reduce_sum(power(self.local), [1, 2]), [1, 2, 3])
        factor, noise = normalization(energy, no)
        return replace(self, amplitudes=self.amplitudes * factor[:, None, None, None]), noise

    def solve(self, x: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """By conjugate gradients, which the equalizer of each subcarrier alone starts off."""
        local = scaled(self.local, self.amplitudes[:, :, None, :, None])
        local = tf.transpose(local, [0, 2, 1, 3, 4, 5], True) if self.is_transposed else local
        gram, least = map(tf.stop_gradient, (tf.reduce_mean(_gram(local), 4), no))
        inverse = tf.transpose(_inverse(gram, least), [1, 2, 3, 4, 0])
        share = least / (least + tf.reduce_mean(_diagonal(gram), [1, 2, 3]))

        def multiply(x: tf.Tensor) -> tf.Tensor:
            return self.adjoint(self.apply(x)) + scaled(x, no[:, None, None, None])

        def solve(rhs: tf.Tensor) -> tf.Tensor:
            # Few eigenvalues are as small as the noise, and their bound would treble the steps.
            typical, tolerance = least / tf.sqrt(share), tf.sqrt(_SHARE_OF_NOISE[x.dtype] * share)
            stop = {"least_eigenvalue": typical, "tolerance": tolerance, "in_energy": True}
            steps = _batch_last(multiply), lambda r: tf.reduce_sum(inverse * r, 1)
            found = conjugate_gradient(*steps, tf.transpose(rhs, [1, 2, 3, 0]), **stop)
            return tf.ensure_shape(tf.transpose(found, [3, 0, 1, 2]), rhs.shape)

        return solve_implicitly(multiply, solve, x)

    def lmmse(self, y: tf.Tensor, variance: tf.Tensor, no: tf.Tensor) -> Pair:
        """A symbol's error follows from ``H(t, f)`` over the time and the band that it takes."""
        model, unit = self.model, self.normalized(no)
        gains = tf.reduce_mean(tf.reduce_sum(power(self.local), 2), [2, 3, 4])
        (channel, noise), factor = unit, unit[0].amplitudes[..., :1]
        if not model.inverts_isi:  # weak ISI is cancelled only, as a pulse's tails are
            channel = replace(channel, parts=self.parts[:1])
            unknown = tf.reduce_sum(gains * tf.reduce_mean(variance, -1), 1) / y.shape[1]
            noise += model.isi_share * unknown * factor[:, 0, 0, 0] ** 2
        noise = tf.minimum(noise, epsilon(y.dtype) ** -0.45)
        least = tf.minimum(_LEAST_SNR * noise, 1)[:, None, None]
        variance = tf.maximum(variance, least)
        on_grid = model.on_resources(variance)
        deviation = safe_sqrt(on_grid)
        seen = replace(channel, amplitudes=factor * deviation)
        change = scaled(seen.solve(seen.adjoint(scaled(y, factor)), noise), deviation)
        gram = _gram(scaled(self.local, factor[..., None, None]))

        def error(gram: tf.Tensor, on_grid: tf.Tensor) -> tf.Tensor:
            deviation = safe_sqrt(on_grid)[..., None, :]
            inverse = _inverse(scaled(gram, deviation[:, None] * deviation[:, :, None]), noise)
            missed = model.on_data(tf.reduce_mean(_diagonal(inverse), 3))
            return model.on_data(on_grid) * missed / tf.maximum(1 - missed, _LEAST_GAIN)

        if model.spreads:
            no_eff = error(gram, on_grid)
        else:  # The ICI that a symbol gets follows its neighbours' variances, and not its own.
            steady = tf.reduce_mean(gram, 4, keepdims=True)
            beside = (tf.roll(on_grid, 1, -1) + tf.roll(on_grid, -1, -1)) / 2
            beside = tf.maximum(beside, least[..., None])
            from_ici = tf.nn.relu(error(gram, beside) - error(steady, beside))
            no_eff = error(steady, on_grid) + from_ici
        x_hat = scaled(model.placement.take(model.demodulate(change)), 1 + no_eff / variance)
        return x_hat, no_eff * tf.maximum(unit[1] / noise, 1)[:, None, None]


def _times(x: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    return contracted(x, tf.constant(matrix, x.dtype))


def _gram(local: tf.Tensor) -> tf.Tensor:
    """``HᴴH`` of ``[batch, inputs, outputs, ...]``, as ``[batch, inputs, inputs, ...]``."""
    flat = reshape_last(local, 3, [local.shape[3:].num_elements()])
    gram = tf.reduce_sum(tf.math.conj(flat)[:, :, None] * flat[:, None], 3)
    return reshape_last(gram, 1, local.shape[3:])


def _diagonal(matrices: tf.Tensor) -> tf.Tensor:
    return tf.math.real(tf.stack([matrices[:, i, i] for i in range(matrices.shape[1])], 1))


def _inverse(gram: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """``(I + gram / no)⁻¹``, with the matrices on the two axes after the batch."""
    size, others = gram.shape[1], gram.shape[3:]
    flat = scaled(
        reshape_last(gram, len(others), [others.num_elements()]), 1 / no[:, None, None, None]
    )
    if size == 1:
        return reshape_last(as_complex(1 / (1 + tf.math.real(flat))), 1, others)
    matrices = tf.transpose(flat, [3, 0, 1, 2]) + tf.eye(size, dtype=gram.dtype)
    root = tf.transpose(inverse_cholesky(matrices, tf.ones_like(no)), [1, 2, 3, 0])
    return reshape_last(
        tf.reduce_sum(tf.math.conj(root)[:, :, :, None] * root[:, :, None], 1), 1, others
    )


def _batch_last(function: Operator) -> Operator:
    return lambda x: tf.transpose(function(tf.transpose(x, [3, 0, 1, 2])), [1, 2, 3, 0])
