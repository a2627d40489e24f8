"""Block cyclic reduction: Cholesky factorisation of a banded matrix that wraps around.

The unknowns are cut into a ring of blocks, each coupled to its two neighbours alone. Eliminating
every other block leaves a ring of half the length, so the wrap-around costs nothing extra, the
depth is logarithmic, and the work, ``O(n b²)``, is done in batched matrix products.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import pad_axis

_SMALLEST_BLOCK = 4


class _Level(NamedTuple):
    """What one halving of the ring keeps of the blocks that it eliminated, the odd ones.

    ``root`` is each block's inverse Cholesky factor ``R``, and ``coupling`` is ``R`` times the
    entries that tie the block to its neighbours, as ``[left | right]``.
    """

    root: tf.Tensor
    coupling: tf.Tensor


class CyclicReduction:
    """Factorise a Hermitian matrix ``A`` whose band wraps around, on some of its unknowns.

    Args:
        band: ``band[i, d] = A[(i + d) mod period, i]`` as ``[period, b + 1, batch]``, with
            ``b < period``. Entries that wrap onto the same place add up.
        positions: The rows and columns to keep: increasing, and spanning less than a period.
        least_eigenvalue: A lower bound on the eigenvalues, ``[batch]``.
    """

    def __init__(self, band: tf.Tensor, positions: np.ndarray, least_eigenvalue: tf.Tensor) -> None:
        period = band.shape[0]
        self._slots = _partition(positions, period, band.shape[1] - 1)
        used = self._slots < len(positions)
        self._used_slots = np.flatnonzero(used)
        here = np.where(used, np.append(positions, 0)[self._slots], np.nan)
        following = np.vstack([here[1:], here[:1] + period])
        # Slots left over in the smaller blocks hold unknowns of their own, coupled to nothing.
        padding = ~used[:, None, :, None] * np.eye(used.shape[1])
        diagonal = _blocks(band, here, here) + tf.constant(padding, band.dtype)
        upper = _blocks(band, here, following)

        self._levels: list[_Level] = []
        while diagonal.shape[0] > 1:
            root = inverse_cholesky(diagonal[1::2], least_eigenvalue)
            coupling = root @ tf.concat([tf.linalg.adjoint(upper[:-1:2]), upper[1::2]], -1)
            self._levels.append(_Level(root, coupling))
            passed, size = _inner(coupling, coupling), root.shape[-1]
            diagonal = _merge(diagonal[::2], passed[..., :size, :size], passed[..., size:, size:])
            upper = tf.concat([-passed[..., :size, size:], upper[2 * root.shape[0] :]], 0)
        # A ring of one block is its own neighbour on both sides.
        last = diagonal + upper + tf.linalg.adjoint(upper)
        self._last_root = inverse_cholesky(last, least_eigenvalue)

    def solve(self, rhs: tf.Tensor) -> tf.Tensor:
        """``A⁻¹ rhs`` for ``rhs`` of shape ``[positions, batch]``."""
        x = tf.transpose(tf.gather(pad_axis(rhs, 0, 1), self._slots), [0, 2, 1])[..., None]
        eliminated = []
        for root, coupling in self._levels:
            z = _product(root, x[1::2])
            x = _merge(x[::2], *tf.split(_inner(coupling, z), 2, axis=-2))
            eliminated.append(z)
        x = _inner(self._last_root, _product(self._last_root, x))
        for (root, coupling), z in zip(self._levels[::-1], eliminated[::-1], strict=True):
            x = _interleave(x, _inner(root, z - _product(coupling, _neighbours(x, root.shape[0]))))
        return self._unblock(x)[..., 0]

    def inverse_factors(self) -> list[tuple[tf.Tensor, np.ndarray]]:
        """The dense ``A⁻¹`` in a compact form, from which a caller can sum the entries it needs.

        Each halving gives a pair: ``Z`` as ``[positions, batch, c]``, and a group for each
        position. ``A⁻¹[i, j]`` is the sum of ``Z[i] Z[j]ᴴ`` over the pairs that put ``i`` and ``j``
        in one group. A group is the stretch of the ring that one eliminated block reaches. Groups
        do not overlap, so they share the same ``c`` columns, and ``O(n b log n)`` numbers suffice.
        """
        size = self._slots.shape[1]
        factors = [tf.linalg.adjoint(self._last_root)]
        for root, coupling in self._levels[::-1]:
            extend = -_inner(root, coupling)
            own = _interleave(tf.zeros_like(factors[0]), tf.linalg.adjoint(root))
            factors = [
                own,
                *(_interleave(z, extend @ _neighbours(z, root.shape[0])) for z in factors),
            ]
        blocks = self._used_slots // size
        return [(self._unblock(z), blocks >> (depth + 1)) for depth, z in enumerate(factors)]

    def _unblock(self, x: tf.Tensor) -> tf.Tensor:
        """``[blocks, batch, c, columns]`` to ``[positions, batch, columns]``."""
        flat = tf.reshape(tf.transpose(x, [0, 2, 1, 3]), [self._slots.size, -1, x.shape[-1]])
        return tf.gather(flat, self._used_slots)


def _partition(positions: np.ndarray, period: int, reach: int) -> np.ndarray:
    """Cut ``positions`` into as many blocks as leaves each coupled to its neighbours alone.

    A row of the result lists a block's indices into ``positions``. Blocks differ in size by at most
    one; an unused slot holds ``len(positions)``.
    """
    count = len(positions)
    unwrapped = np.concatenate([positions + turn * period for turn in range(3)])
    for num_blocks in range(max(count // _SMALLEST_BLOCK, 1), 0, -1):
        starts = np.arange(num_blocks + 2) * count // num_blocks
        if np.all(unwrapped[starts[2:]] - unwrapped[starts[1:-1] - 1] > reach):
            break
    slots = starts[:-2, None] + np.arange(-(-count // num_blocks))
    return np.where(slots < starts[1:-1, None], slots, count)


def _blocks(band: tf.Tensor, rows: np.ndarray, columns: np.ndarray) -> tf.Tensor:
    """``A[rows[p, i], columns[p, j]]`` as ``[p, batch, i, j]``; zero for a position of NaN."""
    period, width = band.shape[:2]
    rows, columns = rows[:, :, None], columns[:, None, :]
    lag = rows - columns
    index = np.minimum(rows, columns) % period * width + np.abs(lag)
    index = np.where(np.abs(lag) < width, index, period * width).astype(np.int32)
    entries = tf.gather(pad_axis(tf.reshape(band, [period * width, -1]), 0, 1), index)
    entries = tf.where((lag < 0)[..., None], tf.math.conj(entries), entries)
    return tf.transpose(entries, [0, 3, 1, 2])


def _product(a: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """``a x``. For a single column, a fused sum is faster than a batched matrix product."""
    if x.shape[-1] == 1:
        return tf.reduce_sum(a * tf.linalg.matrix_transpose(x), -1, keepdims=True)
    return a @ x


def _inner(a: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """``aᴴ x``."""
    if x.shape[-1] == 1:
        return tf.reduce_sum(tf.math.conj(a) * x, -2)[..., None]
    return tf.matmul(a, x, adjoint_a=True)


def _merge(even: tf.Tensor, from_right: tf.Tensor, from_left: tf.Tensor) -> tf.Tensor:
    """Subtract from each even block what its odd neighbours pass to it."""
    missing = even.shape[0] - from_right.shape[0]
    from_left = pad_axis(from_left, 0, missing)
    return even - pad_axis(from_right, 0, missing) - tf.concat([from_left[-1:], from_left[:-1]], 0)


def _neighbours(even: tf.Tensor, num_odd: int) -> tf.Tensor:
    """For each odd block, the values on its left neighbour above those on its right one."""
    return tf.concat([even[:num_odd], tf.concat([even[1:], even[:1]], 0)[:num_odd]], -2)


def _interleave(even: tf.Tensor, odd: tf.Tensor) -> tf.Tensor:
    places = np.concatenate([2 * np.arange(even.shape[0]), 2 * np.arange(odd.shape[0]) + 1])
    return tf.gather(tf.concat([even, odd], 0), np.argsort(places))
