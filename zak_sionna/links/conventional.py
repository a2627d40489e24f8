"""The paper's baseline: an embedded pilot and joint equalization."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid, DDSupport
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.default_pilots import pdr_db_of, strip_for
from zak_sionna.links.frame_link import config_of, is_amplified
from zak_sionna.links.origin import origin_of
from zak_sionna.links.zak import ZakLink


@serializable
class ConventionalLink(ZakLink):
    """Conventional Zak-OTFS link, with an embedded pilot and joint equalization and no precoding.

    It is the paper's baseline, with the paper's defaults. The pilot sits in a guard strip of empty
    delay rows. The receiver reads the channel off the pilot response, and equalizes all carriers
    jointly with a linear minimum mean squared error (LMMSE) equalizer. With the paper's set-up,
    reading off leaves an NMSE of −24 dB at any SNR, at which 256-QAM loses about 4 % of its frames.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section VI.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        channel: The channel model, such as :class:`VehicularA`. :class:`Link` lists the kinds.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: The rate of the 5G LDPC code, from 0.02 to 0.95, or ``None`` for no code.
        pdr_db: The pilot-to-data ratio: the pilot's energy over that of all the data, in dB. By
            default the paper's 0, or on a large frame less if an amplifier would clip the pilot.
        train_pdr: Whether ``pdr_db`` is a trainable weight.
        guard_width: The strip's delay rows. By default the taps read off, one row after them, and
            enough rows before them to keep out inter-symbol interference from the data: 9 for the
            paper's set-up.
        guard_start: As for :class:`EmbeddedPilot`. By default it suits the channel, unless both
            ``guard_width`` and ``support`` are given.
        support: The taps read off. By default every Doppler bin, and the delays that
            :meth:`DDGrid.support` gives for 99.9 % of the channel's energy. Fewer Doppler bins
            give a less noisy estimate.
        perfect_csi: Give the receiver perfect channel state information (CSI): every tap of the
            true channel. The pilot is still sent, and counts as overhead.
        num_rx_ant: Optional. The receive antennas, which are equalized together.
        oversampling: Optional. Run on the oversampled waveform, at this multiple of the bandwidth.
            It is 4 if an impairment or a span needs one. See :doc:`/hardware`.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        synchronize: Send a preamble, from which the receiver must find the frame's start and its
            frequency offset. See :doc:`/over_the_air`.
        pulse_span: Optional. The delay bins to which both ends cut the pulse.
        transport_block: Code each frame as an NR transport block, with its CRCs. See :doc:`/pusch`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own, such as ``estimator=...``.

    Example:
        >>> link = zs.ConventionalLink()
        >>> link.guard_width, link.num_information_bits
        (9, 162)
    """

    STAGES = (*ZakLink.STAGES, "receiver")

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        pdr_db: float | None = None,
        train_pdr: bool = False,
        guard_width: int | None = None,
        guard_start: int | None = None,
        support: DDSupport | None = None,
        perfect_csi: bool = False,
        num_rx_ant: int | None = None,
        oversampling: int | None = None,
        tx_impairments: Sequence[Any] = (),
        rx_impairments: Sequence[Any] = (),
        synchronize: bool = False,
        pulse_span: int | None = None,
        transport_block: bool = False,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        arguments, choose = dict(locals()), origin_of(self).choose
        source = source_of(channel, grid, Antennas(num_rx_ant), precision)
        strip = strip_for(grid, source.profile, guard_width, guard_start, support)
        pdr_db = choose("pdr_db", pdr_db, lambda: pdr_db_of(strip, is_amplified(self, arguments)))
        pilots = replace(strip, pdr_db=pdr_db)
        arguments |= {"guard_width": pilots.guard_width, "guard_start": pilots.guard_start}
        self._assemble(
            config_of(pilots, source, arguments), source, arguments | {"support": pilots.window}
        )
        self._pin("guard_width", "guard_start", "support")
        self._pin_choices("pdr_db")
