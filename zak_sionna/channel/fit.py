"""Warnings where a channel is not what a link presumes."""

import math

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.channel.fixed_paths import FixedPaths
from zak_sionna.channel.models import PathModel
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.windows import MATERIAL_LOSS, warn_about_spread

_GAIN_TOLERANCE_DB = 1.0


def _warn_about_periods(source: ChannelSource) -> None:
    """Tell a spread that the grid cannot hold from an offset that all paths share."""
    grid, (powers, delays), last = source.grid, source.profile, source.traits.usual_delay
    first = float(np.clip(delays[powers > 0].min(initial=last), 0, last))
    spread, reach = source.traits.doppler_spread, source.model.max_doppler
    warn_about_spread(grid, last - first, spread)
    for name, offset, own, extent, period, unit in (
        ("delay", first, last - first, last, grid.delay_period, "s"),
        ("Doppler shift", reach - spread / 2, spread, 2 * reach, grid.doppler_period, "Hz"),
    ):
        if own < period <= extent:
            checks.warn(
                f"The paths have a common {name} of {offset:g} {unit}, and a spread of {own:g} "
                f"{unit} about it. A link presumes that synchronisation has removed the common "
                "part: subtract it from the paths."
            )


def warn_about_channel(source: ChannelSource) -> None:
    """Tell the user where a channel is not what a link presumes."""
    grid, model = source.grid, source.model
    if isinstance(model, PathModel) and type(model).__call__ is not PathModel.__call__:
        checks.warn(
            f"channel={type(model).__name__} has a __call__ of its own, but a link draws from its "
            "profile and never calls it: give channel=SionnaChannel(model), and let the call turn "
            "(batch_size, num_time_steps, sampling_frequency) into Sionna's (a, tau)."
        )
    if (
        isinstance(model, FixedPaths)
        and len(model.rows) * model.antennas[0] < source.antennas.num_rx
    ):
        checks.warn(
            f"The paths hold {len(model.rows)} receivers for num_users={source.antennas.num_rx}, "
            "so users share a channel and cannot be separated: give a row of paths for each."
        )
    _warn_about_periods(source)
    profile = source.profile
    gain_db = 10 * math.log10(profile.mean_gain) if profile.mean_gain else -math.inf
    if abs(gain_db) > _GAIN_TOLERANCE_DB:
        checks.warn(
            f"The channel's mean gain is {gain_db:+.1f} dB, but Eb/N0 and the total SNR presume 0 "
            f"dB, so they are off by as much: {source.traits.how_to_normalize}."
        )
    early = profile.powers[profile.delays < -1 / grid.bandwidth].sum()
    if early > MATERIAL_LOSS * profile.mean_gain:
        checks.warn(
            f"The channel has a path at {profile.delays[0]:g} s, but a link's guards and supports "
            "begin at 0: count the delays from the first path."
        )
