"""Casting, checking and batching of tensors, the same eagerly, in a graph and under XLA."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf
from sionna.phy import config, dtypes

from zak_sionna import checks
from zak_sionna.dd.trig import cos_pi

Function = TypeVar("Function", bound=Callable[..., Any])


def without_autograph(function: Function) -> Function:
    """For entry points. Nothing here branches on a tensor, and AutoGraph slows tracing."""
    return tf.autograph.experimental.do_not_convert(function)


def resolve_precision(precision: str | None) -> str:
    """``precision``, else Sionna's ``config.precision``."""
    if precision is None:
        return config.precision
    return checks.choice("precision", precision, ("single", "double"))


def complex_dtype(precision: str | None) -> tf.DType:
    return dtypes[resolve_precision(precision)]["tf"]["cdtype"]


def as_tensor(name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
    """``value`` as a tensor of ``dtype``, without rounding Python floats to single on the way."""
    if not (tf.is_tensor(value) or hasattr(value, "__tf_tensor__")):
        if any(map(tf.is_tensor, tf.nest.flatten(value))):
            value = tf.stack(value)
        elif (value := np.asarray(value)).dtype.kind not in "iufc":
            raise TypeError(f"{name}={value.tolist()!r} is not numeric: give numbers or a tensor.")
    value = tf.convert_to_tensor(value)
    if value.dtype in (tf.float16, tf.bfloat16):
        raise TypeError(
            f"{name} arrived as {value.dtype.name}, too coarse for a link. Under a mixed-precision "
            'policy, give the layer or model that passes it on dtype="float32".'
        )
    if value.dtype.is_complex and not dtype.is_complex:
        raise TypeError(f"{name} is {value.dtype.name} but must be real: check the argument order.")
    return tf.cast(value, dtype)


def as_complex(real: tf.Tensor) -> tf.Tensor:
    return tf.complex(real, tf.zeros_like(real))


def scaled(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """Complex ``x`` times real ``factor``."""
    return tf.complex(tf.math.real(x) * factor, tf.math.imag(x) * factor)


def power(x: tf.Tensor) -> tf.Tensor:
    """``|x|²``, smooth at zero."""
    return tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x))


def safe_sqrt(x: tf.Tensor) -> tf.Tensor:
    """The root of ``x >= 0``, with a finite slope at zero."""
    return x * tf.math.rsqrt(tf.where(x > 0, x, tf.ones_like(x)))


def phasor(turns: Any, dtype: tf.DType) -> tf.Tensor:
    """``exp(j2π·turns)``; NumPy input is evaluated in double precision and becomes a constant."""
    if not tf.is_tensor(turns):
        return tf.constant(np.exp(2j * np.pi * np.asarray(turns)), dtype)
    return tf.cast(tf.complex(cos_pi(2 * turns), cos_pi(2 * turns - 0.5)), dtype)


def epsilon(dtype: tf.DType) -> float:
    return float(np.finfo(dtype.real_dtype.as_numpy_dtype).eps)


def require(valid: tf.Tensor, value: tf.Tensor, message: str) -> tf.Tensor:
    """``value``, after making sure that ``valid`` holds everywhere.

    ``message`` has one ``{}`` for the first offending entry. Known values raise ``ValueError``
    at once, and a graph raises when it runs. XLA cannot raise, so there the offending entries
    become NaN, which the links and sweeps refuse to count as bits.
    """
    known = tf.get_static_value(valid)
    if known is not None:
        if not np.all(known):
            entries = tf.get_static_value(value)
            first = "?" if entries is None else f"{entries[~np.asarray(known)].flat[0]:g}"
            raise ValueError(message.format(first))
        return value
    tf.raw_ops.Assert(condition=tf.reduce_all(valid), data=[message.format("..."), value])
    return tf.where(valid, value, tf.constant(np.nan, value.dtype))


