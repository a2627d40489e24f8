"""Small operations on complex tensors and their axes, with sinc and cosine as polynomials.

XLA's CPU back end calls the scalar ``sinf`` for each element, which is many times slower than a
polynomial that it can vectorise. This sinc also has no singularity at zero, in its gradient too.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf


def traced_once(function: Callable[..., tf.Tensor]) -> Callable[..., tf.Tensor]:
    """For a pure function of many small operations, which a graph calls and does not repeat."""

    @functools.lru_cache(maxsize=256)
    def traced(*specs: tf.TensorSpec) -> Any:
        with tf.init_scope():
            return tf.function(function, autograph=False).get_concrete_function(*specs)

    def call(*tensors: tf.Tensor) -> tf.Tensor:
        if tf.executing_eagerly():
            return function(*tensors)
        return traced(*(tf.TensorSpec(x.shape, x.dtype) for x in tensors))(*tensors)

    return call


def _sinc_near_zero(x: tf.Tensor) -> tf.Tensor:
    """The Taylor series, exact to rounding for ``|x| <= 1/2``."""
    num_terms = 7 if x.dtype == tf.float32 else 11
    terms = [(-(math.pi**2)) ** n / math.factorial(2 * n + 1) for n in range(num_terms)]
    return tf.math.polyval([tf.constant(term, x.dtype) for term in terms[::-1]], x * x)


def _alternating(n: tf.Tensor) -> tf.Tensor:
    """``(-1)ⁿ`` for whole numbers held as floats."""
    return 1 - 2 * (n - 2 * tf.floor(n * 0.5))


def sinc(x: tf.Tensor) -> tf.Tensor:
    """``sin(πx) / (πx)``."""
    nearest = tf.stop_gradient(tf.floor(x + 0.5))
    rest = x - nearest
    in_main_lobe = tf.equal(nearest, 0)
    one = tf.ones_like(x)
    ratio = _alternating(nearest) * rest / tf.where(in_main_lobe, one, x)
    return _sinc_near_zero(rest) * tf.where(in_main_lobe, one, ratio)


def cos_pi(x: tf.Tensor) -> tf.Tensor:
    """``cos(πx)``."""
    below = tf.stop_gradient(tf.floor(x))
    rest = below + 0.5 - x
    return _alternating(below) * math.pi * rest * _sinc_near_zero(rest)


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


@tf.custom_gradient
def least(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """The minimum along the first axis.

    The gradient of ``tf.reduce_min`` divides by the number of entries that equal the minimum. XLA
    may compute them again with other rounding, find none, and give NaN.
    """

    def gradient(dy: tf.Tensor) -> tf.Tensor:
        return dy * tf.one_hot(tf.argmin(x, 0), x.shape[0], axis=0, dtype=x.dtype)

    return tf.reduce_min(x, 0), gradient


def phasor(turns: Any, dtype: tf.DType) -> tf.Tensor:
    """``exp(j2π·turns)``; NumPy input is evaluated in double precision and becomes a constant."""
    if not tf.is_tensor(turns):
        return tf.constant(np.exp(2j * np.pi * np.asarray(turns)), dtype)
    return tf.cast(tf.complex(cos_pi(2 * turns), cos_pi(2 * turns - 0.5)), dtype)


def dft(x: tf.Tensor) -> tf.Tensor:
    """Unitary, along the last axis."""
    return tf.signal.fft(x) / math.sqrt(x.shape[-1])


def idft(x: tf.Tensor) -> tf.Tensor:
    return tf.signal.ifft(x) * math.sqrt(x.shape[-1])


def epsilon(dtype: tf.DType) -> float:
    return float(np.finfo(dtype.real_dtype.as_numpy_dtype).eps)


def reshape_last(x: tf.Tensor, num_axes: int, sizes: Sequence[int]) -> tf.Tensor:
    """Give the last ``num_axes`` axes of ``x`` the shape ``sizes``."""
    y = tf.reshape(x, tf.concat([tf.shape(x)[:-num_axes], sizes], 0))
    return tf.ensure_shape(y, [*x.shape[:-num_axes], *sizes])


def pad_axis(x: tf.Tensor, before: int, after: int, axis: int = 0) -> tf.Tensor:
    """``x`` with zeros added along one axis."""
    paddings = [[0, 0]] * x.shape.rank
    paddings[axis] = [before, after]
    return tf.pad(x, paddings)


def swap_axes(x: tf.Tensor, first: int, second: int) -> tf.Tensor:
    order = list(range(x.shape.rank))
    order[first], order[second] = order[second], order[first]
    return tf.transpose(x, order)


def contracted(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The sum over the last axis of ``a`` and the first of ``b``.

    In a loop, XLA can differentiate ``tf.tensordot`` only if the shapes are known.
    """
    if a.shape.is_fully_defined() and b.shape.is_fully_defined():
        return tf.tensordot(a, b, 1)
    left, right = "abcdefgh"[: a.shape.rank - 1], "ijklmnop"[: b.shape.rank - 1]
    return tf.einsum(f"{left}z,z{right}->{left}{right}", a, b)


def scatter(x: tf.Tensor, positions: np.ndarray, size: int, axis: int = 0) -> tf.Tensor:
    """The inverse of gathering ``positions`` from an axis of ``size``; the rest is zero."""
    source = np.full(size, len(positions))
    source[positions] = np.arange(len(positions))
    return tf.gather(pad_axis(x, 0, 1, axis), source, axis=axis)


def with_energy(x: tf.Tensor, reference: tf.Tensor) -> tf.Tensor:
    """``x`` at the energy of ``reference`` over three axes, or ``reference`` where it is zero."""
    energy, target = (tf.reduce_sum(power(v), [-3, -2, -1], keepdims=True) for v in (x, reference))
    is_zero = tf.equal(energy, 0)
    one = tf.ones_like(energy)
    ratio = tf.where(is_zero, one, target / tf.where(is_zero, one, energy))
    return tf.where(is_zero, reference, scaled(x, tf.sqrt(ratio)))
