"""What a waveform does to its neighbours in frequency and time, and to its amplifier."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import fft, signal

from zak_sionna.channel.delay_profile import DelayProfile
from zak_sionna.dd.waveform import Waveform
from zak_sionna.links.base import Link
from zak_sionna.links.ofdm.link import OFDMLink

FLOOR_DB = -100.0
_OVERSAMPLING, _FRAMES = 4, 32


class Shaping(NamedTuple):
    """A link's waveform, at four or more samples to one of its bandwidth.

    Attributes:
        rate: The sampling frequency.
        period: The samples from one frame's start to the next's.
        centre: The middle of the band, in hertz.
        shape: From the modulator's output to the waveform.
        match: From the waveform to the carriers received.
        white: The modulator's output for white symbols, given their generator.
    """

    rate: float
    period: int
    centre: float
    shape: Callable[[Any], Any]
    match: Callable[[Any], Any]
    white: Callable[[np.random.Generator], Any]


def shaping_of(link: Link) -> Shaping:
    if not isinstance(link, OFDMLink):
        grid, waveform = link.grid, Waveform(link.grid, _OVERSAMPLING)
        rate = waveform.sampling_frequency
        return Shaping(
            rate,
            math.ceil(grid.occupied_duration * rate - 1e-6),
            0.0,
            waveform.synthesize,
            waveform.match,
            lambda rng: tf.constant(_phases(rng, _FRAMES, grid.num_carriers), link.cdtype),
        )
    resources = link.resource_grid
    used, size = np.asarray(resources.effective_subcarrier_ind), resources.fft_size
    shape, is_used = (_FRAMES, resources.num_ofdm_symbols, size), np.isin(np.arange(size), used)
    return Shaping(
        resources.bandwidth,
        resources.num_time_samples,
        (used.mean() - size // 2) * resources.subcarrier_spacing,
        lambda samples: samples,
        lambda samples: tf.gather(link.demodulator(samples), used, axis=-1),
        lambda rng: link.modulator(tf.constant(_phases(rng, *shape) * is_used, link.cdtype)),
    )


def papr_db(link: Link, samples: tf.Tensor) -> np.ndarray:
    """Of each frame and antenna, over the mean power in the time that the frame occupies."""
    shaping = shaping_of(link)
    power = np.abs(shaping.shape(samples)) ** 2
    return 10 * np.log10(power.max(-1) / power.sum(-1) * shaping.period).ravel()


def spill(link: Link, bandwidth: float, profile: DelayProfile) -> dict[str, float]:
    """The share of power outside ``bandwidth``, and what the frames before and after leak in.

    The symbols are white. The frames follow each other without a gap, through these delays.
    """
    shaping, rng = shaping_of(link), np.random.default_rng(0)
    x = np.asarray(shaping.shape(shaping.white(rng)))
    size = x.shape[-1]
    spectrum = np.sum(np.abs(fft.fft(x, 2 * size)) ** 2, 0)
    offsets = fft.fftfreq(2 * size, 1 / shaping.rate) - shaping.centre
    outside = spectrum[np.abs(offsets) > bandwidth / 2].sum() / spectrum.sum()

    lags = np.round(np.maximum(profile.delays, 0) * shaping.rate).astype(int)
    gains = np.sqrt(np.bincount(lags, profile.powers))
    echoes = signal.fftconvolve(x, gains * _phases(rng, _FRAMES, len(gains)), axes=-1)
    padded = np.pad(echoes, ((0, 0), (shaping.period, shaping.period)))
    after, own, before = (
        np.sum(np.abs(shaping.match(tf.constant(padded[:, at : at + size], link.cdtype))) ** 2)
        for at in shaping.period * np.arange(3)
    )
    return {"out_of_band_db": _db(outside), "leakage_db": _db((before + after) / own)}


def _phases(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.exp(2j * np.pi * rng.random(shape))


def _db(share: float) -> float:
    return round(10 * math.log10(max(share, 10 ** (FLOOR_DB / 10))), 1)
