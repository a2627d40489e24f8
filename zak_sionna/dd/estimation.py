"""Channel estimates from the pilot."""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import tap_indices
from zak_sionna.dd.grid import DDGrid, DDSupport, centred_period
from zak_sionna.dd.pilots import EmbeddedPilot, PointPilots, SinglePilot
from zak_sionna.dd.zak import inverse_zak
from zak_sionna.numerics.tensors import phasor, power, reshape_last, scaled


def estimate_gain(
    pilots: SinglePilot, y: tf.Tensor, no: tf.Tensor, energy: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The paper's estimate of ``h_a[0, 0]`` as a 1 × 1 filter, and its error variance in noise."""
    k, l = pilots.position
    h_hat = scaled(y[..., k, l], tf.sqrt(energy) / (energy + no))
    err_var = no / (energy + no) * tf.ones_like(tf.math.real(h_hat))
    return h_hat[..., None, None], err_var[..., None, None]


def read_mask(grid: DDGrid, window: DDSupport) -> np.ndarray:
    """Which taps of the smallest centred filter lie in ``window``, each Doppler bin once."""
    k, l = tap_indices(window.half_widths)
    return np.isin(k, window.delays) & np.isin(l, centred_period(grid.num_doppler_bins))


def read_off(pilots: PointPilots, window: DDSupport, y: tf.Tensor, energy: tf.Tensor) -> tf.Tensor:
    """The taps in ``window``, read from the received pilot response."""
    (m, n), (k_p, l_p) = pilots.grid.shape, pilots.position
    k, l = tap_indices(window.half_widths)
    quasi_period = (k_p + k) // m * (l_p + l) / n
    weights = read_mask(pilots.grid, window) * np.exp(
        2j * np.pi * (quasi_period - l * k_p / (m * n))
    )
    image = tf.gather(reshape_last(y, 2, [m * n]), (k_p + k) % m * n + (l_p + l) % n, axis=-1)
    return scaled(image * tf.constant(weights, y.dtype), tf.math.rsqrt(energy)[..., None, None])


def estimate_filter(
    pilots: EmbeddedPilot, y: tf.Tensor, no: tf.Tensor, energy: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The read-off estimate, and each tap's error variance from noise and from the data."""
    window = pilots.window
    h_hat = read_off(pilots, window, y, energy)
    mask = tf.constant(read_mask(pilots.grid, window) * 1, no.dtype)
    from_noise = mask * (no / energy)[..., None, None]
    # Data reach the row of tap k through each tap k' for which row k_p + k − k' holds data.
    k, _ = tap_indices(window.half_widths)
    holds_data = pilots.data_mask[(pilots.position[0] + k - k.T) % pilots.grid.num_delay_bins, 0]
    row_energy = tf.nn.relu(tf.reduce_sum(power(h_hat) - from_noise, -1))
    from_data = tf.reduce_sum(tf.constant(holds_data * 1, no.dtype) * row_energy[..., None, :], -1)
    return h_hat, from_noise + mask * (from_data / energy[..., None])[..., None]


def cross_ambiguity(
    grid: DDGrid, y: tf.Tensor, pilot: np.ndarray, half_widths: tuple[int, int]
) -> tf.Tensor:
    """How much of ``pilot``, moved by a tap, is in ``y``: ``Σₙ r[n + k] p*[n] e^(−j2πln/MN)``."""
    size, (k, l) = grid.num_carriers, tap_indices(half_widths)
    time = np.arange(size)
    advanced = tf.gather(inverse_zak(grid, y), (time + k) % size, axis=-1)
    matched = tf.math.conj(inverse_zak(grid, tf.constant(pilot, y.dtype)))
    return tf.tensordot(advanced, matched[:, None] * phasor(-np.outer(time, l) / size, y.dtype), 1)


def correlate_with_pilot(
    pilots: Any, y: tf.Tensor, no: tf.Tensor, energy: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The taps in ``pilots.window``, and their error variances from noise, data and sidelobes."""
    grid, window = pilots.grid, pilots.window
    mask = tf.constant(read_mask(grid, window) * 1, no.dtype)
    no, energy = no[..., None, None], energy[..., None, None]
    h_hat = cross_ambiguity(grid, y, pilots.pilot, window.half_widths)
    h_hat = scaled(h_hat, mask * tf.math.rsqrt(energy))

    def total(values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(values, [-2, -1], keepdims=True)

    # The estimate shows where the channel's energy lies, but its errors would add to the sum.
    gain = tf.nn.relu(total(power(y) - no)) / (energy + pilots.num_data_symbols)
    taps = power(h_hat) * tf.math.divide_no_nan(gain, total(power(h_hat)))
    from_data, from_sidelobes = (
        tf.tensordot(taps, tf.constant(kernel, no.dtype), 2) for kernel in _kernels(pilots)
    )
    return h_hat, mask * ((no + from_data) / energy + from_sidelobes)


def _kernels(pilots: Any) -> list[np.ndarray]:
    """The energy that one tap brings into the reading of another, by the data and by the pilot."""
    (m, n), (reach_k, reach_l) = pilots.grid.shape, pilots.window.half_widths
    k, l = tap_indices((2 * reach_k, 2 * reach_l))
    spectra = np.fft.fft2(np.abs(pilots.pilot) ** 2).conj() * np.fft.fft2(pilots.data_mask)
    data = np.fft.ifft2(spectra).real.clip(0)[k % m, l % n]
    with tf.init_scope():
        frame = tf.constant(pilots.pilot)
        own = cross_ambiguity(pilots.grid, frame, pilots.pilot, (2 * reach_k, 2 * reach_l))
        sidelobes = np.abs(own.numpy()) ** 2 * ((k != 0) | (l != 0))
    rows, columns = np.arange(2 * reach_k + 1), np.arange(2 * reach_l + 1)
    row_lag = (rows - rows[:, None] + 2 * reach_k)[:, None, :, None]
    column_lag = (columns - columns[:, None] + 2 * reach_l)[None, :, None, :]
    return [kernel[row_lag, column_lag] for kernel in (data, sidelobes)]
