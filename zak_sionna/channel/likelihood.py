"""How well a channel's statistics explain what a known waveform has become, at each offset.

Through a Rayleigh channel of a given power-delay profile and Doppler spread, the waveform is a
Gaussian vector with few eigenvectors. Its log-likelihood is the energy on each, weighted by the
Wiener gain. So at a high SNR a weak path counts as much as a strong one, and the likeliest offsets
are those that leave every path within the channel's spread. Times are in samples, and frequencies
in cycles a sample.
"""

import numpy as np
import tensorflow as tf
from scipy import fft, linalg

from zak_sionna.dd.prior import num_jakes_shifts
from zak_sionna.numerics.tensors import pad_axis, power

_WEAKEST, _MOST_MODES, _MOST_IN_TIME = 1e-4, 256, 32
_SAMPLES_FOR_A_TONE = 8


class OffsetLikelihood:
    """For the ``known`` waveform at ``num_lags`` delays in a row, and at each of ``offsets``.

    Args:
        profile: The mean power that arrives 0, 1, 2, … samples after the start.
        interference: The variance that adds to that of the noise.

    Attributes:
        size: The samples that it looks at.
    """

    def __init__(
        self,
        known: np.ndarray,
        profile: np.ndarray,
        max_doppler: float,
        num_lags: int,
        offsets: np.ndarray,
        interference: float,
    ) -> None:
        times, reach = np.arange(len(known)), len(profile) + num_lags - 1
        self.size, self._interference = len(known) + reach - 1, interference
        self._length = fft.next_fast_len(self.size)
        fading = _fading_modes(max_doppler, times)  # [times, J]
        correlation = fft.ifft(np.abs(fft.fft(known, self._length)) ** 2)[: len(profile)]
        roots = np.sqrt(profile)[:, None]
        filters = _strongest(roots * linalg.toeplitz(correlation) * roots.T)[1] * roots
        filters = filters[:, : _MOST_MODES // fading.shape[1]]  # [delays, D]
        spectra = fft.fft(known[:, None] * fading, self._length, 0, "ortho")
        modes = fft.fft(filters, self._length, 0)[:, :, None] * spectra[:, None]
        modes = modes.reshape(self._length, -1)
        self._energies, rotation = _strongest(modes.conj().T @ modes)
        self._rotation = rotation.conj() / np.sqrt(self._energies)  # [D J, modes]

        # Every fading mode at every offset is a sum of a few slow tones.
        widest = max_doppler + np.abs(offsets).max()
        shifts = np.linspace(-widest, widest, int(4 * widest * len(times)) + 12)
        tones = linalg.orth(np.exp(2j * np.pi * np.outer(times, shifts)), _WEAKEST)
        self._templates = fft.fft(known * tones.T, self._length).conj()  # [tones, length]
        step = max(len(times) // (_SAMPLES_FOR_A_TONE * tones.shape[1]), 1)
        turns = np.exp(2j * np.pi * np.outer(times[::step], offsets))
        turned = (turns[:, :, None] * fading[::step, None]).reshape(len(turns), -1)
        weights = linalg.lstsq(tones[::step].conj(), turned.conj())[0]
        self._from_tones = weights.reshape(len(weights), len(offsets), -1)  # [tones, offsets, J]
        self._twist = np.exp(-2j * np.pi * np.outer(range(reach), offsets))[..., None]
        moved = (np.pad(filters.conj(), [(n, num_lags - 1 - n), (0, 0)]) for n in range(num_lags))
        self._filters = np.stack([*moved], 1)  # [reach, lags, D]

    def __call__(self, r: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """From ``[batch, antennas, size]`` and ``[batch]`` to ``[batch, lags, offsets]``."""

        def constant(x: np.ndarray) -> tf.Tensor:
            return tf.constant(x, r.dtype)

        (reach, num_offsets, _), num_lags = self._twist.shape, self._filters.shape[1]
        spectrum = tf.signal.fft(pad_axis(r, 0, self._length - self.size, -1))
        x = tf.signal.ifft(spectrum[:, :, None] * constant(self._templates))[..., :reach]
        x = tf.tensordot(x, constant(self._from_tones), [[2], [0]])
        x = tf.reshape(x, [-1, *x.shape[2:]]) * constant(self._twist)  # [.., reach, offsets, J]
        x = tf.einsum("brfj,rld->blfdj", x, constant(self._filters))
        x = tf.reshape(x, [-1, len(self._rotation)]) @ constant(self._rotation)
        shape = -1, r.shape[1], num_lags * num_offsets, len(self._energies)
        energies = tf.reduce_sum(tf.reshape(power(x), shape), 1)  # [batch, lags offsets, modes]
        signal, noise = tf.constant(self._energies, no.dtype), no[:, None] + self._interference
        scores = tf.linalg.matvec(energies, signal / (signal + noise) / noise)
        return tf.reshape(scores, [-1, num_lags, num_offsets])


def _fading_modes(max_doppler: float, times: np.ndarray) -> np.ndarray:
    """A gain of the Jakes spectrum is their sum, with independent weights of unit variance."""
    count = num_jakes_shifts(max_doppler, len(times))
    shifts = max_doppler * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    tones = np.exp(2j * np.pi * np.outer(times, shifts)) / np.sqrt(count)
    return tones @ _strongest(tones.conj().T @ tones)[1][:, :_MOST_IN_TIME]


def _strongest(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that count, from the largest down, and their eigenvectors."""
    values, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(values > _WEAKEST * values[-1])[::-1]
    return values[kept], vectors[:, kept]
