"""What a waveform does to its neighbours in frequency and time, and to its amplifier."""

import functools
import math

import numpy as np
import tensorflow as tf
from scipy import fft, signal

from zak_sionna.channel.model import DelayProfile
from zak_sionna.links.base import Link
from zak_sionna.links.parts import parts_of

FLOOR_DB = -100.0
_FRAMES = 32


def papr_db(link: Link, samples: tf.Tensor) -> np.ndarray:
    """Of each frame and antenna, over the mean power in the time that the frame occupies."""
    shaping = parts_of(link).waveform.shaping()
    power = np.abs(shaping.shape(samples)) ** 2
    return 10 * np.log10(power.max(-1) / power.sum(-1) * shaping.period).ravel()


def spill(link: Link, bandwidth: float, profile: DelayProfile) -> dict[str, float]:
    """The share of power outside ``bandwidth``, and what the frames before and after leak in.

    The symbols are white. The frames follow each other without a gap, through these delays.
    """
    shaping, rng = parts_of(link).waveform.shaping(), np.random.default_rng(0)
    x = np.asarray(shaping.shape(shaping.white(functools.partial(_phases, rng, _FRAMES))))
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
