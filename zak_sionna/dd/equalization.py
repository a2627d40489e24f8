"""One-tap and joint equalization."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from zak_sionna.dd import gram
from zak_sionna.dd.cells import Cells
from zak_sionna.dd.filters import delay_rows, half_widths_of, matched_filters, mix_samples
from zak_sionna.dd.grid import DDSupport
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.solvers.implicit import Operator
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import (
    as_complex,
    epsilon,
    pad_axis,
    phasor,
    power,
    reshape_last,
    scaled,
)

if TYPE_CHECKING:
    from zak_sionna.dd.pulse_model import PulseModel

# A symbol received this far below its noise (-100 dB) is erased, so that its LLR stays finite.
_LEAST_SNR = 1e-10
MAX_KNOWN_CARRIERS = 256
_COLOURS, _MOST_GAIN = 8, 8.0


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
    model: "PulseModel",
    y: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    support: DDSupport | None,
    num_known: int | None,
    variance: tf.Tensor | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The unbiased LMMSE estimates of each stream's data, and the variances of their errors.

    The samples ``y`` have had the pilot removed, and their noise is white. The guards and the pilot
    are known, so they are no unknowns of the system. ``h`` is zero outside any ``support``.

    Empty rows cost nothing, but each empty carrier in a row with data costs one more solve. Only
    ``num_known`` of those are used, by default all or, if they are too many, none. The others are
    taken for data, and the variances are then upper bounds.

    A waveform that does not spread has frames of each symbol's ``variance``, which is at most 1.
    """
    grid, cells, take = model.grid, model.cells, model.placement.take
    reach_k, reach_l = half_widths_of(h)
    rows_of_h = delay_rows(h, support or DDSupport(-reach_k, reach_k, reach_l))
    matched = mix_samples(grid, matched_filters(grid, h), y)
    (matched, rows_of_h, no), _ = batch_last(y=(matched, 2), h_hat=(rows_of_h, 4), no=(no, 0))
    rows_of_h, noise, factor = gram.normalize(rows_of_h, no)
    # Far below the noise, 1 − mse would round away. The filter is then the matched one whatever
    # the noise, so design it for less, and scale its error variance back.
    design = tf.minimum(noise, epsilon(y.dtype) ** -0.45)
    rows, is_unknown = _unknowns(model)
    extra = None if variance is None or cells is None else _prior_band(cells, variance, design)
    system = gram.GramSystem(grid, rows_of_h, design, rows, extra)

    def solve(frames: tf.Tensor) -> tf.Tensor:
        return _frames(model, system.solve(tf.transpose(model.modulate(frames), [1, 2, 0])))

    x = _frames(model, system.solve(scaled(matched, factor * factor)))
    if cells is None:
        inverse = _probed_diagonal(solve, x, design)
    else:
        inverse = reshape_last(system.inverse_diagonal(cells), 1, grid.shape)
    known = np.flatnonzero(np.tile(is_unknown & ~model.placement.data_mask, (h.shape[-3], 1)))
    if num_known is None:
        num_known = len(known) if len(known) <= MAX_KNOWN_CARRIERS else 0
    if (count := min(num_known, len(known))) and variance is None and cells is not None:
        chosen = known[np.linspace(0, len(known) - 1, count).round().astype(int)]
        x, inverse = _given_zeros(solve, chosen, x, inverse)

    least = epsilon(y.dtype)
    mse = tf.maximum(design[:, None, None] * take(inverse), least**2)
    gain = tf.maximum(1 - (mse if variance is None else mse / take(variance)), 8 * least)
    return take(x) / as_complex(gain), mse / gain * (noise / design)[:, None, None]


def _frames(model: "PulseModel", samples: tf.Tensor) -> tf.Tensor:
    """A solver's ``[streams, MN, batch]`` as ``[batch, streams, M, N]``."""
    return model.demodulate(tf.transpose(samples, [2, 0, 1]))


