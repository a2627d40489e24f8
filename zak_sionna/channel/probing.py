"""What a link makes of the channel that it is given."""

import math
import warnings
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel

from zak_sionna.channel.delay_profile import DelayProfile
from zak_sionna.channel.fading import Fading
from zak_sionna.channel.models import FixedPaths, PowerDelayProfile
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.sionna_models import SionnaChannel, TR38901Channel
from zak_sionna.channel.windows import MATERIAL_LOSS, warn_about_spread
from zak_sionna.dd.grid import DDGrid

_GAIN_TOLERANCE_DB = 1.0


def as_fading(channel: Any, grid: DDGrid) -> Fading:
    """Whatever a link accepts as its ``channel``."""
    if isinstance(channel, DDPaths):
        channel = FixedPaths.of(channel)
    elif isinstance(channel, ChannelModel) and not isinstance(channel, Fading):
        channel = SionnaChannel(channel)
    if not isinstance(channel, Fading):
        raise TypeError(
            f"channel={channel!r} is not a channel: give a path model such as VehicularA(1e3), "
            "DDPaths, or a Sionna ChannelModel."
        )
    if channel.max_delay > grid.duration:
        raise ValueError(
            f"The channel's delay={channel.max_delay:g} s exceeds the frame of {grid.duration:g} "
            "s: give seconds (not µs or ns), or lower doppler_period."
        )
    return channel


def delay_profile(channel: Fading, grid: DDGrid) -> DelayProfile:
    """The channel's mean powers and delays, from trial draws if need be."""
    if isinstance(channel, PowerDelayProfile):
        return DelayProfile.of(channel.mean_powers, channel.delays)
    if isinstance(channel, FixedPaths):
        real, imag, delays, _ = np.array(channel.rows).transpose(2, 0, 1)
        return DelayProfile.of(real**2 + imag**2, delays, len(delays))
    return channel._delay_profile(grid)


def warn_about_channel(channel: Fading, grid: DDGrid) -> None:
    """Tell the user where a channel is not what a link presumes."""
    warn_about_spread(grid, channel._usual_delay, 2 * channel.max_doppler)
    if isinstance(channel, TR38901Channel):  # of unit gain and causal, so spare the trial draws
        return
    profile = delay_profile(channel, grid)
    gain_db = 10 * math.log10(profile.mean_gain) if profile.mean_gain else -math.inf
    if abs(gain_db) > _GAIN_TOLERANCE_DB:
        remedy = (
            "give channel=SionnaChannel(model, normalize=True)"
            if isinstance(channel, SionnaChannel)
            else "scale the paths' gains to a total power of one, as normalize=True does for "
            "ray-traced ones"
        )
        warnings.warn(
            f"The channel's mean gain is {gain_db:+.1f} dB, but Eb/N0 and the total SNR presume 0 "
            f"dB, so they are off by as much: {remedy}.",
            stacklevel=4,
        )
    early = profile.powers[profile.delays < -1 / grid.bandwidth].sum()
    if early > MATERIAL_LOSS * profile.mean_gain:
        warnings.warn(
            f"The channel has a path at {profile.delays[0]:g} s, but a link's guards and supports "
            "begin at 0: count the delays from the first path.",
            stacklevel=4,
        )
