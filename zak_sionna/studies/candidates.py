"""The settings that each system may choose from in the comparison."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from zak_sionna.links.base import Link
from zak_sionna.studies.catalog import LINKS
from zak_sionna.studies.setup import Setup

OFDM = "ofdm"


@dataclass(frozen=True)
class Choices:
    """What each system chooses from. The first modulation and rate is that of the BLER curves.

    Attributes:
        dopplers: The shifts at which the spectral efficiency is measured.
        formats: Bits a symbol and code rate.
        quick: Whether each link offers only a few of its settings.
        bler_dopplers: The shifts of the BLER curves.
    """

    dopplers: Sequence[float]
    ebno_db: Sequence[float]
    formats: Sequence[tuple[int, float]]
    quick: bool
    bler_dopplers: Sequence[float] = (1e3, 5e3)


QUICK = Choices(
    dopplers=(0.0, 1e3, 5e3, 10e3),
    ebno_db=(3.0, 6.0, 9.0, 12.0),
    formats=((2, 0.5), (4, 0.5)),
    quick=True,
)
FULL = Choices(
    dopplers=(0.0, 1e3, 2e3, 3e3, 5e3, 7e3, 10e3),
    ebno_db=(3.0, 6.0, 9.0, 12.0, 15.0),
    formats=((2, 0.5), (4, 0.5), (4, 0.75)),
    quick=False,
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
    for name, entry in LINKS.items():
        for offer in entry.offers(setup, choices.quick) if entry.serves(setup.antennas) else ():
            link = setup.link(name, num_bits_per_symbol=bits, coderate=rate, **offer.options)
            setting = f"{2**bits}-QAM, rate {rate:g}{offer.detail}"
            yield Candidate(offer.system or name, setting, link, offer.pdrs_db)
