"""The LMMSE estimate of a ``GridChannel``, from the pilot and the soft symbols.

As for Zak-OTFS, the channel is a sum of modes with independent weights, and each carrier counts by
how little of the unknown data reaches it. That is why the sums run over the despread frame.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.prior import MAX_MODES, jakes_shifts, num_jakes_shifts
from zak_sionna.dd.tails import TAIL_ENERGY
from zak_sionna.frames.ofdm.estimation import OFDMPrior
from zak_sionna.frames.spread.channel import GridChannel, lags_for, to_time
from zak_sionna.frames.stages import StageRunner
from zak_sionna.numerics.convolution import after
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import as_complex, contracted, epsilon, phasor, power, scaled, sinc

if TYPE_CHECKING:
    from zak_sionna.frames.spread.modem import SpreadModem

_NUM_PROBES, _PROBES_AT_A_TIME = 256, 32


class SpreadEstimator:
    """It gives a packed ``GridChannel``, and the energy of its error.

    Attributes:
        max_doppler: The maximum Doppler shift that it has modes for.
        margin: The subcarriers to either side of the band into which that moves the signal.
    """

    def __init__(self, modem: "SpreadModem", source: ChannelSource) -> None:
        self._frame, self._layout, layout = modem.frame, modem.layout, modem.layout
        with tf.init_scope():
            self.max_doppler = float(source.presumed_doppler())
        self.margin = modem.margin_for(self.max_doppler)
        self._duration = layout.num_samples / layout.sampling_frequency
        self._num_shifts = num_jakes_shifts(self.max_doppler, self._duration)
        responses = OFDMPrior(layout, source).responses
        self._in_frequency = np.mean(np.abs(responses) ** 2, 1)
        with tf.init_scope():
            in_time = np.asarray(self._rotation(tf.constant(self.max_doppler, tf.float64))[0])
        energies = np.outer(self._in_frequency, in_time)
        order = np.argsort(-energies, None)
        left_out = np.cumsum(energies.ravel()[order[::-1]])[::-1]
        count = int(np.clip(np.sum(left_out > TAIL_ENERGY * left_out[0]), 1, MAX_MODES))
        self._rest = float(np.append(left_out, 0)[count].clip(0)) + 1e-30
        self._delay, self._doppler = np.unravel_index(order[:count], energies.shape)
        self._responses = responses[: self._delay.max() + 1]

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, mean: tf.Tensor, variance: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        frame, size = self._frame, self._responses.shape[1]
        in_time, modes = self._modes(run.settings["max_doppler"], y)
        x = frame.grid_of(after(mean, modes[:1, 0]), run)
        terms = tf.constant(self._responses, y.dtype)[:, None] * x[:, None]
        terms = tf.gather(to_time(terms, 0, modes.shape[-1]), self._delay, axis=1)
        images = tf.signal.fft(terms * tf.gather(modes, self._doppler))[..., :size]
        seen = y[:, None, :, self.margin : self.margin + size]
        columns = frame.flat(frame.spreading.despread(tf.concat([images, seen], 1)))

        floor = self._rest + 16 * epsilon(y.dtype) * self._in_frequency.sum()
        unknown = frame.flat(frame.spreading.averaged(frame.by_symbol(variance)))
        noise = no[:, None] + floor + unknown * tf.constant(self._interference, no.dtype)
        columns = scaled(columns, tf.math.rsqrt(noise)[:, None])
        count = len(self._delay)
        gram = tf.matmul(tf.math.conj(columns[:, :count]), columns, transpose_b=True)
        precision = gram[None, ..., :count] + tf.eye(count, dtype=y.dtype)
        root = inverse_cholesky(precision, tf.ones_like(no))[0]
        weights = tf.matmul(root, root @ gram[..., count:], adjoint_a=True)[..., 0]
        energies = tf.gather(in_time, self._doppler) * self._in_frequency[self._delay]
        error = tf.reduce_sum(tf.reduce_sum(power(root), 1) * energies, -1)
        return self._packed(weights, modes), error + self._rest

    def _packed(self, weights: tf.Tensor, modes: tf.Tensor) -> tf.Tensor:
        places = np.zeros((len(self._delay), len(self._responses), modes.shape[0]))
        places[range(len(places)), self._delay, self._doppler] = 1
        by_term = contracted(weights, tf.constant(places, weights.dtype))
        gains = tf.einsum("bdr,rsf->bsdf", by_term, modes)
        return tf.concat([gains, tf.zeros_like(gains[..., :1]) + self._responses], -1)

    def _rotation(self, max_doppler: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The modes' energies, strongest first, their mixtures of the shifts, and the shifts."""
        shifts = jakes_shifts(max_doppler, self._num_shifts)
        overlaps = sinc((shifts[:, None] - shifts) * self._duration) / self._num_shifts
        energies, mixtures = tf.linalg.eigh(overlaps)
        return tf.nn.relu(energies[::-1]), mixtures[:, ::-1] / self._num_shifts**0.5, shifts

    def _modes(self, max_doppler: tf.Tensor, earlier: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The energies of the modes in time, and their gains ``[modes, symbols, instants]``."""
        layout, count, dtype = self._layout, self._doppler.max() + 1, earlier.dtype
        if not tf.executing_eagerly() and (known := tf.get_static_value(max_doppler)) is not None:
            with tf.init_scope():  # XLA is slow to fold constants
                return self._modes(tf.constant(known), tf.zeros([1] * 3, dtype))
        energies, mixtures, shifts = self._rotation(tf.cast(max_doppler, tf.float64))
        size, lags = layout.fft_size, lags_for(layout.num_subcarriers, self.margin)
        windows = layout.times[: layout.num_samples].reshape(layout.num_symbols, -1)[:, -size:]
        turns = phasor(windows.mean(1)[:, None] * shifts, tf.complex128)
        turns = tf.cast(scaled(turns, tf.transpose(mixtures[:, :count])[:, None]), dtype)
        offsets = tf.cast(shifts[:, None] / layout.spacing - lags, dtype.real_dtype)
        dirichlet = as_complex(sinc(offsets) / sinc(offsets / size))
        spectra = contracted(turns, dirichlet) * phasor(-lags * (size - 1) / (2 * size), dtype)
        gains = tf.signal.ifft(after(spectra, earlier[:1, :1])) * len(lags)
        return tf.cast(energies[:count], dtype.real_dtype), gains

    @functools.cached_property
    def _interference(self) -> np.ndarray:
        """The mean energy that data of unit variance bring to each carrier, from seeded probes."""
        frame, rng, total = self._frame, np.random.RandomState(0), 0.0

        def random(count: int) -> tf.Tensor:
            return phasor(rng.rand(_PROBES_AT_A_TIME, count), tf.complex64)

        with tf.init_scope():
            modes = self._modes(tf.constant(self.max_doppler), tf.zeros([1] * 3, tf.complex64))[1]
            for _ in range(_NUM_PROBES // _PROBES_AT_A_TIME):
                x = frame.spreading.spread(frame.placed(random(int(frame.data_mask.sum()))))
                packed = self._packed(random(len(self._delay)), modes)
                y = GridChannel.of(packed, x.shape[-1], self.margin, x).apply(x)
                y = frame.spreading.despread(y[..., self.margin :][..., : x.shape[-1]])
                total += np.sum(power(frame.flat(y)), 0)
        return np.asarray(total / _NUM_PROBES)