def _prior_band(cells: Cells, variance: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """``noise · U (1 / variance − 1) Uᴴ``, which has a block for each run of samples."""
    count, size = cells.samples.shape
    excess = tf.gather(reshape_last(1 / variance - 1, 2, [count * size]), cells.symbols, axis=-1)
    table = tf.constant(cells.carriers, as_complex(noise).dtype)
    weighted = scaled(table, (noise[:, None, None, None] * excess)[..., None, :])
    blocks = tf.einsum("btcni,cmi->tcnmb", weighted, tf.math.conj(table))
    blocks = tf.reshape(blocks, [variance.shape[1], count, size * size, -1])
    column, row = np.c_[:size], np.c_[:size] + np.arange(size)
    places = np.where(row < size, row * size + column, size * size)
    band = tf.gather(pad_axis(blocks, 0, 1, 2), places, axis=2)
    return tf.reshape(band, [variance.shape[1], count * size, size, -1])


def _probed_diagonal(solve: Operator, like: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """The diagonal of ``solve``, for a waveform without cells, from two sets of probes.

    Within a set, the entries of near neighbours cancel. That leaves little error where a symbol
    takes a small part of the frame. Where it is spread, the error is large, but then all symbols
    are alike. So the estimate is drawn to its mean as far as the two sets disagree.
    """
    streams, m, n = like.shape[1:]
    colours = np.arange(m * n * streams).reshape(m, n, streams).transpose(2, 0, 1)
    turns = np.arange(count := _COLOURS * streams)[:, None, None, None] * colours / count
    turns = turns + np.random.RandomState(0).rand(2, 1, streams, m, n)

    def response(probe: tf.Tensor) -> tf.Tensor:
        return tf.math.real(solve(probe + tf.zeros_like(like)) * tf.math.conj(probe))

    probes = phasor(turns.reshape(-1, streams, m, n), like.dtype)
    found = tf.map_fn(response, probes, fn_output_signature=noise.dtype)
    first, second = (tf.reduce_mean(x, 0) for x in tf.split(found, 2))
    over_frame = partial(tf.reduce_mean, axis=[-2, -1], keepdims=True)
    mean = over_frame(first + second) / 2
    deviation, error = (first + second) / 2 - mean, (first - second) / 2
    trust = tf.nn.relu(1 - tf.math.divide_no_nan(over_frame(error**2), over_frame(deviation**2)))
    # No carrier gets much more than the channel's mean energy.
    least = tf.minimum(1 / (_MOST_GAIN + noise[:, None, None, None]), mean)
    return tf.maximum(mean + trust * deviation, least)


def _given_zeros(
    solve: Operator, known: np.ndarray, x: tf.Tensor, inverse: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Condition the means ``x`` and the variances ``inverse`` on carriers that are known zeros."""
    shape, size = [-1, *x.shape[1:]], x.shape[1:].num_elements()

    def covariance_with(carrier: tf.Tensor) -> tf.Tensor:
        unit = tf.reshape(as_complex(tf.one_hot(carrier, size, dtype=inverse.dtype)), shape)
        return tf.reshape(solve(unit + tf.zeros_like(x)), [-1, size])

    columns = tf.map_fn(covariance_with, tf.constant(known), fn_output_signature=x.dtype)
    columns = tf.transpose(columns, [1, 2, 0])
    among_known = tf.gather(columns, known, axis=1)
    root = inverse_cholesky(among_known[None], tf.constant(_LEAST_SNR**2, inverse.dtype))[0]
    gains = tf.matmul(columns, root, adjoint_b=True)
    surprise = root @ tf.gather(tf.reshape(x, [-1, size]), known, axis=1)[..., None]
    explained = tf.reshape(tf.reduce_sum(power(gains), -1), shape)
    return x - tf.reshape(gains @ surprise, shape), inverse - explained


def _unknowns(model: "PulseModel") -> tuple[np.ndarray, np.ndarray]:
    """The shortest run of delay rows that holds all the data, and the carriers on those rows.

    The run may go on past ``M``. It has all rows unless each is a cell of the waveform.
    """
    (m, n), cells = model.grid.shape, model.cells
    if cells is None or cells.is_contiguous or len(cells.samples) != m:
        return np.arange(m), np.ones((m, n), bool)
    used = np.flatnonzero(model.placement.data_mask.ravel()[cells.symbols].any(1))
    gaps = np.diff(used, prepend=used[-1] - m)
    rows = used[gaps.argmax()] + np.arange(m + 1 - gaps.max())
    return rows, np.isin(np.arange(m * n), cells.symbols[rows % m]).reshape(m, n)
