"""What all links share: the channel draw, the code, the constellation and the energy accounts."""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import BinarySource, Constellation, Demapper, Mapper

from zak_sionna import checks
from zak_sionna.channel.fading import doppler_limit
from zak_sionna.channel.models import VehicularA
from zak_sionna.channel.probing import as_fading, warn_about_channel
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.dd.batching import align_leading
from zak_sionna.dd.grid import DDGrid, check_grid
from zak_sionna.dd.inputs import as_array, as_tensor, as_variance, require, without_autograph
from zak_sionna.dd.tensors import power
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.constellation import check_bits_per_symbol, standard_constellation
from zak_sionna.links.codewords import codeword_reader
from zak_sionna.links.coding import (
    Segmentation,
    check_code,
    fitted,
    ldpc_decoder,
    ldpc_encoder,
    within_range_of,
)
from zak_sionna.links.modes import call_scope, probing
from zak_sionna.links.stages import (
    accepts,
    check_layer,
    check_order,
    points_sent_by,
    warn_if_4_qam_is_presumed,
)
from zak_sionna.links.storage import StoredLink
from zak_sionna.links.trial import try_out

PAPER_GRID = DDGrid(18, 18, doppler_period=30e3)
PAPER_CHANNEL = VehicularA(max_doppler=1e3, precision="single")


class Transmission(NamedTuple):
    """A batch of frames at each step from bits to LLRs.

    Attributes:
        bits: ``[batch, num_information_bits]``.
        coded_bits: ``[batch, num_data_symbols · num_bits_per_symbol]``.
        symbols: Complex ``[batch, num_data_symbols]``.
        x_hat: The equalized symbols, shaped alike.
        no_eff: The variance of their error, shaped alike.
        llr: ``log p(1)/p(0)`` of the coded bits.
    """

    bits: tf.Tensor
    coded_bits: tf.Tensor
    symbols: tf.Tensor
    x_hat: tf.Tensor
    no_eff: tf.Tensor
    llr: tf.Tensor


class _Batch(NamedTuple):
    """What the stages of a batch under way share. A trial also keeps their outputs, by their id."""

    link: "Link"
    points: tf.Tensor
    outputs: dict[int, Any] | None


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


