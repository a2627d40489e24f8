"""One-tap and joint equalization."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import adjoint, delay_rows, filter_samples, half_widths_of
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.pilots import Pilots, pilot_frame, take_data
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.tensors import as_complex, epsilon, power, scaled

# A symbol received this far below its noise (-100 dB) is erased, so that its LLR stays finite.
_LEAST_SNR = 1e-10


def one_tap(
    y: tf.Tensor, gain: tf.Tensor, err_var: tf.Tensor, no: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """``y / gain``, and the variance of its error from noise and from the error of ``gain``."""
    received = tf.reduce_mean(power(y), -1, keepdims=True)
    erased = power(gain) <= _LEAST_SNR * (received + no)
    inverse = tf.where(erased, tf.zeros_like(gain), 1 / tf.where(erased, tf.ones_like(gain), gain))
    variance = (no + err_var) * power(inverse)
    variance = tf.where(erased, 1 / _LEAST_SNR + tf.zeros_like(variance), variance)
    return y * inverse, tf.maximum(variance, epsilon(y.dtype) ** 2)


def joint_lmmse(
    pilots: Pilots, y: tf.Tensor, h: tf.Tensor, no: tf.Tensor, support: DDSupport | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """The unbiased LMMSE estimates of the data, and the variances of their errors.

    ``y`` has had the pilot removed, and its noise is white. The guards and the pilot are known,
    so they are no unknowns of the system. ``h`` is zero outside ``support``, if that is given.
    """
    grid = pilots.grid
    reach_k, reach_l = half_widths_of(h)
    rows_of_h = delay_rows(h, support or DDSupport(-reach_k, reach_k, reach_l))
    matched = filter_samples(grid, adjoint(grid, h), inverse_zak(grid, y))
    (matched, rows_of_h, no), restore = batch_last(y=(matched, 1), h_hat=(rows_of_h, 2), no=(no, 0))
    rows_of_h, noise, factor = gram.normalize(rows_of_h, no)
    # Far below the noise, 1 − mse would round away. The filter is then the matched one whatever
    # the noise, so design it for less, and scale its error variance back.
    design = tf.minimum(noise, epsilon(y.dtype) ** -0.45)
    rows = _data_rows(pilots)
    system = gram.GramSystem(grid, rows_of_h, design, rows)

    x = zak(grid, restore(system.solve(scaled(matched, factor * factor))))
    inverse = restore(system.inverse_diagonal())
    k, l = pilots.position
    if k in rows % grid.num_delay_bins:
        # The pilot shares a row with data. Knowing its carrier is a rank-one correction.
        pulse = inverse_zak(grid, pilot_frame(pilots, tf.ones_like(noise)))
        column = zak(grid, restore(system.solve(tf.transpose(pulse))))
        corner = tf.math.real(column[..., k, l, None, None])
        x -= scaled(column, 1 / corner) * x[..., k, l, None, None]
        inverse -= power(column) / corner

    least = epsilon(y.dtype)
    mse = tf.maximum(restore(design)[..., None] * take_data(pilots, inverse), least**2)
    gain = tf.maximum(1 - mse, 8 * least)
    return take_data(pilots, x) / as_complex(gain), mse / gain * restore(noise / design)[..., None]


def _data_rows(pilots: Pilots) -> np.ndarray:
    """The delay rows that hold data, as one run that starts behind the guard strip."""
    holds_data = pilots.data_mask.any(axis=1)
    first = np.argmax(holds_data & ~np.roll(holds_data, 1))
    return first + np.arange(holds_data.sum())
