"""The links that a user enters into a comparison."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.links.base import Link
from zak_sionna.links.ofdm.link import OFDMLink
from zak_sionna.links.parts import parts_of
from zak_sionna.studies.comparison.candidates import sequence_of
from zak_sionna.studies.comparison.systems import SYSTEMS
from zak_sionna.studies.comparison.terms import ADAPTIVE, PEAK, Case
from zak_sionna.studies.setup import Setup

Challenger = Callable[[Setup], Link]


def is_ofdm(link: Link) -> bool:
    return isinstance(link, OFDMLink) and not link.transform_precoding


def check_challenger(name: str, link: Any, case: Case) -> Link:
    """``link`` if it can be judged on the same draws and terms as the others."""
    where, setup = f"challengers[{name!r}]", case.setup
    if not isinstance(name, str) or not name or name.split(",")[0] in SYSTEMS:
        raise ValueError(f"{where} needs a name that no system has: choose another.")
    parts = parts_of(checks.instance(where, link, Link, "OFDMLink(grid, channel)"))
    if link.coderate is None or parts.transmitter is None:
        raise ValueError(
            f"{where} has no code, or writes its own transmit, so its throughput or its ACLR "
            "cannot be measured: give it a coderate, and your own code as stages."
        )
    channel = link.channel
    if channel.max_doppler != setup.channel.max_doppler and parts.channel.traits.adjustable_doppler:
        channel = replace(channel, max_doppler=parts.channel.check_doppler(case.condition[0]))
    if channel != setup.channel or parts.antennas.shape != setup.antennas.shape:
        raise ValueError(
            f"{where} has {link.channel} and {parts.antennas.shape} antennas, and the comparison "
            f"{setup.channel} and {setup.antennas.shape}: build it on the same."
        )
    if case.terms == PEAK and "backoff_db" not in parts.radio.settings:
        raise ValueError(
            f"{where} has no amplifier, which terms='peak' needs: give it "
            "tx_impairments=[RappAmplifier(backoff_db)], or --backoff-db."
        )
    if case.terms == ADAPTIVE:
        sequence_of(link)
    return link
