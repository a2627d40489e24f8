"""The transmit filter of filtered OFDM, and the spectrum that it shapes.

Frequencies are in hertz from the middle of the subcarriers.
"""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy import fft

from zak_sionna.arguments import checks
from zak_sionna.channel.time_domain import mirrored
from zak_sionna.frames.ofdm.layout import OFDMLayout

_MOST_ATTENUATION_DB = 100
_BINS_PER_SUBCARRIER = 8


@dataclass(frozen=True)
class Lowpass:
    """It passes the subcarriers, and falls as a raised cosine up to the adjacent channel's."""

    layout: OFDMLayout
    guard_band: float
    attenuation_db: float = 0.0

    def __post_init__(self) -> None:
        checks.number("stopband_attenuation_db", self.attenuation_db, 0, _MOST_ATTENUATION_DB, "dB")

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        band = self.layout.num_subcarriers * self.layout.spacing
        transition = max(band * self.guard_band / (1 - self.guard_band), 1e-9 * band)
        way = np.clip((np.abs(frequencies) - band / 2) / transition, 0, 1)
        return 1 - (1 - 10 ** (-self.attenuation_db / 20)) * np.sin(np.pi / 2 * way) ** 2

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        """It keeps the mean energy. The frames before and after ring into this one."""
        if not self.attenuation_db:
            return x
        frequencies, density = spectrum_of(self.layout)
        gain = (density @ self.response(frequencies) ** 2) ** -0.5
        response = gain * self.response(_frequencies(self.layout, 2 * x.shape[-1]))
        spectrum = tf.signal.fft(tf.concat([x, mirrored(x)], -1))
        return tf.signal.ifft(spectrum * tf.constant(response, x.dtype))[..., : x.shape[-1]]


def spectrum_of(layout: OFDMLayout) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the share of the power at each if the symbols are white."""
    size, rising = _BINS_PER_SUBCARRIER * layout.fft_size, layout.rising
    pulse = np.concatenate([rising, np.ones(layout.symbol_length - layout.ramp), 1 - rising])
    comb = np.zeros(size)
    comb[_BINS_PER_SUBCARRIER * layout.subcarriers] = 1
    density = fft.irfft(fft.rfft(np.abs(fft.fft(pulse, size)) ** 2) * fft.rfft(comb))
    return _frequencies(layout, size), density / density.sum()


def _frequencies(layout: OFDMLayout, size: int) -> np.ndarray:
    return layout.spacing * (fft.fftfreq(size) * layout.fft_size - layout.subcarriers.mean())
