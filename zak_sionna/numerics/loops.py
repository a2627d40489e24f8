"""Control flow that XLA can compile and differentiate."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def repeat(count: int, body: Callable[..., tuple[tf.Tensor, ...]], *state: tf.Tensor) -> Any:
    """``body(i, *state)`` ``count`` times, compiled once."""
    if count == 1:
        return body(tf.constant(0), *state)[1:]
    shapes = [tf.TensorShape([]), *(tf.TensorShape([None, *part.shape[1:]]) for part in state)]
    return tf.while_loop(
        lambda i, *_: i < count,
        lambda *args: list(body(*args)),
        [0, *state],
        shape_invariants=shapes,
        maximum_iterations=count,
    )[1:]


def replaced_if(
    condition: tf.Tensor, values: Any, compute: Callable[..., Any], *inputs: Any
) -> Any:
    """``compute(*inputs)`` if ``condition`` holds, and else ``values``, which are shaped alike.

    XLA cannot differentiate a ``tf.cond`` that holds loops, so this is a loop of at most one turn.
    """
    if (known := tf.get_static_value(condition)) is not None:
        return compute(*inputs) if known else values

    def turn(go: tf.Tensor, _: Any) -> tuple[Any, Any]:
        # XLA would lift what does not depend on the loop's state out of it, and always compute it.
        result = compute(*(tf.where(go, x, tf.zeros_like(x)) for x in inputs))
        shaped = tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), result, values)
        return tf.constant(False), shaped

    return tf.while_loop(lambda go, _: go, turn, (condition, values), maximum_iterations=1)[1]


def scan(
    step: Callable[[Any, Any], tuple[Any, tf.Tensor]],
    state: Any,
    rows: Any,
    like: tf.Tensor,
    reverse: bool = False,
) -> tuple[Any, tf.Tensor]:
    """The last state and all outputs of ``state, output = step(state, row)``, shaped ``like``.

    ``tf.scan`` would keep every state too.
    """
    size = like.shape[0]

    def body(count: tf.Tensor, before: Any, outputs: tf.TensorArray) -> tuple[Any, ...]:
        index = size - 1 - count if reverse else count
        row = tf.nest.map_structure(lambda array: array.read(index), arrays)
        after, output = step(before, row)
        after = tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), after, before)
        return count + 1, after, outputs.write(index, output)

    def unstacked(x: tf.Tensor) -> tf.TensorArray:
        return tf.TensorArray(x.dtype, size, clear_after_read=False).unstack(x)

    arrays = tf.nest.map_structure(unstacked, rows)
    start = (0, state, tf.TensorArray(like.dtype, size, element_shape=like.shape[1:]))
    _, state, outputs = tf.while_loop(lambda i, *_: i < size, body, start, maximum_iterations=size)
    return state, tf.ensure_shape(outputs.stack(), like.shape)
