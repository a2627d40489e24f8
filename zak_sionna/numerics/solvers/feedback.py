"""The recursion of Tomlinson and Harashima on dense matrices."""

import tensorflow as tf

from zak_sionna.numerics.folding import shift_into_cell
from zak_sionna.numerics.loops import scan
from zak_sionna.numerics.tensors import pad_axis, scaled

# A loop's shapes are fixed, so a large matrix is cut down to what is left of it a few times.
_STEPS_AT_ONE_SIZE, _MOST_SIZES = 48, 4


def shifts_in_turn(
    a: tf.Tensor, s: tf.Tensor, folds: tf.Tensor, period: tf.Tensor, least_eigenvalue: tf.Tensor
) -> tf.Tensor:
    """The lattice points ``Lv − s``, for ``A = LDLᴴ`` and ``v = mod(s − (L − I)v)``.

    Each column of ``L`` is used as soon as it is found, so none is kept.

    Args:
        a: ``[n, n, batch]``.
        s: ``[n, batch]``.
        folds: Real ``[n]``: 1 for an entry that is folded, and 0 for one that is not.
        period: That of the lattice.
        least_eigenvalue: A lower bound, ``[batch]``.
    """

    def eliminate(state: list[tf.Tensor], fold: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
        a, s = state
        shift = scaled(shift_into_cell(s[0], period), fold)
        below = scaled(a[1:, 0], 1 / tf.maximum(tf.math.real(a[0, 0]), least_eigenvalue))
        a = a[1:, 1:] - below[:, None] * a[0, 1:]
        s = s[1:] - below * (s[0] + shift)
        return [pad_axis(pad_axis(a, 0, 1), 0, 1, 1), pad_axis(s, 0, 1)], shift

    size, shifts = s.shape[0], []
    steps = max(_STEPS_AT_ONE_SIZE, -(-size // _MOST_SIZES))
    for start in range(0, size, steps):
        left = size - start
        state = [a[:left, :left], s[:left]]
        (a, s), found = scan(eliminate, state, folds[start : start + steps], like=state[1][:steps])
        shifts.append(found)
    return tf.concat(shifts, 0)
