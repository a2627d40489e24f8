"""The links that are known by name. An entry here puts one in ``simulate`` and in ``compare``.

The command's help needs the names without TensorFlow, so the classes load on first use.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
        offers: What it may choose from, given the grid, the channel and whether time is short.
    """

    build: Callable[..., Any]
    options: tuple[str, ...] = ()
    offers: Callable[[Any, Any, bool], Iterable[Offer]] = lambda *_: ()


def _precoded(grid: Any, channel: Any, uplink: dict[str, Any] | None = None, **options: Any) -> Any:
    """``uplink`` holds arguments of :class:`UplinkCSIT`."""
    if uplink:
        from zak_sionna.channel.admission import source_of
        from zak_sionna.links.precoded import as_csit

        options["csit"] = as_csit(options["csit"], source_of(channel, grid), **uplink)
    return zs.PrecodedLink(grid, channel, **options)


def _iterative(grid: Any, channel: Any, pilots: Any = None, iterations: int = 4, **own: Any) -> Any:
    """``pilots`` is a guard's size or ``"spread"``."""
    if pilots is not None:
        pilots = zs.SpreadPilot(grid) if pilots == "spread" else zs.GuardedPilot(grid, pilots)
    return zs.IterativeLink(grid, channel, pilots=pilots, num_iter=iterations, **own)


def _precoded_offers(grid: Any, channel: Any, quick: bool) -> Iterator[Offer]:
    yield Offer((-10.0,) if quick else (-14.0, -10.0))


def _rzf_offers(grid: Any, channel: Any, quick: bool) -> Iterator[Offer]:
    for offer in _precoded_offers(grid, channel, quick):
        yield offer
        yield Offer(offer.pdrs_db, options={"csit": "predicted"}, system="predicted")


def _conventional_offers(grid: Any, channel: Any, quick: bool) -> Iterator[Offer]:
    """Reading off fewer Doppler bins takes in less noise."""
    pdrs_db = (-5.0, 0.0) if quick else (-10.0, -5.0, 0.0, 5.0)
    delays = zs.ConventionalLink(grid, channel, coderate=None).support
    for share in (0.5,) if quick else (0.25, 0.5):
        window = zs.DDSupport(delays.k_min, delays.k_max, int(share * grid.num_doppler_bins))
        yield Offer(pdrs_db, f", l_max {window.l_max}", {"support": window})


def _ofdm_offers(grid: Any, channel: Any, quick: bool) -> Iterator[Offer]:
    """The subcarrier spacing in Doppler periods, and the pilots' in symbols and subcarriers."""
    every = (1, 19, 6), (1, 5, 6), (2, 5, 4), (2, 2, 4), (3, 3, 5)
    for factor, symbols, subcarriers in every[1::2] if quick else every:
        spacing = factor * grid.doppler_period
        yield Offer(
            [None],
            f", {spacing / 1e3:g} kHz, pilots {symbols} × {subcarriers}",
            {"subcarrier_spacing": spacing, "pilot_spacing": (symbols, subcarriers)},
        )


LINKS = {
    "precoded": Entry(_precoded, ("csit", "uplink"), _precoded_offers),
    "precoded-rzf": Entry(
        lambda grid, channel, **own: _precoded(grid, channel, precoder=zs.RZFPrecoder(grid), **own),
        ("csit", "uplink"),
        _rzf_offers,
    ),
    "conventional": Entry(
        lambda *setup, **own: zs.ConventionalLink(*setup, **own),
        ("guard_width",),
        _conventional_offers,
    ),
    "iterative": Entry(_iterative, ("pilots", "iterations")),
    "ofdm": Entry(
        lambda *setup, **own: zs.OFDMLink(*setup, **own),
        ("subcarrier_spacing", "pilot_spacing", "interpolation"),
        _ofdm_offers,
    ),
}
