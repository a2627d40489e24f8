"""A link as a transmitter, a channel and a receiver in a row. The named links are its presets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor, without_autograph
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.realization import Realization
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.dd.filters import half_widths_of, resize
from zak_sionna.dd.pulse_shaping import oversampling_of
from zak_sionna.dd.waveform import Waveform
from zak_sionna.frames.base import as_samples
from zak_sionna.frames.channel import FrameChannel
from zak_sionna.frames.codes.frame_code import Code
from zak_sionna.frames.config import FrameConfig
from zak_sionna.frames.hardware import as_impairments
from zak_sionna.frames.preamble import Preamble
from zak_sionna.frames.receiver import Detected, FrameReceiver
from zak_sionna.frames.stages import Settings, StageError, StageRunner, given_stages, within
from zak_sionna.frames.transmitter import FrameTransmitter
from zak_sionna.frames.turbo import TURBO_ITERATIONS
from zak_sionna.layers.impairments.amplifiers import Amplifier
from zak_sionna.layers.internals import call_scope
from zak_sionna.layers.thp import THPrecoder
from zak_sionna.links.base import Link
from zak_sionna.links.origin import origin_of
from zak_sionna.numerics.batching import split_batch

Arguments = Mapping[str, Any]
"""Those of a preset by name, as it has resolved them. Its ``**stages`` are under that name."""

_IMPAIRMENTS = ("tx_impairments", "rx_impairments")
_NO_ATTRIBUTES = ("self", "stages", "grid", "channel", "precision", "pilots", "pdr_db")


def fields_of(kind: Any, arguments: Arguments) -> dict[str, Any]:
    """The arguments that are fields of this dataclass."""
    return {field.name: arguments[field.name] for field in fields(kind) if field.name in arguments}


def _impairments(arguments: Arguments) -> list[tuple[Any, ...]]:
    return [as_impairments(name, arguments.get(name)) for name in _IMPAIRMENTS]


def is_amplified(link: Link, arguments: Arguments) -> bool:
    """Whether the link's default pilot must allow for an amplifier."""
    has_one = any(within(Amplifier, *layers) for layers in _impairments(arguments))
    return origin_of(link).presumed("allows_for_amplifier", has_one)


def config_of(
    pilots: Any, source: ChannelSource, arguments: Arguments, waveform: Waveform | None = None
) -> FrameConfig:
    if pilots.grid != source.grid:
        raise ValueError(f"pilots are for {pilots.grid}: make them for the link's {source.grid}.")
    own = fields_of(FrameConfig, arguments) | source.antennas.arguments
    if any(_impairments(arguments)):
        own["oversampling"] = oversampling_of(own.get("oversampling"))
    if checks.flag("synchronize", arguments.get("synchronize", False)):
        has_precoder = (
            arguments.get("precoder") or arguments["stages"].get("precoder")
        ) is not None
        precodes = has_precoder or source.antennas.is_downlink
        own["preamble"] = Preamble(source.profile.significant_delay, precodes)
    own.update(pilots=pilots, waveform=waveform or arguments.get("waveform"))
    return FrameConfig(**own)


