"""Control flow that XLA can compile and differentiate."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def repeat(count: int, body: Callable[..., tuple[tf.Tensor, ...]], *state: tf.Tensor) -> Any:
    """``body(i, *state)`` ``count`` times, compiled once."""
    if count == 1:
        return body(tf.constant(0), *state)[1:]

    def shaped(*before: tf.Tensor) -> list[tf.Tensor]:
        index, *after = body(*before)
        return [index, *(tf.ensure_shape(a, b.shape) for a, b in zip(after, state, strict=True))]

    return tf.while_loop(lambda i, *_: i < count, shaped, [0, *state], maximum_iterations=count)[1:]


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


def until_done(
    step: Callable[[tf.Tensor, tf.Tensor, Any], tuple[Any, Any, tf.Tensor]],
    state: Any,
    results: Any,
    width: Any,
    most_steps: int,
    ease: tf.Tensor | None = None,
) -> Any:
    """Iterate on each of many items only until it is done, with shapes that never change.

    There are ``width`` slots. One whose item is done takes the next that waits.

    Args:
        step: From the slots' items, the steps that each has had, and the state, to the next state,
            the slots' results, and which are done. It starts afresh on an item without steps. A
            slot that is idle has had ``most_steps``.
        state: Of all slots, in any layout.
        results: Tensors with a row for each item, which are overwritten.
        width: At most the number of items, or it is wasted.
        most_steps: After so many an item is done anyway.
        ease: A value for each item. The least go first, so that none keeps the others' slots idle.
    """
    first = tf.nest.flatten(results)[0]
    count = first.shape[0] or tf.shape(first)[0]

    order = tf.range(count) if ease is None else tf.argsort(tf.stop_gradient(ease))

    def body(items: Any, ages: Any, waiting: Any, before: Any, stored: Any) -> tuple[Any, ...]:
        is_idle = items >= count
        ages = tf.where(is_idle, most_steps, ages)
        own = tf.gather(order, tf.minimum(items, count - 1))
        after, found, done = step(own, ages, before)
        done = ~is_idle & (tf.ensure_shape(done, items.shape) | (ages + 1 >= most_steps))
        rows = tf.where(done, own, count)[:, None]  # the spare row takes what is not wanted
        stored = tf.nest.map_structure(
            lambda old, new: tf.tensor_scatter_nd_update(old, rows, new), stored, found
        )
        freed = tf.cast(done, tf.int32)
        items = tf.where(done, waiting + tf.cumsum(freed, exclusive=True), items)
        after = tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), after, before)
        return items, tf.where(done, 0, ages + 1), waiting + tf.reduce_sum(freed), after, stored

    items = tf.range(width)
    spare = tf.nest.map_structure(lambda x: tf.concat([x, x[:1]], 0), results)
    stored = tf.while_loop(
        lambda items, *_: tf.reduce_any(items < count),
        body,
        (items, 0 * items, tf.identity(width), state, spare),
        maximum_iterations=((count - 1) // width + 1) * most_steps,
    )[-1]
    return tf.nest.map_structure(lambda x: x[:-1], stored)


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
