"""A burst: a preamble, and frames that follow it and each other after a guard."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import fft, linalg

from zak_sionna.dd.pulse_shaping import oversampling_of
from zak_sionna.frames.transmitter import FrameTransmitter
from zak_sionna.recordings.packets import Framing

# Over so many delay bins, a clock that is 20 ppm off drifts by a tenth of one.
_LONGEST_BURST = 5000
_TAIL_BINS, _FLAT_SHARE = 3, 0.85
_LEAST_NOISE = 1e-6


class Bursts:
    """For a link that synchronizes. One preamble serves several of its frames.

    Attributes:
        size: The samples from one preamble to the next.
        first: Where a burst's samples begin, counted from its preamble; never after it.
        span: Their number, with the tails of the last frame.
    """

    def __init__(self, link: Any) -> None:
        preamble, modem, grid = (
            link.frame_config.preamble_layout,
            link.frame_config.modem,
            link.grid,
        )
        self.link, self.framing = link, Framing(link.num_information_bits)
        self.synchronizer, self.rate = link.rx.synchronizer, modem.rate
        frames = replace(
            link.frame_config, preamble=None, oversampling=oversampling_of(link.oversampling)
        )
        self._transmitter = FrameTransmitter(frames, precision=link.precision)
        self._stride = math.ceil(modem.period) + preamble.guard
        self.num_frames = max(int(_LONGEST_BURST * self.rate / grid.bandwidth / self._stride), 1)
        self.size = preamble.overhead + self.num_frames * self._stride
        self._frame_size, self.first = len(modem.times), min(preamble.lead, 0)
        self._lead = preamble.lead - self.first
        self.span = max(
            self._lead + (self.num_frames - 1) * self._stride + self._frame_size, self.size
        )
        self._nominal = float(link.nominal_power())
        self._band, self._explained = self._preamble_space()

    def waveform(self, packets: np.ndarray) -> np.ndarray:
        """From ``[bursts, num_frames, bytes]`` to samples, whose end overlaps what follows."""
        bits = self.framing.bits(packets.reshape(-1, packets.shape[-1]))
        frames = np.asarray(self._transmitter(bits)).reshape(len(packets), self.num_frames, -1)
        samples = np.zeros((len(packets) - 1) * self.size + self.span, np.complex64)
        preamble = math.sqrt(self._nominal) * self.synchronizer.preamble
        for at, burst in zip(range(0, len(samples), self.size), frames, strict=False):
            samples[at - self.first :][: len(preamble)] += preamble
            for index, frame in enumerate(burst):
                samples[at + self._lead + index * self._stride :][: len(frame)] += frame
        return samples

    def levels(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What scales aligned bursts ``[bursts, span]`` to the nominal power, and their ``no``.

        The noise is what the channel cannot make of the preamble. Both powers are measured within
        the band, since a radio filters the rest.
        """
        size = len(self.synchronizer.preamble)
        spectrum = fft.fft(x[:, -self.first :][:, :size], norm="ortho")[:, self._band]
        rest = spectrum - spectrum @ self._explained.conj() @ self._explained.T
        noise = np.sum(np.abs(rest) ** 2, 1) / np.subtract(*self._explained.shape)
        length, share = fft.next_fast_len(self.size), self.link.grid.bandwidth / self.rate
        in_band = np.abs(fft.fftfreq(length)) <= share / 2
        density = (
            np.mean(np.abs(fft.fft(x[:, : self.size], length)[:, in_band]) ** 2, 1) / self.size
        )
        gain = np.maximum(density - noise, 0.1 * density + 1e-30) * share / self._nominal
        scale, no = 1 / np.sqrt(gain), np.maximum(noise / gain, _LEAST_NOISE)
        return scale.astype(np.float32), no.astype(np.float32)

    def frames_of(self, x: np.ndarray) -> np.ndarray:
        """From aligned bursts ``[bursts, span]`` to ``[bursts, num_frames, samples]``."""
        frames = np.lib.stride_tricks.sliding_window_view(x[:, self._lead :], self._frame_size, 1)
        return frames[:, :: self._stride][:, : self.num_frames]

    def decode(self, frames: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """The receiver's steps after synchronization."""
        rx, settings = self.link.rx, self.link.stage_settings()
        return self.link.decode(rx.detect(*rx.demodulate(frames, no, settings), None, settings).llr)

    def snr_db(self, no: float) -> float:
        """The total SNR of a frame."""
        return 10 * math.log10(float(self._transmitter.config.total_snr_db_to_no(0.0)) / no)

    def channel_of(self, frame: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """The cross-ambiguity of a frame with what was sent, as a delay-Doppler filter."""
        grid, times = self.link.grid, self.link.frame_config.modem.times
        sent = np.asarray(self._transmitter(bits[None] > 0))[0]
        support = grid.support(self.link.channel.max_delay, self.link.channel.max_doppler)
        delays, shifts = (np.arange(-n - 2, n + 3) for n in support.half_widths)
        ramps = np.outer(delays / grid.bandwidth, fft.fftfreq(len(sent), 1 / self.rate))
        copies = fft.ifft(fft.fft(sent) * np.exp(-2j * np.pi * ramps))
        tones = np.exp(-2j * np.pi * np.outer(times, shifts) / grid.duration)
        return (frame * copies.conj()) @ tones / np.vdot(sent, sent)

    def _preamble_space(self) -> tuple[np.ndarray, np.ndarray]:
        """The bins of its flat band, and there a basis of delayed copies with drifting gains."""
        preamble, bandwidth = self.synchronizer.preamble, self.link.grid.bandwidth
        size, latest = len(preamble), self.link.channel_source.profile.significant_delay
        delays = np.arange(-_TAIL_BINS, latest * bandwidth + _TAIL_BINS, 0.5) / bandwidth
        ramps = np.exp(-2j * np.pi * np.outer(delays, fft.fftfreq(2 * size, 1 / self.rate)))
        copies = fft.ifft(fft.fft(preamble, 2 * size) * ramps)[:, :size]
        band = np.abs(fft.fftfreq(size, 1 / self.rate)) <= _FLAT_SHARE * bandwidth / 2
        columns = fft.fft(np.vstack([copies, copies * np.linspace(-1, 1, size)]))[:, band].T
        return band, linalg.orth(columns, 1e-3)[:, : band.sum() * 3 // 4]