class FrameLink(Link):
    """Base of the presets.

    Attributes:
        frame_config: The :class:`FrameConfig` that its arguments describe.
        tx: Its :class:`FrameTransmitter`.
        propagation: Its :class:`FrameChannel`.
        rx: Its :class:`FrameReceiver`.
    """

    _DERIVED: tuple[str, ...] = ("frame_config", "tx", "propagation", "rx")
    # The layers that it holds. Keras stores some by their place in this order, so it must stay.
    _LAYERS: tuple[str, ...] = (
        *("constellation", "mapper", "demapper", "encoder", "decoder", *_IMPAIRMENTS, "csit"),
        *("grid_mapper", "modulator", "demodulator", "estimator", "equalizer"),
        *("precoder", "receiver"),
    )

    def _assemble(
        self,
        config: FrameConfig,
        source: ChannelSource,
        arguments: Arguments,
        only: Sequence[str] = (),
    ) -> None:
        """A link that writes its own ``transmit`` takes ``only`` some of the layers."""
        precision, stages = arguments["precision"], arguments["stages"]
        if (grid := config.modem.channel_grid) != source.grid:
            source = source_of(source.model, grid, source.antennas, precision)
        is_named = isinstance(stages.get("estimator"), str)  # which follows the link's pilots
        self._begin(
            config.grid, source, precision, stages | {"estimator": None} if is_named else stages
        )
        names = only or [x for x in self._LAYERS if x in self.STAGES or x in arguments]
        layers = self._frame_layers(config, source, arguments, only or self._LAYERS)
        self._code_by(layers[2].coded_modulation, config.coderate)
        for name in arguments.keys() - {*_NO_ATTRIBUTES, *self._LAYERS, "num_bits_per_symbol"}:
            setattr(self, name, arguments[name])
        for name in only or self._LAYERS:
            found = [x for layer in layers if (x := getattr(layer, name, None)) is not None]
            if found or name in names:
                setattr(self, name, found[0] if found else None)
        self.frame_config, (self.tx, self.propagation, self.rx) = config, layers
        self.channel_source, self._writes_transmit = self.tx.channel_source, bool(only)
        self.live_settings.update({k: x.variable for k, x in self.rx.hardware.settings.items()})
        self.asks_for_waveform = self.rx.hardware.distorts or config.oversampling is not None
        self.asks_for_waveform &= not only
        self.stops_early = self.rx.stops_early
        self.is_sized_for_doppler = self.rx.detector.is_sized_for_doppler and not only
        if self.rx.receiver is not None and self.has_own_transmit:
            raise ValueError(
                "receiver does all from the received frame to the LLRs, so "
                f"{type(self).__name__}.transmit would have no effect: leave out one of them."
            )

    def _frame_layers(
        self, config: FrameConfig, source: ChannelSource, arguments: Arguments, names: Sequence[str]
    ) -> tuple[FrameTransmitter, FrameChannel, FrameReceiver]:
        stages, (at_tx, at_rx) = {**arguments["stages"]}, _impairments(arguments)
        stages |= checks.given(**{name: arguments.get(name) for name in ("precoder", "estimator")})
        named = (
            {"estimator": stages.pop("estimator")}
            if isinstance(stages.get("estimator"), str)
            else {}
        )

        def options(kind: Any) -> dict[str, Any]:
            own = given_stages(stages, [name for name in kind.STAGES if name in names])
            return own | {"precision": self.precision}

        csit, num_iter = arguments.get("csit", "perfect"), arguments.get("num_iter")
        tx = FrameTransmitter(
            config, source, csit=csit, impairments=at_tx + at_rx, **options(FrameTransmitter)
        )
        channel = FrameChannel(
            config, source, tx_impairments=at_tx, rx_impairments=at_rx, **options(FrameChannel)
        )
        # Neither a link's own transmit nor a receiver stage has our turbo loop.
        usual = TURBO_ITERATIONS if config.modem.is_on_pulse else config.modem.usual_iterations
        has_receiver = stages.get("receiver") is not None
        if "receiver" not in names or (has_receiver and usual and num_iter == usual):
            num_iter = 1
        rx = FrameReceiver(
            config,
            source,
            num_iter=num_iter,
            perfect_csi=arguments.get("perfect_csi", False),
            precoded=tx.precoder is not None,
            modulo=bool(within(THPrecoder, *given_stages(stages, ["precoder"]).values())),
            impairments=at_tx + at_rx,
            **options(FrameReceiver) | {"encoder": tx.encoder, "mapper": tx.mapper} | named,
        )
        return tx, channel, rx

    @property
    def has_own_transmit(self) -> bool:
        """Whether a subclass has replaced the way from the transmitter to the receiver."""
        return self._writes_transmit or type(self).transmit is not FrameLink.transmit

    def transmit(
        self, symbols: tf.Tensor, channel: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        self._require_layers()
        settings, self._has_used_layers = self.stage_settings(), True
        received = frames_received(self, symbols, channel, no, settings)
        found = self.rx.equalize(received.y, received.no, received.perfect_csi, settings)
        return found.x_hat, found.no_eff

    def _detect(
        self, symbols: tf.Tensor, channel: Any, no: tf.Tensor, settings: Settings, code: Code | None
    ) -> tuple[Detected, tf.Tensor | None]:
        if self.has_own_transmit:
            self._has_used_layers = False
            detected = super()._detect(symbols, channel, no, settings, code)
            if self.asks_for_waveform and not self._has_used_layers:
                raise StageError(
                    "oversampling and the impairments have no effect in this link's own transmit: "
                    "call super().transmit in it, or leave them out."
                )
            return detected
        y, no, csi, true_channel = frames_received(self, symbols, channel, no, settings)
        found, config = self.rx.detect(y, no, csi, settings, code), self.frame_config
        if found.h_hat is None:
            return found, None
        pair = [found.h_hat, *([] if config.preamble else [true_channel()])]
        if self.rx.precoded and self.rx.detector.is_turbo:  # the truth is known as one gain
            is_filter = config.modem.is_on_pulse
            pair = [
                resize(x, (0, 0)) if is_filter else tf.reduce_mean(x, [-2, -1], True) for x in pair
            ]
        elif config.modem.is_on_pulse:
            delays, shifts = zip(*map(half_widths_of, pair), strict=True)
            pair = [resize(x, (max(delays), max(shifts))) for x in pair]
        users = config.antennas.stream_axis if config.antennas.is_downlink else ()
        h_hat, *h = (split_batch(x, users) for x in pair)
        return found._replace(h_hat=h_hat), h[0] if h else None

    def _runner(self, settings: Settings) -> StageRunner:
        return self.rx.runner(settings)

    def _require_layers(self) -> None:
        if self._writes_transmit:
            raise NotImplementedError(
                f"{type(self).__name__} must implement transmit, and has no waveform apart from "
                "that: compose one of FrameTransmitter and FrameReceiver."
            )

    def _warn_about_doppler(self, max_doppler: float) -> None:
        most = self.channel.max_doppler
        if not self.frame_config.modem.follows_doppler and max_doppler > most * (1 + 1e-6):
            raise ValueError(
                f"max_doppler={max_doppler:g} Hz is beyond the {most:g} Hz that this link's pilots "
                "and receiver are sized for: build it with the fastest channel, or let sweep build "
                "it for each shift."
            )

    def _pdr_db(self) -> tf.Tensor | None:
        variable = self.live_settings.get("pdr_db")
        return None if variable is None else tf.convert_to_tensor(variable)

    def stage_settings(self, points: tf.Tensor | None = None) -> dict[str, tf.Tensor]:
        return super().stage_settings(points) | checks.given(pdr_db=self._pdr_db())

    def frame_energy(self) -> tf.Tensor:
        return as_tensor("energy", self.frame_config.frame_energy(self._pdr_db()), self.rdtype)

    @property
    def time_bandwidth(self) -> float:
        return self.frame_config.time_bandwidth

    @property
    def sampling_frequency(self) -> float:
        """The sampling frequency of the oversampled waveform, in hertz."""
        return self.frame_config.modem.rate

    @property
    def sample_times(self) -> np.ndarray:
        """The time of each sample of the waveform, in seconds from the frame's centre."""
        return (self.frame_config.preamble_layout or self.frame_config.modem).times

    def nominal_power(self) -> tf.Tensor:
        """The mean power of a sample at one transmit antenna, over the time that a frame occupies.

        It follows from :meth:`frame_energy`. Back-off and the SNR both refer to it.
        """
        return as_tensor("power", self.frame_config.nominal_power(self._pdr_db()), self.rdtype)

    @without_autograph
    def to_waveform(
        self, bits: Any, csit: Any = None, no: Any = None, training: bool | None = None
    ) -> tf.Tensor:
        """The transmitter, from information bits to the waveform behind ``tx_impairments``.

        The samples have the energy of the frame, so that white noise of the variance ``no`` in each
        sample is ``no`` on each carrier.

        Args:
            bits: The information bits, 0 or 1, shaped as in :class:`Transmission`.
            csit: For a link that precodes, the channel as for :meth:`send`, from which the link's
                own ``csit`` is derived. Zak-OTFS also takes a delay-Doppler filter, as it is,
                unless it synchronizes.
            no: For such a link, the noise variance that it precodes for.
            training: The mode of the stages, by default that of the calling model.

        Returns:
            Complex ``[batch, num_samples]``, or with the transmit antennas between the two.

        Example:
            >>> link = zs.ConventionalLink()
            >>> bits = np.random.default_rng(0).integers(2, size=(2, link.num_information_bits))
            >>> np.array_equal(link.from_waveform(0.5j * link.to_waveform(bits), no=1e-3), bits)
            True
        """
        self._require_layers()
        config, settings = self.frame_config, self.stage_settings()
        with call_scope(self, training):
            x = self.tx(bits, csit, no, **{k: v for k, v in settings.items() if k != "points"})
            x = x if config.is_oversampled else config.modem.shape(x)
            return self.propagation.impair_sent(x, settings)[0]

    @without_autograph
    def from_waveform(self, samples: Any, no: Any, training: bool | None = None) -> tf.Tensor:
        """The receiver, from the waveform before ``rx_impairments`` to the information bits.

        Args:
            samples: Complex ``[batch, num_samples]`` at :attr:`sample_times`, or with the receive
                antennas or the users between the two. The channel should have unit mean gain. A
                link that synchronizes takes any number of samples that hold the frame.
            no: The variance of the noise in each sample; a number or one value a frame.
            training: The mode of the stages, by default that of the calling model.
        """
        self._require_layers()
        if self.rx.perfect_csi:
            raise ValueError(
                "perfect_csi=True needs the true channel, which samples do not tell: make the link "
                "without it."
            )
        config, settings = self.frame_config, self.stage_settings()
        sizes = config.antennas.axes[:1], len(self.sample_times), self.cdtype
        r = as_samples("samples", samples, *sizes, at_least=bool(config.preamble))
        with call_scope(self, training):
            r = self.propagation.impair_received(r, settings)[0]
            r = r if config.is_oversampled else config.modem.match(r)
            return self.rx(r, no, pdr_db=self._pdr_db(), max_doppler=settings["max_doppler"])


class Received(NamedTuple):
    """The demodulated frames with their noise, and what only a simulation knows of the channel."""

    y: tf.Tensor
    no: tf.Tensor
    perfect_csi: tf.Tensor | None
    true_channel: Callable[[], tf.Tensor]


def frames_received(
    link: FrameLink,
    symbols: tf.Tensor,
    channel: Realization,
    no: tf.Tensor,
    settings: Settings,
    csit: tuple[Realization, tf.Tensor] | None = None,
) -> Received:
    """``csit`` is a channel that the transmitter takes for the true one, and its error's energy."""
    true, rx = Propagation(link.channel_source, channel), link.rx
    known = (true, no) if csit is None else (Propagation(true.source, csit[0]), no + csit[1])
    samples, _, precoded_channel = link.tx.modulate(symbols, *known, settings)
    r, true = link.propagation.propagate(samples, true, no, settings)
    y, no = rx.demodulate(rx.synchronize(r, no), no, settings)
    response = precoded_channel or rx.detector.response
    csi = (precoded_channel or rx.detector.perfect_csi)(true) if rx.perfect_csi else None
    is_known = csi is not None and precoded_channel is not None
    return Received(y, no, csi, lambda: csi if is_known else response(true))
