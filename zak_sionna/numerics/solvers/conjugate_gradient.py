"""Preconditioned conjugate gradients, stopped on a proven bound of the error."""

import tensorflow as tf

from zak_sionna.arguments.casting import require
from zak_sionna.numerics.solvers.implicit import Operator
from zak_sionna.numerics.tensors import as_complex, scaled

TOLERANCE = {tf.complex64: 3e-4, tf.complex128: 1e-11}


def conjugate_gradient(
    multiply: Operator,
    precondition: Operator,
    rhs: tf.Tensor,
    *,
    least_eigenvalue: tf.Tensor,
    tolerance: float | tf.Tensor | None = None,
    max_steps: int = 20_000,
    in_energy: bool = False,
) -> tf.Tensor:
    """Solve ``A x = rhs`` to a relative error of ``tolerance``, for each system of the batch.

    A small residual ``r`` does not mean a small error if ``A`` is nearly singular, so the steps
    stop on ``rᴴ precondition(r) / least_eigenvalue``. That bounds the squared error, provided that
    the preconditioner never understates the inverse: ``rᴴ precondition(r) >= rᴴ A⁻¹ r``.
    A system that has converged stops changing, so its result does not depend on its batch.

    Args:
        multiply: Applies ``A``.
        precondition: Applies an approximate inverse of ``A``.
        rhs: Complex ``[..., batch]``.
        least_eigenvalue: A lower bound on the eigenvalues of ``A``, ``[batch]``.
        tolerance: The largest ``‖error‖ / ‖x‖``, rounding aside. By default it suits the type.
        max_steps: Reaching this without convergence is an error (NaN under XLA).
        in_energy: Measure lengths as ``√(xᴴA x)``. The bound is then ``rᴴr / least_eigenvalue``,
            which holds for any preconditioner.
    """
    axes = list(range(rhs.shape.rank - 1))
    zero = tf.zeros([], rhs.dtype.real_dtype)
    squared_tolerance = (TOLERANCE[rhs.dtype] if tolerance is None else tolerance) ** 2

    def inner(u: tf.Tensor, v: tf.Tensor) -> tf.Tensor:
        products = tf.math.real(u) * tf.math.real(v) + tf.math.imag(u) * tf.math.imag(v)
        size = products.shape[:-1].num_elements()  # XLA's own sum is three times as slow
        return (tf.ones([1, size], zero.dtype) @ tf.reshape(products, [size, -1]))[0]

    def unfinished(x: tf.Tensor, r: tf.Tensor, bound: tf.Tensor) -> tf.Tensor:
        if in_energy:
            return inner(r, r) > squared_tolerance * least_eigenvalue * inner(target, x)
        return bound > squared_tolerance * least_eigenvalue * inner(x, x)

    # A step ends with the next direction's image. Passed on as state, XLA computes that only once.
    def step(*state: tf.Tensor) -> list[tf.Tensor]:
        x, r, direction, image, bound, active = state
        length = tf.where(active, tf.math.divide_no_nan(bound, inner(direction, image)), zero)
        x, r = x + scaled(direction, length), r - scaled(image, length)
        z = precondition(r)
        new_bound = inner(r, z)
        direction = z + scaled(direction, tf.math.divide_no_nan(new_bound, bound))
        active &= unfinished(x, r, new_bound)
        return [x, r, direction, multiply(direction), new_bound, active]

    # Squares of a tiny right-hand side, such as a gradient, would underflow.
    size = tf.reduce_max(tf.abs(tf.math.real(rhs)) + tf.abs(tf.math.imag(rhs)), axes)
    target, nothing = scaled(rhs, tf.math.reciprocal_no_nan(size)), tf.zeros_like(rhs)
    start = [nothing, target, nothing, nothing, tf.zeros_like(size), tf.ones_like(size, tf.bool)]
    x, _, _, _, bound, active = tf.while_loop(
        lambda *state: tf.reduce_any(state[-1]),
        step,
        start,
        shape_invariants=[tf.TensorShape([*part.shape[:-1], None]) for part in start],
        maximum_iterations=max_steps + 1,
    )
    message = (
        f"Conjugate gradients did not converge in {max_steps} steps (residual {{}}). The channel "
        'is nearly singular at this noise level: raise no, or use precision="double".'
    )
    # The bound is NaN if an input was, or under XLA if the check fails; x must show that.
    return x * as_complex(size + 0 * require(~active, bound, message))
