"""Zak-OTFS without CSIT: a low-overhead pilot and a turbo receiver."""

from collections.abc import Sequence
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilots import Pilots, check_pilots
from zak_sionna.dd.waveform import Waveform
from zak_sionna.frames.codes.blocks import information_per_symbol
from zak_sionna.frames.stages import within
from zak_sionna.layers.estimators import LMMSEEstimator
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.default_pilots import (
    guard_for,
    pilots_for,
    pilots_on,
    with_low_papr,
    would_be_clipped,
)
from zak_sionna.links.frame_link import config_of, is_amplified
from zak_sionna.links.origin import origin_of
from zak_sionna.links.zak import ZakLink

_ROBUST_BITS = 2


@serializable
class IterativeLink(ZakLink):
    """Zak-OTFS link with a turbo receiver: iterative channel estimation, equalization and decoding.

    The pilot takes few carriers or none. In each turbo iteration, :class:`LMMSEEstimator` uses the
    soft symbols as further pilots, :class:`EPEqualizer` cancels their inter-symbol interference,
    and the LDPC decoder refines them. A frame that meets all parity checks stops early. The
    transmitter needs no channel state information (CSI). The receiver knows what that of
    :class:`OFDMLink` does: the power-delay profile and ``max_doppler``.

    Args:
        grid: The grid and its pulse.
        channel: As for :class:`Link`.
        waveform: Optional. A :class:`Waveform` in place of Zak-OTFS, such as :class:`CPFreeOFDM`.
            The default pilots then suit how its carriers lie: see :doc:`/waveforms`.
        pilots: Any pilot pattern on ``grid``, with the starting value of :attr:`pdr_db`. By default
            a :class:`GuardedPilot` whose guard and power suit the channel and the MCS, or a
            :class:`SpreadPilot` if that guard would take much of the frame and is not needed.
        num_iter: The maximum number of turbo iterations. Each ends in one run of the decoder.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: From 0.02 to 0.95, or ``None`` to iterate without a code.
        train_pdr: Whether :attr:`pdr_db` is a trainable weight.
        perfect_csi: Give the receiver perfect CSI: every tap of the true channel. The pilot is
            still sent, and counts as overhead.
        num_rx_ant: Optional. The receive antennas.
        num_tx_ant: Optional. The transmit antennas for MIMO spatial multiplexing. Each sends a
            stream with its own code and pilot, and there are at most ``num_rx_ant``. The bits are
            then ``[batch, num_tx_ant, num_information_bits]``.
        oversampling: Optional. Run on the oversampled waveform, at this multiple of the bandwidth.
            It is 4 if an impairment or a span needs one. See :doc:`/hardware`.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        synchronize: Send a preamble, from which the receiver must find the frame's start and its
            frequency offset. See :doc:`/over_the_air`.
        pulse_span: Optional. The delay bins to which both ends cut the pulse.
        low_papr: Keep the pilot from setting the waveform's peak. A default pilot that would is
            spread, and any other starts at a lower :attr:`pdr_db`. By default that is done if an
            amplifier would clip the default pilot.
        transport_block: Code each frame as an NR transport block, with its CRCs. See :doc:`/pusch`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own. An estimator whose ``call`` names
            ``data_mean`` and ``data_var`` gets the soft symbols, and an equalizer that names
            ``prior`` or ``previous`` gets them as :class:`EPEqualizer` does. ``estimator="sbl"``
            stands for an :class:`SBLEstimator` on the link's pilots and channel.

    Example:
        >>> link = zs.IterativeLink(channel=zs.VehicularA(max_doppler=1e3))
        >>> link.pilots.guard, link.pdr_db, link.num_information_bits
        ((3, 5), -7.0, 309)
    """

    STAGES = (*ZakLink.STAGES, "receiver")

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        waveform: Waveform | None = None,
        pilots: Pilots | None = None,
        num_iter: int = 4,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        train_pdr: bool = False,
        perfect_csi: bool = False,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        oversampling: int | None = None,
        tx_impairments: Sequence[Any] = (),
        rx_impairments: Sequence[Any] = (),
        synchronize: bool = False,
        pulse_span: int | None = None,
        low_papr: bool | None = None,
        transport_block: bool = False,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        arguments, choose = dict(locals()), origin_of(self).choose
        receiving = 1 if num_rx_ant is None and num_tx_ant is not None else num_rx_ant
        source = source_of(channel, grid, Antennas(receiving, num_tx_ant).separable(), precision)
        bits, amplified = (
            information_per_symbol(num_bits_per_symbol, coderate),
            is_amplified(self, arguments),
        )
        is_zak = waveform is None
        is_clipped = (
            is_zak and pilots is None and would_be_clipped(pilots_for(source, bits), amplified)
        )
        arguments["low_papr"] = low_papr = choose("low_papr", low_papr, lambda: is_clipped)
        if low_papr and not is_zak:
            raise ValueError(
                f"low_papr=True is for Zak-OTFS, and not for {type(waveform).__name__}: leave it "
                "out, and give pilots of a lower pdr_db."
            )

        def usual() -> Pilots:
            if waveform is None:
                return with_low_papr(pilots_for(source, bits, low_papr), low_papr)
            return pilots_on(waveform, source, bits)

        pilots = choose("pilots", pilots, usual)
        arguments["num_iter"] = checks.integer("num_iter", num_iter)
        config = config_of(with_low_papr(check_pilots(pilots), low_papr), source, arguments)
        self._assemble(config, source, arguments)
        self._pin("pilots")
        self._pin_choices(*["low_papr"] * low_papr)

    def _warn_about_fit(self, max_doppler: float) -> None:
        """With a strong code, its prior resolves a channel that does not crystallize."""
        is_robust = self.coderate and self.num_bits_per_symbol * self.coderate <= _ROBUST_BITS
        if not (is_robust and within(LMMSEEstimator, self.estimator)):
            super()._warn_about_fit(max_doppler)
        guard = getattr(origin_of(self).choices.get("pilots"), "guard", None)
        if (
            guard
            and not self.perfect_csi
            and guard[1] < guard_for(self.channel_source, max_doppler)[1] - 2
        ):
            checks.warn(
                f"The pilots were chosen for a lower Doppler shift than {max_doppler:g} Hz, and "
                f"their guard of {guard} may leave an error floor: build the link for that shift.",
                checks.ErrorFloorWarning,
            )
