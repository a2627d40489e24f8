"""Zak-OTFS over CP-OFDM, and multicarrier OTFS."""

from typing import Any

import numpy as np

from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilots import Pilots, SinglePilot
from zak_sionna.dd.spreading import Spreading, SymplecticSpreading, ZakSpreading
from zak_sionna.layers.equalizers import OneTapEqualizer
from zak_sionna.layers.estimators import PilotEstimator
from zak_sionna.layers.precoders import RZFPrecoder
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.default_pilots import with_low_papr, would_be_clipped
from zak_sionna.links.radio import Radio
from zak_sionna.links.spread.frame import SpreadTransmitter
from zak_sionna.links.spread.link import SpreadLink
from zak_sionna.links.spread.receivers import Despreading
from zak_sionna.links.zak_parts import StageEstimator, ZakReceiver


@serializable
class MCOTFSLink(SpreadLink):
    """Multicarrier OTFS (MC-OTFS) link, with the turbo receiver of :doc:`/waveforms`.

    It sends what :class:`MCOTFSModulator` does, with the Doppler period as its subcarrier spacing.

    Args:
        grid: The grid. Its pulse has no effect.
        channel: As for :class:`Link`. Its ``max_doppler`` is the most that can be assigned later.
        pilots: Any pilot pattern on ``grid``, by default that of :class:`IterativeLink`, made
            stronger above 5.5 information bits a symbol.
        num_iter: The maximum number of turbo iterations.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: From 0.02 to 0.95, or ``None`` to iterate without a code.
        cyclic_prefix: In seconds, by default the delay within which 99.9 % of the energy arrives.
        guard_band: The share of the occupied bandwidth that counts as guard band.
        window_length: The seconds in which one OFDM symbol fades into the next. They are charged.
        stopband_attenuation_db: The transmit filter's, as in :class:`OFDMLink`.
        perfect_csi: Give the receiver the true channel. The pilot still counts as overhead.
        oversampling: Optional. As for :class:`OFDMLink`.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        synchronize: Send a preamble, from which the receiver must find the frame.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own, from the encoder to the mapper and back.

    Example:
        >>> link = zs.MCOTFSLink()
        >>> link.num_data_symbols, round(link.time_bandwidth)
        (309, 388)
    """

    def _frame_for(
        self, source: ChannelSource, pilots: Pilots
    ) -> tuple[Spreading, np.ndarray, np.ndarray]:
        return SymplecticSpreading(pilots.grid), pilots.pilot, pilots.data_mask


@serializable
class ZakOFDMLink(SpreadLink):
    """Zak-OTFS over CP-OFDM, with the turbo receiver of :doc:`/waveforms`, or precoded.

    It sends what :class:`ZakOFDMModulator` does: one OFDM symbol as long as the frame.

    Args:
        grid: The grid. Its pulse has no effect.
        channel: As for :class:`MCOTFSLink`.
        precoder: Optional. With ``RZFPrecoder(grid)`` it is the paper's system, with perfect CSIT,
            a :class:`SinglePilot` and one tap. The link applies that layer's formula to the exact
            channel between the subcarriers, which no short delay-Doppler filter holds.
        **options: The other arguments of :class:`MCOTFSLink`.

    Example:
        >>> grid = zs.DDGrid(18, 18)
        >>> link = zs.ZakOFDMLink(grid, precoder=zs.RZFPrecoder(grid))
        >>> link.num_data_symbols, round(link.time_bandwidth)
        (323, 362)
    """

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        precoder: Any = None,
        **options: Any,
    ) -> None:
        object.__setattr__(self, "_is_precoded", precoder is not None)  # Keras is not set up yet
        if precoder is not None:
            _check_precoded(grid, precoder, options)
        super().__init__(grid, channel, **options)
        self.precoder = precoder

    def _frame_for(
        self, source: ChannelSource, pilots: Pilots
    ) -> tuple[Spreading, np.ndarray, np.ndarray]:
        return ZakSpreading(pilots.grid), pilots.pilot, pilots.data_mask

    def _default_pilots(self, source: ChannelSource, bits: float, radio: Radio) -> Pilots:
        if not self._is_precoded:
            return super()._default_pilots(source, bits, radio)
        pilots = SinglePilot(source.grid)
        return with_low_papr(pilots, would_be_clipped(pilots, radio))

    def _other_parts(self, stages: dict[str, Any]) -> tuple[Any, Any, Any]:
        if not self._is_precoded:
            return super()._other_parts(stages)
        parts, points = self._parts, self._parts.mapping.standard
        self._estimator = PilotEstimator(self.pilots, precision=self.precision)
        self._tap = OneTapEqualizer(self.pilots, constellation=points, precision=self.precision)
        chain = parts.stages, self._tap, parts.mapping, parts.antennas, None, parts.radio.compresses
        return (
            SpreadTransmitter(parts.waveform, uses_csit=True, distortion=parts.radio.distortion),
            StageEstimator(parts.stages, self._estimator),
            lambda: Despreading(parts.waveform, ZakReceiver(*chain)),
        )


def _check_precoded(grid: DDGrid, precoder: Any, options: dict[str, Any]) -> None:
    if type(precoder) is not RZFPrecoder or precoder.grid != grid or precoder.num_tx_ant:
        raise TypeError(
            f"precoder={precoder!r} would need the channel as a short delay-Doppler filter, which "
            "it is not over CP-OFDM: give RZFPrecoder(grid), or use PrecodedLink."
        )
    if not isinstance(options.get("pilots") or SinglePilot(grid), SinglePilot):
        raise ValueError(f"pilots={options['pilots']} do not suit a precoder: give a SinglePilot.")
    for name in filter(options.get, ("num_iter", "perfect_csi")):
        raise ValueError(
            f"{name}={options[name]} is not supported with a precoder, whose receiver reads one "
            "tap off the pilot, once: leave it out."
        )
