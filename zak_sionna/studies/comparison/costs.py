"""A link's other costs: PAPR, out-of-band emission, inter-frame interference and receiver time."""

import functools
import math
import time
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import signal

from zak_sionna.channel.model import DelayProfile
from zak_sionna.layers.internals import call_scope
from zak_sionna.links.base import Link
from zak_sionna.links.parts import parts_of
from zak_sionna.numerics.randomness import borrowed_generators, reseed
from zak_sionna.numerics.signal_quality import band_shares, papr_db
from zak_sionna.numerics.tensors import power
from zak_sionna.sweeps.compiled import Releasable
from zak_sionna.sweeps.counter import error_counter
from zak_sionna.sweeps.executors import apply_settings
from zak_sionna.sweeps.tally import Point

FLOOR_DB = -100.0
_FRAMES = 32
_TURNS, _MOST_FRAMES = 4, 1024


def paprs_db(link: Link, samples: tf.Tensor) -> np.ndarray:
    """Of each frame and antenna, over the mean power in the time that the frame occupies."""
    shaping = parts_of(link).radio.shaping
    x = shaping.shape(samples)
    return np.ravel(papr_db(x, tf.reduce_sum(power(x), -1) / shaping.period))


def emissions(link: Link, bandwidth: float, profile: DelayProfile) -> dict[str, float]:
    """The out-of-band emission beyond ``bandwidth``, and the interference from adjacent frames.

    The symbols are white. The frames follow each other without a gap, through these delays.
    """
    shaping, rng = parts_of(link).radio.shaping, np.random.default_rng(0)
    x = np.asarray(shaping.shape(shaping.white(functools.partial(_phases, rng, _FRAMES))))
    size, period = x.shape[-1], math.ceil(shaping.period - 1e-6)
    band = np.array([shaping.centre / shaping.rate]), bandwidth / shaping.rate
    outside = 1 - float(band_shares(tf.constant(x, tf.complex128), *band)[0])

    lags = np.round(np.maximum(profile.delays, 0) * shaping.rate).astype(int)
    gains = np.sqrt(np.bincount(lags, profile.powers))
    received = signal.fftconvolve(x, gains * _phases(rng, _FRAMES, len(gains)), axes=-1)
    padded = tf.constant(np.pad(received, ((0, 0), (period, period))), link.cdtype)
    after, own, before = (
        np.sum(np.abs(shaping.carriers(shaping.match(padded[:, at : at + size]))) ** 2)
        for at in period * np.arange(3)
    )
    return {"out_of_band_db": _db(outside), "leakage_db": _db((before + after) / own)}


def _phases(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.exp(2j * np.pi * rng.random(shape))


def _db(share: float) -> float:
    return round(10 * math.log10(max(share, 10 ** (FLOOR_DB / 10))), 1)


def costs_of(link: Any, point: Point, batch_size: int, frames: int) -> dict[str, float]:
    """The time is what the whole link takes beyond a copy that ends with the demodulator."""

    def until_receiver(batch_size: int, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        recording = parts_of(link).stages.recording(until=link.demodulator)
        with call_scope(link, training=False), recording as outputs:
            link.send(batch_size, link.ebno_db_to_no(ebno_db))
        return outputs[id(link.modulator)], outputs[id(link.demodulator)]

    apply_settings(link, point.parameters)
    front = Releasable(until_receiver, parts_of(link).channel.traits.compiles_under_xla)
    ebno_db = tf.constant(point.ebno_db, link.rdtype)

    def seconds(program: Any, seed: int) -> float:
        reseed(seed)
        start = time.perf_counter()
        program(batch_size, ebno_db)
        return time.perf_counter() - start

    with borrowed_generators():
        reseed(0)
        batches = range(math.ceil(min(frames, _MOST_FRAMES) / batch_size))
        ratios = np.concatenate([paprs_db(link, front(batch_size, ebno_db)[0]) for _ in batches])
        turns = [seconds(error_counter(link), n) - seconds(front, n) for n in range(_TURNS + 1)]
    median, rare = np.percentile(ratios, [50, 99]).round(1).tolist()
    # The first run may include compilation.
    per_frame = max(float(np.median(turns[1:])), 0.0) / batch_size
    return {"papr_db": median, "papr_db_99": rare, "receiver_ms": round(1e3 * per_frame, 2)}
