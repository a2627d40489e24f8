"""Zak-OTFS without CSIT: a low-overhead pilot and a turbo receiver."""

import math
from collections.abc import Sequence
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid, DDSupport
from zak_sionna.dd.pilots import Pilots, check_pilots
from zak_sionna.layers.base import ANTENNA_ARGUMENTS
from zak_sionna.layers.ep_equalizer import MAX_ITERATIONS, EPEqualizer
from zak_sionna.layers.estimators import LMMSEEstimator
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.choices import choices_of
from zak_sionna.links.codes.blocks import information_per_symbol
from zak_sionna.links.default_pilots import guard_for, pilots_for, with_low_papr, would_be_clipped
from zak_sionna.links.radio import ARGUMENTS, Radio
from zak_sionna.links.stage_checks import priors_within
from zak_sionna.links.turbo import equalizer_steps
from zak_sionna.links.zak import ZakLink

# The pulse's tails are cancelled, not inverted. But without a code, the first decisions on a dense
# constellation may be too poor for that, above all where the channel is nearly singular.
_TAIL_BINS, _UNCODED_TAIL_BINS, _UNCODED_GUARD_CARRIERS = 2, 9, 12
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
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own. An estimator whose ``call`` names
            ``data_mean`` and ``data_var`` gets the soft symbols, and an equalizer that names
            ``prior`` or ``previous`` gets them as :class:`EPEqualizer` does.

    Example:
        >>> link = zs.IterativeLink(channel=zs.VehicularA(max_doppler=1e3))
        >>> link.pilots.guard, link.pdr_db, link.num_information_bits
        ((3, 5), -7.0, 309)
    """

    _WHOLE_STAGES = ("receiver",)
    receiver = None
    _ADDED = (*ANTENNA_ARGUMENTS, *ARGUMENTS, "pulse_span", "low_papr")

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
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
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        num_iter = checks.integer("num_iter", num_iter, 1, MAX_ITERATIONS)
        receiving = 1 if num_rx_ant is None and num_tx_ant is not None else num_rx_ant
        source = source_of(channel, grid, Antennas(receiving, num_tx_ant).separable(), precision)
        radio = Radio(oversampling, tx_impairments, rx_impairments, synchronize, pulse_span)
        bits, choose = information_per_symbol(num_bits_per_symbol, coderate), choices_of(self)
        low_papr = choose(
            "low_papr",
            low_papr,
            lambda: pilots is None and would_be_clipped(pilots_for(source, bits), radio),
            older=False,
        )
        pilots = check_pilots(
            choose(
                "pilots",
                pilots,
                lambda: with_low_papr(pilots_for(source, bits, low_papr), low_papr),
            )
        )
        if pilots.grid != grid:
            raise ValueError(f"pilots are for {pilots.grid}: make them for the link's {grid}.")
        super().__init__(
            with_low_papr(pilots, low_papr),
            source,
            num_bits_per_symbol=num_bits_per_symbol,
            coderate=coderate,
            train_pdr=train_pdr,
            precision=precision,
            radio_part=radio,
            **stages,
        )
        self._keep_arguments(pulse_span=pulse_span, low_papr=low_papr)
        self._pin("pilots")
        self._pin_choices(*["low_papr"] * low_papr)
        self._parts.is_sized_for_doppler = True
        self.num_rx_ant, self.num_tx_ant = num_rx_ant, num_tx_ant
        self.num_iter, self.perfect_csi = num_iter, checks.flag("perfect_csi", perfect_csi)
        self.add_stages(stages, equalizer=self._default_equalizer)
        self._assemble_zak(stages, num_iter=num_iter)

    def _warn_about_fit(self, max_doppler: float) -> None:
        """With a strong code, its prior resolves a channel that does not crystallize."""
        is_robust = self.coderate and self.num_bits_per_symbol * self.coderate <= _ROBUST_BITS
        if not (is_robust and priors_within(self.estimator)):
            super()._warn_about_fit(max_doppler)
        guard = getattr(choices_of(self).made.get("pilots"), "guard", None)
        if (
            guard
            and not self.perfect_csi
            and guard[1] < guard_for(self._parts.channel, max_doppler)[1] - 2
        ):
            checks.warn(
                f"The pilots were chosen for a lower Doppler shift than {max_doppler:g} Hz, and "
                f"their guard of {guard} may leave an error floor: build the link for that shift.",
                checks.ErrorFloorWarning,
            )

    def _default_estimator(self) -> LMMSEEstimator:
        return LMMSEEstimator(self.pilots, self._parts.channel, **self._at_receiver)

    def _default_equalizer(self) -> EPEqualizer:
        delay = self._parts.channel.profile.significant_delay
        is_dense = self.coderate is None and self.num_bits_per_symbol > 4
        tail = _UNCODED_TAIL_BINS if is_dense else _TAIL_BINS
        last = math.ceil(delay * self.grid.bandwidth) + tail
        return EPEqualizer(
            self.pilots,
            equalizer_steps(self.coderate),
            support=DDSupport(-tail, last, self.grid.num_doppler_bins // 2 + tail),
            num_guard_carriers=_UNCODED_GUARD_CARRIERS * is_dense,
            constellation=self._parts.mapping.standard,
            **self._at_receiver,
        )
