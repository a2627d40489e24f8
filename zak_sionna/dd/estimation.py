"""Channel estimates from the pilot."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import tap_indices
from zak_sionna.dd.grid import DDGrid, DDSupport, centred_period
from zak_sionna.dd.pilots import EmbeddedPilot, PointPilots, SinglePilot
from zak_sionna.numerics.tensors import power, reshape_last, scaled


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
    """The taps in ``window``, read from the image that the pilot leaves around itself."""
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
    leakage = tf.reduce_sum(tf.constant(holds_data * 1, no.dtype) * row_energy[..., None, :], -1)
    return h_hat, from_noise + mask * (leakage / energy[..., None])[..., None]
