"""The base of all links. It holds their parts together, and each part does one job."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import BinarySource, Constellation, Demapper, Mapper

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor, as_variance, without_autograph
from zak_sionna.channel.admission import source_of, warn_about_channel
from zak_sionna.channel.named_profiles import VehicularA
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.dd.grid import DDGrid, check_grid
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.constellation import check_bits_per_symbol, standard_constellation
from zak_sionna.layers.folding import FoldingDemapper
from zak_sionna.links import accounts
from zak_sionna.links.channel_draw import ChannelDraw
from zak_sionna.links.codes.blocks import Segmentation
from zak_sionna.links.codes.frame_code import BlockCode, FrameCode, NoCode
from zak_sionna.links.codes.sionna_codes import ldpc_decoder, ldpc_encoder
from zak_sionna.links.folding import check_folding, folds
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.modes import call_scope
from zak_sionna.links.parts import Parts
from zak_sionna.links.stage_checks import check_layer, check_order, warn_if_4_qam_is_presumed
from zak_sionna.links.stages import StageRunner
from zak_sionna.links.storage import StoredLink
from zak_sionna.links.trial import try_out
from zak_sionna.numerics.batching import align_leading, fold, unfold

PAPER_GRID = DDGrid(18, 18, doppler_period=30e3)
PAPER_CHANNEL = VehicularA(max_doppler=1e3, precision="single")


class Transmission(NamedTuple):
    r"""A batch of frames at each step from bits to LLRs.

    With several users or streams, each attribute has their axis after the batch.

    Attributes:
        bits: The information bits, ``[batch, num_information_bits]``.
        coded_bits: The encoder's output, ``[batch, num_data_symbols · num_bits_per_symbol]``.
        symbols: The data symbols sent, complex ``[batch, num_data_symbols]``.
        x_hat: The equalized symbols, shaped alike.
        no_eff: The variance of their error, shaped alike.
        llr: The log-likelihood ratios :math:`\log(p(1) / p(0))` of the coded bits.
    """

    bits: tf.Tensor
    coded_bits: tf.Tensor
    symbols: tf.Tensor
    x_hat: tf.Tensor
    no_eff: tf.Tensor
    llr: tf.Tensor


class Link(StoredLink):
    """Base of the links. ``link(batch_size, ebno_db)`` returns ``(bits, bits_hat)``.

    That is what ``sionna.phy.utils.sim_ber`` calls, and its block is then a frame. A link of your
    own implements :meth:`transmit` and :meth:`frame_energy`, and overrides :attr:`time_bandwidth`
    unless it occupies what the grid does.

    Args:
        grid: The delay-Doppler grid, which sets the bandwidth and the duration of a frame.
        channel: A path model such as :class:`VehicularA`, explicit :class:`DDPaths` (each frame
            gets one row of them at random), or any Sionna ``ChannelModel``.
        num_data_symbols: The number of data symbols in a frame.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for 4- to 256-QAM.
        coderate: The rate of the 5G LDPC code, from 1/5 to 0.95, or ``None`` for no code. A long
            frame is cut into equal blocks.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own, by the names in ``STAGES``, and Keras's
            ``name``. ``encoder`` and ``decoder`` see ``[batch, blocks, bits]``.

    Attributes:
        STAGES: The names of the stages. Each stage is an attribute of that name.
        channel: The channel model. Whatever was given, it has ``max_delay`` and ``max_doppler``.
    """

    STAGES: tuple[str, ...] = ("encoder", "constellation", "mapper", "demapper", "decoder")
    _DERIVED: tuple[str, ...] = ("grid", "channel", "num_data_symbols")

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """A link is whole, and can be tried out, only when its last constructor has returned."""
        super().__init_subclass__(**kwargs)
        construct = cls.__init__

        @functools.wraps(construct)
        def construct_and_try(self: Link, /, *args: Any, **kwargs: Any) -> None:
            construct(self, *args, **kwargs)
            if type(self) is cls:
                self._warn_about_doppler(self.channel.max_doppler)
                try_out(self)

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
        super().__init__(precision, **{k: v for k, v in stages.items() if k not in self.STAGES})
        self.grid = check_grid(grid)
        self.num_data_symbols = checks.integer("num_data_symbols", num_data_symbols, 1)
        self.num_bits_per_symbol = check_bits_per_symbol(num_bits_per_symbol)
        self.coderate = coderate
        source = source_of(channel, grid)
        self.channel = source.model
        self._pin("channel")
        warn_about_channel(source)
        draw, mapping = ChannelDraw(source, self.rdtype), self._add_mapping(stages)
        runner = StageRunner(stages, self.rdtype)
        runner.on_offer["points"] = mapping.points
        settings = {"max_doppler": draw.max_doppler}
        self._parts = Parts(runner, self._add_code(stages), mapping, draw, settings)
        self.built = True

    def _add_mapping(self, stages: dict[str, Any]) -> Mapping:
        kind = standard_constellation(self.num_bits_per_symbol)
        self.add_stages(
            stages,
            constellation=lambda: None,
            mapper=lambda: SionnaLayer(Mapper, *kind, precision=self.precision),
            demapper=lambda: self._default_demapper(stages),
        )
        for name in "constellation", "mapper", "demapper":
            check_order(name, stages.get(name), self.num_bits_per_symbol)
        standard = Constellation(*kind, precision=self.precision)
        is_given = stages.get("mapper") is not None
        mapping = Mapping(
            standard,
            self.num_data_symbols,
            self.constellation,
            self.mapper,
            is_given,
            folds(stages),
        )
        if mapping.folds:
            given = {name: stages[name] for name in self.STAGES if stages.get(name) is not None}
            check_folding(given, mapping.points())
        return mapping

    def _default_demapper(self, stages: dict[str, Any]) -> Any:
        if folds(stages):
            return FoldingDemapper(precision=self.precision)
        kind = standard_constellation(self.num_bits_per_symbol)
        return SionnaLayer(Demapper, "app", *kind, precision=self.precision)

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
        raise NotImplementedError(f"{type(self).__name__} must implement transmit.")

    def frame_energy(self) -> tf.Tensor:
        """The mean energy of one stream's frame with its overhead, in units of a symbol's."""
        raise NotImplementedError(f"{type(self).__name__} must implement frame_energy.")

    @property
    def time_bandwidth(self) -> float:
        """The time times the bandwidth that a frame occupies, with all its overhead."""
        return self.grid.occupied_duration * self.grid.occupied_bandwidth

    @property
    def num_information_bits(self) -> int:
        """The number of bits in one stream's frame before coding, the paper's :math:`N_I`."""
        return self._parts.code.num_information_bits

    @property
    def max_doppler(self) -> float:
        """The channel's largest Doppler shift in hertz. Setting it needs no new compilation."""
        return float(self._parts.channel.max_doppler.numpy())

    @max_doppler.setter
    def max_doppler(self, value: float) -> None:
        value = self._parts.channel.check_doppler(value)
        self._warn_about_doppler(value)
        self._parts.channel.max_doppler.assign(value)

    def _warn_about_doppler(self, max_doppler: float) -> None:
        """For a link that cannot cope with every shift that the grid holds."""

    def spectral_efficiency(self, bler: Any) -> Any:
        r"""The bits delivered per second and hertz at a block error rate, by the paper's formula.

        That is :math:`(1 - \mathrm{BLER}) N_I` over :attr:`time_bandwidth`, for :math:`N_I`
        information bits a frame, summed over the users or streams.
        """
        num_bits = self._parts.terminals.num_streams * self.num_information_bits
        return accounts.delivered(bler, num_bits) / self.time_bandwidth

    @without_autograph
    def ebno_db_to_no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance at an Eb/N0 in dB, which charges the whole frame, pilots too."""
        per_bit = self.frame_energy() / self.num_information_bits
        return accounts.noise_for("ebno_db", ebno_db, per_bit, self.rdtype)

    @without_autograph
    def total_snr_db_to_no(self, total_snr_db: Any) -> tf.Tensor:
        r"""The noise variance at a total SNR in dB.

        That SNR is the energy of pilots and data, from all antennas, over :math:`MN \cdot N_0`.
        """
        energy = self._parts.terminals.num_streams * self.frame_energy()
        per_carrier = energy / self.grid.num_carriers
        return accounts.noise_for("total_snr_db", total_snr_db, per_carrier, self.rdtype)

    @without_autograph
    def send(
        self, batch_size: int | tf.Tensor, no: Any, training: bool | None = None
    ) -> Transmission:
        """Random frames from bits to LLRs, at a noise variance or one for each frame.

        The stages run in the mode that ``training`` gives, by default that of the calling model.
        """
        if not tf.is_tensor(batch_size):
            batch_size = checks.integer("batch_size", batch_size, 1)
        no = align_leading("no", as_variance("no", no, self.cdtype), 1)
        if isinstance(batch_size, int) and no.shape[0] not in (None, 1, batch_size):
            raise ValueError(
                f"The SNR has {no.shape[0]} values for batch_size={batch_size}: give one, or one a "
                "frame. For several points, use sweep or sim_ber."
            )
        parts, source = self._parts, BinarySource(self.precision)
        # The channel comes first, so that under one seed every link meets the same channels.
        channel = parts.channel(batch_size)
        with call_scope(self, training):
            # The streams are folded into the batch, so a stage serves any number of them.
            bits = source([batch_size * parts.terminals.num_streams, self.num_information_bits])
            coded_bits = parts.code.encode(bits, source)
            with parts.mapping.sending(coded_bits) as symbols:
                with call_scope(self):
                    x_hat, no_eff = self._checked(*self.transmit(symbols, channel, no))
                llr = self.run_stage(self.demapper, x_hat, no_eff)
        steps = bits, coded_bits, symbols, x_hat, no_eff, llr
        return Transmission(*(unfold(step, parts.terminals.stream_axis) for step in steps))

    @without_autograph
    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits. Those of a frame with a NaN LLR are NaN, never a guess."""
        streams = self._parts.terminals.stream_axis
        bits = unfold(self._parts.code.decode(fold(llr, len(streams))), streams)
        broken = tf.reduce_any(tf.math.is_nan(llr), -1, keepdims=True)
        return tf.where(broken, tf.constant(np.nan, bits.dtype), bits)

    @without_autograph
    def symbol_errors(self, sent: Transmission) -> tf.Tensor:
        """How many symbols of each frame lie nearer to another point than the one sent."""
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
                warn_if_4_qam_is_presumed(name, stage, self.num_bits_per_symbol)
            setattr(self, name, make_default() if stage is None else stage)

    def run_stage(self, stage: Any, *inputs: Any) -> Any:
        """Call ``stage``, with the current ``points`` and ``pdr_db`` if its ``call`` names them."""
        return self._parts.stages(stage, *inputs)

    def _checked(self, x_hat: Any, no_eff: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Sionna's demapper would lay one variance a frame along the symbols."""
        x_hat = self._parts.mapping.in_cell(self._parts.mapping.as_symbols("x_hat", x_hat))
        no_eff = align_leading("no_eff", as_tensor("no_eff", no_eff, self.rdtype), x_hat.shape.rank)
        return x_hat, tf.broadcast_to(no_eff, tf.shape(x_hat))

    def _other_keywords(self) -> tuple[str, ...]:
        return (*self.STAGES, *super()._other_keywords())

    def _settings(self) -> set[str]:
        return super()._settings() | {*self.STAGES}
