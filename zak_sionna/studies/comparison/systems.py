"""The systems that are compared, and what each may choose besides its MCS."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from zak_sionna.dd.grid import DDGrid, DDSupport
from zak_sionna.dd.pilot_peak import sets_the_peak
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.links.default_pilots import guard_for, pilots_for, strip_for
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.studies.catalog import LINKS
from zak_sionna.studies.comparison.terms import grids_like
from zak_sionna.studies.setup import Setup

OFDM, THP, PDR = "ofdm", "precoded-thp", "PDR"
TURBO_ITERATIONS = 4
_PDRS_DB = tuple(range(-26, 10, 2))
_SPACINGS = (0.5, 0.7, 1, 1.4, 2, 3, 4)  # in Doppler periods
_PILOT_COUNTS = (2, 3, 4, *(round(2 ** (step / 2)) for step in range(5, 25)))
_BOOSTS_DB = (-3, 0, 3, 6, 9)


@dataclass(frozen=True)
class Parameter:
    """One parameter of the coordinate search, with its values in order.

    Attributes:
        guess: The value to begin near, given the Doppler shift. Without it, the first.
        is_set_once: Whether one value serves in all conditions, which saves compiling.
    """

    name: str
    values: Sequence[Any]
    guess: Callable[[float], float] | None = None
    is_set_once: bool = False

    def start(self, max_doppler: float) -> int:
        if self.guess is None:
            return 0
        return int(np.abs(np.subtract(self.values, self.guess(max_doppler))).argmin())


class Design(NamedTuple):
    """A link's settings apart from the MCS. ``words`` names it among the system's designs."""

    grid: DDGrid
    options: dict[str, Any]
    words: str


@dataclass(frozen=True)
class System:
    """A curve of the comparison.

    Attributes:
        link: Its entry in the catalogue.
        design: Takes the values of the parameters, but for the PDR, which needs no new link.
        needs_csit: Whether it needs channel state information at the transmitter.
    """

    name: str
    link: str
    parameters: Sequence[Parameter]
    design: Callable[..., Design]
    needs_csit: bool


def systems_for(setup: Setup) -> Iterator[System]:
    """The systems that support the set-up's antennas."""
    makers: dict[str, Callable[[Setup], System]] = {
        OFDM: _ofdm,
        "iterative": _iterative,
        "conventional": _conventional,
        "precoded": _precoded,
        "precoded-rzf": lambda setup: _inverting(setup, "precoded-rzf"),
        THP: lambda setup: _inverting(setup, THP),
    }
    yield from (make(setup) for link, make in makers.items() if LINKS[link].serves(setup.antennas))
    if LINKS["precoded-rzf"].serves(setup.antennas):
        yield replace(_inverting(setup, "precoded-rzf", csit="predicted"), name="predicted")


def _pdr(guess_db: float) -> Parameter:
    return Parameter(PDR, _PDRS_DB, lambda _: guess_db)


def _rolloff(setup: Setup) -> Parameter:
    return Parameter("roll-off", grids_like(setup.grid), is_set_once=True)


def _in_words(grid: DDGrid) -> str:
    size, pulse = f"{grid.num_delay_bins} × {grid.num_doppler_bins}", grid.pulse
    if isinstance(pulse, RRCPulse):
        return f"{size}, roll-offs {pulse.delay_rolloff:g}/{pulse.doppler_rolloff:g}"
    return f"{size}, {type(pulse).__name__}"


def _precoded(setup: Setup) -> System:
    design = Design(setup.grid, {}, _in_words(setup.grid))
    return System("precoded", "precoded", [_pdr(-12)], lambda: design, True)


def _inverting(setup: Setup, link: str, **options: Any) -> System:
    def design(grid: DDGrid) -> Design:
        return Design(grid, options, _in_words(grid))

    return System(link, link, [_pdr(-12), _rolloff(setup)], design, True)


def _conventional(setup: Setup) -> System:
    """Reading off fewer Doppler bins takes in less noise."""
    grid = setup.grid
    reaches = sorted({max(grid.num_doppler_bins * eighths // 8, 1) for eighths in range(1, 5)})

    def design(l_max: int) -> Design:
        delays = strip_for(grid, setup.source.profile, 0.0, None, None, None).window
        support = DDSupport(delays.k_min, delays.k_max, l_max)
        return Design(grid, {"support": support}, f"{_in_words(grid)}, l_max {l_max}")

    parameters = [_pdr(-2), Parameter("l_max", reaches, lambda shift: shift * grid.duration + 1.5)]
    return System("conventional", "conventional", parameters, design, False)


def _iterative(setup: Setup) -> System:
    """The guard's width grows up to whole rows, and beyond those the pilot is spread."""
    tightest = replace(setup, grid=grids_like(setup.grid)[0])
    whole = tightest.grid.num_doppler_bins
    widths = [*(w for w in (1, 3, 5, 9, 17, 33, 65) if w < 0.75 * whole), whole, math.inf]
    usual = pilots_for(tightest.source, 2.0)
    if sets_the_peak(usual, usual.pdr_db):
        widths = [math.inf]

    def design(grid: DDGrid, width: float) -> Design:
        pilots: Any = "spread"
        if math.isfinite(width):
            rows, _ = guard_for(replace(setup, grid=grid).source, 0.0)
            pilots = rows, min(width, grid.num_doppler_bins)
        words = "spread pilot" if pilots == "spread" else "guard {} × {}".format(*pilots)
        return Design(
            grid, {"pilots": pilots, "iterations": TURBO_ITERATIONS}, f"{_in_words(grid)}, {words}"
        )

    pilots = Parameter("pilots", widths, lambda shift: guard_for(tightest.source, shift)[1])
    return System("iterative", "iterative", [_pdr(-8), _rolloff(setup), pilots], design, False)


def _ofdm(setup: Setup) -> System:
    """Its guard band is as wide as the smallest roll-off. Pilots are counted over the frame."""
    grid, delay = grids_like(setup.grid)[0], setup.source.profile.significant_delay
    precodes = setup.antennas.is_downlink
    fixed = {
        "guard_band": 1 - grid.bandwidth / grid.occupied_bandwidth,
        "iterations": 1 if precodes else TURBO_ITERATIONS,
    }

    def design(factor: float, in_time: int, in_frequency: int, boost_db: float) -> Design:
        spacing = grid.bandwidth / max(round(grid.num_delay_bins / factor), 1)
        layout = OFDMLayout.of(grid, spacing, delay, (2, 2))
        sizes = (layout.num_symbols, in_time), (layout.num_subcarriers, in_frequency)
        steps = tuple(max(math.ceil((size - 1) / (count - 1)), 1) for size, count in sizes)
        options = {"subcarrier_spacing": spacing, "pilot_spacing": steps}
        words = "{:.3g} kHz, pilots every {} × {} at {:+g} dB".format(
            spacing / 1e3, *steps, boost_db
        )
        return Design(grid, fixed | options | {"pilot_boost_db": boost_db}, words)

    parameters = [
        Parameter("spacing", _SPACINGS, lambda shift: 0.7 + 4 * shift / grid.doppler_period),
        Parameter("pilot symbols", _PILOT_COUNTS, lambda shift: 2 * shift * grid.duration + 1.5),
        Parameter("pilot subcarriers", _PILOT_COUNTS, lambda _: delay * grid.bandwidth + 2, True),
        Parameter("pilot boost", _BOOSTS_DB, lambda _: 3, True),
    ]
    return System(OFDM, OFDM, parameters, design, precodes)
