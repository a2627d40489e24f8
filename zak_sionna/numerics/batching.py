"""The leading axes of frames: aligning and broadcasting them, and merging them into one batch."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

Flattened = tuple[list[tf.Tensor], Callable[[tf.Tensor], tf.Tensor]]


def align_leading(name: str, value: tf.Tensor, rank: int) -> tf.Tensor:
    """A per-frame ``value`` with exactly ``rank`` axes, the first of them its own first."""
    if any(size not in (1, None) for size in value.shape[rank:]):
        raise ValueError(
            f"{name} has shape {value.shape} but the frames have {rank} leading axes: give a "
            "number, or one value a frame, aligned with the first axes."
        )
    if value.shape.rank > rank:
        return tf.squeeze(value, list(range(rank, value.shape.rank)))
    return value[(..., *[None] * (rank - value.shape.rank))]


def with_rank(x: tf.Tensor, rank: int) -> tf.Tensor:
    """``x`` with axes of size one put in front, as broadcasting would put them."""
    return x[(*[None] * (rank - x.shape.rank), ...)]


def merge_batch(x: tf.Tensor, count: int = 1) -> tf.Tensor:
    """``x`` with the ``count`` axes after the batch merged into it."""
    if not count:
        return x
    merged = tf.reshape(x, tf.concat([[-1], tf.shape(x)[count + 1 :]], 0))
    return tf.ensure_shape(merged, [x.shape[: count + 1].num_elements(), *x.shape[count + 1 :]])


def split_batch(x: tf.Tensor, sizes: Sequence[int]) -> tf.Tensor:
    """The inverse of :func:`merge_batch`, for axes of these ``sizes``."""
    if not sizes:
        return x
    split = tf.reshape(x, tf.concat([[-1, *sizes], tf.shape(x)[1:]], 0))
    batch = x.shape[0] and x.shape[0] // math.prod(sizes)
    return tf.ensure_shape(split, [batch, *sizes, *x.shape[1:]])


def broadcast_to(x: tf.Tensor, shape: tf.Tensor | Sequence[int | tf.Tensor]) -> tf.Tensor:
    """In a loop, XLA can differentiate ``tf.broadcast_to`` only to a shape that is known."""
    is_known = tf.get_static_value(shape := tf.convert_to_tensor(shape, tf.int32)) is not None
    return tf.broadcast_to(x, shape) if is_known else x + tf.zeros(shape, x.dtype)


def repeat_frames(value: tf.Tensor, sizes: Sequence[int], merged: tf.Tensor) -> tf.Tensor:
    """A ``value`` of each frame, or of all, for a batch that axes of ``sizes`` were merged into."""
    if not sizes or value.shape[0] == 1:
        return value
    count = math.prod(sizes)
    return tf.reshape(broadcast_to(value[:, None], [tf.shape(merged)[0] // count, count]), [-1])


def _split_shape(x: tf.Tensor, core_rank: int) -> tuple[tf.TensorShape, list[int]]:
    cut = x.shape.rank - core_rank
    return x.shape[:cut], x.shape[cut:].as_list()


def broadcast_leading(**arrays: tuple[tf.Tensor, int]) -> tf.TensorShape:
    """The common leading axes of ``name=(tensor, core rank)``, as far as they are known."""
    try:
        shapes = [_split_shape(*array)[0] for array in arrays.values()]
        return functools.reduce(tf.broadcast_static_shape, shapes)
    except ValueError:
        found = ", ".join(f"{name} {x.shape}" for name, (x, _) in arrays.items())
        raise ValueError(
            f"The leading axes of {found} do not broadcast: give each the same batch size, or 1."
        ) from None


def batch_first(**arrays: tuple[tf.Tensor, int]) -> Flattened:
    """Broadcast the leading axes of ``name=(tensor, core rank)`` into one first axis.

    Arrays of core rank 0 are per-frame values such as ``no``, aligned with the first axes.
    Also returns the function that gives a result its leading axes back.
    """
    rank = max(x.shape.rank - core_rank for x, core_rank in arrays.values() if core_rank)
    aligned = {
        name: (x if core_rank else align_leading(name, x, rank), core_rank)
        for name, (x, core_rank) in arrays.items()
    }
    static = broadcast_leading(**aligned)
    if static.is_fully_defined():
        leading = tf.constant(static.as_list(), tf.int32)
    else:
        shapes = [tf.shape(x)[: x.shape.rank - core_rank] for x, core_rank in aligned.values()]
        leading = functools.reduce(tf.broadcast_dynamic_shape, shapes)

    def flatten(x: tf.Tensor, core_rank: int) -> tf.Tensor:
        core = tf.constant(_split_shape(x, core_rank)[1], tf.int32)
        x = tf.reshape(broadcast_to(x, tf.concat([leading, core], 0)), tf.concat([[-1], core], 0))
        return tf.ensure_shape(x, [static.num_elements(), *[None] * core_rank])

    def restore(x: tf.Tensor) -> tf.Tensor:
        core = x.shape[1:].as_list()
        x = tf.reshape(x, tf.concat([leading, tf.constant(core, tf.int32)], 0))
        return tf.ensure_shape(x, [*static, *core])

    return [flatten(*a) for a in aligned.values()], restore


def batch_last(**arrays: tuple[tf.Tensor, int]) -> Flattened:
    """:func:`batch_first` with the batch as the last axis.

    With the batch innermost, every small operation of a solver is one long vector operation.
    """
    parts, restore = batch_first(**arrays)

    def from_last(x: tf.Tensor) -> tf.Tensor:
        return restore(tf.transpose(x, np.roll(range(x.shape.rank), 1)))

    return [tf.transpose(x, np.roll(range(x.shape.rank), -1)) for x in parts], from_last
