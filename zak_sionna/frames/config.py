"""The description of a frame."""

import functools
from dataclasses import KW_ONLY, dataclass

import tensorflow as tf
from numpy.typing import ArrayLike

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas, Ports
from zak_sionna.arguments.casting import as_tensor, complex_dtype, require, without_autograph
from zak_sionna.arguments.value import Value
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import PilotLattice
from zak_sionna.dd.pilots import Pilots, check_pilots
from zak_sionna.dd.pulse_shaping import check_pulse_span, oversampling_of
from zak_sionna.dd.waveform import Waveform, check_waveform
from zak_sionna.frames.codes.blocks import Segmentation, information_per_symbol
from zak_sionna.frames.codes.transport_block import TransportFormat
from zak_sionna.frames.modem import Modem
from zak_sionna.frames.nr.modem import PUSCHModem
from zak_sionna.frames.nr.slot import PUSCH
from zak_sionna.frames.ofdm.modem import OFDMModem
from zak_sionna.frames.ofdm.waveforms import CyclicPrefixWaveform
from zak_sionna.frames.preamble import Preamble, PreambleLayout
from zak_sionna.frames.pulse_modem import PulseModem


@dataclass(frozen=True)
class FrameConfig(Value):
    """Description of a frame: its pilots and grid, its modulation and coding, and its antennas.

    It is to :class:`FrameTransmitter` and :class:`FrameReceiver` what Sionna's ``PUSCHConfig`` is
    to the PUSCH pair. Another MCS is ``dataclasses.replace(config, coderate=0.75)``. Each link has
    its own as ``frame_config``, with the settings that it chose. See :doc:`/frames`.

    Args:
        pilots: The pilot pattern, which holds the grid and the pilot-to-data ratio.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: The rate of the 5G LDPC code, from 0.02 to 0.95, or ``None`` for no code.
        waveform: By default Zak-OTFS. A :class:`Waveform`, such as :class:`CPFreeOFDM`, is sent on
            the grid's pulse too. The ``frame_config`` of :class:`OFDMLink` or of another link over
            CP-OFDM has that link's waveform.
        num_rx_ant: Optional. The receive antennas of an uplink.
        num_tx_ant: Optional. With ``num_rx_ant``, MIMO antennas that each send a stream. Without
            it, a base station's, which precode.
        num_users: Optional. The single-antenna users of that base station.
        oversampling: Optional. The sampling frequency over the bandwidth. Without it a pulse has
            the :math:`MN` samples of :class:`ZakModulator`, on which no impairment can act. It is 4
            over CP-OFDM, or with a ``pulse_span`` or a ``preamble``.
        pulse_span: Optional. The delay bins to which both ends cut the pulse.
        preamble: Optional. The receiver must then find the frame's start and frequency offset.
        transport_block: Code each stream's frame as an NR transport block, with its size, CRCs,
            segmentation and scrambling, by Sionna's ``TBEncoder`` and ``TBDecoder``.

    Example:
        >>> config = zs.FrameConfig(zs.GuardedPilot(zs.DDGrid(18, 18)), num_bits_per_symbol=4)
        >>> config.num_information_bits, config.num_samples
        (618, 324)
    """

    pilots: Pilots | PilotLattice
    num_bits_per_symbol: int = 2
    coderate: float | None = 0.5
    _: KW_ONLY
    waveform: Waveform | None = None
    num_rx_ant: int | None = None
    num_tx_ant: int | None = None
    num_users: int | None = None
    oversampling: int | None = None
    pulse_span: int | None = None
    preamble: Preamble | None = None
    transport_block: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.pilots, PilotLattice):
            check_pilots(self.pilots)
        information_per_symbol(self.num_bits_per_symbol, self.coderate)
        self._store(
            num_bits_per_symbol=int(self.num_bits_per_symbol),
            coderate=self.coderate and float(self.coderate),
            oversampling=None if self.oversampling is None else oversampling_of(self.oversampling),
            pulse_span=check_pulse_span(self.pulse_span),
            **self.antennas.arguments,
        )
        if self.waveform is not None:
            check_waveform(self.waveform)
        if self.pulse_span is not None and not self.modem.is_on_pulse:
            raise ValueError(f"pulse_span={self.pulse_span} needs a pulse: leave it out.")
        if self.preamble is not None:
            checks.instance("preamble", self.preamble, Preamble, "Preamble(2.5e-6)")
            if self.antennas.num_tx > 1:
                raise ValueError(
                    f"Synchronization is not supported with num_tx_ant={self.num_tx_ant}, since "
                    "one antenna sends the preamble: leave one out."
                )
        if checks.flag("transport_block", self.transport_block) and self.coderate is None:
            raise ValueError("transport_block=True needs a code: give a coderate.")
        _ = self.num_information_bits  # refuses a frame that has no room for data or for the code

    @property
    def grid(self) -> DDGrid:
        """The delay-Doppler grid, which sets the bandwidth and the duration of a frame."""
        return self.pilots.grid

    @property
    def num_data_symbols(self) -> int:
        """The number of data symbols in one stream's frame."""
        return self.modem.num_data_symbols

    @property
    def num_information_bits(self) -> int:
        """The number of bits in one stream's frame before the 5G LDPC code and any CRC."""
        if self.transport and self.coderate:
            return self.transport.size(self.num_bits_per_symbol, self.coderate)
        blocks = Segmentation.of(self.num_data_symbols, self.num_bits_per_symbol, self.coderate)
        return blocks.num_blocks * blocks.k

    @property
    def is_oversampled(self) -> bool:
        """Whether the samples are the waveform, and not the :math:`MN` samples for the pulse."""
        is_asked = bool(self.oversampling or self.pulse_span or self.preamble)
        return is_asked or not self.modem.is_on_pulse

    @property
    def sampling_frequency(self) -> float:
        """The sampling frequency in hertz."""
        return self.modem.rate if self.is_oversampled else self.grid.bandwidth

    @property
    def num_samples(self) -> int:
        """The number of samples that each antenna sends for a frame."""
        waveform = self.preamble_layout or self.modem
        return len(waveform.times) if self.is_oversampled else self.grid.num_carriers

    @property
    def time_bandwidth(self) -> float:
        """The time times the bandwidth that a frame occupies, with all its overhead."""
        modem, preamble = self.modem, self.preamble_layout
        return modem.time_bandwidth * (1 + (preamble.overhead if preamble else 0) / modem.period)

    def frame_energy(self, pdr_db: tf.Tensor | None = None) -> tf.Tensor | float:
        """The mean energy of one stream's frame with its overhead, in units of a symbol's.

        A ``pdr_db`` replaces that of the pilots, here and in the methods that follow from this one.
        """
        modem, preamble = self.modem, self.preamble_layout
        energy = modem.frame_energy(self.pilots.pdr_db if pdr_db is None else pdr_db)
        return energy * (1 + (len(preamble.samples) if preamble else 0) / modem.period)

    def nominal_power(self, pdr_db: tf.Tensor | None = None) -> tf.Tensor | float:
        """The mean power of the oversampled waveform at one antenna, to which back-off refers."""
        energy = self.modem.frame_energy(self.pilots.pdr_db if pdr_db is None else pdr_db)
        return energy * (self.antennas.num_streams / self.antennas.num_tx / self.modem.period)

    @without_autograph
    def ebno_db_to_no(self, ebno_db: ArrayLike, pdr_db: tf.Tensor | None = None) -> tf.Tensor:
        """The noise variance at an Eb/N0 in dB, which counts the frame's energy, pilots too."""
        return noise_below(
            "ebno_db", ebno_db, self.frame_energy(pdr_db) / self.num_information_bits
        )

    @without_autograph
    def total_snr_db_to_no(
        self, total_snr_db: ArrayLike, pdr_db: tf.Tensor | None = None
    ) -> tf.Tensor:
        r"""The noise variance at a total SNR in dB: all streams' energy over :math:`MN N_0`."""
        energy = self.antennas.num_streams * self.frame_energy(pdr_db)
        return noise_below("total_snr_db", total_snr_db, energy / self.grid.num_carriers)

    @functools.cached_property
    def antennas(self) -> Antennas:
        kind = Ports if isinstance(self.waveform, PUSCH) else Antennas
        return kind(self.num_rx_ant, self.num_tx_ant, self.num_users).separable()

    @functools.cached_property
    def transport(self) -> TransportFormat | None:
        return self.modem.transport_format() if self.transport_block else None

    @functools.cached_property
    def modem(self) -> Modem:
        if isinstance(self.waveform, PUSCH):
            return PUSCHModem(self, self.waveform)
        if isinstance(self.waveform, CyclicPrefixWaveform):
            return OFDMModem(self, self.waveform)
        return PulseModem(self)

    @functools.cached_property
    def preamble_layout(self) -> PreambleLayout | None:
        return None if self.preamble is None else PreambleLayout(self.preamble, self.modem)


def noise_below(name: str, ratio_db: ArrayLike, energy: tf.Tensor | float) -> tf.Tensor:
    """The noise variance that lies ``ratio_db`` below ``energy``."""
    dtype = energy.dtype if isinstance(energy, tf.Tensor) else complex_dtype(None).real_dtype
    ratio = as_tensor(name, ratio_db, dtype)
    ratio = require(ratio > -300, ratio, f"{name}={{}} is not valid: give decibels.")
    return energy * 10 ** (-ratio / 10)
