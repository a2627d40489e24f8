"""The links that are known by name. An entry here puts one in ``simulate``.

The command's help needs the names without TensorFlow, so the classes load on first use.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zak_sionna as zs
from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas


@dataclass(frozen=True)
class Entry:
    """How a link is built, and what it takes.

    Attributes:
        build: Makes it of a grid, a channel and keywords.
        options: The keywords that ``simulate`` hands to it, beside those that all links take.
        antennas: The antenna arguments that it takes.
        in_downlink: More ``options``, if it has a base station's antennas.
    """

    build: Callable[..., Any]
    options: tuple[str, ...] = ()
    antennas: tuple[str, ...] = ()
    in_downlink: tuple[str, ...] = ()

    def serves(self, antennas: Antennas) -> bool:
        """Whether it has a use for all these arguments, and as many antennas as it needs."""
        is_uplink_only = "num_rx_ant" in self.antennas and "num_users" not in self.antennas
        lacks_receivers = is_uplink_only and antennas.is_downlink
        return set(antennas.arguments) <= set(self.antennas) and not lacks_receivers


def _with_uplink(kind: str, grid: Any, channel: Any, uplink: Any = None, **options: Any) -> Any:
    """``uplink`` holds arguments of :class:`UplinkCSIT`."""
    if uplink:
        from zak_sionna.channel.source import source_of
        from zak_sionna.links.csit import as_csit

        options["csit"] = as_csit(options["csit"], source_of(channel, grid), **uplink)
    return getattr(zs, kind)(grid, channel, **options)


def _precoded_by(kind: str, grid: Any, channel: Any, **own: Any) -> Any:
    antennas = {"num_rx_ant": own.get("num_users"), "num_tx_ant": own.get("num_tx_ant")}
    precoder = getattr(zs, kind)(grid, **antennas)
    return _with_uplink("PrecodedLink", grid, channel, precoder=precoder, **own)


def _turbo(
    kind: str,
    grid: Any,
    channel: Any,
    pilots: Any = None,
    iterations: int | None = None,
    **own: Any,
) -> Any:
    """``pilots`` is a guard's size or ``"spread"``."""
    if pilots is not None:
        pilots = zs.SpreadPilot(grid) if pilots == "spread" else zs.GuardedPilot(grid, pilots)
    return getattr(zs, kind)(
        grid, channel, pilots=pilots, **checks.given(num_iter=iterations), **own
    )


def _ofdm(grid: Any, channel: Any, iterations: int | None = None, **own: Any) -> Any:
    return _with_uplink("OFDMLink", grid, channel, num_iter=iterations, **own)


def _conventional(grid: Any, channel: Any, doppler_taps: int | None = None, **own: Any) -> Any:
    """``doppler_taps`` are read off to either side of the pilot."""
    link = zs.ConventionalLink(grid, channel, **own)
    if doppler_taps is None:
        return link
    support = zs.DDSupport(link.support.k_min, link.support.k_max, doppler_taps)
    return zs.ConventionalLink(grid, channel, support=support, **own)


def _zak_ofdm_rzf(grid: Any, channel: Any, **own: Any) -> Any:
    return zs.ZakOFDMLink(grid, channel, precoder=zs.RZFPrecoder(grid), **own)


_CSIT, _DOWNLINK = ("csit", "uplink"), ("num_tx_ant", "num_users")
_PEAK = ("pulse_span", "low_papr")
_PRECODED = (*_CSIT, *_PEAK)
_PREFIX = ("cyclic_prefix", "window_length", "guard_band", "stopband_attenuation_db")
_TURBO = ("pilots", "iterations")
_LATTICE = ("subcarrier_spacing", "pilot_spacing", "pilot_boost_db", "interleave", *_PREFIX)
_OFDM = (*_LATTICE, "iterations")
LINKS = {
    "precoded": Entry(functools.partial(_with_uplink, "PrecodedLink"), _PRECODED, _DOWNLINK),
    "precoded-rzf": Entry(functools.partial(_precoded_by, "RZFPrecoder"), _PRECODED, _DOWNLINK),
    "precoded-thp": Entry(
        functools.partial(_precoded_by, "THPrecoder"), _PRECODED, ("num_tx_ant",)
    ),
    "conventional": Entry(
        _conventional, ("guard_width", "doppler_taps", "pulse_span"), ("num_rx_ant",)
    ),
    "iterative": Entry(
        functools.partial(_turbo, "IterativeLink"), (*_TURBO, *_PEAK), ("num_rx_ant", "num_tx_ant")
    ),
    "ofdm": Entry(
        _ofdm,
        (*_OFDM, "interpolation"),
        ("num_rx_ant", *_DOWNLINK),
        in_downlink=_CSIT,
    ),
    "ofdm-rzf": Entry(functools.partial(_ofdm, num_tx_ant=1), _LATTICE),
    "dft-s-ofdm": Entry(functools.partial(_ofdm, transform_precoding=True), _OFDM),
    "zak-ofdm": Entry(functools.partial(_turbo, "ZakOFDMLink"), (*_TURBO, *_PREFIX)),
    "zak-ofdm-rzf": Entry(_zak_ofdm_rzf, _PREFIX),
    "mc-otfs": Entry(functools.partial(_turbo, "MCOTFSLink"), (*_TURBO, *_PREFIX)),
    "afdm": Entry(functools.partial(_turbo, "AFDMLink"), (*_TURBO, *_PREFIX)),
}
