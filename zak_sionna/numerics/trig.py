"""sinc and cosine as polynomials.

XLA's CPU back end calls the scalar ``sinf`` for each element, which is many times slower than a
polynomial that it can vectorise. This sinc also has no singularity at zero, in its gradient too.
"""

import math

import tensorflow as tf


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
