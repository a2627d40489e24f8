"""The transmitter of a frame, from bits to samples."""

from collections.abc import Sequence
from typing import NamedTuple

import keras
import tensorflow as tf
from numpy.typing import ArrayLike

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import without_autograph
from zak_sionna.channel.propagation import Propagation
from zak_sionna.frames.base import FrameLayer, as_noise, as_rows, batch_size_of
from zak_sionna.frames.coded_modulation import CodedModulation
from zak_sionna.frames.codes.harq import as_versions
from zak_sionna.frames.config import FrameConfig
from zak_sionna.frames.csit import as_csit, estimated
from zak_sionna.frames.hardware import as_impairments
from zak_sionna.frames.modem import PrecodedChannel, TransmitterCSI
from zak_sionna.frames.stages import Settings, within
from zak_sionna.layers.internals import call_scope
from zak_sionna.layers.serialization import serializable
from zak_sionna.layers.thp import THPrecoder
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import scaled


class Modulated(NamedTuple):
    """The transmitter's output, the modulator's, and the gain that a precoder leaves."""

    samples: tf.Tensor
    unshaped: tf.Tensor
    precoded_channel: PrecodedChannel | None


@serializable
class FrameTransmitter(FrameLayer):
    """Transmitter: channel coding, mapping, pilots, precoding and modulation of a frame.

    It is the counterpart of Sionna's ``PUSCHTransmitter``. See :doc:`/frames`.

    Args:
        config: The frame's description.
        channel: Optional. The channel model, of which only the statistics are used. A precoder
            needs it if ``h`` holds paths.
        csit: What a precoder makes of those paths: ``"perfect"``, ``"stale"`` or ``"predicted"``
            channel state information at the transmitter (CSIT), or a CSIT layer.
        impairments: Those of both ends. They are not applied here, but a precoder allows for them.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers by the names in ``STAGES``, such as ``precoder=RZFPrecoder(grid)``. See
            :ref:`stages`.

    Attributes:
        precodes: Whether a call needs ``h`` and ``no``.

    Inputs:
        bits: 0 or 1, ``[batch, num_information_bits]``, or with the users or streams between.
        h: For a precoder, the channel: a delay-Doppler filter ``[batch, 2K+1, 2L+1]``, which is
            taken as it is, or the paths of :class:`GeneratePaths` or :meth:`Link.draw_channel`.
        no: For a precoder, the noise variance; a number or one value a frame.
        redundancy_version: Optional. 0 to 3 as in TS 38.212, for HARQ with incremental redundancy;
            a number or one value a frame.
        pdr_db: Optional. A number or scalar tensor that replaces that of the pilots.
        max_doppler: Optional. Likewise for the channel's maximum Doppler shift.
        l_max: Optional. That input of a :class:`DDPrecoder`.

    Outputs:
        s: The samples, complex ``[batch, num_samples]``, or with the transmit antennas between.

    Example:
        >>> config = zs.FrameConfig(zs.GuardedPilot(zs.DDGrid(18, 18)))
        >>> zs.FrameTransmitter(config)(np.ones((4, config.num_information_bits))).shape
        TensorShape([4, 324])
    """

    STAGES = ("encoder", "constellation", "mapper", "grid_mapper", "precoder", "modulator")

    def __init__(
        self,
        config: FrameConfig,
        channel: object = None,
        *,
        csit: str | keras.Layer = "perfect",
        impairments: Sequence[keras.Layer] = (),
        precision: str | None = None,
        **stages: keras.Layer,
    ) -> None:
        impairments = as_impairments("impairments", impairments)
        super().__init__(config, channel, impairments, precision, stages)
        given, self.impairments = self._given(stages), impairments
        own = config.modem.transmitter_stages(given, self.precision)
        mcs = config.num_data_symbols, config.num_bits_per_symbol, config.coderate
        is_modulo = bool(within(THPrecoder, given.get("precoder")))
        self.coded_modulation = CodedModulation(
            *mcs, given, self.precision, is_modulo, False, config.transport
        )
        self.precodes = "precoder" in own or config.modem.precodes
        self.csit = as_csit(csit, source := self.channel_source, precision=self.precision)
        if self.csit is not None:
            self._check_csit(csit)
            own["csit"] = self.csit
            self.channel_source = source.changed(earliest=min(self.csit.frame_times))
        if config.preamble and config.preamble.precoded != self.precodes:
            raise ValueError(
                f"The preamble must be precoded just if the frame is: give it precoded="
                f"{self.precodes}."
            )
        if config.preamble_layout and self.precodes:
            offset = self.hardware.frequency_offset
            self._synchronizer = config.preamble_layout.synchronizer(source, offset)
        self._keep(given, self.coded_modulation.stages | own)

    def _check_csit(self, csit: object) -> None:
        self._require_channel(f"csit={csit!r} estimates the channel's filter")
        if not self.precodes:
            raise ValueError(
                f"csit={csit!r} has no effect, since only a precoder uses it: give one, or for "
                "OFDM num_tx_ant without num_rx_ant, or leave it out."
            )
        if self.config.preamble is not None:
            raise ValueError(
                "Synchronization is not supported with this csit, since only perfect CSIT tells "
                "the transmitter where the receiver will lock: leave one out."
            )

    @property
    def num_information_bits(self) -> int:
        """The number of bits in one stream's frame. Another ``encoder`` may change the config's."""
        return self.coded_modulation.code.num_information_bits

    def call(
        self,
        bits: ArrayLike,
        h: object = None,
        no: ArrayLike | None = None,
        redundancy_version: ArrayLike | None = None,
        pdr_db: ArrayLike | None = None,
        max_doppler: ArrayLike | None = None,
        l_max: ArrayLike | None = None,
        training: bool | None = None,
    ) -> tf.Tensor:
        if {h is not None, no is not None} != {self.precodes}:
            raise ValueError(
                "This frame is precoded: give both the channel and no."
                if self.precodes
                else "The channel and no have no effect, since this transmitter does not precode: "
                "leave them out."
            )
        settings = self._settings_at(pdr_db, max_doppler) | checks.given(l_max=l_max)
        with call_scope(self, training):
            coded_bits = self.encode(bits, redundancy_version)
            if no is not None:
                size = batch_size_of(coded_bits)
                h, no = self._as_channel(h, size), as_noise(no, size, self.cdtype)
            rows = merge_batch(coded_bits, len(self.config.antennas.stream_axis))
            symbols, settings["points"] = self.coded_modulation.map(rows)
            return self.modulate(symbols, h, no, settings).samples

    @without_autograph
    def encode(self, bits: ArrayLike, redundancy_version: ArrayLike | None = None) -> tf.Tensor:
        """The coded bits that a call sends, which are the labels of a receiver's LLRs."""
        antennas, code = self.config.antennas, self.coded_modulation.code_for(redundancy_version)
        rows = as_rows(bits, (None, code.num_information_bits), antennas, self.rdtype)
        versions = as_versions(redundancy_version, rows, antennas.num_streams)
        return split_batch(code.sent(code.encode(rows), versions), antennas.stream_axis)

    def modulate(
        self, symbols: tf.Tensor, h: Propagation | tf.Tensor, no: tf.Tensor, settings: Settings
    ) -> Modulated:
        """The steps of a call from the symbols ``[batch · streams, num_data_symbols]`` on."""
        config, run, csit = self.config, self.run.at(settings), None
        layout = config.preamble_layout
        preamble = layout and layout.plain(self.cdtype)
        if self.precodes:
            if layout is not None:
                preamble, h = layout.precoded(h, self._synchronizer)
            known = None if isinstance(h, Propagation) else h
            if known is None and self.csit is not None:
                known, no = estimated(run, self.channel_source, h, no)
            csit = TransmitterCSI(h, known, no, self.hardware.distortion())
        unshaped, precoded_channel = config.modem.modulate(
            run, config.modem.interleaved(symbols), csit
        )
        samples = config.modem.shape(unshaped) if config.is_oversampled else unshaped
        if layout is not None:
            level = tf.cast(config.nominal_power(settings.get("pdr_db")), self.rdtype)
            samples = layout.before(samples, scaled(preamble, tf.sqrt(level)))
        return Modulated(samples, unshaped, precoded_channel)
