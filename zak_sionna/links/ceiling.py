"""The SINR ceiling of Theorem 1's precoder at high SNR, and whether an MCS lies below it.

Its filter is confined to ``S_a`` and sees only the taps in ``S_h``, so some interference remains.
No formula gives that for a fading channel: it is measured on a few draws.
"""

import functools
import math

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.arguments.checks import ErrorFloorWarning, warn
from zak_sionna.channel.models import PathModel, PowerDelayProfile
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.channel.windows import window_for
from zak_sionna.dd.filters import mix_frames
from zak_sionna.dd.grid import DDGrid, DDSupport
from zak_sionna.dd.precoding import optimal_filter
from zak_sionna.links.base import Link
from zak_sionna.numerics.randomness import borrowed_generators

_MOST_FRAMES, _MOST_CARRIERS, _NOISE = 32, 2**15, 1e-4
_TOLERATED_LOSS = 0.1
# The gap to capacity: for a short LDPC code, and for an uncoded SER of about 1e-3.
_CODED_GAP_DB, _UNCODED_GAP_DB = 2.0, 6.0


def warn_about_ceiling(link: Link, support: DDSupport, max_doppler: float) -> None:
    bits = link.num_information_bits / link.num_data_symbols
    if bits <= (1 if link.coderate else 2):  # the paper's own, which need no trial
        return
    needed_db = 10 * math.log10(2**bits - 1) + (_CODED_GAP_DB if link.coderate else _UNCODED_GAP_DB)
    source = link.channel_source
    found_db = ceilings_db(link.grid, _as_paths(source), source.antennas, support, max_doppler)
    if (lost := np.sum(found_db < needed_db) / max(found_db.size, 1)) > _TOLERATED_LOSS:
        warn(
            f"With Doppler shifts up to {max_doppler:.4g} Hz, the SINR of Theorem 1 stops at about "
            f"{np.median(found_db):.0f} dB, and {bits:.2g} bits a symbol need {needed_db:.0f} dB. "
            f"About {lost:.0%} of the frames stay below that at any SNR: give "
            "precoder=RZFPrecoder(grid), or --link precoded-rzf.",
            ErrorFloorWarning,
        )


@functools.lru_cache(maxsize=256)
def ceilings_db(
    grid: DDGrid, model: PathModel, arrays: Antennas, support: DDSupport, max_doppler: float
) -> np.ndarray:
    """The signal-to-interference ratio of each user on each of a few channels."""
    source = source_of(model, grid, arrays, "single")
    users, antennas = source.antennas.shape
    count = int(np.clip(_MOST_CARRIERS // (grid.num_carriers * users * antennas), 1, _MOST_FRAMES))
    x = np.exp(2j * np.pi * np.random.default_rng(0).random((count, users, *grid.shape)))
    no = _NOISE * source.profile.mean_gain

    @tf.function(autograph=False)  # the solver takes too many steps to run eagerly
    def received(h: tf.Tensor) -> tf.Tensor:
        a = optimal_filter(grid, support, h, tf.constant(no, tf.float32))
        return mix_frames(grid, h, mix_frames(grid, a, tf.constant(x, h.dtype)))

    with tf.init_scope(), borrowed_generators():
        channel = source.draw(count, tf.constant(max_doppler, tf.float32))
        h = channel.filters(window_for(grid, model.max_delay, max_doppler), np.zeros(1))
        h = tf.reshape(h, [count, users, antennas, *h.shape[-2:]])
        y = received.get_concrete_function(h)(h).numpy()
    gain = np.mean(y * x.conj(), (-2, -1), keepdims=True)
    interference = np.mean(np.abs(y - gain * x) ** 2, (-2, -1))
    heard = interference > 0  # a blocked user has no ceiling to speak of
    return 10 * np.log10(np.abs(gain[..., 0, 0][heard]) ** 2 / interference[heard] + 1e-30)


def _as_paths(source: ChannelSource) -> PathModel:
    """Its profile stands in for a Sionna model, whose draws are slow and may use up a dataset."""
    if isinstance(source.model, PathModel):
        return source.model
    (powers, delays), step = source.profile, 1 / (4 * source.grid.bandwidth)
    merged = np.bincount(np.round(np.maximum(delays, 0) / step).astype(int), powers)
    strong = np.flatnonzero(merged > 1e-5 * merged.sum())
    return PowerDelayProfile([*strong * step], [*10 * np.log10(merged[strong])], 0.0)
