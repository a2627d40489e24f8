"""One-tap and joint equalization."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.filters import delay_rows, half_widths_of, matched_filters, mix_samples
from zak_sionna.dd.grid import DDGrid, DDSupport
from zak_sionna.dd.pilots import Pilots, take_data
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import as_complex, epsilon, power, scaled

# A symbol received this far below its noise (-100 dB) is erased, so that its LLR stays finite.
_LEAST_SNR = 1e-10
MAX_KNOWN_CARRIERS = 256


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
    pilots: Pilots,
    y: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    support: DDSupport | None = None,
    num_known: int | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The unbiased LMMSE estimates of each stream's data, and the variances of their errors.

    ``y`` has had the pilot removed, and its noise is white. The guards and the pilot are known,
    so they are no unknowns of the system. ``h`` is zero outside ``support``, if that is given.

    Empty rows cost nothing, but each empty carrier in a row with data costs one more solve. Only
    ``num_known`` of those are used, by default all or, if they are too many, none. The others are
    taken for data, and the variances are then upper bounds.
    """
    grid = pilots.grid
    reach_k, reach_l = half_widths_of(h)
    rows_of_h = delay_rows(h, support or DDSupport(-reach_k, reach_k, reach_l))
    matched = mix_samples(grid, matched_filters(grid, h), inverse_zak(grid, y))
    (matched, rows_of_h, no), restore = batch_last(y=(matched, 2), h_hat=(rows_of_h, 4), no=(no, 0))
    rows_of_h, noise, factor = gram.normalize(rows_of_h, no)
    # Far below the noise, 1 − mse would round away. The filter is then the matched one whatever
    # the noise, so design it for less, and scale its error variance back.
    design = tf.minimum(noise, epsilon(y.dtype) ** -0.45)
    rows = _data_rows(pilots)
    system = gram.GramSystem(grid, rows_of_h, design, rows)

    x = system.solve(scaled(matched, factor * factor))
    x, inverse = _frames(grid, x), tf.transpose(system.inverse_diagonal(), [3, 0, 1, 2])
    in_rows = np.isin(np.arange(grid.num_delay_bins), rows % grid.num_delay_bins)
    known = np.flatnonzero(np.tile(in_rows[:, None] & ~pilots.data_mask, (h.shape[-3], 1)))
    if num_known is None:
        num_known = len(known) if len(known) <= MAX_KNOWN_CARRIERS else 0
    if count := min(num_known, len(known)):
        chosen = known[np.linspace(0, len(known) - 1, count).round().astype(int)]
        x, inverse = _given_zeros(grid, system, chosen, x, inverse)
    x, inverse = (restore(tf.transpose(take_data(pilots, v), [1, 2, 0])) for v in (x, inverse))

    least = epsilon(y.dtype)
    mse = tf.maximum(restore(design)[..., None, None] * inverse, least**2)
    gain = tf.maximum(1 - mse, 8 * least)
    return x / as_complex(gain), mse / gain * restore(noise / design)[..., None, None]


def _frames(grid: DDGrid, samples: tf.Tensor) -> tf.Tensor:
    """A solver's ``[streams, MN, batch]`` as ``[batch, streams, M, N]``."""
    return zak(grid, tf.transpose(samples, [2, 0, 1]))


def _given_zeros(
    grid: DDGrid, system: gram.GramSystem, known: np.ndarray, x: tf.Tensor, inverse: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Condition the means ``x`` and the variances ``inverse`` on carriers that are known zeros."""
    shape, size = [-1, *x.shape[1:]], x.shape[1:].num_elements()

    def covariance_with(carrier: tf.Tensor) -> tf.Tensor:
        unit = tf.reshape(as_complex(tf.one_hot(carrier, size, dtype=inverse.dtype)), shape)
        samples = tf.transpose(inverse_zak(grid, unit + tf.zeros_like(x)), [1, 2, 0])
        return tf.reshape(_frames(grid, system.solve(samples)), [-1, size])

    columns = tf.map_fn(covariance_with, tf.constant(known), fn_output_signature=x.dtype)
    columns = tf.transpose(columns, [1, 2, 0])
    among_known = tf.gather(columns, known, axis=1)
    root = inverse_cholesky(among_known[None], tf.constant(_LEAST_SNR**2, inverse.dtype))[0]
    gains = tf.matmul(columns, root, adjoint_b=True)
    surprise = root @ tf.gather(tf.reshape(x, [-1, size]), known, axis=1)[..., None]
    explained = tf.reshape(tf.reduce_sum(power(gains), -1), shape)
    return x - tf.reshape(gains @ surprise, shape), inverse - explained


def _data_rows(pilots: Pilots) -> np.ndarray:
    """The shortest run of delay rows that holds all the data; it may go on past ``M``."""
    used = np.flatnonzero(pilots.data_mask.any(axis=1))
    gaps = np.diff(used, prepend=used[-1] - pilots.grid.num_delay_bins)
    return used[gaps.argmax()] + np.arange(pilots.grid.num_delay_bins + 1 - gaps.max())
