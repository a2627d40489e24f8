"""Sionna's OFDM on the channel, the bandwidth and the duration of a Zak-OTFS frame."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm
from sionna.phy.mimo import StreamManagement

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.ep_equalizer import MAX_ITERATIONS
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID, Link
from zak_sionna.links.choices import choices_of
from zak_sionna.links.codes.blocks import Segmentation
from zak_sionna.links.csit import TransmitterCSI
from zak_sionna.links.halves import WaveformLink
from zak_sionna.links.modem_check import Transform, by_gains
from zak_sionna.links.ofdm.defaults import layout_for
from zak_sionna.links.ofdm.estimation import OFDMPrior, PilotAidedEstimator
from zak_sionna.links.ofdm.lowpass import Lowpass
from zak_sionna.links.ofdm.receivers import DataAidedEstimator, Detector, ICICanceller
from zak_sionna.links.ofdm.transmitters import OFDMPrecoder, OFDMTransmitter
from zak_sionna.links.ofdm.waveform import OFDMWaveform
from zak_sionna.links.radio import ARGUMENTS, Radio
from zak_sionna.links.spread import dft_spread
from zak_sionna.links.spread.assembly import check_doppler, turbo_parts
from zak_sionna.links.spread.frame import SpreadWaveform
from zak_sionna.links.turbo import TurboLoop
from zak_sionna.numerics.tensors import reshape_last, swap_axes

_SPREAD_ITERATIONS = 4


@serializable
class OFDMLink(WaveformLink):
    """Cyclic-prefix OFDM (CP-OFDM) link from Sionna's blocks, as a baseline for Zak-OTFS.

    It runs through the time-domain channel, so inter-carrier interference (ICI) is simulated.
    The subcarriers fill the grid's bandwidth, and the symbols fill its occupied duration. Under one
    seed it sees the same channels as the Zak-OTFS links. The receiver knows the channel's maximum
    Doppler shift and its power-delay profile. Its LLRs allow for ICI, and for the error measured on
    each frame.

    Reference: Sionna's ``OFDMModulator`` and ``LMMSEEqualizer``.

    Args:
        grid: The Zak-OTFS grid whose bandwidth and duration the frame takes.
        channel: The channel model, such as :class:`VehicularA`. :class:`Link` lists the kinds.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: The rate of the 5G LDPC code, from 0.02 to 0.95, or ``None`` for no code.
        subcarrier_spacing: The subcarrier spacing in hertz. By default the grid's Doppler period,
            and without a ``pilot_spacing`` as much more as the Doppler shift and the MCS need.
        pilot_spacing: At most this many OFDM symbols and subcarriers lie from one pilot to the
            next, with pilots at the frame's edges. ``(t, 1)`` makes whole pilot symbols. By default
            ``(2, 6)``, or denser where the channel needs that.
        cyclic_prefix: The cyclic prefix in seconds, by default the delay within which 99.9 % of
            the energy arrives. With a shorter one, the symbol and the frame before interfere.
        guard_band: The share of the occupied bandwidth that counts as guard band. LTE's is the
            default.
        interpolation: From the least-squares estimates at the pilots: ``"linear"`` or ``"lmmse"``.
        perfect_csi: Give the receiver perfect channel state information (CSI): the true gain of
            each resource element. The pilots are still sent and count as overhead, and the ICI
            remains.
        num_rx_ant: Optional. The receive antennas of an uplink, as in :class:`IterativeLink`.
        num_tx_ant: Optional. With ``num_rx_ant``, MIMO antennas that each send a stream. Without
            it, a base station's, which precode as in :class:`PrecodedLink`.
        num_users: Optional. The users of that base station, for multi-user MIMO.
        csit: That base station's CSI (CSIT), as in :class:`PrecodedLink`.
        num_iter: The maximum number of turbo iterations, as in :class:`IterativeLink`. From the
            second on, the decoder's soft symbols aid the estimate, and their ICI is cancelled. By
            default 1, or 4 with ``transform_precoding``.
        pilot_boost_db: The power of a pilot over that of a data symbol. It counts toward the SNR.
        oversampling: Optional. The FFT has the next power of two of this multiple of the
            subcarriers, by default 4. See :doc:`/hardware`.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        synchronize: Send a preamble, from which the receiver must find the frame's start and its
            frequency offset. See :doc:`/over_the_air`.
        window_length: The seconds in which one symbol fades into the next under a raised cosine,
            to lower the out-of-band emission. They come before each cyclic prefix, and are charged.
        stopband_attenuation_db: Filtered OFDM: the transmit filter's attenuation in the adjacent
            channels. It raises the ACLR by about as much, takes no time, and distorts.
        transform_precoding: Send DFT-spread OFDM (DFT-s-OFDM) between single antennas, to the
            receiver of :doc:`/waveforms`. Pilots then fill whole symbols, by default as often as
            the Doppler shift needs.
        interleave: Spread the data symbols over the frame by a fixed pseudo-random permutation.
            Without it they fill one OFDM symbol after another, as in NR, and each of a frame's
            several code blocks gets only a part of its time diversity. By default a frame of
            several code blocks is interleaved.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own. They see Sionna's shapes, for
            ``resource_grid``.

    Attributes:
        resource_grid: Sionna's ``ResourceGrid`` of a frame.

    Example:
        >>> link = zs.OFDMLink(subcarrier_spacing=60e3)
        >>> link.resource_grid.num_ofdm_symbols, link.num_data_symbols
        (37, 276)
    """

    STAGES = (*Link.STAGES, "grid_mapper", "modulator", "demodulator", "estimator", "equalizer")
    _WHOLE_STAGES = ("receiver",)
    receiver = None
    _DERIVED = ("resource_grid",)
    _ADDED = (
        *("num_rx_ant", "num_tx_ant", "num_users", "csit", "num_iter", "pilot_boost_db"),
        *(*ARGUMENTS, "window_length", "stopband_attenuation_db", "transform_precoding"),
        "interleave",
    )

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        subcarrier_spacing: float | None = None,
        pilot_spacing: tuple[int, int] | None = None,
        cyclic_prefix: float | None = None,
        guard_band: float = 0.1,
        interpolation: str = "lmmse",
        perfect_csi: bool = False,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        num_users: int | None = None,
        csit: Any = "perfect",
        num_iter: int | None = None,
        pilot_boost_db: float = 0.0,
        oversampling: int | None = None,
        tx_impairments: Sequence[Any] = (),
        rx_impairments: Sequence[Any] = (),
        synchronize: bool = False,
        window_length: float = 0.0,
        stopband_attenuation_db: float = 0.0,
        transform_precoding: bool = False,
        interleave: bool | None = None,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        antennas = Antennas(num_rx_ant, num_tx_ant, num_users).separable()
        source = source_of(channel, grid, antennas, precision)
        radio = Radio(oversampling, tx_impairments, rx_impairments, synchronize)
        prefix = source.profile.significant_delay if cyclic_prefix is None else cyclic_prefix
        timing = checks.number("cyclic_prefix", prefix, 0, unit="seconds"), window_length
        if checks.flag("transform_precoding", transform_precoding):
            dft_spread.check_options(antennas, interpolation, stages)
        choose, mcs = choices_of(self), (num_bits_per_symbol, coderate)
        given = subcarrier_spacing, pilot_spacing
        layout = layout_for(
            source, choose, *given, *timing, radio.oversampling, mcs, transform_precoding
        )
        pilot_boost_db = checks.number("pilot_boost_db", pilot_boost_db, -30, 30, "dB")
        has_blocks = Segmentation.of(layout.num_data_symbols, *mcs).num_blocks > 1
        interleave = checks.flag(
            "interleave", choose("interleave", interleave, lambda: has_blocks, False)
        )
        num_iter = choose(
            "num_iter", num_iter, lambda: _SPREAD_ITERATIONS if transform_precoding else 1, 1
        )
        layout = replace(layout, pilot_power=10 ** (pilot_boost_db / 10), is_interleaved=interleave)
        super().__init__(
            grid,
            source,
            layout.num_data_symbols,
            num_bits_per_symbol=num_bits_per_symbol,
            coderate=coderate,
            precision=precision,
            radio_part=radio,
            **stages,
        )
        self._keep_arguments(
            window_length=window_length,
            transform_precoding=transform_precoding,
            interleave=interleave,
            stopband_attenuation_db=stopband_attenuation_db,
        )
        self._layout, self.pilot_spacing = layout, layout.pilot_spacing
        self.subcarrier_spacing, self.cyclic_prefix = layout.spacing, layout.cyclic_prefix
        self._pin("cyclic_prefix", "pilot_spacing")
        self._pin_choices(
            *["subcarrier_spacing"] * (layout.spacing != grid.doppler_period),
            *["interleave"] * interleave,
            *["num_iter"] * (num_iter != 1),
        )
        self.guard_band = checks.number("guard_band", guard_band, 0, 0.9)
        self.interpolation = checks.choice("interpolation", interpolation, ("linear", "lmmse"))
        self.perfect_csi = checks.flag("perfect_csi", perfect_csi)
        self.num_rx_ant, self.num_tx_ant, self.num_users = num_rx_ant, num_tx_ant, num_users
        parts = self._parts
        known = TransmitterCSI(csit, parts, self.precision)
        self.csit, self.pilot_boost_db = known.layer, pilot_boost_db
        self.num_iter = checks.integer("num_iter", num_iter, 1, MAX_ITERATIONS)
        self._interpolates = interpolation == "lmmse" and stages.get("estimator") is None
        self._check_combination(csit)
        self.resource_grid = layout.resource_grid(self.precision)
        self._add_blocks(stages)

        bound, prior = self._bound, OFDMPrior(layout, source)
        blocks = bound(self.modulator), bound(self.demodulator)
        lowpass = Lowpass(layout, self.guard_band, stopband_attenuation_db)
        settings = layout, lowpass, source, *blocks, self.cdtype
        if transform_precoding:
            parts.is_sized_for_doppler = True
            parts.waveform = SpreadWaveform(*settings, dft_spread.frame_for(layout, self.rdtype))
            self._assemble(stages, *turbo_parts(self, num_iter))
            return
        parts.waveform = waveform = OFDMWaveform(*settings)
        detector = Detector(prior, bound(self.equalizer), parts.mapping)
        transmitter: Any = OFDMTransmitter(waveform, bound(self.grid_mapper), num_iter > 1)
        if antennas.is_downlink:
            transmitter = OFDMPrecoder(waveform, bound(self.grid_mapper), known)
        if num_iter > 1:
            self._assemble(
                stages,
                transmitter,
                DataAidedEstimator(prior),
                lambda: ICICanceller(detector, TurboLoop(self, num_iter, [self.equalizer])),
            )
        else:
            estimator = PilotAidedEstimator(prior, bound(self.estimator), self._interpolates)
            self._assemble(stages, transmitter, estimator, lambda: detector)

    def _add_blocks(self, stages: dict[str, Any]) -> None:
        def block(block_type: type, *args: Any) -> Any:
            return lambda: SionnaLayer(block_type, *args, precision=self.precision)

        layout, resources = self._layout, self.resource_grid
        streams = StreamManagement(np.ones((1, 1), int), layout.num_streams)
        linear = "lin" if self.interpolation == "linear" else None
        self.add_stages(
            stages,
            grid_mapper=block(ofdm.ResourceGridMapper, resources),
            modulator=block(ofdm.OFDMModulator, layout.prefix),
            demodulator=block(ofdm.OFDMDemodulator, layout.fft_size, 0, layout.prefix),
            estimator=block(ofdm.LSChannelEstimator, resources, linear),
            equalizer=block(ofdm.LMMSEEqualizer, resources, streams),
        )

    def _by_receiver_stage(self, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """Like Sionna's detectors, that stage gives the LLRs in the resource elements' order."""
        llr = super()._by_receiver_stage(y, no)
        shape = [self.num_data_symbols, self.num_bits_per_symbol]
        by_bit = self._layout.deinterleaved(swap_axes(reshape_last(llr, 1, shape), 1, 2))
        return reshape_last(swap_axes(by_bit, 1, 2), 2, [shape[0] * shape[1]])

    def _presumed_transform(self) -> Transform | None:
        if self._has_receiver_stage or {"estimator", "equalizer"} <= self._parts.stages.given:
            return None
        layout, precision = self._layout, self.precision
        return Transform(
            "Fourier transform of each OFDM symbol",
            (1, 1, layout.num_symbols, layout.fft_size),
            lambda x: ofdm.OFDMModulator(layout.prefix, precision)(x),
            lambda s: ofdm.OFDMDemodulator(layout.fft_size, 0, layout.prefix, precision)(s),
            by_gains,
        )

    def _check_combination(self, csit: Any) -> None:
        is_downlink = self._parts.antennas.is_downlink
        if self.csit is not None and not is_downlink:
            raise ValueError(
                f"csit={csit!r} has no effect, since only a downlink is precoded: give num_tx_ant "
                "without num_rx_ant, or leave it out."
            )
        if self.num_iter > 1 and is_downlink:
            raise ValueError(
                f"num_iter={self.num_iter} is not supported in a downlink, whose users know "
                "neither the others' symbols nor the channel before precoding: leave it out."
            )
        if self.num_iter > 1 and not self._interpolates:
            raise ValueError(
                f"num_iter={self.num_iter} estimates the channel by LMMSE in each iteration: leave "
                'out interpolation="linear" and estimator, or num_iter.'
            )

    def _warn_about_doppler(self, max_doppler: float) -> None:
        if isinstance(self._parts.waveform, SpreadWaveform):
            check_doppler(self, max_doppler)
        if not self.perfect_csi and not self._parts.stages.given & {"estimator", "receiver"}:
            delay = self._parts.channel.profile.significant_delay
            self._layout.warn_about_aliasing(delay, max_doppler)
