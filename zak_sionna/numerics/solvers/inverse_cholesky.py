"""The inverse Cholesky factor of many small dense matrices.

XLA's own Cholesky is far slower on small complex matrices. Here the batch goes last, the matrix is
halved until it is small, and the halves are eliminated row by row.
"""

from collections.abc import Callable

import tensorflow as tf

from zak_sionna.numerics.tensors import pad_axis

_LARGEST_DIRECT = 12
# Beyond this, the many halves take longer to compile than they save.
_LARGEST_HALVED = 192


def inverse_cholesky(a: tf.Tensor, least_eigenvalue: tf.Tensor) -> tf.Tensor:
    """The triangular ``R`` with ``Rᴴ R = A⁻¹``, which turns a solve into two products.

    ``a`` is ``[blocks, batch, c, c]``, and ``least_eigenvalue`` a lower bound, ``[batch]``.

    The gradient is that of ``dR = −R dA Rᴴ R / 2``, which needs no pass back through the
    elimination. That ``dR`` is not triangular, so it is exact only for what depends on ``R``
    through ``Rᴴ R``, as every solve does.
    """

    @tf.custom_gradient
    def factor(a: tf.Tensor, bound: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        if a.shape[-1] > _LARGEST_HALVED:
            identity = tf.eye(a.shape[-1], batch_shape=tf.shape(a)[:2], dtype=a.dtype)
            r = tf.linalg.triangular_solve(tf.linalg.cholesky(a), identity)
        else:
            r = tf.transpose(_halve(tf.transpose(a, [2, 3, 0, 1]), bound), [2, 3, 0, 1])

        def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, None]:
            inner = tf.matmul(tf.convert_to_tensor(upstream), r, adjoint_b=True)
            return -0.5 * tf.matmul(r, inner @ r, adjoint_a=True), None

        return r, gradient

    return factor(a, least_eigenvalue)


def _halve(a: tf.Tensor, bound: tf.Tensor) -> tf.Tensor:
    """Factorise the top left quarter, and then what eliminating it leaves of the bottom right."""
    size = a.shape[0]
    if size <= _LARGEST_DIRECT:
        return _eliminate(a, bound)
    half = size // 2
    top = _halve(a[:half, :half], bound)
    coupling = _product(top, a[:half, half:])
    adjoint = tf.transpose(coupling, [1, 0, 2, 3], conjugate=True)
    bottom = _halve(a[half:, half:] - _product(adjoint, coupling), bound)
    corner = -_product(_product(bottom, adjoint), top)
    return tf.concat([pad_axis(top, 0, size - half, 1), tf.concat([corner, bottom], 1)], 0)


def _product(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    if a.shape[1] <= _LARGEST_DIRECT:
        return tf.reduce_sum(a[:, :, None] * b, 1)
    return tf.einsum("ijpb,jkpb->ikpb", a, b)


def _eliminate(a: tf.Tensor, bound: tf.Tensor) -> tf.Tensor:
    """Build ``R`` row by row, each from the rows before it.

    Row ``j`` is ``e_j − uᴴ R`` over its pivot's root, with ``u = R A[:, j]`` and a unit vector
    ``e_j``.
    """
    size = a.shape[0]
    columns = tf.transpose(a, [1, 0, 2, 3])

    def add_row(j: tf.Tensor, r: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        column = columns[j]
        u = tf.math.conj(tf.reduce_sum(r * column, 1))
        pivot = tf.math.real(column[j] - tf.reduce_sum(u * tf.math.conj(u), 0))
        unit = tf.cast(tf.one_hot(j, size, dtype=bound.dtype), a.dtype)[:, None, None]
        row = unit - tf.reduce_sum(u[:, None] * r, 0)
        row *= tf.cast(tf.math.rsqrt(tf.maximum(pivot, bound)), a.dtype)
        return j + 1, tf.tensor_scatter_nd_update(r, [[j]], row[None])

    return tf.while_loop(lambda j, _: j < size, add_row, (0, tf.zeros_like(columns)))[1]
