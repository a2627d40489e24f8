"""Tomlinson-Harashima precoding: the RZF precoder, on a frame shifted by lattice points.

With ``GGᴴ + no·I = LDLᴴ`` in the DD domain, the modulo is applied to the carriers in turn, row by
row. In time that matrix is a band of reach ``b``. So as long as ``b`` delay rows are left, the N
delay periods are eliminated apart, and only a row's own N × N block is needed in the DD domain. The
last ``b`` rows tie the periods together, and are dense.

Any lattice points give the receiver the same symbols; good ones only save energy. So they are
chosen without the pulse's far tails, and the precoder that follows inverts every tap.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import matched_filters
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.rzf import regularised_inverse
from zak_sionna.dd.tails import num_strong_rows, strongest_rows
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.loops import scan
from zak_sionna.numerics.modulo import shift_into_cell
from zak_sionna.numerics.tensors import as_complex, pad_axis, phasor, scaled, with_energy

MAX_DENSE_CARRIERS = 1024
_TAIL_ROWS = 8
# A loop's shapes are fixed, so a large matrix is cut down to what is left of it a few times.
_STEPS_AT_ONE_SIZE, _MOST_SIZES = 48, 4


def tomlinson_harashima(
    grid: DDGrid, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor, period: tf.Tensor
) -> tf.Tensor:
    """For one user's frames ``[..., 1, M, N]``. The central pilot goes first, without modulo."""
    width = rows_to_factorise(grid, h.shape[-2])
    fixed = [tf.stop_gradient(part) for part in (x, matched_filters(grid, h), no, period)]
    (frame, tall, noise, period), restore = batch_last(
        x=(fixed[0], 3), h=(fixed[1], 4), no=(fixed[2], 0), period=(fixed[3], 0)
    )
    tall, noise, _ = gram.normalize(tall, noise)
    tall, rest = strongest_rows(tall, width)
    band = gram.cyclic_band(grid, tall, noise + rest)
    shifts = _Sweep(grid, band, noise, period).shifts(frame[0])
    precoded = regularised_inverse(grid, x + restore(tf.stop_gradient(shifts)[None]), h, no)
    return with_energy(precoded, pad_axis(x, 0, h.shape[-3] - 1, -3))


def rows_to_factorise(grid: DDGrid, num_rows: int) -> int:
    """Of a filter with so many delay rows. It refuses a size that would take too long."""
    width = min(num_strong_rows(grid, num_rows, _TAIL_ROWS), num_rows)
    rows, n = min(max(width - 1, 1), grid.num_delay_bins), grid.num_doppler_bins
    if rows * n > MAX_DENSE_CARRIERS:
        raise ValueError(
            f"THPrecoder would factorise {rows} delay rows of num_doppler_bins={n} densely, "
            f"{rows * n} carriers where its limit is {MAX_DENSE_CARRIERS}: use at most "
            f"{MAX_DENSE_CARRIERS // rows} Doppler bins, or RZFPrecoder."
        )
    return width


