"""The links that a user enters into a comparison. They are measured as they are."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.links.base import Link
from zak_sionna.links.external import ExternalLink
from zak_sionna.links.frame_link import FrameLink
from zak_sionna.links.ofdm import OFDMLink
from zak_sionna.links.pusch import PUSCHLink
from zak_sionna.links.storage import restoring
from zak_sionna.studies.comparison.candidates import sequence_of
from zak_sionna.studies.comparison.measurement import REPORT, Measurement, Result, csit_of
from zak_sionna.studies.comparison.systems import SYSTEMS
from zak_sionna.studies.comparison.terms import ADAPTIVE, FIXED, PEAK, Case, Plan, total_snr_db_of
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.counter import error_counter
from zak_sionna.sweeps.engine import Run, make_point
from zak_sionna.sweeps.identity import identity_of
from zak_sionna.sweeps.sequences.sequence import FrameSequence

_OWN_CHOICE = ("target_bler", "csit", "mcs_table")


class Challenger:
    """A link that can be judged on the same draws and terms as the others, in one case.

    Under link adaptation it may come in a :class:`FrameSequence`, for the settings of that.
    """

    def __init__(self, name: str, entered: Any, case: Case) -> None:
        self.name, self.case, where = name, case, f"challengers[{name!r}]"
        _check_name(where, name)
        self._options = {}
        if isinstance(entered, FrameSequence):
            self._options, entered = _choices_of(where, entered, case), entered.link
        self._link = link = checks.instance(where, entered, Link, "OFDMLink(grid, channel)")
        _check_link(where, link, case)
        self._swept = sequence_of(link, **self._options) if case.terms == ADAPTIVE else link

    @property
    def is_ofdm(self) -> bool:
        """Whether it may stand for OFDM, which a receiver with perfect CSI may not."""
        link = self._link
        is_plain = isinstance(link, OFDMLink) and not link.transform_precoding
        return (is_plain or isinstance(link, PUSCHLink)) and not link.perfect_csi

    def results(self, folder: Path, run: Run) -> list[Result]:
        link, case, backoff_db = self._link, self.case, 0.0
        if case.terms == PEAK:
            backoff_db = link.rx.hardware.settings["backoff_db"].value
        snr_db, shift = total_snr_db_of(link, case.snr_db - backoff_db), case.condition.max_doppler
        own = {"max_doppler": shift} if link.max_doppler != shift else {}
        point = make_point(self.name, self._swept, total_snr_db=snr_db, mcs=None, **own)
        label = {"link": self.name, "csit": csit_of(link) or self._options.get("csit") or ""}
        folder = folder / self._digest() / str(case.condition)
        with restoring(link), Measurement(case, folder, run, {self.name: self._swept}) as meter:
            error_counter(link).refresh()
            meter.sweep(REPORT, point).check_behaviour({self.name: self._swept})
            measured = link if _is_oversampled(link) else None
            return [meter.report(x, case.condition, point, measured, label) for x in case.criteria]

    def _digest(self) -> str:
        """Each new try gets a folder of its own."""
        settings: list[Any] = [self.name, self._options]
        with contextlib.suppress(TypeError, NotImplementedError):  # a stage without a config
            settings.append(identity_of(self._link))
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]


class ExternalChallenger:
    """It has its own channel and transmitter, so its draws are unpaired, and its ACLR unknown."""

    is_ofdm = False

    def __init__(self, name: str, link: ExternalLink, plan: Plan) -> None:
        _check_name(where := f"challengers[{name!r}]", name)
        if plan.terms != FIXED or len(plan.against_doppler) > 1:
            raise ValueError(
                f"{where} is an ExternalLink, with one channel and one MCS: compare it on "
                "terms='fixed', at the one max_doppler that its channel has."
            )
        self.name, self.case = name, plan.case(plan.centre)
        self._link = replace(link, num_carriers=None)  # its total SNR is then that in the band

    def results(self, folder: Path, run: Run) -> list[Result]:
        """They are never stored, since nothing would tell that its code has changed."""
        case, links, label = self.case, {self.name: self._link}, {"link": self.name, "csit": ""}
        point = make_point(self.name, self._link, total_snr_db=round(case.snr_db, 4))
        with TemporaryDirectory() as own, Measurement(case, Path(own), run, links) as meter:
            return [meter.report(x, case.condition, point, None, label) for x in case.criteria]


def challengers_for(
    name: str, build: Callable[[Setup], object], plan: Plan
) -> Iterator[Challenger | ExternalChallenger]:
    for case in map(plan.case, plan.against_doppler):
        if isinstance(entered := build(case.setup), ExternalLink):
            yield ExternalChallenger(name, entered, plan)
        else:
            yield Challenger(name, entered, case)


def _is_oversampled(link: Link) -> bool:
    """At Sionna's own sampling, a PUSCH has no adjacent channel."""
    return link.sampling_frequency > link.frame_config.modem.bandwidth


def _check_name(where: str, name: object) -> None:
    if not isinstance(name, str) or not name or name.split(",")[0] in (*SYSTEMS, "capacity"):
        raise ValueError(f"{where} needs a name that no system has: choose another.")


def _choices_of(where: str, sequence: FrameSequence, case: Case) -> dict[str, Any]:
    usual = FrameSequence(sequence.link, link_adaptation=True)
    shared = set(vars(usual)) - {*_OWN_CHOICE, "num_startup_frames"}
    is_usual = all(getattr(sequence, name) == getattr(usual, name) for name in shared)
    if case.terms != ADAPTIVE or not is_usual or sequence.csit == "tdd":
        raise ValueError(
            f"{where} is a sequence on other terms than {case.terms!r}: give its link, or with "
            f"terms='adaptive' state only link_adaptation=True and {', '.join(_OWN_CHOICE)}."
        )
    return {name: getattr(sequence, name) for name in _OWN_CHOICE}


def _check_link(where: str, link: Link, case: Case) -> None:
    source, setup, channel = link.channel_source, case.setup, link.channel
    if link.coderate is None or not isinstance(link, FrameLink) or link.has_own_transmit:
        raise ValueError(
            f"{where} has no code, or writes its own transmit, so its throughput or its ACLR "
            "cannot be measured: give it a coderate, and your own code as stages."
        )
    if channel.max_doppler != setup.channel.max_doppler and source.traits.adjustable_doppler:
        model: Any = channel
        channel = replace(model, max_doppler=source.check_doppler(setup.channel.max_doppler))
    own, wanted = source.antennas, setup.antennas
    is_reversed = own.shape != (1, 1) and own.is_downlink != wanted.is_downlink
    if channel != setup.channel or own.shape != wanted.shape or is_reversed:
        raise ValueError(
            f"{where} has {link.channel} and {source.antennas.arguments or 'single antennas'}, and "
            f"the comparison {setup.channel} and {setup.antennas.arguments or 'single antennas'}: "
            "build it on the same."
        )
    if case.terms == PEAK and "backoff_db" not in link.live_settings:
        raise ValueError(
            f"{where} has no amplifier, which terms='peak' needs: give it "
            "tx_impairments=[RappAmplifier(backoff_db)], or --backoff-db."
        )
