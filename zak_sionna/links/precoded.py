"""The paper's link: one pilot, a precoder, and one tap."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.dd.grid import DDGrid, DDSupport, doppler_reach
from zak_sionna.dd.pilots import Pilots, SinglePilot
from zak_sionna.dd.precoding import holds_matched_filter
from zak_sionna.dd.thp import rows_to_factorise
from zak_sionna.dd.waveform import Waveform
from zak_sionna.frames.stages import given_stages, within
from zak_sionna.layers.estimators import LMMSEEstimator
from zak_sionna.layers.precoders import DDPrecoder
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.ceiling import warn_about_ceiling
from zak_sionna.links.default_pilots import scattered_if_local, with_low_papr, would_be_clipped
from zak_sionna.links.frame_link import config_of, is_amplified
from zak_sionna.links.origin import origin_of
from zak_sionna.links.zak import ZakLink


@serializable
class PrecodedLink(ZakLink):
    """Precoded Zak-OTFS link with a single pilot and one-tap equalization, as in the paper.

    The defaults are the paper's.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Sections III to V.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        channel: The channel model, such as :class:`VehicularA`. :class:`Link` lists the kinds.
        waveform: Optional. A :class:`Waveform` in place of Zak-OTFS. If its symbols each take only
            a small part of the frame, a few scattered ones stand for the single pilot.
        num_iter: Optional. The turbo iterations of a receiver as that of :class:`IterativeLink`, in
            place of one tap. It estimates and equalizes what the precoder leaves.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: The rate of the 5G LDPC code, from 0.02 to 0.95, or ``None`` for no code.
        pdr_db: The pilot-to-data ratio: the pilot's energy over that of all the data, in dB. By
            default the paper's −10.
        train_pdr: Whether ``pdr_db`` is a trainable weight.
        support: The channel's taps that the default precoder designs for. By default
            :meth:`DDGrid.support` of the channel, which follows :attr:`max_doppler`.
        perfect_csi: Give the receiver perfect channel state information (CSI), the true gain of the
            precoded channel, :math:`h_a[0, 0]`, in place of the pilot's estimate. The pilot is
            still sent, and counts as overhead.
        csit: The CSI at the transmitter (CSIT): ``"perfect"`` as in the paper, ``"stale"`` or
            ``"predicted"`` for an :class:`UplinkCSIT` with its defaults, or a CSIT layer.
        num_tx_ant: Optional. The base station's antennas.
        num_users: Optional. The single-antenna users of a multi-user MIMO downlink, at most
            ``num_tx_ant``. The bits are then ``[batch, num_users, num_information_bits]``.
        oversampling: Optional. Run on the oversampled waveform, at this multiple of the bandwidth.
            It is 4 if an impairment or a span needs one. See :doc:`/hardware`.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        synchronize: Send a preamble, from which the receiver must find the frame's start and its
            frequency offset. See :doc:`/over_the_air`.
        pulse_span: Optional. The delay bins to which both ends cut the pulse.
        low_papr: Lower the starting ``pdr_db`` until the pilot does not set the waveform's peak.
            By default that is done if an amplifier would clip the default pilot.
        transport_block: Code each frame as an NR transport block, with its CRCs. See :doc:`/pusch`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own, such as ``precoder=RZFPrecoder(grid)``.
            With a :class:`THPrecoder`, the link's own equalizer and demapper apply the modulo
            operation.

    Example:
        >>> link = zs.PrecodedLink()
        >>> bits, bits_hat = link(batch_size=2, ebno_db=15.0)
        >>> bits_hat.shape, round(float(link.spectral_efficiency(bler=0.0)), 3)
        (TensorShape([2, 323]), 0.692)
    """

    STAGES = (*ZakLink.STAGES, "precoder", "receiver")

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        waveform: Waveform | None = None,
        num_iter: int | None = None,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        pdr_db: float | None = None,
        train_pdr: bool = False,
        support: DDSupport | None = None,
        perfect_csi: bool = False,
        csit: Any = "perfect",
        num_tx_ant: int | None = None,
        num_users: int | None = None,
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
        antennas = Antennas(None, num_tx_ant, num_users).separable()
        source = source_of(channel, grid, antennas, precision)
        pilots: Pilots = SinglePilot(grid, choose("pdr_db", pdr_db, lambda: SinglePilot.pdr_db))
        is_clipped = pdr_db is None and would_be_clipped(pilots, is_amplified(self, arguments))
        arguments["low_papr"] = low_papr = choose("low_papr", low_papr, lambda: is_clipped)
        if not given_stages(stages, ["precoder"]):
            spread = _design_delay(source), source.model.max_doppler
            designed = grid.support(*spread) if support is None else support
            arguments["precoder"] = DDPrecoder(
                grid, designed, precision=precision, **antennas.keywords
            )
        elif support is not None:
            raise ValueError(f"support={support} is for the default precoder: give it to yours.")
        pilots = scattered_if_local(with_low_papr(pilots, low_papr), waveform, source)
        self._assemble(config_of(pilots, source, arguments), source, arguments)
        self._pin_choices("pdr_db", *["low_papr"] * low_papr)
        self._support_follows = support is None and "precoder" not in self.given_stages
        if self.coded_modulation.is_modulo:
            rows_to_factorise(grid, 2 * self.half_widths[0] + 1)  # refuses too large a grid
        priors = within(LMMSEEstimator, self.estimator) if num_iter is None else []
        if any(prior.channel.max_delay == self.channel.max_delay for prior in priors):
            checks.warn(  # only a warning, since the stage may allow for the precoder by itself
                "estimator has a prior for the channel before precoding, but the receiver sees "
                "about one tap, so its estimate and its LLRs would be poor: use PilotEstimator, or "
                "give num_iter."
            )

    def stage_settings(self, points: tf.Tensor | None = None) -> dict[str, tf.Tensor]:
        settings = super().stage_settings(points)
        if self._support_follows:
            settings["l_max"] = doppler_reach(self.grid, settings["max_doppler"])
        return settings

    def _warn_about_doppler(self, max_doppler: float) -> None:
        super()._warn_about_doppler(max_doppler)
        grid, delay = self.grid, self.channel_source.traits.usual_delay
        for layer in within(DDPrecoder, self.precoder):
            support = layer.support
            if self._support_follows:
                l_max = int(doppler_reach(grid, tf.constant(max_doppler, tf.float64)))
                support = DDSupport(support.k_min, support.k_max, l_max)
            if not holds_matched_filter(grid, support, delay, max_doppler):
                checks.warn(
                    f"With delays up to {delay:.3g} s and Doppler shifts up to {max_doppler:.4g} "
                    "Hz, the filter of Theorem 1 has no room in a period for the matched filter, "
                    "and loses the outer paths: give precoder=RZFPrecoder(grid), or --link "
                    "precoded-rzf."
                )
            elif type(layer) is DDPrecoder and self.num_iter is None:
                warn_about_ceiling(self, support, max_doppler)


def _design_delay(source: ChannelSource) -> float:
    """From half a period on, ``S_a`` would lack even the origin: serve the early paths then."""
    grid, delay = source.grid, source.traits.usual_delay
    fits = delay * grid.bandwidth <= (grid.num_delay_bins - 1) // 2 + 1e-4
    return delay if fits else min(delay, grid.delay_period / 4)