class _Sweep:
    """One pass over the carriers, from the pilot's on and around the frame in both directions."""

    def __init__(self, grid: DDGrid, band: tf.Tensor, noise: tf.Tensor, period: tf.Tensor) -> None:
        m, n = grid.shape
        self._band = pad_axis(band, 0, int(band.shape[1] == 1), 1)
        self._noise, self._period, self._reach = noise, period, self._band.shape[1] - 1
        self._first, self._size = (m // 2, n // 2), grid.num_carriers
        rows, columns = m // 2 + np.arange(m), n // 2 + np.arange(n)
        self._samples = gram.row_samples(grid, rows)
        self._to_time = phasor(np.outer(np.arange(n), columns) / n, band.dtype) / n**0.5
        # A row past the frame's edge has its samples one delay period later.
        self._turns = phasor(np.outer(rows // m, columns)[..., None] / n, band.dtype)
        self._wraps = tf.constant(np.arange(m * n).reshape(m, n) > 0, noise.dtype)

    def shifts(self, x: tf.Tensor) -> tf.Tensor:
        """The lattice points for frames ``[M, N, batch]``."""
        x, num_apart = tf.roll(x, np.negative(self._first), [0, 1]), x.shape[0] - self._reach
        if num_apart <= 0:
            return tf.roll(self._dense_rows(x, self._block(0), 0), self._first, [0, 1])
        (passed, isi), early = self._rows_apart(x[:num_apart])
        reach, n = self._reach, x.shape[1]
        # The first half of each belongs to the period's own last rows, the second to those before.
        halves = slice(reach), slice(reach, None)
        a = self._block(num_apart)
        for i, j in np.ndindex(2, 2):
            part = tf.transpose(tf.roll(passed[halves[i], halves[j]], -i, 2), [0, 2, 1, 3])
            periods = tf.constant(np.roll(np.eye(n), i - j, 1), a.dtype)
            a -= part[:, :, :, None] * periods[:, None, :, None]
        isi = isi[:reach] + tf.roll(isi[reach:], -1, 1)
        x = x[num_apart:] - self._to_carriers(isi, self._turns[num_apart:])
        late = self._dense_rows(x, a, num_apart)
        return tf.roll(tf.concat([early, late], 0), self._first, [0, 1])

    def _rows_apart(self, x: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
        """Eliminate these first rows. Returns what they pass on, and their lattice points.

        Each is tied to the next ``b`` rows of its period, and to the last ``b`` of the one before.
        """
        reach, count = self._reach, x.shape[0]
        before = self._samples[0] + np.arange(-reach, 0)[:, None]

        def one_more(state: tf.Tensor, axis: int = 0) -> tf.Tensor:
            own, earlier = tf.split(state, 2, axis)
            return tf.concat([pad_axis(own, 0, 1, axis), earlier], axis)

        def eliminate(state: list[tf.Tensor], row: list[tf.Tensor]) -> tuple[list, tf.Tensor]:
            (passed, isi), (symbols, samples, turns, wraps) = state, row
            passed, isi = one_more(one_more(passed), 1), one_more(isi)
            own = tf.transpose(tf.gather(self._band, samples % self._size), [1, 0, 2])
            earlier = tf.math.conj(self._entries(before, samples - before))
            column = tf.concat([own, earlier], 0) - passed[:, 0]
            pivots = tf.maximum(tf.math.real(column[0]), self._noise)
            below = scaled(column[1:], 1 / pivots)
            basis = self._to_time * turns[:, 0]
            weighted = as_complex(pivots)[:, None] * basis[..., None]
            block = tf.tensordot(tf.linalg.adjoint(basis), weighted, 1)
            wanted = symbols - self._to_carriers(isi[0], turns)
            shifts = shifts_in_turn(block, wanted, wraps, self._period, self._noise)
            passed = passed[1:, 1:] + below[:, None] * tf.math.conj(column[1:])
            return [passed, isi[1:] + below * (basis @ (wanted + shifts))], shifts

        nothing = tf.tile(tf.zeros_like(x[:1]), [2 * reach, 1, 1])
        rows = [x, tf.constant(self._samples[:count]), self._turns[:count], self._wraps[:count]]
        return scan(eliminate, [nothing[:, None] * nothing, nothing], rows, like=x)

    def _dense_rows(self, x: tf.Tensor, a: tf.Tensor, first: int) -> tf.Tensor:
        """The lattice points of the rows from ``first`` on, whose matrix in time is ``a``."""
        turns, size = self._turns[first:], x.shape[0] * x.shape[1]
        a = tf.einsum("nl,rnqmb,mk->rlqkb", tf.math.conj(self._to_time), a, self._to_time)
        a = tf.reshape(a * (tf.math.conj(turns)[..., None, None] * turns), [size, size, -1])
        flat, wraps = tf.reshape(x, [size, -1]), tf.reshape(self._wraps[first:], [size])
        shifts = shifts_in_turn(a, flat, wraps, self._period, self._noise)
        return tf.reshape(shifts, [*x.shape[:2], -1])

    def _block(self, first: int) -> tf.Tensor:
        """The matrix among the rows from ``first`` on, as ``[rows, N, rows, N, batch]``."""
        samples = tf.constant(self._samples[first:])
        lag = (samples[..., None, None] - samples) % self._size
        above = self._entries(samples[..., None, None], tf.where(lag > 0, -lag, 0) + self._size)
        return self._entries(samples, lag) + tf.math.conj(above)

    def _entries(self, column: tf.Tensor, lag: tf.Tensor) -> tf.Tensor:
        """Those ``lag`` places below the diagonal, which are zero beyond the band."""
        width = min(self._reach + 1, self._size)
        table = pad_axis(self._band[:, :width], 0, 1, 1)
        index = column % self._size * (width + 1) + tf.minimum(lag, width)
        return tf.gather(tf.reshape(table, [self._size * (width + 1), -1]), index)

    def _to_carriers(self, samples: tf.Tensor, turns: tf.Tensor) -> tf.Tensor:
        return tf.linalg.adjoint(self._to_time) @ samples * tf.math.conj(turns)


def shifts_in_turn(
    a: tf.Tensor, s: tf.Tensor, wraps: tf.Tensor, period: tf.Tensor, least_eigenvalue: tf.Tensor
) -> tf.Tensor:
    """The lattice points ``Lv − s``, for ``A = LDLᴴ`` and ``v = mod(s − (L − I)v)``.

    Each column of ``L`` is used as soon as it is found, so none is kept.

    Args:
        a: ``[n, n, batch]``.
        s: ``[n, batch]``.
        wraps: Real ``[n]``: 1 where the modulo operation applies, and otherwise 0.
        period: That of the lattice.
        least_eigenvalue: A lower bound, ``[batch]``.
    """

    def eliminate(state: list[tf.Tensor], wrap: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
        a, s = state
        shift = scaled(shift_into_cell(s[0], period), wrap)
        below = scaled(a[1:, 0], 1 / tf.maximum(tf.math.real(a[0, 0]), least_eigenvalue))
        a = a[1:, 1:] - below[:, None] * a[0, 1:]
        s = s[1:] - below * (s[0] + shift)
        return [pad_axis(pad_axis(a, 0, 1), 0, 1, 1), pad_axis(s, 0, 1)], shift

    size, shifts = s.shape[0], []
    steps = max(_STEPS_AT_ONE_SIZE, -(-size // _MOST_SIZES))
    for start in range(0, size, steps):
        left = size - start
        state = [a[:left, :left], s[:left]]
        (a, s), found = scan(eliminate, state, wraps[start : start + steps], like=state[1][:steps])
        shifts.append(found)
    return tf.concat(shifts, 0)
