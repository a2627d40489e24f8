"""Cholesky factorisation of many short banded systems at once.

A banded matrix of ``n`` rows is zero further than ``b`` places from its diagonal, so eliminating a
row changes only the next ``b × b`` entries, and the cost is ``O(n b²)``. Each step handles one row
of every system in the batch, which keeps the vector operations long.
"""

import tensorflow as tf

from zak_sionna.numerics.loops import scan
from zak_sionna.numerics.tensors import as_complex, pad_axis, scaled


def multiply_banded(diagonals: tf.Tensor, x: tf.Tensor, axis: int = 0) -> tf.Tensor:
    """``A x`` along ``axis``, for the Hermitian matrix with ``A[i + d, i] = diagonals[d][i]``."""
    lead, total = (slice(None),) * axis, diagonals[0] * x
    for lag in range(1, min(diagonals.shape[0], x.shape[axis])):
        early, late = (*lead, slice(-lag)), (*lead, slice(lag, None))
        diagonal = diagonals[lag][early]
        total += pad_axis(diagonal * x[early], lag, 0, axis)
        total += pad_axis(tf.math.conj(diagonal) * x[late], 0, lag, axis)
    return total


class BandedCholesky:
    """Factorise ``A = L D Lᴴ``, with unit lower triangular ``L`` and the pivots in ``D``.

    Args:
        band: ``band[i, d] = A[i + d, i]`` as ``[n, b + 1, ...]``, zero where ``i + d >= n``.
        least_eigenvalue: A lower bound on the eigenvalues. No pivot lies below it, and holding
            pivots to that keeps rounding from breaking the factorisation.
    """

    def __init__(self, band: tf.Tensor, least_eigenvalue: tf.Tensor) -> None:
        if band.shape[1] == 1:
            band = pad_axis(band, 0, 1, axis=1)
        self._zeros = tf.zeros_like(band[0, 1:])

        # pending is what the rows eliminated so far still have to subtract from the next b.
        def eliminate(pending: tf.Tensor, column: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            column -= pad_axis(pending[:, 0], 0, 1)
            inverse_pivot = 1 / tf.maximum(tf.math.real(column[0]), least_eigenvalue)
            below = scaled(column[1:], inverse_pivot)
            pending = pad_axis(pad_axis(pending[1:, 1:], 0, 1), 0, 1, axis=1)
            pending += below[:, None] * tf.math.conj(column[1:])
            return pending, tf.concat([as_complex(inverse_pivot)[None], below], 0)

        factor = scan(eliminate, self._zeros[:, None] * self._zeros, band, like=band)[1]
        self._inverse_pivots, self._below = factor[:, 0], factor[:, 1:]

    def solve(self, rhs: tf.Tensor) -> tf.Tensor:
        """``A⁻¹ rhs`` for ``rhs`` of shape ``[n, ...]``, against which the systems broadcast."""
        zeros = self._zeros + tf.zeros_like(rhs[0])

        def forward(pending: tf.Tensor, row: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
            value, below = row
            value -= pending[0]
            return pad_axis(pending[1:], 0, 1) + below * value, value

        def backward(later: tf.Tensor, row: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
            value, below = row
            value -= tf.reduce_sum(tf.math.conj(below) * later, 0)
            return tf.concat([value[None], later[:-1]], 0), value

        z = scan(forward, zeros, [rhs, self._below], like=rhs)[1] * self._inverse_pivots
        return scan(backward, zeros, [z, self._below], like=rhs, reverse=True)[1]

    def inverse_diagonal(self) -> tf.Tensor:
        """The diagonal of ``A⁻¹``, without the rest of that dense matrix.

        From the last row up, the entries of ``A⁻¹`` within the band follow from later entries
        within the band alone (Takahashi's recurrence).
        """

        def extend(later: tf.Tensor, row: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
            inverse_pivot, below = row
            column = -tf.reduce_sum(later * below, 1)
            diagonal = inverse_pivot - tf.reduce_sum(tf.math.conj(below) * column, 0)
            # An imaginary part left by rounding would grow from row to row without bound.
            diagonal = as_complex(tf.math.real(diagonal))
            top = tf.concat([diagonal[None], tf.math.conj(column[:-1])], 0)
            rest = tf.concat([column[:-1, None], later[:-1, :-1]], 1)
            return tf.concat([top[None], rest], 0), diagonal

        rows = [self._inverse_pivots, self._below]
        start = self._zeros[:, None] * self._zeros
        return tf.math.real(scan(extend, start, rows, like=rows[0], reverse=True)[1])
