"""The base of all links: bits, their coded modulation, the channel's draws, and the SNR."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import BinarySource

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import without_autograph
from zak_sionna.channel.fit import warn_about_channel
from zak_sionna.channel.named_profiles import VehicularA
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.frames.base import as_noise, as_rows
from zak_sionna.frames.coded_modulation import CodedModulation
from zak_sionna.frames.codes.frame_code import Code, information_bits
from zak_sionna.frames.config import noise_below
from zak_sionna.frames.receiver import Detected
from zak_sionna.frames.stages import Settings, StageRunner, given_stages, with_defaults, within
from zak_sionna.layers.internals import call_scope
from zak_sionna.layers.thp import THPrecoder
from zak_sionna.links.modem_check import Transform
from zak_sionna.links.origin import origin_of
from zak_sionna.links.storage import StoredLink
from zak_sionna.links.transmission import Transmission
from zak_sionna.links.trial import try_out
from zak_sionna.numerics.batching import merge_batch, split_batch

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
    _DERIVED: tuple[str, ...] = ("grid", "channel", "num_data_symbols", "coded_modulation")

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
                origin_of(self).note(self, args, kwargs)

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
        self._begin(grid, source_of(channel, grid, precision=precision), precision, stages)
        warn_about_channel(self.channel_source)
        size = checks.integer("num_data_symbols", num_data_symbols, 1)
        given, mcs = given_stages(stages, self.STAGES), (num_bits_per_symbol, coderate)
        is_modulo = bool(within(THPrecoder, given.get("precoder")))
        self._code_by(CodedModulation(size, *mcs, given, self.precision, is_modulo), coderate)
        for name, stage in self.coded_modulation.stages.items():
            setattr(self, name, stage)

    def _begin(
        self, grid: DDGrid, source: ChannelSource, precision: str | None, stages: Mapping[str, Any]
    ) -> None:
        super().__init__(precision, **{k: v for k, v in stages.items() if k not in self.STAGES})
        self.grid, self.channel, self.channel_source = grid, source.model, source
        self.given_stages = frozenset(given_stages(stages, self.STAGES))
        self.stops_early = self.is_sized_for_doppler = False
        self._pin("channel")
        with tf.init_scope():
            max_doppler = tf.Variable(source.model.max_doppler, False, dtype=self.rdtype)
        self.__dict__["live_settings"] = {"max_doppler": max_doppler}  # out of Keras's sight
        self.built = True

    def _code_by(self, coded_modulation: CodedModulation, coderate: float | None) -> None:
        self.coded_modulation, self.coderate = coded_modulation, coderate
        self.num_data_symbols = coded_modulation.num_symbols
        self.num_bits_per_symbol = coded_modulation.standard.num_bits_per_symbol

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
        return self.coded_modulation.code.num_information_bits

    @property
    def max_doppler(self) -> float:
        """The channel's maximum Doppler shift in hertz. Setting it needs no new compilation."""
        return float(self.live_settings["max_doppler"].numpy())

    @max_doppler.setter
    def max_doppler(self, value: float) -> None:
        value = self.channel_source.check_doppler(value)
        self._warn_about_doppler(value)
        self.live_settings["max_doppler"].assign(value)

    def _warn_about_doppler(self, max_doppler: float) -> None:
        """For a link that cannot cope with every Doppler shift that the grid holds."""

    def _arguments_for(self, num_bits_per_symbol: int, coderate: float) -> dict[str, object]:
        """Those that its constructor takes for another MCS."""
        return {"num_bits_per_symbol": num_bits_per_symbol, "coderate": coderate}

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
        num_bits = self.channel_source.antennas.num_streams * self.num_information_bits
        return (1 - np.asarray(bler)) * num_bits / self.time_bandwidth

    @without_autograph
    def ebno_db_to_no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance at an Eb/N0 in dB, which counts the frame's energy, pilots too."""
        per_bit = self.frame_energy() / self.num_information_bits
        return noise_below("ebno_db", ebno_db, tf.cast(per_bit, self.rdtype))

    @without_autograph
    def total_snr_db_to_no(self, total_snr_db: Any) -> tf.Tensor:
        r"""The noise variance at a total SNR in dB.

        That SNR is the energy of pilots and data, from all antennas, over :math:`MN \cdot N_0`.
        """
        energy = self.channel_source.antennas.num_streams * self.frame_energy()
        per_carrier = energy / self.grid.num_carriers
        return noise_below("total_snr_db", total_snr_db, tf.cast(per_carrier, self.rdtype))

    @without_autograph
    def draw_channel(self, batch_size: int | tf.Tensor) -> ChannelRealization:
        """Draw a channel for each frame as :meth:`send` would. Any link's ``send`` accepts it."""
        return self.channel_source.draw(_checked_batch_size(batch_size), self._max_doppler())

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
            channel: What :meth:`draw_channel` of any link or :class:`GeneratePaths` has returned,
                or :class:`DDPaths` with a row for each frame or one for all. It must fit the delays
                that the link was built for. By default the link draws its own.

        Example:
            >>> zak, ofdm = zs.ConventionalLink(coderate=None), zs.OFDMLink(coderate=None)
            >>> channel, bits = ofdm.draw_channel(4), np.ones((4, zak.num_information_bits))
            >>> sent = zak.send(4, 1e-3, bits=bits, channel=channel)
            >>> bool(np.mean(zak.decode(sent.llr)) > 0.99)
            True
        """
        batch_size, source = _checked_batch_size(batch_size), self.channel_source
        no, antennas = as_noise(no, batch_size, self.cdtype), source.antennas
        # The channel comes first, so that under one seed every link sees the same channels.
        drawn = (
            self.draw_channel(batch_size) if channel is None else source.admit(channel, batch_size)
        )
        # The streams are merged into the batch, so a stage serves any number of them.
        if bits is None:
            shape = [batch_size * antennas.num_streams, self.num_information_bits]
            rows = BinarySource(self.precision)(shape)
        else:
            sizes = tf.get_static_value(batch_size), self.num_information_bits
            rows = as_rows(bits, sizes, antennas, self.rdtype)
        with call_scope(self, training):
            return send_coded(self, rows, self.coded_modulation.code.encode(rows), drawn, no)

    def _detect(
        self, symbols: tf.Tensor, channel: Any, no: tf.Tensor, settings: Settings, code: Code | None
    ) -> tuple[Detected, tf.Tensor | None]:
        """Up to the LLRs, and the true channel if that is known."""
        with call_scope(self):
            symbols = self.coded_modulation.checked(*self.transmit(symbols, channel, no))
        return Detected(self._runner(settings)(self.demapper, *symbols), *symbols), None

    @without_autograph
    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits. Those of a frame with a NaN LLR are NaN, never a guess."""
        streams = self.channel_source.antennas.stream_axis
        rows = information_bits(self.coded_modulation.code, merge_batch(llr, len(streams)))
        return split_batch(rows, streams)

    @without_autograph
    def symbol_errors(self, sent: Transmission) -> tf.Tensor:
        """How many symbols of each frame lie nearer to another point than the one sent."""
        if sent.x_hat is None:
            raise ValueError(
                "This link's receiver stage gives LLRs and no symbols: count the bits that differ "
                "between sent.coded_bits and sent.llr > 0."
            )
        return self.coded_modulation.count_errors(sent.symbols, sent.x_hat)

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
        for name, stage in with_defaults(given, defaults).items():
            setattr(self, name, stage)

    def run_stage(self, stage: keras.Layer, *inputs: Any) -> Any:
        """Call ``stage``, with those of :meth:`stage_settings` that its ``call`` names."""
        return self._runner(self.stage_settings())(stage, *inputs)

    def stage_settings(self, points: tf.Tensor | None = None) -> dict[str, tf.Tensor]:
        """The current ``points``, ``max_doppler`` and any ``pdr_db``, as tensors by name."""
        points = self.coded_modulation.points() if points is None else points
        return {"points": points, "max_doppler": self._max_doppler()}

    def _max_doppler(self) -> tf.Tensor:
        """A constant if it cannot change, which spares a compiled link the other cases."""
        if not self.channel_source.traits.adjustable_doppler:
            return self.channel_source.doppler()
        return tf.convert_to_tensor(self.live_settings["max_doppler"])

    def _runner(self, settings: Settings) -> StageRunner:
        return StageRunner({}, self.cdtype, settings)

    def _other_keywords(self) -> tuple[str, ...]:
        return (*self.STAGES, *super()._other_keywords())

    def _settings(self) -> set[str]:
        return super()._settings() | {*self.STAGES}


def _checked_batch_size(batch_size: Any) -> int | tf.Tensor:
    return batch_size if tf.is_tensor(batch_size) else checks.integer("batch_size", batch_size, 1)


def send_coded(
    link: Link,
    bits: tf.Tensor,
    coded_bits: tf.Tensor,
    channel: ChannelRealization,
    no: tf.Tensor,
    code: Code | None = None,
) -> Transmission:
    """``send`` from the rows of coded bits on. A turbo receiver decodes ``code``, or its own."""
    symbols, points = link.coded_modulation.map(coded_bits)
    found, h = link._detect(symbols, channel, no, link.stage_settings(points), code)  # noqa: SLF001
    streams = link.channel_source.antennas.stream_axis
    steps = bits, coded_bits, symbols, found.x_hat, found.no_eff, found.llr
    split = (x if x is None else split_batch(x, streams) for x in steps)
    return Transmission._make([*split, h, found.h_hat])
