"""What a link makes of the channel that it is given."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel

from zak_sionna.channel.bridge.sionna_channel import SionnaChannel
from zak_sionna.channel.each_user import EachUser
from zak_sionna.channel.fading import ChannelSource, Fading
from zak_sionna.channel.fixed_paths import FixedPaths
from zak_sionna.channel.models import PathModel
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.terminals import ONE_TO_ONE, Terminals
from zak_sionna.channel.windows import MATERIAL_LOSS, warn_about_spread
from zak_sionna.dd.antennas import Antennas
from zak_sionna.dd.grid import DDGrid, check_grid

_GAIN_TOLERANCE_DB = 1.0


def source_of(
    channel: Any, grid: DDGrid, terminals: Terminals | None = ONE_TO_ONE
) -> ChannelSource:
    """For whatever a link accepts as its ``channel``. Its statistics need no ``terminals``."""
    if isinstance(channel, ChannelSource):
        return channel
    if isinstance(channel, DDPaths):
        channel = FixedPaths.of(channel, terminals)
    elif isinstance(channel, ChannelModel) and not isinstance(channel, Fading):
        channel = SionnaChannel(channel)
    if not isinstance(channel, Fading):
        raise TypeError(
            f"channel={channel!r} is not a channel: give a path model such as VehicularA(1e3), "
            "DDPaths, or a Sionna ChannelModel."
        )
    if channel.max_delay > check_grid(grid).duration:
        raise ValueError(
            f"The channel's delay={channel.max_delay:g} s exceeds the frame of {grid.duration:g} "
            "s: give seconds (not µs or ns), or lower doppler_period."
        )
    if terminals is None:
        return channel.__source__(grid, Antennas.of(*channel.__antennas__() or (None, None)))
    source = _source_between(channel, grid, terminals)
    source.terminals = terminals
    return source


def _source_between(channel: Fading, grid: DDGrid, terminals: Terminals) -> ChannelSource:
    own, antennas = channel.__antennas__(), terminals.antennas
    one_user = replace(antennas, num_rx=1)
    if (terminals.num_users or 1) > 1 and own in (None, one_user.shape):
        return EachUser(channel.__source__(grid, one_user), antennas.num_rx)
    if own is None or own == antennas.shape:
        return channel.__source__(grid, antennas)
    remedy = (
        "they are swapped, so change the model's direction, or exchange the two axes"
        if own == antennas.shape[::-1]
        else "give the link num_tx_ant, and num_rx_ant or num_users, to match, or change the arrays"
    )
    raise ValueError(
        f"The channel has {own[0]} receiving and {own[1]} transmitting antennas, and the link "
        f"{antennas.num_rx} and {antennas.num_tx}: {remedy}."
    )


def _warn_about_periods(source: ChannelSource) -> None:
    """Tell a spread that the grid cannot hold from an offset that all paths share."""
    grid, (powers, delays), last = source.grid, source.profile, source.usual_delay
    first = float(np.clip(delays[powers > 0].min(initial=last), 0, last))
    spread, reach = source.doppler_spread, source.model.max_doppler
    warn_about_spread(grid, last - first, spread)
    for name, offset, own, extent, period, unit in (
        ("delay", first, last - first, last, grid.delay_period, "s"),
        ("Doppler shift", reach - spread / 2, spread, 2 * reach, grid.doppler_period, "Hz"),
    ):
        if own < period <= extent:
            warnings.warn(
                f"The paths have a common {name} of {offset:g} {unit}, and a spread of {own:g} "
                f"{unit} about it. A link presumes that synchronisation has removed the common "
                "part: subtract it from the paths.",
                stacklevel=5,
            )


def warn_about_channel(source: ChannelSource) -> None:
    """Tell the user where a channel is not what a link presumes."""
    grid, model = source.grid, source.model
    if isinstance(model, PathModel) and type(model).__call__ is not PathModel.__call__:
        warnings.warn(
            f"channel={type(model).__name__} has a __call__ of its own, but a link draws from its "
            "profile and never calls it: give channel=SionnaChannel(model), and let the call turn "
            "(batch_size, num_time_steps, sampling_frequency) into Sionna's (a, tau).",
            stacklevel=4,
        )
    if (
        isinstance(model, FixedPaths)
        and len(model.rows) * model.antennas[0] < source.antennas.num_rx
    ):
        warnings.warn(
            f"The paths hold {len(model.rows)} receivers for num_users={source.antennas.num_rx}, "
            "so users share a channel and cannot be separated: give a row of paths for each.",
            stacklevel=4,
        )
    _warn_about_periods(source)
    if source.is_standard:
        return
    profile = source.profile
    gain_db = 10 * math.log10(profile.mean_gain) if profile.mean_gain else -math.inf
    if abs(gain_db) > _GAIN_TOLERANCE_DB:
        warnings.warn(
            f"The channel's mean gain is {gain_db:+.1f} dB, but Eb/N0 and the total SNR presume 0 "
            f"dB, so they are off by as much: {source.how_to_normalize}.",
            stacklevel=4,
        )
    early = profile.powers[profile.delays < -1 / grid.bandwidth].sum()
    if early > MATERIAL_LOSS * profile.mean_gain:
        warnings.warn(
            f"The channel has a path at {profile.delays[0]:g} s, but a link's guards and supports "
            "begin at 0: count the delays from the first path.",
            stacklevel=4,
        )
