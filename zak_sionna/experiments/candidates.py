"""The settings that each system may choose from in the comparison."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from zak_sionna.dd.grid import DDSupport
from zak_sionna.experiments.catalog import Setup
from zak_sionna.links.base import Link
from zak_sionna.links.conventional import ConventionalLink

OFDM = "ofdm"


@dataclass(frozen=True)
class Choices:
    """What each system chooses from. The first modulation and rate is that of the BLER curves.

    Attributes:
        dopplers: The shifts at which the spectral efficiency is measured.
        formats: Bits a symbol and code rate.
        ofdm: Subcarrier spacing over ``ν_p``, and the pilots' spacing in symbols and subcarriers.
        doppler_windows: For the conventional link, the ``l_max`` read off, as a share of N.
        bler_dopplers: The shifts of the BLER curves.
    """

    dopplers: Sequence[float]
    ebno_db: Sequence[float]
    formats: Sequence[tuple[int, float]]
    precoded_pdrs_db: Sequence[float]
    conventional_pdrs_db: Sequence[float]
    doppler_windows: Sequence[float]
    ofdm: Sequence[tuple[float, int, int]]
    bler_dopplers: Sequence[float] = (1e3, 5e3)


QUICK = Choices(
    dopplers=(0.0, 1e3, 5e3, 10e3),
    ebno_db=(3.0, 6.0, 9.0, 12.0),
    formats=((2, 0.5), (4, 0.5)),
    precoded_pdrs_db=(-10.0,),
    conventional_pdrs_db=(-5.0, 0.0),
    doppler_windows=(0.5,),
    ofdm=((1, 5, 6), (2, 2, 4)),
)
FULL = Choices(
    dopplers=(0.0, 1e3, 2e3, 3e3, 5e3, 7e3, 10e3),
    ebno_db=(3.0, 6.0, 9.0, 12.0, 15.0),
    formats=((2, 0.5), (4, 0.5), (4, 0.75)),
    precoded_pdrs_db=(-14.0, -10.0),
    conventional_pdrs_db=(-10.0, -5.0, 0.0, 5.0),
    doppler_windows=(0.25, 0.5),
    ofdm=((1, 19, 6), (1, 5, 6), (2, 5, 4), (2, 2, 4), (3, 3, 5)),
)


@dataclass(frozen=True)
class Candidate:
    """One compiled link, with the pilot powers that it may use."""

    system: str
    setting: str
    link: Link
    pdrs_db: Sequence[float | None]

    @property
    def name(self) -> str:
        return f"{self.system}: {self.setting}"


def candidates(setup: Setup, choices: Choices, bits: int, rate: float) -> Iterator[Candidate]:
    """Every system's links for one modulation and code rate."""

    def candidate(system: str, link: str, pdrs: Any, detail: str = "", **options: Any) -> Candidate:
        built = setup.link(link, num_bits_per_symbol=bits, coderate=rate, **options)
        return Candidate(system, f"{2**bits}-QAM, rate {rate:g}{detail}", built, pdrs)

    grid, pdrs = setup.grid, choices.precoded_pdrs_db
    yield candidate("precoded", "precoded", pdrs)
    yield candidate("precoded-rzf", "precoded-rzf", pdrs)
    yield candidate("predicted", "precoded-rzf", pdrs, csit="predicted")
    delays = ConventionalLink(grid, setup.channel, coderate=None).support
    pdrs = choices.conventional_pdrs_db
    for share in choices.doppler_windows:
        window = DDSupport(delays.k_min, delays.k_max, int(share * grid.num_doppler_bins))
        yield candidate(
            "conventional", "conventional", pdrs, f", l_max {window.l_max}", support=window
        )
    for factor, symbols, subcarriers in choices.ofdm:
        spacing, pilots = factor * grid.doppler_period, (symbols, subcarriers)
        detail = f", {spacing / 1e3:g} kHz, pilots {symbols} × {subcarriers}"
        yield candidate(
            OFDM, OFDM, [None], detail, subcarrier_spacing=spacing, pilot_spacing=pilots
        )
