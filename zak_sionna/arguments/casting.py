"""Casting and checking the inputs of entry points, alike eagerly, in a graph and under XLA."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf
from sionna.phy import config, dtypes

from zak_sionna.arguments import checks

Function = TypeVar("Function", bound=Callable[..., Any])

# Recent NVIDIA GPUs would multiply single-precision matrices with a 10-bit mantissa, which costs a
# link up to 18 dB of SINR. TensorFlow has one switch for the whole process.
tf.config.experimental.enable_tensor_float_32_execution(False)


def without_autograph(function: Function) -> Function:
    """For entry points. Nothing here branches on a tensor, and AutoGraph slows tracing."""
    return tf.autograph.experimental.do_not_convert(function)


def resolve_precision(precision: str | None) -> str:
    """``precision``, else Sionna's ``config.precision``."""
    if precision is None:
        return config.precision
    return checks.choice("precision", precision, ("single", "double"))


def complex_dtype(precision: str | None) -> tf.DType:
    """The type to compute in. Every layer and entry point asks for it on each call."""
    precision = resolve_precision(precision)
    if precision == "single" and tf.config.experimental.tensor_float_32_execution_enabled():
        checks.warn(
            "TensorFloat-32 has been turned on, and on a GPU it spoils results above an SNR of "
            "about 20 dB: call tf.config.experimental.enable_tensor_float_32_execution(False), or "
            'use precision="double".'
        )
    return dtypes[precision]["tf"]["cdtype"]


def precision_of(dtype: tf.DType) -> str:
    return "double" if dtype.real_dtype == tf.float64 else "single"


def working_dtype(precision: str | None, *arrays: Any) -> tf.DType:
    """``precision``; else double if a tensor given is, so as not to round it; else Sionna's."""
    tensors = filter(tf.is_tensor, tf.nest.flatten(arrays))
    if precision is None and any(tensor.dtype == tf.complex128 for tensor in tensors):
        return tf.complex128
    return complex_dtype(precision)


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


def numbers_as_tensors(inputs: Iterable[Any], dtype: tf.DType) -> list[Any]:
    """For an inner layer or block, which may refuse or round a Python number."""
    return [tf.constant(x, dtype) if isinstance(x, float) else x for x in inputs]
