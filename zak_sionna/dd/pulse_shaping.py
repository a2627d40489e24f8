"""The pulse-shaped waveform, its matched receiver, and its delayed copies."""

import math
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy import fft

from zak_sionna.arguments import checks
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.tails import MAX_TAIL, tail_length
from zak_sionna.numerics.tensors import pad_axis, phasor, reshape_last

MAX_OVERSAMPLING = 64
_LONGEST_SPAN = 4096


@dataclass(frozen=True)
class PulseShaper:
    """``x(t) = Σₙ s[n mod MN] P₂(n/MN) √B p₁(Bt − n)``, sampled at ``oversampling · B``.

    The samples are ``x(t)`` over the root of the sampling frequency, so their energy is that of
    the waveform. They start before the frame by the pulse's tail, and end after it by that tail
    and one delay period, which leaves room for the channel's delay spread.

    With a ``span``, ``p₁`` is cut to so many delay bins, and scaled back to unit energy.
    """

    grid: DDGrid
    oversampling: int
    span: int | None = None

    @property
    def sampling_frequency(self) -> float:
        return self.oversampling * self.grid.bandwidth

    @property
    def room(self) -> float:
        """The longest delay, in seconds, that keeps the frame within the samples."""
        grid = self.grid
        return grid.delay_period + 2 * tail_length(grid.pulse, "delay") / grid.bandwidth

    @property
    def _symbol_indices(self) -> np.ndarray:
        """The ``n`` that the samples span."""
        grid = self.grid
        edge = math.ceil(grid.pulse.spectrum_edge("doppler") * grid.num_carriers)
        tail = tail_length(grid.pulse, "delay")
        # The FFT wraps a longer tail around, which would leave a sinc an error of −39 dB.
        half = edge + (4 if tail < MAX_TAIL else 10) * tail
        return np.arange(fft.next_fast_len(2 * half + grid.num_delay_bins + 1, real=True)) - half

    @property
    def num_samples(self) -> int:
        return len(self._symbol_indices) * self.oversampling

    @property
    def sample_times(self) -> np.ndarray:
        first = self._symbol_indices[0] * self.oversampling
        return (first + np.arange(self.num_samples)) / self.sampling_frequency

    def _window(self, dtype: tf.DType) -> tf.Tensor:
        times = self._symbol_indices / self.grid.num_carriers
        return tf.constant(self.grid.pulse.spectrum("doppler", times), dtype)

    def _spectrum(self, dtype: tf.DType) -> tf.Tensor:
        bins = fft.fftfreq(self.num_samples, 1 / self.num_samples).round()
        spectrum = self.grid.pulse.spectrum("delay", bins / len(self._symbol_indices))
        if self.span is not None:
            cut = fft.fft(fft.ifft(spectrum) * (2 * np.abs(bins) <= self.span * self.oversampling))
            spectrum = cut.real * np.linalg.norm(spectrum) / np.linalg.norm(cut)
        return tf.constant(spectrum * math.sqrt(self.oversampling), dtype)

    def synthesize(self, s: tf.Tensor) -> tf.Tensor:
        """The waveform ``[..., num_samples]`` of the samples ``[..., MN]``."""
        repeated = tf.gather(s, self._symbol_indices % self.grid.num_carriers, axis=-1)
        spectrum = tf.signal.fft(repeated * self._window(s.dtype))
        images = tf.concat([spectrum] * self.oversampling, -1)
        return tf.signal.ifft(images * self._spectrum(s.dtype))

    def match(self, r: tf.Tensor) -> tf.Tensor:
        """The adjoint of :meth:`synthesize`: matched filter, window, and aliasing to one frame."""
        filtered = tf.signal.ifft(tf.signal.fft(r) * self._spectrum(r.dtype))
        windowed = filtered[..., :: self.oversampling] * self._window(r.dtype)
        size, indices = self.grid.num_carriers, self._symbol_indices
        padded = pad_axis(windowed, indices[0] % size, -(indices[-1] + 1) % size, -1)
        return tf.reduce_sum(reshape_last(padded, 1, [padded.shape[-1] // size, size]), -2)

    def delayed(self, x: tf.Tensor, delay: tf.Tensor) -> tf.Tensor:
        """``x(t − τᵢ)`` as ``[..., P, num_samples]``, for delays ``[..., P]``."""
        frequencies = fft.fftfreq(self.num_samples, 1 / self.sampling_frequency)
        shift = phasor(-delay[..., None] * tf.constant(frequencies, delay.dtype), x.dtype)
        return tf.signal.ifft(tf.signal.fft(x)[..., None, :] * shift)


def oversampling_of(given: int | None) -> int:
    """That of a frame's waveform."""
    return checks.integer("oversampling", 4 if given is None else given, 2, MAX_OVERSAMPLING)


def check_pulse_span(span: int | None) -> int | None:
    return None if span is None else checks.integer("pulse_span", span, 2, _LONGEST_SPAN)
