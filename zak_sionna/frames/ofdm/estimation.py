"""OFDM channel estimation from the channel's second-order statistics."""

import functools

import numpy as np
import tensorflow as tf
from scipy import special
from sionna.phy.ofdm import BaseChannelInterpolator

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.prior import jakes_shifts, num_jakes_shifts
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.numerics.batching import broadcast_to
from zak_sionna.numerics.tensors import as_complex, epsilon, power, scaled, sinc


class OFDMPrior:
    """What the receiver knows: the power-delay profile and the maximum Doppler shift."""

    def __init__(self, layout: OFDMLayout, source: ChannelSource) -> None:
        self.layout, self.source, (powers, delays) = layout, source, source.presumed_profile
        steering = np.exp(-2j * np.pi * np.outer(layout.subcarriers * layout.spacing, delays))
        self._paths = steering * np.sqrt(powers)

    @functools.cached_property
    def in_frequency(self) -> np.ndarray:
        """The channel's covariance between the subcarriers."""
        return self._paths @ self._paths.conj().T

    def ici_ratio(self, shift: tf.Tensor) -> tf.Tensor:
        layout = self.layout
        return interference_ratio(shift, layout.spacing, layout.num_subcarriers) * layout.mean_power

    def covariances(self, shift: tf.Tensor) -> tuple[tf.Tensor, np.ndarray]:
        """The covariances of the received gains, between symbols and between subcarriers."""
        layout, source = self.layout, self.source
        times = np.arange(layout.num_symbols) * layout.symbol_length / layout.sampling_frequency
        own = time_covariance(shift, times, source.doppler_limit), self.in_frequency
        return precoded_covariances(source.antennas, *own) if source.antennas.is_downlink else own


def precoded_covariances(
    antennas: Antennas, in_time: tf.Tensor, in_frequency: np.ndarray
) -> tuple[tf.Tensor, np.ndarray]:
    """The covariances of the gain after precoding, from those of the channel.

    Zero forcing leaves a user the norm of ``m`` Gaussian gains. Most of its energy is in its mean,
    and the rest varies about as the channel's power does.
    """
    m = antennas.num_tx - antennas.num_rx + 1
    steady, energy = special.poch(m, 0.5) ** 2 / m, in_frequency[0, 0].real
    in_frequency = steady * energy + (1 - steady) * np.abs(in_frequency) ** 2 / (energy or 1)
    return steady + (1 - steady) * tf.square(in_time), m * in_frequency.astype(complex)


def interference_ratio(max_doppler: tf.Tensor, spacing: float, num_subcarriers: int) -> tf.Tensor:
    """Inter-carrier interference over useful power, on average over the subcarriers."""
    offsets = jakes_shifts(max_doppler, 32) / spacing
    distances = np.arange(1, num_subcarriers)
    ici = tf.square(sinc(tf.constant(distances[:, None], offsets.dtype) + offsets))
    pairs = tf.constant(2 * (1 - distances / num_subcarriers), offsets.dtype)
    useful = tf.reduce_mean(tf.square(sinc(offsets)))
    return tf.reduce_sum(pairs * tf.reduce_mean(ici, 1)) / useful


def time_covariance(max_doppler: tf.Tensor, times: np.ndarray, limit: float) -> tf.Tensor:
    """``J₀(2π ν_max (t − t'))`` for a ``ν_max`` up to ``limit``; XLA has no Bessel function."""
    shifts = jakes_shifts(max_doppler, num_jakes_shifts(limit, np.ptp(times)))
    angles = 2 * np.pi * tf.constant(times[:, None], shifts.dtype) * shifts
    parts = tf.concat([tf.cos(angles), tf.sin(angles)], 1)
    return tf.matmul(parts, parts, transpose_b=True) / shifts.shape[0]


def interpolate_streams(
    layout: OFDMLayout,
    in_time: tf.Tensor,
    in_frequency: np.ndarray,
    h_hat: tf.Tensor,
    err_var: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Sionna's least-squares estimates at all pilots, to every resource element of each stream."""
    streams, err_var = layout.num_streams, err_var + tf.zeros_like(h_hat, err_var.dtype)
    estimates = []
    for index, subcarriers in enumerate(layout.pilot_subcarriers.T):
        own = (..., index, slice(index, None, streams))
        lmmse = JointLMMSEInterpolator(in_time, in_frequency, layout.pilot_symbols, subcarriers)
        estimates.append(lmmse(h_hat[own], err_var[own]))
    shape = [-1, 1, h_hat.shape[2], 1, streams, layout.num_symbols, layout.num_subcarriers]
    h_hat, err_var = (tf.reshape(tf.concat(x, 4), shape) for x in zip(*estimates, strict=True))
    return h_hat, tf.nn.relu(err_var)


class JointLMMSEInterpolator(BaseChannelInterpolator):
    """LMMSE interpolation over time and frequency at once, from pilots on a lattice.

    Sionna's ``LMMSEInterpolator`` treats one axis after the other, which is never better, and
    does not compile under XLA. A lattice's covariance is a Kronecker product, so the joint
    solution needs only the eigenvectors of each axis.

    Args:
        in_time: The real covariance between OFDM symbols.
        in_frequency: The complex covariance between subcarriers.
        symbols: The OFDM symbols that hold pilots.
        subcarriers: The subcarriers that do.
    """

    def __init__(
        self,
        in_time: tf.Tensor,
        in_frequency: np.ndarray,
        symbols: np.ndarray,
        subcarriers: np.ndarray,
    ) -> None:
        super().__init__()
        to_pilots = tf.gather(in_time, symbols, axis=1)
        time_values, vectors = tf.linalg.eigh(tf.gather(to_pilots, symbols))
        self._time = as_complex(vectors), as_complex(to_pilots @ vectors)
        values, vectors = np.linalg.eigh(in_frequency[np.ix_(subcarriers, subcarriers)])
        parts = vectors, in_frequency[:, subcarriers] @ vectors
        self._frequency = tuple(tf.constant(part, self._time[0].dtype) for part in parts)
        self._values = tf.nn.relu(time_values[:, None] * tf.constant(values, in_time.dtype))
        self._energy = float(in_frequency[0, 0].real)

    def __call__(self, h_hat: tf.Tensor, err_var: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        (time_basis, time_map), (frequency_basis, frequency_map) = self._time, self._frequency
        pilots = tf.reshape(h_hat, [-1, *self._values.shape])
        noise = tf.reshape(broadcast_to(err_var, tf.shape(h_hat)), tf.shape(pilots))[:, :1, :1]
        # The eigenvalues are known only to rounding; a smaller noise would amplify that.
        noise = tf.maximum(noise, 16 * epsilon(h_hat.dtype) * tf.reduce_max(self._values))
        gains = tf.math.reciprocal_no_nan(self._values + noise)
        modes = tf.matmul(time_basis, pilots, transpose_a=True) @ tf.math.conj(frequency_basis)
        h = tf.matmul(time_map @ scaled(modes, gains), frequency_map, transpose_b=True)
        explained = tf.matmul(power(time_map) @ gains, power(frequency_map), transpose_b=True)
        one_stream = (slice(None), *[None] * 4)
        return h[one_stream], (self._energy - explained)[one_stream]
