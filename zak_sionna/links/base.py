"""The base of all links. It holds their parts together, and each part does one job."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import BinarySource, Constellation, Demapper, Mapper

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import (
    as_array,
    as_tensor,
    as_variance,
    require,
    without_autograph,
)
from zak_sionna.channel.fit import warn_about_channel
from zak_sionna.channel.named_profiles import VehicularA
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid, check_grid
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.constellation import check_bits_per_symbol, standard_constellation
from zak_sionna.layers.internals import call_scope
from zak_sionna.links.codes.blocks import Segmentation
from zak_sionna.links.codes.frame_code import BlockCode, FrameCode, NoCode, checked_bits
from zak_sionna.links.codes.sionna_codes import ldpc_decoder, ldpc_encoder
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.modem_check import Transform
from zak_sionna.links.parts import Parts, PerfectCSI
from zak_sionna.links.radio import Radio
from zak_sionna.links.remaking import note_origin
from zak_sionna.links.stage_checks import (
    check_layer,
    check_order,
    check_receiver_stage,
    check_synchronization,
)
from zak_sionna.links.stages import StageRunner
from zak_sionna.links.storage import StoredLink
from zak_sionna.links.transmission import Transmission
from zak_sionna.links.trial import try_out
from zak_sionna.numerics.batching import align_leading, merge_batch, repeat_frames, split_batch
from zak_sionna.numerics.tensors import power

PAPER_GRID = DDGrid(18, 18, doppler_period=30e3)
PAPER_CHANNEL = VehicularA(max_doppler=1e3, precision="single")


class Link(StoredLink):
    """Base class of end-to-end links. ``link(batch_size, ebno_db)`` returns ``(bits, bits_hat)``.

    That is what ``sionna.phy.utils.sim_ber`` calls, and its block is then a frame. A link of your
    own implements :meth:`transmit` and :meth:`frame_energy`, and overrides :attr:`time_bandwidth`
    unless it occupies what the grid does.

    Args:
        grid: The delay-Doppler grid, which sets the bandwidth and the duration of a frame.
        channel: A path model such as :class:`VehicularA`, explicit :class:`DDPaths` (each frame
            gets one row of them at random), or any Sionna ``ChannelModel``.
        num_data_symbols: The number of data symbols in a frame.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: The rate of the 5G LDPC code, from 0.02 to 0.95, or ``None`` for no code. A long
            frame is segmented into equal code blocks.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own, by the names in ``STAGES``, and Keras's
            ``name``. ``encoder`` and ``decoder`` see ``[batch, blocks, bits]``. In our links, a
            ``receiver`` maps ``(y, no)`` straight to the LLRs: see :doc:`/links`.

    Attributes:
        STAGES: The names of the stages. Each stage is an attribute of that name.
        channel: The channel model. Whatever was given, it has ``max_delay`` and ``max_doppler``.
    """

    STAGES: tuple[str, ...] = ("encoder", "constellation", "mapper", "demapper", "decoder")
    # Each replaces several of STAGES, so a program that wraps all of those must not meet it there.
    _WHOLE_STAGES: tuple[str, ...] = ()
    _DERIVED: tuple[str, ...] = ("grid", "channel", "num_data_symbols")
    _has_receiver_stage = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Run the trial batch only when a link's last constructor has returned."""
        super().__init_subclass__(**kwargs)
        construct = cls.__init__

        @functools.wraps(construct)
        def construct_and_try(self: Link, /, *args: Any, **kwargs: Any) -> None:
            construct(self, *args, **kwargs)
            if type(self) is cls:
                self._warn_about_doppler(self.channel.max_doppler)
                try_out(self, self._presumed_transform())
                note_origin(self, args, kwargs)

        vars(construct_and_try)["__signature__"] = inspect.signature(construct)  # Keras reads it
        cls.__init__ = construct_and_try  # type: ignore[method-assign, assignment]

    def __init__(
        self,
        grid: DDGrid,
        channel: Any,
        num_data_symbols: int,
        *,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        radio = stages.pop("radio_part", None) or Radio()  # only our own links give one
        others = {name: value for name, value in stages.items() if name not in self._stage_names}
        super().__init__(precision, **others)
        self.grid = check_grid(grid)
        self.num_data_symbols = checks.integer("num_data_symbols", num_data_symbols, 1)
        self.num_bits_per_symbol = check_bits_per_symbol(num_bits_per_symbol)
        self.coderate = coderate
        source = source_of(channel, grid, precision=self.precision)
        self.channel = source.model
        self._pin("channel")
        warn_about_channel(source)
        mapping, runner = self._add_mapping(stages), StageRunner(stages, self.rdtype)
        runner.state["points"] = mapping.points
        parameters = {"max_doppler": source.max_doppler}
        parameters |= {name: setting.variable for name, setting in radio.settings.items()}
        radio.tell_tolerances(source)
        self._parts = Parts(runner, self._add_code(stages), mapping, source, parameters, radio)
        self.built = True

    def _add_mapping(
        self, stages: dict[str, Any], mapping_type: type = Mapping, demapper: Any = None
    ) -> Mapping:
        kind = standard_constellation(self.num_bits_per_symbol)
        self.add_stages(
            stages,
            constellation=lambda: None,
            mapper=lambda: SionnaLayer(Mapper, *kind, precision=self.precision),
            demapper=lambda: (
                demapper or SionnaLayer(Demapper, "app", *kind, precision=self.precision)
            ),
        )
        for name in "constellation", "mapper", "demapper":
            check_order(name, stages.get(name), self.num_bits_per_symbol)
        standard = Constellation(*kind, precision=self.precision)
        is_given = stages.get("mapper") is not None
        return mapping_type(
            standard, self.num_data_symbols, self.constellation, self.mapper, is_given
        )

    def _add_code(self, stages: dict[str, Any]) -> FrameCode:
        blocks = Segmentation.of(self.num_data_symbols, self.num_bits_per_symbol, self.coderate)
        if self.coderate is not None:
            self.add_stages(
                stages,
                encoder=lambda: ldpc_encoder(blocks, self.num_bits_per_symbol, self.precision),
                decoder=lambda: ldpc_decoder(self.encoder),
            )
            return BlockCode(blocks, self.coderate, self.encoder, self.decoder)
        if stages.keys() & {"encoder", "decoder"}:
            raise ValueError(
                "coderate=None leaves no place for an encoder or decoder: give a rate."
            )
        return NoCode(blocks)

    def transmit(
        self, symbols: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Take the symbols through the channel, to the equalizer's output.

        Args:
            symbols: The data symbols, complex ``[batch, num_data_symbols]``.
            channel: This batch's channels.
            no: The noise variance per carrier, ``[batch]`` or ``[1]``.

        Returns:
            The unbiased symbols ``x_hat`` and their error's variance ``no_eff``, shaped alike.
        """
        parts = self._parts
        if parts.receiver is None:
            raise NotImplementedError(f"{type(self).__name__} must implement transmit.")
        y, no, true_csi = self._frames_received(symbols, channel, no)
        return parts.receiver(y, no, parts.estimator.for_batch(true_csi))

    def _frames_received(
        self,
        symbols: tf.Tensor,
        channel: ChannelRealization,
        no: tf.Tensor,
        known: Any = None,
        csit_error: Any = 0.0,
    ) -> tuple[tf.Tensor, tf.Tensor, Callable[[], tf.Tensor]]:
        """``known`` is the channel that the transmitter takes for the true one, if another.

        ``csit_error`` is the interference that its error is expected to cause.
        """
        parts, radio = self._parts, self._parts.radio
        propagation = self._for_transmitter(known or channel)
        samples, true_csi = parts.transmitter(symbols, propagation, no + csit_error)
        if not radio.is_used:
            propagation = parts.waveform.propagation(channel) if known else propagation
            y, no = self._demodulated(propagation(samples, no), no)
            return y, no, lambda: true_csi(propagation)
        samples, gain = radio(samples, channel, no)
        y, no = self._demodulated(samples, no)
        if isinstance(parts.estimator, PerfectCSI):  # which includes the impairments' gain
            inverse = tf.math.divide_no_nan(tf.ones_like(gain), gain)
            y, no = y * align_leading("gain", inverse, y.shape.rank), no * power(inverse)
        return y, no, lambda: true_csi(parts.waveform.propagation(radio.with_offsets(channel)))

    def _for_transmitter(self, channel: ChannelRealization) -> Any:
        parts = self._parts
        if parts.transmitter.uses_csit:
            channel = parts.radio.for_transmitter(channel, self.cdtype)
        return parts.waveform.propagation(channel)

    def _demodulated(self, samples: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        antennas, y = self._parts.antennas, self._parts.waveform.demodulate(samples)
        return y, repeat_frames(no, antennas.axes[: antennas.is_downlink], y)

    def frame_energy(self) -> tf.Tensor:
        """The mean energy of one stream's frame with its overhead, in units of a symbol's."""
        if self._parts.waveform is None:
            raise NotImplementedError(f"{type(self).__name__} must implement frame_energy.")
        return self._parts.waveform.frame_energy() * (1 + self._parts.radio.overhead()[0])

    @property
    def time_bandwidth(self) -> float:
        """The time times the bandwidth that a frame occupies, with all its overhead."""
        if self._parts.waveform is None:
            return self.grid.occupied_duration * self.grid.occupied_bandwidth
        return self._parts.waveform.time_bandwidth * (1 + self._parts.radio.overhead()[1])

    @property
    def num_information_bits(self) -> int:
        """The number of bits in one stream's frame before coding, the paper's :math:`N_I`."""
        return self._parts.code.num_information_bits

    @property
    def max_doppler(self) -> float:
        """The channel's maximum Doppler shift in hertz. Setting it needs no new compilation."""
        return float(self._parts.channel.max_doppler.numpy())

    @max_doppler.setter
    def max_doppler(self, value: float) -> None:
        value = self._parts.channel.check_doppler(value)
        self._warn_about_doppler(value)
        self._parts.channel.max_doppler.assign(value)

    def _warn_about_doppler(self, max_doppler: float) -> None:
        """For a link that cannot cope with every Doppler shift that the grid holds."""

    def _presumed_transform(self) -> Transform | None:
        """That of the modulator, if any of our receivers or precoders in this link relies on it."""
        return None

    def spectral_efficiency(self, bler: Any) -> Any:
        r"""The bits delivered per second and hertz at a block error rate, by the paper's formula.

        That is :math:`(1 - \mathrm{BLER}) N_I` over :attr:`time_bandwidth`, for :math:`N_I`
        information bits a frame, summed over the users or streams.
        """
        if not np.all((np.asarray(bler) >= 0) & (np.asarray(bler) <= 1)):
            raise ValueError(f"bler={bler!r} is not a rate: give values from 0 to 1.")
        num_bits = self._parts.antennas.num_streams * self.num_information_bits
        return (1 - np.asarray(bler)) * num_bits / self.time_bandwidth

    @without_autograph
    def ebno_db_to_no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance at an Eb/N0 in dB, which counts the frame's energy, pilots too."""
        per_bit = self.frame_energy() / self.num_information_bits
        return _noise_for("ebno_db", ebno_db, per_bit, self.rdtype)

    @without_autograph
    def total_snr_db_to_no(self, total_snr_db: Any) -> tf.Tensor:
        r"""The noise variance at a total SNR in dB.

        That SNR is the energy of pilots and data, from all antennas, over :math:`MN \cdot N_0`.
        """
        energy = self._parts.antennas.num_streams * self.frame_energy()
        per_carrier = energy / self.grid.num_carriers
        return _noise_for("total_snr_db", total_snr_db, per_carrier, self.rdtype)

    @without_autograph
    def draw_channel(self, batch_size: int | tf.Tensor) -> ChannelRealization:
        """Draw a channel for each frame as :meth:`send` would. Any link's ``send`` accepts it."""
        return self._parts.channel.draw(_checked_batch_size(batch_size))

    @without_autograph
    def send(
        self,
        batch_size: int | tf.Tensor,
        no: Any,
        training: bool | None = None,
        *,
        bits: Any = None,
        channel: Any = None,
    ) -> Transmission:
        """Send frames from bits to LLRs.

        Args:
            batch_size: The number of frames.
            no: The noise variance per carrier; a number or one value a frame.
            training: The mode of the stages, by default that of the calling model.
            bits: The information bits, 0 or 1, shaped as in :class:`Transmission`. By default they
                are random.
            channel: What :meth:`draw_channel` of any link has returned, or :class:`DDPaths` with a
                row for each frame or one for all. It must fit the delays that the link was built
                for. By default the link draws its own.

        Example:
            >>> zak, ofdm = zs.ConventionalLink(coderate=None), zs.OFDMLink(coderate=None)
            >>> channel, bits = ofdm.draw_channel(4), np.ones((4, zak.num_information_bits))
            >>> sent = zak.send(4, 1e-3, bits=bits, channel=channel)
            >>> bool(np.mean(zak.decode(sent.llr)) > 0.99)
            True
        """
        batch_size, parts = _checked_batch_size(batch_size), self._parts
        no = self._checked_noise(no, batch_size)
        # The channel comes first, so that under one seed every link sees the same channels.
        if channel is None:
            channel = self.draw_channel(batch_size)
        else:
            channel = parts.channel.admit(channel, batch_size)
        source, streams = BinarySource(self.precision), parts.antennas.stream_axis
        with call_scope(self, training):
            # The streams are merged into the batch, so a stage serves any number of them.
            if bits is None:
                bits = source([batch_size * parts.antennas.num_streams, self.num_information_bits])
            else:
                bits = self._checked_bits(bits, tf.get_static_value(batch_size))
            coded_bits = parts.code.encode(bits, source)
            with parts.mapping.sending(coded_bits) as symbols:
                steps = bits, coded_bits, symbols, *self._detect(symbols, channel, no)
        return Transmission(*(None if x is None else split_batch(x, streams) for x in steps))

    def _checked_noise(self, no: Any, batch_size: Any) -> tf.Tensor:
        no = align_leading("no", as_variance("no", no, self.cdtype), 1)
        if isinstance(batch_size, int) and no.shape[0] not in (None, 1, batch_size):
            raise ValueError(
                f"The SNR has {no.shape[0]} values for batch_size={batch_size}: give one, or one a "
                "frame. For several points, use sweep or sim_ber."
            )
        return no

    def _checked_bits(self, bits: Any, batch_size: int | None) -> tf.Tensor:
        streams = self._parts.antennas.stream_axis
        shape = batch_size, *streams, self.num_information_bits
        return merge_batch(checked_bits(bits, shape, self.rdtype), len(streams))

    def _detect(
        self, symbols: tf.Tensor, channel: Any, no: tf.Tensor
    ) -> tuple[Any, Any, tf.Tensor]:
        if not self._has_receiver_stage:
            with call_scope(self), self._parts.radio.required():
                x_hat, no_eff = self._parts.mapping.checked(*self.transmit(symbols, channel, no))
            return x_hat, no_eff, self.run_stage(self.demapper, x_hat, no_eff)
        return None, None, self._by_receiver_stage(*self._frames_received(symbols, channel, no)[:2])

    def _by_receiver_stage(self, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        llr = self.run_stage(self.receiver, y, tf.broadcast_to(no, tf.shape(y)[:1]))
        streams = self._parts.antennas.at_receiver.stream_axis
        size = self.num_bits_per_symbol * self.num_data_symbols
        axes = "a stream's coded bits" if streams else "the frame's coded bits"
        llr = as_array("The receiver's output", llr, [*streams, size], axes, self.rdtype)
        return tf.reshape(llr, [tf.shape(y)[0] * max(streams, default=1), size])

    @without_autograph
    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits. Those of a frame with a NaN LLR are NaN, never a guess."""
        streams = self._parts.antennas.stream_axis
        bits = split_batch(self._parts.code.decode(merge_batch(llr, len(streams))), streams)
        broken = tf.reduce_any(tf.math.is_nan(llr), -1, keepdims=True)
        return tf.where(broken, tf.constant(np.nan, bits.dtype), bits)

    @without_autograph
    def symbol_errors(self, sent: Transmission) -> tf.Tensor:
        """How many symbols of each frame lie nearer to another point than the one sent."""
        if sent.x_hat is None:
            raise ValueError(
                "This link's receiver stage gives LLRs and no symbols: count the bits that differ "
                "between sent.coded_bits and sent.llr > 0."
            )
        return self._parts.mapping.count_errors(sent.symbols, sent.x_hat)

    def call(
        self, batch_size: int | tf.Tensor, ebno_db: Any, training: bool | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        with call_scope(self, training):
            sent = self.send(batch_size, self.ebno_db_to_no(ebno_db))
            return sent.bits, self.decode(sent.llr)

    def add_stages(self, given: dict[str, Any], **defaults: Callable[[], Any]) -> None:
        """For a subclass's constructor: keep each stage as an attribute of its name.

        Args:
            given: The constructor's ``**stages``.
            **defaults: For each name, a function that makes the stage if none was given.
        """
        for name, make_default in defaults.items():
            if (stage := given.get(name)) is not None:
                check_layer(name, stage)
            setattr(self, name, make_default() if stage is None else stage)

    def run_stage(self, stage: Any, *inputs: Any) -> Any:
        """Call ``stage``, with the current ``points`` and ``pdr_db`` if its ``call`` names them."""
        return self._parts.stages(stage, *inputs)

    def _bound(self, stage: Any) -> Callable[..., Any]:
        return functools.partial(self.run_stage, stage)

    def _assemble(
        self, stages: dict[str, Any], transmitter: Any, estimator: Any, receiver: Callable[[], Any]
    ) -> None:
        """The last step of our links' constructors. They have set ``perfect_csi``."""
        parts = self._parts
        parts.transmitter = transmitter
        if parts.radio.synchronizes:
            check_synchronization(self, parts.antennas)
        parts.radio.connect(parts.waveform, parts.channel, parts.stages, transmitter.uses_csit)
        num_taps = math.prod(2 * half + 1 for half in parts.channel.half_widths)
        perfect = PerfectCSI(err_var=1e-20 * parts.radio.distorts + parts.radio.unseen / num_taps)
        parts.estimator = perfect if self.perfect_csi else estimator
        if stages.get("receiver") is None or "receiver" in self.STAGES:  # a subclass's own
            parts.receiver = receiver()
            return
        self.add_stages(stages, receiver=lambda: None)
        self._has_receiver_stage = True
        check_receiver_stage(self, self._arguments, type(self).transmit is not Link.transmit)

    @property
    def _stage_names(self) -> tuple[str, ...]:
        return (*self.STAGES, *self._WHOLE_STAGES)

    def _other_keywords(self) -> tuple[str, ...]:
        return (*self._stage_names, *super()._other_keywords())

    def _settings(self) -> set[str]:
        return super()._settings() | {*self._stage_names}


def _checked_batch_size(batch_size: Any) -> int | tf.Tensor:
    return batch_size if tf.is_tensor(batch_size) else checks.integer("batch_size", batch_size, 1)


def _noise_for(name: str, ratio_db: Any, energy: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """The noise variance that lies ``ratio_db`` below ``energy``."""
    ratio_db = as_tensor(name, ratio_db, dtype)
    ratio_db = require(ratio_db > -300, ratio_db, f"{name}={{}} is not valid: give decibels.")
    return energy * 10 ** (-ratio_db / 10)
