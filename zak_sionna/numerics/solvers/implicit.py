"""Implicit differentiation of a linear solve."""

from collections.abc import Callable

import tensorflow as tf

Operator = Callable[[tf.Tensor], tf.Tensor]


def solve_implicitly(multiply: Operator, solve: Operator, rhs: tf.Tensor) -> tf.Tensor:
    """``A⁻¹ rhs`` for Hermitian ``A``, with the gradient of ``dx = A⁻¹ (d rhs − dA x)``.

    The backward pass is one more ``solve``, and keeps none of the forward pass's steps. Only
    ``multiply``, which applies ``A``, has to be differentiable.
    """

    @tf.custom_gradient
    def solution_for(residual: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return tf.identity(x), lambda gradient: (solve(tf.convert_to_tensor(gradient)), None)

    x = tf.stop_gradient(solve(tf.stop_gradient(rhs)))
    return solution_for(rhs - multiply(x), x)
