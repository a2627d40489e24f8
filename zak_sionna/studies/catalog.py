"""The links that are known by name. An entry here puts one in ``simulate`` and in ``compare``.

The command's help needs the names without TensorFlow, so the classes load on first use.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import zak_sionna as zs


@dataclass(frozen=True)
class Offer:
    """A setting that a link may choose in the comparison.

    Attributes:
        pdrs_db: The pilot powers that go with it.
        detail: The setting in words.
        options: For the entry's ``build``.
        system: The curve that it competes for, if not the link's own.
    """

    pdrs_db: Sequence[float | None]
    detail: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    system: str | None = None


@dataclass(frozen=True)
class Entry:
    """How a link is built, and what it takes.

    Attributes:
        build: Makes it of a grid, a channel and keywords.
        options: The keywords that ``simulate`` hands to it, beside those that all links take.
        offers: What it may choose from, given the ``Setup`` and whether time is short.
        antennas: The antenna arguments that it takes.
        in_downlink: More ``options``, if it has a base station's antennas.
    """

    build: Callable[..., Any]
    options: tuple[str, ...] = ()
    offers: Callable[[Any, bool], Iterable[Offer]] = lambda *_: ()
    antennas: tuple[str, ...] = ()
    in_downlink: tuple[str, ...] = ()

    def serves(self, antennas: Mapping[str, int]) -> bool:
        """Whether it has a use for all these arguments, and as many antennas as it needs."""
        is_uplink_only = "num_rx_ant" in self.antennas and "num_users" not in self.antennas
        lacks_receivers = is_uplink_only and is_downlink(antennas)
        return set(antennas) <= set(self.antennas) and not lacks_receivers


def is_downlink(antennas: Mapping[str, int]) -> bool:
    return bool(antennas) and "num_rx_ant" not in antennas


def _with_uplink(kind: str, grid: Any, channel: Any, uplink: Any = None, **options: Any) -> Any:
    """``uplink`` holds arguments of :class:`UplinkCSIT`."""
    if uplink:
        from zak_sionna.channel.admission import source_of
        from zak_sionna.links.knowledge import as_csit

        options["csit"] = as_csit(options["csit"], source_of(channel, grid), **uplink)
    return getattr(zs, kind)(grid, channel, **options)


def _precoded_by(kind: str, grid: Any, channel: Any, **own: Any) -> Any:
    antennas = {"num_rx_ant": own.get("num_users"), "num_tx_ant": own.get("num_tx_ant")}
    precoder = getattr(zs, kind)(grid, **antennas)
    return _with_uplink("PrecodedLink", grid, channel, precoder=precoder, **own)


def _iterative(grid: Any, channel: Any, pilots: Any = None, iterations: int = 4, **own: Any) -> Any:
    """``pilots`` is a guard's size or ``"spread"``."""
    if pilots is not None:
        pilots = zs.SpreadPilot(grid) if pilots == "spread" else zs.GuardedPilot(grid, pilots)
    return zs.IterativeLink(grid, channel, pilots=pilots, num_iter=iterations, **own)


def _ofdm(grid: Any, channel: Any, iterations: int = 1, **own: Any) -> Any:
    return _with_uplink("OFDMLink", grid, channel, num_iter=iterations, **own)


def _precoded_offers(setup: Any, quick: bool) -> Iterator[Offer]:
    yield Offer((-10.0,) if quick else (-14.0, -10.0))


def _rzf_offers(setup: Any, quick: bool) -> Iterator[Offer]:
    for offer in _precoded_offers(setup, quick):
        yield offer
        yield Offer(offer.pdrs_db, options={"csit": "predicted"}, system="predicted")


def _conventional_offers(setup: Any, quick: bool) -> Iterator[Offer]:
    """Reading off fewer Doppler bins takes in less noise."""
    pdrs_db = (-5.0, 0.0) if quick else (-10.0, -5.0, 0.0, 5.0)
    delays = setup.link("conventional", coderate=None).support
    for share in (0.5,) if quick else (0.25, 0.5):
        window = zs.DDSupport(delays.k_min, delays.k_max, int(share * setup.grid.num_doppler_bins))
        yield Offer(pdrs_db, f", l_max {window.l_max}", {"support": window})


def _iterative_offers(setup: Any, quick: bool) -> Iterator[Offer]:
    """Only where no other Zak link separates the streams, and in one pass, as OFDM has."""
    if setup.antennas.get("num_tx_ant", 1) > 1:
        yield Offer((-3.0,) if quick else (-6.0, -3.0, 0.0), ", one pass", {"iterations": 1})


def _ofdm_offers(setup: Any, quick: bool) -> Iterator[Offer]:
    """The subcarrier spacing in Doppler periods, and the pilots' in symbols and subcarriers."""
    every = (1, 19, 6), (1, 5, 6), (2, 5, 4), (2, 2, 4), (3, 3, 5)
    for factor, symbols, subcarriers in every[1::2] if quick else every:
        spacing = factor * setup.grid.doppler_period
        yield Offer(
            [None],
            f", {spacing / 1e3:g} kHz, pilots {symbols} × {subcarriers}",
            {"subcarrier_spacing": spacing, "pilot_spacing": (symbols, subcarriers)},
        )


_KNOWLEDGE, _DOWNLINK = ("csit", "uplink"), ("num_tx_ant", "num_users")
LINKS = {
    "precoded": Entry(
        functools.partial(_with_uplink, "PrecodedLink"), _KNOWLEDGE, _precoded_offers, _DOWNLINK
    ),
    "precoded-rzf": Entry(
        functools.partial(_precoded_by, "RZFPrecoder"), _KNOWLEDGE, _rzf_offers, _DOWNLINK
    ),
    "precoded-thp": Entry(
        functools.partial(_precoded_by, "THPrecoder"), _KNOWLEDGE, antennas=("num_tx_ant",)
    ),
    "conventional": Entry(
        lambda *setup, **own: zs.ConventionalLink(*setup, **own),
        ("guard_width",),
        _conventional_offers,
        ("num_rx_ant",),
    ),
    "iterative": Entry(
        _iterative, ("pilots", "iterations"), _iterative_offers, ("num_rx_ant", "num_tx_ant")
    ),
    "ofdm": Entry(
        _ofdm,
        ("subcarrier_spacing", "pilot_spacing", "interpolation", "pilot_boost_db", "iterations"),
        _ofdm_offers,
        ("num_rx_ant", *_DOWNLINK),
        in_downlink=_KNOWLEDGE,
    ),
}