class Link(StoredLink):
    """Base of the links. ``link(batch_size, ebno_db)`` returns ``(bits, bits_hat)``.

    That is what ``sionna.phy.utils.sim_ber`` calls, and its block is then a frame. A link of your
    own implements :meth:`transmit` and :meth:`frame_energy`, and overrides :attr:`time_bandwidth`
    unless it occupies what the grid does.

    Args:
        grid: Sets the bandwidth and the duration of a frame.
        channel: A path model such as :class:`VehicularA`, explicit :class:`DDPaths` (each frame
            gets one row of them at random), or any single-antenna Sionna ``ChannelModel``.
        num_data_symbols: In a frame.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for 4- to 256-QAM.
        coderate: Of the 5G LDPC code, from 1/5 to 0.95, or ``None`` for no code. A long frame is
            cut into equal blocks.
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
        self._code = Segmentation.of(self.num_data_symbols, self.num_bits_per_symbol, coderate)
        self.coderate = coderate
        self.channel = as_fading(channel, grid)
        self._pin("channel")
        max_doppler = self.channel.max_doppler
        warn_about_channel(self.channel, grid)
        self._doppler_limit = doppler_limit(grid, self.channel)
        self._max_doppler = tf.Variable(float(max_doppler), trainable=False, dtype=self.rdtype)
        self._given = frozenset(name for name, stage in stages.items() if stage is not None)

        qam = standard_constellation(self.num_bits_per_symbol)
        self.add_stages(
            stages,
            constellation=lambda: None,
            mapper=lambda: SionnaLayer(Mapper, *qam, precision=self.precision),
            demapper=lambda: SionnaLayer(Demapper, "app", *qam, precision=self.precision),
        )
        for name in "constellation", "mapper", "demapper":
            check_order(name, stages.get(name), self.num_bits_per_symbol)
        if coderate is not None:
            code, bits = self._code, self.num_bits_per_symbol
            self.add_stages(
                stages,
                encoder=lambda: ldpc_encoder(code, bits, self.precision),
                decoder=lambda: ldpc_decoder(self.encoder),
            )
            self._code = fitted(code, self.encoder, coderate)
            check_code(self._code, self.encoder, self.decoder)
            self._reader = codeword_reader(self._code, self.encoder, self.decoder)
        elif stages.keys() & {"encoder", "decoder"}:
            raise ValueError(
                "coderate=None leaves no place for an encoder or decoder: give a rate."
            )
        self._qam = Constellation(*qam, precision=self.precision)
        self.built = True

    def transmit(
        self, symbols: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Take the symbols through the channel, to the equalizer's output.

        Args:
            symbols: Complex ``[batch, num_data_symbols]``.
            channel: This batch's channels.
            no: The noise variance per carrier, ``[batch]`` or ``[1]``.

        Returns:
            ``(x_hat, no_eff)``: unbiased symbols and the variance of their error, shaped alike.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement transmit.")

    def frame_energy(self) -> tf.Tensor:
        """The mean energy of a frame with all its overhead, in units of a data symbol's."""
        raise NotImplementedError(f"{type(self).__name__} must implement frame_energy.")

    @property
    def time_bandwidth(self) -> float:
        """The time times the bandwidth that a frame occupies, with all its overhead."""
        return self.grid.occupied_duration * self.grid.occupied_bandwidth

    @property
    def num_information_bits(self) -> int:
        """The paper's ``N_I``: the bits of a frame before coding."""
        return self._code.num_blocks * self._code.k

    @property
    def max_doppler(self) -> float:
        """The channel's largest Doppler shift in hertz. Setting it needs no new compilation."""
        return float(self._max_doppler.numpy())

    @max_doppler.setter
    def max_doppler(self, value: float) -> None:
        value = checks.number("max_doppler", value, 0, unit="hertz")
        if not self.channel._adjustable_doppler:
            raise ValueError(
                f"max_doppler={value:g} cannot be imposed on {type(self.channel).__name__}: make "
                "a new link with another channel."
            )
        if value > self._doppler_limit:
            raise ValueError(
                f"max_doppler={value:g} Hz is beyond the {self._doppler_limit:g} Hz that this link "
                "was built for: make a new link with that channel, or raise doppler_period."
            )
        self._warn_about_doppler(value)
        self._max_doppler.assign(value)

    def _warn_about_doppler(self, max_doppler: float) -> None:
        """For a link that cannot cope with every shift that the grid holds."""

    def spectral_efficiency(self, bler: Any) -> Any:
        """``(1 − BLER) N_I / time_bandwidth`` in bit/s/Hz, the paper's formula."""
        if not np.all((np.asarray(bler) >= 0) & (np.asarray(bler) <= 1)):
            raise ValueError(f"bler={bler!r} is not a rate: give values from 0 to 1.")
        return (1 - np.asarray(bler)) * self.num_information_bits / self.time_bandwidth

    @without_autograph
    def ebno_db_to_no(self, ebno_db: Any) -> tf.Tensor:
        """``no`` at an Eb/N0 that charges the whole frame, pilots too, to its information bits."""
        return self._noise_for("ebno_db", ebno_db, self.num_information_bits)

    @without_autograph
    def total_snr_db_to_no(self, total_snr_db: Any) -> tf.Tensor:
        """``no`` at a ratio of the frame's energy, pilot and data, to ``MN·N0``."""
        return self._noise_for("total_snr_db", total_snr_db, self.grid.num_carriers)

    def _noise_for(self, name: str, ratio_db: Any, count: int) -> tf.Tensor:
        ratio_db = as_tensor(name, ratio_db, self.rdtype)
        ratio_db = require(ratio_db > -300, ratio_db, f"{name}={{}} is not valid: give decibels.")
        return self.frame_energy() / count * 10 ** (-ratio_db / 10)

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
        # The channel comes first, so that under one seed every link meets the same channels.
        channel = self._draw_channel(batch_size)
        with call_scope(self, training):
            return self._send_through(channel, batch_size, no)

    def _send_through(
        self,
        channel: ChannelRealization,
        batch_size: int | tf.Tensor,
        no: tf.Tensor,
        outputs: dict[int, Any] | None = None,
    ) -> Transmission:
        source = BinarySource(self.precision)
        coded_bits = bits = source([batch_size, self.num_information_bits])
        if self.coderate is not None:
            with call_scope(self.encoder):
                coded_bits = self._code.per_block(self.encoder, bits, self._code.k, self._code.n)
            coded_bits = tf.concat([coded_bits, source([batch_size, self._code.num_filler])], -1)
        offered = self._offered_points()
        symbols = self._map(offered, coded_bits)
        token = _batch.set(_Batch(self, self._points_sent(offered), outputs))
        try:
            with call_scope(self):
                x_hat, no_eff = self._checked(*self.transmit(symbols, channel, no))
            llr = self.run_stage(self.demapper, x_hat, no_eff)
        finally:
            _batch.reset(token)
        return Transmission(bits, coded_bits, symbols, x_hat, no_eff, llr)

    @without_autograph
    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits. Those of a frame with a NaN LLR are NaN, never a guess."""
        if self.coderate is None:
            bits = tf.cast(llr > 0, self.rdtype)
        else:
            bits = self._code.per_block(self._decode_blocks, llr, self._code.n, self._code.k)
        broken = tf.reduce_any(tf.math.is_nan(llr), -1, keepdims=True)
        return tf.where(broken, tf.constant(np.nan, bits.dtype), bits)

    @without_autograph
    def symbol_errors(self, sent: Transmission) -> tf.Tensor:
        """How many symbols of each frame lie nearer to another point than the one sent."""
        points = self._points()
        distances = power(sent.x_hat - points[:, None, None])
        own = tf.argmin(power(sent.symbols - points[:, None, None]), 0)
        return tf.math.count_nonzero(tf.not_equal(tf.argmin(distances, 0), own), -1)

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
        settings = {k: value() for k, value in self._stage_settings().items() if accepts(stage, k)}
        with call_scope(stage):
            output = stage(*self._numbers_as_tensors(inputs), **settings)
        if (batch := _batch.get()) is not None and batch.outputs is not None:
            batch.outputs.setdefault(id(stage), output)
        return output

    def _setting_variables(self) -> dict[str, Any]:
        return {"max_doppler": self._max_doppler}

    def _stage_settings(self) -> dict[str, Callable[[], tf.Tensor]]:
        return {"points": self._points}

    def _decode_blocks(self, llr: tf.Tensor) -> tf.Tensor:
        with call_scope(self.decoder):
            bits = self.decoder(within_range_of(self.decoder, llr))
        return bits if self._reader is None else bits @ tf.constant(self._reader, bits.dtype) % 2

    def _offered_points(self) -> tf.Tensor | None:
        """The output of the constellation stage, if there is one and the mapper takes it."""
        if self.constellation is None or not accepts(self.mapper, "points"):
            return None
        with call_scope(self.constellation):
            return self.constellation(None)

    def _map(self, offered: tf.Tensor | None, bits: tf.Tensor) -> tf.Tensor:
        with call_scope(self.mapper):
            symbols = self.mapper(bits) if offered is None else self.mapper(bits, points=offered)
        return self._per_symbol("The mapper's output", symbols)

    def _points(self) -> tf.Tensor:
        """The constellation that is really sent, by which errors are measured and counted."""
        if (batch := _batch.get()) is not None and batch.link is self:
            return batch.points
        with probing():
            return self._points_sent(self._offered_points())

    def _points_sent(self, offered: tf.Tensor | None) -> tf.Tensor:
        if "mapper" in self._given:
            sizes = self.num_data_symbols, self.num_bits_per_symbol
            with probing():
                return points_sent_by(functools.partial(self._map, offered), *sizes, self.rdtype)
        if offered is None:
            return self._qam.points
        return as_tensor("The constellation's output", offered, self.cdtype)

    def _per_symbol(self, name: str, value: Any) -> tf.Tensor:
        return as_array(name, value, [self.num_data_symbols], "num_data_symbols", self.cdtype)

    def _checked(self, x_hat: Any, no_eff: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Sionna's demapper would lay one variance a frame along the symbols."""
        x_hat = self._per_symbol("x_hat", x_hat)
        no_eff = align_leading("no_eff", as_tensor("no_eff", no_eff, self.rdtype), 2)
        return x_hat, tf.broadcast_to(no_eff, tf.shape(x_hat))

    def _draw_channel(self, batch_size: int | tf.Tensor) -> ChannelRealization:
        max_doppler = tf.convert_to_tensor(self._max_doppler)
        return self.channel._realize(self.grid, batch_size, max_doppler, self._earliest_frame())

    def _earliest_frame(self) -> float:
        """The time of the first frame whose channel is needed."""
        return 0.0

    def _other_keywords(self) -> tuple[str, ...]:
        return (*self.STAGES, *super()._other_keywords())

    def _settings(self) -> set[str]:
        return super()._settings() | {*self.STAGES}
