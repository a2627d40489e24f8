"""The systems that can be compared: each link of the catalogue, and two with predicted CSIT."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from zak_sionna.arguments import checks
from zak_sionna.links.catalog import LINKS
from zak_sionna.studies.comparison.offers import zak
from zak_sionna.studies.comparison.offers.base import Offer
from zak_sionna.studies.comparison.offers.ofdm import ofdm_offer
from zak_sionna.studies.comparison.offers.spread import spread_offer
from zak_sionna.studies.comparison.terms import ADAPTIVE, Case, Plan

OFDM, ITERATIVE, PERFECT, PREDICTED = "ofdm", "iterative", "perfect", "predicted"


class System(NamedTuple):
    """``link`` is its entry in the catalogue, and ``csit`` what a precoder knows."""

    link: str
    offer: Callable[[Case], Offer]
    csit: str | None = None


def _system(name: str) -> System:
    entry = LINKS[name]
    spreads = "transform_precoding" in entry.fixed
    offers: dict[str, Callable[[Case], Offer]] = {
        "OFDMLink": partial(ofdm_offer, iterates=not entry.precodes, has_pilot_symbols=spreads),
        "IterativeLink": zak.cp_free_offer if entry.fixed else zak.iterative_offer,
        "ConventionalLink": zak.conventional_offer,
        "PrecodedLink": zak.precoded_offer if entry.precoder else zak.papers_offer,
    }
    offer = offers.get(entry.kind) or partial(spread_offer, link=name, precodes=entry.precodes)
    return System(name, offer, PERFECT if entry.precodes else None)


SYSTEMS = {name: _system(name) for name in (OFDM, "ofdm-rzf", ITERATIVE, *LINKS)} | {
    "ofdm-predicted": System(OFDM, partial(ofdm_offer, csit=PREDICTED), PREDICTED),
    PREDICTED: System("precoded-rzf", partial(zak.precoded_offer, csit=PREDICTED), PREDICTED),
}
BASELINES = (OFDM, "ofdm-rzf", "ofdm-predicted")
_QUICK = (ITERATIVE, "precoded-rzf", "precoded", "conventional")
_DEFAULT = (*_QUICK, PREDICTED)


def systems_for(plan: Plan, names: Sequence[str] | None = None) -> list[str]:
    """Those named, or else the usual ones for the antennas; and OFDM with the CSIT of each."""
    antennas = plan.setup.antennas
    able = [name for name, system in SYSTEMS.items() if LINKS[system.link].serves(antennas)]
    if not antennas.is_downlink:
        able.remove("ofdm-predicted")
    for name in names or ():
        if checks.choice("link", name, SYSTEMS) not in able:
            raise ValueError(
                f"link={name!r} does not support {antennas.arguments or 'single antennas'}: "
                f"choose among {', '.join(able)}."
            )
    if names is None:
        names = [name for name in (_QUICK if plan.quick else _DEFAULT) if name in able]
        if plan.is_map or plan.terms == ADAPTIVE:
            names = names[: 1 if plan.is_map else 2]
    kinds = {SYSTEMS[name].csit for name in names}
    # Between single antennas, OFDM gains from CSIT by its MCS, and hardly ever by precoding.
    lacks_time = plan.quick or plan.terms == ADAPTIVE
    baselines = [
        x for x in BASELINES if SYSTEMS[x].csit in kinds and not (lacks_time and "rzf" in x)
    ]
    return [name for name in able if name in (OFDM, *names, *baselines)]
