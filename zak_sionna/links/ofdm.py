"""Sionna's OFDM on the channel, the bandwidth and the duration of a Zak-OTFS frame."""

from collections.abc import Sequence
from typing import Any, cast

from sionna.phy import ofdm

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.arguments.casting import resolve_precision
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import PilotLattice
from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.ofdm.modem import OFDMModem
from zak_sionna.frames.ofdm.waveforms import OFDM, DFTSpreadOFDM
from zak_sionna.frames.turbo import TURBO_ITERATIONS
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID, Link
from zak_sionna.links.frame_link import FrameLink, config_of, fields_of
from zak_sionna.links.modem_check import Transform, by_gains
from zak_sionna.links.ofdm_defaults import layout_for
from zak_sionna.links.origin import origin_of


@serializable
class OFDMLink(FrameLink):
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
        num_iter: Above 1, the link has the turbo receiver of :class:`IterativeLink`, which undoes
            the ICI and the inter-symbol interference of a short prefix. By default 1, for Sionna's
            receiver on each subcarrier, or 4 with ``transform_precoding``.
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
        transform_precoding: Send DFT-spread OFDM (DFT-s-OFDM). Pilots then fill whole symbols, by
            default as often as the Doppler shift needs.
        interleave: Spread the data symbols over the frame by a fixed pseudo-random permutation.
            Without it they fill one OFDM symbol after another, as in NR, and each of a frame's
            several code blocks gets only a part of its time diversity. By default a frame of
            several code blocks is interleaved.
        transport_block: Code each frame as an NR transport block, with its CRCs. See :doc:`/pusch`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own. They see Sionna's shapes, for
            ``resource_grid``. ``precoder=RZFPrecoder(grid)`` pre-cancels the ICI, and
            ``estimator="sbl"`` learns the paths: see :doc:`/waveforms`.

    Attributes:
        pilots: The pilot lattice, for an estimator of ours.
        resource_grid: Sionna's ``ResourceGrid`` of a frame.

    Example:
        >>> link = zs.OFDMLink(subcarrier_spacing=60e3)
        >>> link.resource_grid.num_ofdm_symbols, link.num_data_symbols
        (37, 276)
    """

    STAGES = (
        *Link.STAGES,
        *("grid_mapper", "modulator", "demodulator", "estimator", "equalizer", "receiver"),
        "precoder",
    )
    _DERIVED = ("resource_grid", "pilots")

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
        transport_block: bool = False,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        arguments, choose = dict(locals()), origin_of(self).choose
        antennas = Antennas(num_rx_ant, num_tx_ant, num_users).separable()
        source = source_of(channel, grid, antennas, precision)
        spreads = checks.flag("transform_precoding", transform_precoding)
        layout = layout_for(source, choose, arguments)
        blocks = Segmentation.of(layout.num_data_symbols, num_bits_per_symbol, coderate)
        arguments |= {
            "subcarrier_spacing": layout.spacing,
            "pilot_spacing": layout.pilot_spacing,
            "cyclic_prefix": layout.cyclic_prefix,
            "interleave": choose("interleave", interleave, lambda: blocks.num_blocks > 1),
            "num_iter": choose("num_iter", num_iter, lambda: TURBO_ITERATIONS if spreads else 1),
        }
        waveform = (DFTSpreadOFDM if spreads else OFDM)(**fields_of(OFDM, arguments))
        pilots = PilotLattice(**fields_of(PilotLattice, arguments))
        config = config_of(pilots, source, arguments, waveform)
        modem = cast(OFDMModem, config.modem)
        resources = modem.resource_grid(resolve_precision(precision))
        if checks.choice("interpolation", interpolation, ("linear", "lmmse")) == "linear":
            if spreads or stages.get("receiver") is not None:
                raise ValueError(
                    "interpolation='linear' would have no effect with transform_precoding=True or "
                    "a receiver, which estimate in their own way: leave one of them out."
                )
            if stages.get("estimator") is None:
                block = ofdm.LSChannelEstimator, resources, "lin"
                arguments["estimator"] = SionnaLayer(*block, precision=precision)
        self._assemble(config, source, arguments)
        self.resource_grid, self.pilots, self._layout = resources, pilots, modem.layout
        self._pin("cyclic_prefix", "pilot_spacing")
        self._pin_choices(
            *["subcarrier_spacing"] * (layout.spacing != grid.doppler_period),
            *["interleave"] * self.interleave,
            *["num_iter"] * (self.num_iter != 1),
        )

    def _presumed_transform(self) -> Transform | None:
        if "receiver" in self.given_stages or {"estimator", "equalizer"} <= self.given_stages:
            return None
        layout, precision = self._layout, self.precision
        return Transform(
            "Fourier transform of each OFDM symbol",
            (1, 1, layout.num_symbols, layout.fft_size),
            lambda x: ofdm.OFDMModulator(layout.prefix, precision)(x),
            lambda s: ofdm.OFDMDemodulator(layout.fft_size, 0, layout.prefix, precision)(s),
            by_gains,
        )

    def _warn_about_doppler(self, max_doppler: float) -> None:
        super()._warn_about_doppler(max_doppler)
        if not self.perfect_csi and not self.given_stages & {"estimator", "receiver"}:
            delay = self.channel_source.profile.significant_delay
            self._layout.warn_about_aliasing(delay, max_doppler)
