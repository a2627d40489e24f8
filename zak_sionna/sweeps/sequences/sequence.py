"""Frames that follow each other over one channel."""

import warnings
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.frames.codes.harq import has_redundancy_versions
from zak_sionna.layers.csit import MAX_UPLINK_FRAMES
from zak_sionna.links.base import Link
from zak_sionna.links.frame_link import FrameLink
from zak_sionna.links.pusch import PUSCHLink
from zak_sionna.links.replacing import replaced
from zak_sionna.sweeps import limits
from zak_sionna.sweeps.batch_size import is_short
from zak_sionna.sweeps.sequences.runner import Runner, frame_period, offer_for
from zak_sionna.sweeps.sequences.transport import SHORT_CRC

_MOST_FRAMES, _MOST_TRANSMISSIONS, _LONGEST_DELAY = 10**6, 32, 64
_STARTUP_FRAMES = 32
_TRACED = ("mcs", "transmission", "acknowledged", "sinr_db")


@dataclass(frozen=True, eq=False)
class FrameSequence:
    """Frames in sequence over one evolving channel, with link adaptation, HARQ and TDD.

    Give it to :func:`sweep` in place of its link, or call :meth:`run` to follow it over time. Each
    frame carries one transport block with a CRC, for each user or stream. See :doc:`/sequences`.

    Reference: 3GPP TS 38.212, section 5.4.2, and Sionna's ``EESM`` and ``PHYAbstraction``.

    Args:
        link: A coded link of this library, with any stages. One that is made for one modulation,
            as a neural ``receiver`` may be, leaves link adaptation only the code rate.
        num_frames: The frames of a sequence that are counted.
        link_adaptation: Choose each new block's modulation and coding scheme (MCS): from the SINR
            that the channel state information at the transmitter (CSIT) predicts, or without CSIT
            from the receiver's reports.
        max_transmissions: The most transmissions of a block by hybrid automatic repeat request
            (HARQ).
        combining: ``"incremental"`` redundancy, which needs the 5G LDPC code, or ``"chase"``.
        feedback_delay: The frames after which an acknowledgement and a report can be acted on.
        target_bler: The block error rate of first transmissions that the outer loop holds.
        mcs_table: The table that the link adapts in: 1 up to 64-QAM, or 2 up to 256-QAM.
        csit: ``"perfect"``, or ``"tdd"`` to predict it from uplink data frames in time-division
            duplex. A link that does not precode uses it for its MCS alone. By default it is the
            link's own, if that has any.
        num_uplink_frames: In TDD, the latest frames that the prediction rests on.
        reciprocity_error: In TDD, the RMS error in the complex gain of each of the base station's
            antennas, such as 0.1 for −20 dB.
        num_startup_frames: The frames before those counted. By default they are enough for the
            outer loop, HARQ and the prediction to settle.

    Example:
        >>> sequence = zs.FrameSequence(zs.ConventionalLink(), num_frames=3)
        >>> sequence.run(batch_size=2, total_snr_db=30.0)["acknowledged"].tolist()
        [[True, True, True], [True, True, True]]
    """

    link: Any
    num_frames: int = 100
    _: KW_ONLY
    link_adaptation: bool = False
    max_transmissions: int = 1
    combining: str = "incremental"
    feedback_delay: int = 4
    target_bler: float = 0.1
    mcs_table: int = 1
    csit: str | None = None
    num_uplink_frames: int = 8
    reciprocity_error: float = 0.0
    num_startup_frames: int = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._check_link()
        own = vars(self)
        for name, most in (
            ("num_frames", _MOST_FRAMES),
            ("max_transmissions", _MOST_TRANSMISSIONS),
            ("feedback_delay", _LONGEST_DELAY),
            ("mcs_table", len(limits.MCS_TABLE_SIZES)),
            ("num_uplink_frames", MAX_UPLINK_FRAMES),
        ):
            own[name] = checks.integer(name, own[name], 1, most)
        own["link_adaptation"] = checks.flag("link_adaptation", self.link_adaptation)
        own["target_bler"] = checks.number(
            "target_bler", self.target_bler, 1e-3, 0.9, "parts of one"
        )
        own["reciprocity_error"] = checks.number("reciprocity_error", self.reciprocity_error, 0, 1)
        checks.choice("combining", self.combining, ("incremental", "chase"))
        if self.csit is not None:
            self._check_csit(checks.choice("csit", self.csit, ("perfect", "tdd")))
        elif self.link.tx.precodes and getattr(self.link, "csit", None) is None:
            own["csit"] = "perfect"
        self._check_options()
        if self.num_startup_frames is None:
            settling = _STARTUP_FRAMES * (self.link_adaptation or self.csit == "tdd")
            own["num_startup_frames"] = (
                settling + (self.max_transmissions - 1) * self.feedback_delay
            )
        checks.integer("num_startup_frames", self.num_startup_frames, 0, _MOST_FRAMES)
        self._check_lifetime()

    def run(self, batch_size: int, total_snr_db: float) -> dict[str, np.ndarray]:
        """Simulate so many sequences, and return what happened in each frame that is counted.

        Returns:
            Arrays ``[batch_size, num_frames]``, with a last axis for the users of a downlink:
            ``mcs``, or −1 for the link's own; ``transmission``, from 1; ``acknowledged``; the
            measured ``sinr_db``, or that which suits the LLRs of a ``receiver`` stage; and the
            ``spectral_efficiency`` that was delivered. In TDD, the same names after ``uplink_``
            are for the uplink frame before each.
        """
        size = checks.integer("batch_size", batch_size, 1)
        snr_db = checks.number("total_snr_db", total_snr_db, -limits.MAX_SNR_DB, limits.MAX_SNR_DB)
        frames = size * (self.num_frames + self.num_startup_frames)
        runner, traces = Runner(self, size, is_short([self.link], frames)), {}
        antennas = self.link.channel_source.antennas
        users = antennas.stream_axis if antennas.is_downlink else ()
        forward, backward = zip(*runner(snr_db), strict=True)
        for prefix, outcomes, axes in ("", forward, users), ("uplink_", backward, ()):
            if outcomes[0] is not None:
                named = {name: [getattr(x, name) for x in outcomes] for name in _TRACED}
                delivered = np.array([x.delivered_bits for x in outcomes])
                for name, values in {
                    **named,
                    "spectral_efficiency": delivered / runner.time_bandwidth,
                }.items():
                    traces[prefix + name] = np.reshape(values, (-1, size, *axes)).swapaxes(0, 1)
        return traces

    def _check_link(self) -> None:
        link = checks.instance("link", self.link, Link, "IterativeLink()")
        if (
            not isinstance(link, FrameLink)
            or link.has_own_transmit
            or type(link).send is not Link.send
        ):
            raise TypeError(
                f"link={type(link).__name__} has its own send or transmit, but a sequence runs the "
                "transmitter and each turbo iteration apart: give your code as an estimator, a "
                "receiver or another stage."
            )
        if link.coderate is None or link.num_information_bits <= SHORT_CRC:
            raise ValueError(
                f"link has coderate={link.coderate} and {link.num_information_bits} information "
                f"bits: a transport block needs a code, and more than its CRC of {SHORT_CRC} bits."
            )

    def _check_csit(self, csit: str) -> None:
        link = self.link
        if getattr(link, "csit", None) is not None:
            raise ValueError(
                f"csit={csit!r} contradicts the link's own csit: leave out one of them."
            )
        if csit == "tdd" and (link.frame_config.num_rx_ant or isinstance(link, PUSCHLink)):
            raise ValueError(
                f"csit='tdd' needs a downlink, and this {type(link).__name__} is an uplink: leave "
                f"out {'csit' if isinstance(link, PUSCHLink) else 'num_rx_ant'}."
            )
        if csit == "perfect" and not (link.tx.precodes or self.link_adaptation):
            raise ValueError(
                "csit='perfect' has no effect, since this link does not precode: give "
                "link_adaptation=True, or leave it out."
            )

    def _check_options(self) -> None:
        defaults, is_tdd = {field.name: field.default for field in fields(self)}, self.csit == "tdd"
        for names, is_used, remedy in (
            (("target_bler", "mcs_table"), self.link_adaptation or is_tdd, "link_adaptation=True"),
            (("num_uplink_frames", "reciprocity_error"), is_tdd, "csit='tdd'"),
            (("combining",), self.max_transmissions > 1, "max_transmissions above 1"),
        ):
            for name in (x for x in names if not is_used and getattr(self, x) != defaults[x]):
                raise ValueError(
                    f"{name}={getattr(self, name)!r} has no effect: give {remedy}, or leave it out."
                )
        repeats = self.max_transmissions > 1 and self.combining == "incremental"
        if repeats and not has_redundancy_versions(self.link.coded_modulation.code):
            raise ValueError(
                f"max_transmissions={self.max_transmissions} needs redundancy versions, which only "
                "Sionna's 5G LDPC code has: use that code, or give combining='chase'."
            )
        if self.link_adaptation:
            if not (offer := offer_for(self.link, self.mcs_table)):
                raise ValueError(
                    "link_adaptation=True finds no MCS for so few symbols, or for the modulation "
                    "of the link's stages: add symbols, or use QPSK to 64-QAM."
                )
            other = [x for x in offer if x.num_bits_per_symbol != self.link.num_bits_per_symbol]
            try:
                with warnings.catch_warnings(action="ignore"):
                    mcs = min(other or offer, key=lambda x: abs(x.coderate - 0.5))
                    replaced(self.link, (mcs.num_bits_per_symbol, mcs.coderate))
            except ValueError as error:
                raise ValueError(f"link_adaptation=True changes the MCS, and {error}") from None

    def _check_lifetime(self) -> None:
        model, lifetime = self.link.channel, self.link.channel_source.traits.lifetime
        name = type(getattr(model, "model", model)).__name__
        if not lifetime:
            raise ValueError(
                f"The channel {name} draws each frame on its own, and cannot go on to the next: "
                "use a power-delay profile, DDPaths, or one of Sionna's TR 38.901 models."
            )
        frames = (self.num_frames + self.num_startup_frames) * (1 + (self.csit == "tdd"))
        if frames * frame_period(self.link) > lifetime:
            raise ValueError(
                f"num_frames={self.num_frames} outlasts the {lifetime:.3g} s for which {name} "
                "keeps its phases in single precision: give that model precision='double'."
            )