def as_variance(name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
    """A variance: real, finite and not negative."""
    value = as_tensor(name, value, dtype.real_dtype)
    message = f"{name}={{}} is not a variance: give a finite linear value of at least 0, not dB."
    return require((value >= 0) & (value < np.inf), value, message)


def as_array(name: str, value: Any, core: Sequence[int], axes: str, dtype: tf.DType) -> tf.Tensor:
    """A tensor whose last axes have the sizes ``core``; ``axes`` says what they are."""
    value = as_tensor(name, value, dtype)
    found = tuple(value.shape[-len(core) :]) if value.shape.rank is not None else ()
    if len(found) == len(core) and all(f in (c, None) for f, c in zip(found, core, strict=True)):
        return tf.ensure_shape(value, [*value.shape[: -len(core)], *core])
    remedy = "transpose its last two axes" if found[::-1] == tuple(core) else "reshape it"
    expected = ", ".join(map(str, core))
    raise ValueError(
        f"{name} has shape {value.shape} but must be [..., {expected}] ({axes}): {remedy}."
    )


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


def batch_last(
    **arrays: tuple[tf.Tensor, int],
) -> tuple[list[tf.Tensor], Callable[[tf.Tensor], tf.Tensor]]:
    """Broadcast the leading axes of ``name=(tensor, core rank)`` into one last axis.

    With the batch innermost, every small operation of a solver is one long vector operation.
    Arrays of core rank 0 are per-frame values such as ``no``, aligned with the first axes.
    Also returns the function that gives a result its leading axes back.
    """
    rank = max(x.shape.rank - core_rank for x, core_rank in arrays.values() if core_rank)
    aligned = {
        name: (x if core_rank else align_leading(name, x, rank), core_rank)
        for name, (x, core_rank) in arrays.items()
    }
    static = broadcast_leading(**aligned)
    leading = functools.reduce(
        tf.broadcast_dynamic_shape, [tf.shape(x)[: x.shape.rank - r] for x, r in aligned.values()]
    )

    def flatten(x: tf.Tensor, core_rank: int) -> tf.Tensor:
        core = tf.constant(_split_shape(x, core_rank)[1], tf.int32)
        x = tf.reshape(
            tf.broadcast_to(x, tf.concat([leading, core], 0)), tf.concat([[-1], core], 0)
        )
        x = tf.ensure_shape(x, [static.num_elements(), *[None] * core_rank])
        return tf.transpose(x, [*range(1, core_rank + 1), 0])

    def restore(x: tf.Tensor) -> tf.Tensor:
        core = x.shape[:-1].as_list()
        x = tf.transpose(x, [len(core), *range(len(core))])
        x = tf.reshape(x, tf.concat([leading, tf.constant(core, tf.int32)], 0))
        return tf.ensure_shape(x, [*static, *core])

    return [flatten(*a) for a in aligned.values()], restore


def reshape_last(x: tf.Tensor, num_axes: int, sizes: Sequence[int]) -> tf.Tensor:
    """Give the last ``num_axes`` axes of ``x`` the shape ``sizes``."""
    y = tf.reshape(x, tf.concat([tf.shape(x)[:-num_axes], sizes], 0))
    return tf.ensure_shape(y, [*x.shape[:-num_axes], *sizes])


def pad_axis(x: tf.Tensor, before: int, after: int, axis: int = 0) -> tf.Tensor:
    """``x`` with zeros added along one axis."""
    paddings = [[0, 0]] * x.shape.rank
    paddings[axis] = [before, after]
    return tf.pad(x, paddings)


def spread(x: tf.Tensor, positions: np.ndarray, size: int, axis: int = 0) -> tf.Tensor:
    """The inverse of gathering ``positions`` from an axis of ``size``; the rest is zero."""
    source = np.full(size, len(positions))
    source[positions] = np.arange(len(positions))
    return tf.gather(pad_axis(x, 0, 1, axis), source, axis=axis)
