"""How a subcarrier's gain moves within an OFDM symbol, and what that leaks to its neighbours.

Over the FFT window the gain is a sum of Legendre polynomials. The constant one is what a one-tap
equalizer divides by. The slope and the curvature each leak through a fixed Toeplitz matrix.
"""

import numpy as np
import tensorflow as tf
from scipy import linalg

from zak_sionna.dd.prior import jakes_shifts, num_jakes_shifts
from zak_sionna.links.ofdm.layout import OFDMLayout

NUM_ORDERS = 3
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def legendre(u: np.ndarray) -> np.ndarray:
    """The polynomials of unit mean square on ``−1 … 1``, as ``[orders, u]``."""
    norms = np.sqrt(2 * np.arange(NUM_ORDERS) + 1)
    return (np.polynomial.legendre.legvander(u, NUM_ORDERS - 1) * norms).T


def over_window(layout: OFDMLayout) -> np.ndarray:
    """The polynomials at the samples of the FFT window."""
    return legendre((2 * np.arange(layout.fft_size) + 1) / layout.fft_size - 1)


def leaks(layout: OFDMLayout) -> np.ndarray:
    """``[orders − 1, from, to]``: where a subcarrier goes by the slope and by the curvature."""
    lags = np.arange(layout.num_subcarriers)
    spectra = np.fft.fft(over_window(layout)[1:]) / layout.fft_size
    return np.stack([linalg.toeplitz(spectrum[-lags], spectrum[lags]) for spectrum in spectra])


def time_modes(layout: OFDMLayout, max_doppler: tf.Tensor, limit: float) -> tf.Tensor:
    """Real ``[orders, symbols, modes]``. With independent weights they give a Jakes spectrum.

    They are as many as a shift of ``limit`` needs, and at most one for each symbol.
    """
    starts = np.arange(layout.num_symbols) * layout.symbol_length / layout.sampling_frequency
    times = starts[:, None] + _NODES / (2 * layout.spacing)
    shifts = jakes_shifts(tf.cast(max_doppler, tf.float64), num_jakes_shifts(limit, np.ptp(times)))
    angles = 2 * np.pi * times[..., None] * shifts
    waves = tf.concat([tf.cos(angles), tf.sin(angles)], -1) / shifts.shape[0] ** 0.5
    parts = tf.einsum("pu,muj->pmj", tf.constant(legendre(_NODES) * _WEIGHTS / 2), waves)
    covariances = tf.matmul(parts, parts[0], transpose_b=True)
    count = int(2 * limit * np.ptp(times)) + 6
    values, vectors = (x[..., -count:] for x in tf.linalg.eigh(covariances[0]))
    modes = covariances @ vectors * tf.math.rsqrt(tf.maximum(values, 1e-9 * values[-1]))
    return tf.cast(modes, max_doppler.dtype)
