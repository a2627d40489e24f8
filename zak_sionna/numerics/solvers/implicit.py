"""The gradient of a linear solve, without going back through the solver's steps."""

from collections.abc import Callable

import tensorflow as tf

Operator = Callable[[tf.Tensor], tf.Tensor]


def solve_implicitly(multiply: Operator, solve: Operator, rhs: tf.Tensor) -> tf.Tensor:
    """Solve ``A x = rhs`` for Hermitian ``A``, so that gradients reach both ``A`` and ``rhs``.

    Differentiating the equation gives ``dx = A⁻¹ (d rhs − dA x)``. So the backward pass is one more
    ``solve``, and keeps none of the forward pass's steps. Only ``multiply``, which applies ``A``,
    has to be differentiable.
    """

    @tf.custom_gradient
    def solution_for(residual: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return tf.identity(x), lambda gradient: (solve(tf.convert_to_tensor(gradient)), None)

    x = tf.stop_gradient(solve(tf.stop_gradient(rhs)))
    # The residual is zero and is not used, but its derivative is the d rhs − dA x above.
    return solution_for(rhs - multiply(x), x)
