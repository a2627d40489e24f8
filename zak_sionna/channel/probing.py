"""What a link learns of its channel model from trial draws, before it is built."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import signal
from sionna.phy.channel import ChannelModel, CIRDataset

from zak_sionna.channel.fading import Fading
from zak_sionna.channel.models import FixedPaths, PowerDelayProfile
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.sampled import single_antenna
from zak_sionna.channel.sionna_models import SionnaChannel, require_static
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.randomness import borrowed_generators

_NEGLECTED_ENERGY = 1e-3
_PROBE_FRAMES = 32
_PROFILE_FRAMES = 512
_PROBE_STEPS = 1024


def _probe(model: ChannelModel, grid: DDGrid) -> SionnaChannel:
    """Measure a model's largest delay, and the edge of its Doppler spectrum."""
    rate = 4 * grid.doppler_period
    with borrowed_generators():
        gains, delay = single_antenna(model(_PROBE_FRAMES, 1, rate), tf.complex128)
        if isinstance(model, CIRDataset):
            require_static(gains)
            return SionnaChannel(model, max(float(np.max(delay)), 0), 0.0)
        gains, _ = single_antenna(model(4, _PROBE_STEPS, rate), tf.complex128)
    shifts, spectrum = signal.periodogram(
        gains.numpy(), rate, "hann", detrend=False, return_onesided=False
    )
    order = np.argsort(np.abs(shifts))
    share = np.cumsum(spectrum.sum((0, 1))[order])
    edge = np.abs(shifts[order][np.searchsorted(share, (1 - _NEGLECTED_ENERGY) * share[-1])])
    # The taper widens each line by about two bins.
    max_doppler = max(edge - 2 * rate / _PROBE_STEPS, 0)
    return SionnaChannel(model, max(float(np.max(delay)), 0), max_doppler)


def delay_profile(channel: Fading, grid: DDGrid) -> tuple[np.ndarray, np.ndarray]:
    """The channel's mean powers and delays, from trial draws if need be. The delays increase."""
    if isinstance(channel, PowerDelayProfile):
        order = np.argsort(channel.delays)
        return channel.mean_powers[order], np.array(channel.delays)[order]
    count = channel._dataset_batch_size or _PROFILE_FRAMES
    with borrowed_generators():
        trial = channel._realize(grid, count, tf.constant(channel.max_doppler, tf.float64), 0.0)
        gains, delays = trial.impulse_response(np.zeros(1))
    delays, path = np.unique(delays.numpy().ravel(), return_inverse=True)
    return np.bincount(path, np.abs(gains.numpy().ravel()) ** 2) / count, delays


def significant_delay(powers: np.ndarray, delays: np.ndarray) -> float:
    """The delay within which 99.9 % of the energy arrives: a guard for the rest would not pay."""
    last = np.searchsorted(np.cumsum(powers), (1 - _NEGLECTED_ENERGY) * powers.sum())
    return max(float(delays[last]), 0.0)


def as_fading(channel: Any, grid: DDGrid) -> Fading:
    """Whatever a link accepts as its ``channel``."""
    if isinstance(channel, Fading):
        return channel
    if isinstance(channel, DDPaths):
        return FixedPaths.of(channel)
    if isinstance(channel, ChannelModel):
        return _probe(channel, grid)
    raise TypeError(
        f"channel={channel!r} is not a channel: give a path model such as VehicularA(1e3), "
        "DDPaths, or a Sionna ChannelModel."
    )
