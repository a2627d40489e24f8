"""The links and channels that the command knows by name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zak_sionna import checks
from zak_sionna.channel.fading import Fading
from zak_sionna.channel.models import VehicularA
from zak_sionna.channel.profile_file import read_profile
from zak_sionna.channel.sionna_models import TR38901_MODELS, TR38901Channel
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pulses import GaussianPulse, GaussianSincPulse, Pulse, RRCPulse, SincPulse
from zak_sionna.experiments.names import LINKS
from zak_sionna.layers.precoders import RZFPrecoder
from zak_sionna.links.base import Link
from zak_sionna.links.conventional import ConventionalLink
from zak_sionna.links.ofdm import OFDMLink
from zak_sionna.links.precoded import PrecodedLink, as_csit

_DEFAULT_DELAY_SPREAD = 300e-9
_PULSES = {"sinc": SincPulse, "gaussian": GaussianPulse, "gaussian-sinc": GaussianSincPulse}


def named_pulse(name: str, rolloff: tuple[float, float] | None = None) -> Pulse:
    if checks.choice("pulse", name, ("rrc", *_PULSES)) == "rrc":
        return RRCPulse(*(rolloff or ()))
    if rolloff is not None:
        raise ValueError(f"rolloff={rolloff} is for the rrc pulse, not {name}: leave it out.")
    return _PULSES[name]()


def named_channel(
    name: str | None, delay_spread: float | None, profile: Path | None, max_doppler: float
) -> Fading:
    if profile is not None and name is not None:
        raise ValueError(f"channel={name!r} and profile={str(profile)!r}: give only one.")
    name = checks.choice("channel", name or "veh-a", ("veh-a", *TR38901_MODELS))
    if name != "veh-a":
        spread = _DEFAULT_DELAY_SPREAD if delay_spread is None else delay_spread
        return TR38901Channel(name, spread, max_doppler)
    if delay_spread is not None:
        raise ValueError(
            f"delay_spread={delay_spread:g} s scales only the TDL and CDL channels: choose one of "
            "them, or leave it out."
        )
    return VehicularA(max_doppler) if profile is None else read_profile(profile, max_doppler)


@dataclass(frozen=True)
class Setup:
    """What the links of one experiment have in common."""

    grid: DDGrid
    channel: Fading

    def link(
        self, name: str, csit: str = "perfect", uplink: dict[str, Any] | None = None, **options: Any
    ) -> Link:
        """``uplink`` holds arguments of :class:`UplinkCSIT`, and ``options`` those of the link."""
        grid, channel = self.grid, self.channel
        checks.choice("link", name, LINKS)
        if name == "conventional":
            return ConventionalLink(grid, channel, **options)
        if name == "ofdm":
            return OFDMLink(grid, channel, **options)
        if name == "precoded-rzf":
            options["precoder"] = RZFPrecoder(grid)
        options["csit"] = as_csit(csit, grid, channel, **uplink) if uplink else csit
        return PrecodedLink(grid, channel, **options)
