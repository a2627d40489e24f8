"""What the links of one study have in common, and the channels and pulses known by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import SISO, Antennas
from zak_sionna.channel.bridge.tr38901 import TR38901_MODELS, TR38901Channel
from zak_sionna.channel.files.profile import check_spread, profile_of, read_taps
from zak_sionna.channel.model import FadingModel
from zak_sionna.channel.models import PowerDelayProfile
from zak_sionna.channel.named_profiles import EPA, ETU, EVA, VehicularA
from zak_sionna.channel.paths import MAX_PATHS
from zak_sionna.channel.satellite import NTN_MODELS, NTNChannel
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulses import GaussianPulse, GaussianSincPulse, Pulse, RRCPulse, SincPulse
from zak_sionna.links.base import Link
from zak_sionna.links.catalog import SIMULATED

_DEFAULT_DELAY_SPREAD = 300e-9
_DEFAULT_DOPPLER = 1e3
_PROFILES: dict[str, Callable[[float], PowerDelayProfile]] = {
    "veh-a": VehicularA,
    "epa": EPA,
    "eva": EVA,
    "etu": ETU,
}
_PULSES = {"sinc": SincPulse, "gaussian": GaussianPulse, "gaussian-sinc": GaussianSincPulse}


@dataclass(frozen=True)
class Setup:
    grid: DDGrid
    channel: FadingModel
    antennas: Antennas = SISO

    @property
    def source(self) -> ChannelSource:
        return source_of(self.channel, self.grid, self.antennas.separable())

    def at(self, max_doppler: float) -> "Setup":
        channel: Any = self.channel
        return replace(self, channel=replace(channel, max_doppler=max_doppler))

    def link(self, name: str, **options: Any) -> Link:
        return SIMULATED[name].build(self.grid, self.channel, **self.antennas.arguments, **options)


def named_pulse(name: str, rolloff: tuple[float, float] | None = None) -> Pulse:
    if checks.choice("pulse", name, ("rrc", *_PULSES)) == "rrc":
        return RRCPulse(*(rolloff or ()))
    if rolloff is not None:
        raise ValueError(f"rolloff={rolloff} is for the rrc pulse, not {name}: leave it out.")
    return _PULSES[name]()


def named_channel(
    name: str | None, delay_spread: float | None, profile: Path | None, shifts: Sequence[float]
) -> FadingModel:
    """A channel that can run at each of ``shifts``; without any, at its default."""
    if profile is not None and name is not None:
        raise ValueError(f"channel={name!r} and profile={str(profile)!r}: give only one.")
    if profile is not None:
        return _from_file(profile, delay_spread, shifts)
    name = checks.choice("channel", name or "veh-a", (*_PROFILES, *TR38901_MODELS, *NTN_MODELS))
    max_doppler = max(shifts, default=_DEFAULT_DOPPLER)
    if name not in _PROFILES:
        spread = _DEFAULT_DELAY_SPREAD if delay_spread is None else delay_spread
        return (NTNChannel if name in NTN_MODELS else TR38901Channel)(name, spread, max_doppler)
    table = _PROFILES[name](max_doppler)
    if delay_spread is None:
        return table
    powers, delays = table.mean_powers, np.array(table.delays)
    own = np.sqrt(powers @ delays**2 - (powers @ delays) ** 2)
    stretched = delays * (check_spread(delay_spread) / own)
    return PowerDelayProfile(stretched.tolist(), table.powers_db, max_doppler)


def _from_file(path: Path, delay_spread: float | None, shifts: Sequence[float]) -> FadingModel:
    taps = read_taps(path, check_spread(delay_spread), MAX_PATHS)
    stated = [abs(tap.doppler) for tap in taps if tap.doppler is not None]
    listed = ",".join(f"{shift:g}" for shift in shifts)
    if len(stated) == len(taps):
        if set(shifts) - {max(stated)}:
            raise ValueError(
                f"max_doppler={listed} Hz cannot be imposed: {path} states each path's shift, up "
                f"to {max(stated):g} Hz. Leave out --max-doppler and --speed, or that column."
            )
        return profile_of(taps, None)
    if stated and len(shifts) > 1:
        raise ValueError(
            f"max_doppler={listed} Hz cannot be swept: {path} states shifts that would not follow "
            "it. Give one value, or remove that column."
        )
    return profile_of(taps, max(shifts or [_DEFAULT_DOPPLER, *stated]))
