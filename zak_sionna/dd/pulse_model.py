"""A frame on the grid's pulse. Its signals are the MN samples, and ``h`` is a DD filter."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import precision_of
from zak_sionna.dd import gram
from zak_sionna.dd.cells import Cells, cells_of
from zak_sionna.dd.equalization import joint_lmmse
from zak_sionna.dd.filters import (
    HeldTaps,
    as_filter,
    compose_filters,
    filter_samples,
    half_widths_of,
    matched_filters,
    mix_samples,
    overlap,
    resize,
    restrict,
    tap_indices,
    time_taps,
)
from zak_sionna.dd.frame_model import Basis, ChannelOperator, FrameModel, Pair
from zak_sionna.dd.grid import DDGrid, DDSupport, as_frame
from zak_sionna.dd.noise import covariance_power
from zak_sionna.dd.path_sum import sum_paths
from zak_sionna.dd.pilot_patterns import Placement
from zak_sionna.dd.prior import Modes
from zak_sionna.dd.waveform import Transform
from zak_sionna.numerics.solvers.implicit import Operator
from zak_sionna.numerics.tensors import contracted, phasor, power, reshape_last, scaled

_EXACT_TAPS = 96
# A symbol's variance is kept above these shares of the largest one and of the noise. It does no
# harm there, and below it the symbol's estimate would be lost to rounding.
_SHARE_OF_LARGEST, _SHARE_OF_NOISE = 1e-3, 0.03


class PulseModel(FrameModel):
    def __init__(
        self, grid: DDGrid, placement: Placement, transform: Transform, is_precoded: bool = False
    ) -> None:
        super().__init__(placement, is_precoded)
        self.grid, self._transform, self.is_zak = grid, transform, transform.is_zak
        self.cells: Cells | None = cells_of(transform)
        self.spreads = not (self.cells and self.cells.is_contiguous)

    def modulate(self, frames: tf.Tensor) -> tf.Tensor:
        return self._transform.modulate(frames)

    def demodulate(self, signal: tf.Tensor) -> tf.Tensor:
        return self._transform.demodulate(signal)

    def received(self, y: tf.Tensor) -> tf.Tensor:
        r = self.modulate(y)
        return (
            r if self.grid.pulse.orthonormal else filter_samples(self.grid, self._whitening(r), r)
        )

    def whitened(self, h: tf.Tensor) -> tf.Tensor:
        if self.grid.pulse.orthonormal:
            return h
        return compose_filters(self.grid, self._whitening(h), h, precision=precision_of(h.dtype))

    def _whitening(self, like: tf.Tensor) -> tf.Tensor:
        return tf.constant(covariance_power(self.grid, -0.5), like.dtype)

    def as_frames(self, name: str, y: object, dtype: tf.DType) -> tf.Tensor:
        return as_frame(self.grid, name, y, dtype)

    def as_channel(self, name: str, h: object, dtype: tf.DType) -> tf.Tensor:
        return as_filter(name, h, dtype)

    def channel(
        self, h: tf.Tensor, support: DDSupport | None = None, num_known: int | None = None
    ) -> "FrameFilter":
        h = self.whitened(h)
        return FrameFilter(self.grid, h, self, support and overlap(support, h), num_known)

    def along_delay(self, delays: np.ndarray, half_width: int) -> np.ndarray:
        offsets = np.c_[-half_width : half_width + 1] - self.grid.bandwidth * delays
        with tf.init_scope():
            zero = tf.zeros([], tf.float64)
            return self.grid.pulse.ambiguity("delay", tf.constant(offsets), zero).numpy()

    def along_doppler(self, shifts: tf.Tensor, half_width: int) -> tf.Tensor:
        offsets = np.c_[-half_width : half_width + 1] - self.grid.duration * shifts
        return self.grid.pulse.ambiguity("doppler", offsets, tf.zeros([], tf.float64))

    def basis(self, modes: Modes, dtype: tf.DType) -> Basis:
        return FilterBasis(self, modes, dtype)


@dataclass
class FrameFilter(ChannelOperator):
    """Filters ``[batch, outputs, inputs, 2K+1, 2L+1]``. Only :meth:`lmmse` needs a ``model``.

    Attributes:
        support: The taps that it inverts. The interference from the others is treated as noise.
        num_known: How many empty carriers it treats as known zeros.
        held: Its taps at all times, once a solver is to apply them again and again.
    """

    grid: DDGrid
    h: tf.Tensor
    model: PulseModel | None = None
    support: DDSupport | None = None
    num_known: int | None = None
    held: HeldTaps | None = None

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return _batch_last(self.held.apply, x) if self.held else mix_samples(self.grid, self.h, x)

    def adjoint(self, y: tf.Tensor) -> tf.Tensor:
        return _batch_last(self.held.adjoint, y) if self.held else self.transposed().apply(y)

    def transposed(self) -> Self:
        return replace(self, h=matched_filters(self.grid, self.h), held=None)

    def normalized(self, no: tf.Tensor) -> tuple[Self, tf.Tensor]:
        h, noise, _ = gram.normalize(tf.transpose(self.h, [1, 2, 3, 4, 0]), no)
        return replace(self, h=tf.transpose(h, [4, 0, 1, 2, 3]), held=HeldTaps(self.grid, h)), noise

    def solve(self, x: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        return _batch_last(gram.inverse_on_all_taps(self.grid, cast(HeldTaps, self.held), no), x)

    def lmmse(self, y: tf.Tensor, variance: tf.Tensor, no: tf.Tensor) -> Pair:
        model, h, relative = cast(PulseModel, self.model), self.h, None
        core = h if self.support is None else restrict(h, self.support)
        tails = tf.nn.relu(_energy(h) - _energy(core)) * float(model.placement.data_mask.mean())
        no += tf.reduce_sum(tails * tf.reduce_mean(variance, -1), -1)
        if not model.spreads:
            largest = tf.reduce_max(variance, -1, keepdims=True)
            faint = _SHARE_OF_NOISE * tf.math.divide_no_nan(no[:, None], _energy(h))[..., None]
            least = tf.clip_by_value(faint / largest, _SHARE_OF_LARGEST, 1)[..., None]
            relative = tf.maximum(model.placement.place(variance / largest), least)
            variance = largest
        deviation = tf.sqrt(variance)
        seen = scaled(core, deviation[:, None, :, None])
        x_hat, no_eff = joint_lmmse(model, y, seen, no, self.support, self.num_known, relative)
        return scaled(x_hat, deviation), no_eff * variance


def _batch_last(function: Operator, x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(function(tf.transpose(x, [1, 2, 0])), [2, 0, 1])


def _energy(h: tf.Tensor) -> tf.Tensor:
    """What each stream brings to an antenna, on average."""
    return tf.reduce_mean(tf.reduce_sum(power(h), [-2, -1]), 1)


class FilterBasis(Basis):
    def __init__(self, model: PulseModel, modes: Modes, dtype: tf.DType) -> None:
        self._model, self._grid = model, model.grid
        by_delay = tf.gather(modes.by_delay * modes.amplitudes, modes.pairs[0])
        by_shift = tf.gather(modes.by_shift * modes.weights, modes.pairs[1])
        delays, half_widths = tf.constant(modes.delays), half_widths_of(modes.rest)
        # A path's own phase is arbitrary; this one makes the two axes separate.
        turn = phasor(modes.shifts[:, None] * delays / 2, tf.complex128)
        gains = scaled(turn, by_shift[..., None] * by_delay[:, None])
        filters = sum_paths(model.grid, gains, delays, modes.shifts, half_widths)
        self._filters, self._rest = tf.cast(filters, dtype), tf.cast(modes.rest, dtype.real_dtype)
        self._seen = model.whitened(self._filters)
        self._tap_energy = tf.reduce_sum(power(self._seen), 0)
        self._tap_energy += resize(self._rest, half_widths_of(self._seen))
        self.rest, self.energy = tf.reduce_sum(self._rest), tf.reduce_sum(self._tap_energy)

    def images(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """All frames share the filters, so at each time this is a matrix product.

        A loop over the delay periods keeps the table of taps small.
        """
        model, filters, (m, n) = self._model, self._seen, self._grid.shape
        size, (k, l) = m * n, tap_indices(half_widths_of(filters))
        s = tf.transpose(tf.reshape(model.modulate(x), [-1, size]))
        at_reception = tf.transpose(filters * phasor(-k * l / size, filters.dtype), [1, 2, 0])
        turns = phasor(np.outer(np.arange(n), l) / n, filters.dtype)
        sources = (np.arange(m)[:, None] - k[:, 0]).astype(np.int32)

        def one_period(index: tf.Tensor) -> tf.Tensor:
            taps = time_taps(at_reception * turns[index][:, None], np.arange(m) / size)
            return tf.matmul(tf.gather(s, (sources + index * m) % size), taps, transpose_a=True)

        samples = tf.map_fn(one_period, tf.range(n), fn_output_signature=filters.dtype)
        samples = tf.reshape(samples, [n, m, -1, x.shape[1] * filters.shape[0]])
        if model.is_zak:  # which saves two transposes
            dft = phasor(-np.outer(np.arange(n), np.arange(n)) / n, filters.dtype) / n**0.5
            frames = tf.transpose(contracted(dft, samples), [2, 3, 1, 0])
        else:
            frames = model.demodulate(reshape_last(tf.transpose(samples, [2, 3, 0, 1]), 2, [size]))
        y = y if self._grid.pulse.orthonormal else model.demodulate(model.received(y))
        return reshape_last(tf.concat([frames, y], 1), 2, [size])

    def interference(self, variance: tf.Tensor) -> tf.Tensor | None:
        if not self._model.is_zak:
            return None
        (m, n), energy = self._grid.shape, self._tap_energy
        k, l = tap_indices(half_widths_of(energy))
        aliased = energy @ tf.constant((l[:, None] - np.arange(n)) % n == 0, energy.dtype)
        along_doppler = tf.gather(aliased, (np.arange(n)[:, None] - np.arange(n)) % n, axis=1)
        along_delay = tf.gather(tf.transpose(variance, [1, 2, 0]), (np.arange(m) - k) % m)
        return tf.einsum("kln,kmnb->bml", along_doppler, along_delay)

    def channel(self, weights: tf.Tensor) -> tf.Tensor:
        return contracted(weights, self._filters)

    def error(self, root: tf.Tensor) -> tf.Tensor:
        """A tap's exact variance costs the square of the modes.

        So the weak taps share out what the strong ones leave of the total, as if the weights'
        errors were uncorrelated.
        """
        count, *shape = self._filters.shape
        taps = tf.reshape(self._filters, [count, -1])
        energies = tf.reduce_sum(power(taps), 0)
        strong = tf.math.top_k(energies, min(_EXACT_TAPS, taps.shape[1])).indices
        is_strong = tf.one_hot(strong, taps.shape[1], dtype=energies.dtype)
        exact = contracted(root, tf.math.conj(tf.gather(taps, strong, axis=1)))
        exact, variances = (tf.reduce_sum(power(x), -2) for x in (exact, root))
        weak = power(taps) * (1 - tf.reduce_sum(is_strong, 0))
        total, share = (contracted(variances, tf.reduce_sum(x, 1)) for x in (power(taps), weak))
        scale = tf.math.divide_no_nan(tf.nn.relu(total - tf.reduce_sum(exact, -1)), share)
        parts = tf.concat([exact, variances * scale[..., None]], -1)
        return (
            reshape_last(contracted(parts, tf.concat([is_strong, weak], 0)), 1, shape) + self._rest
        )
