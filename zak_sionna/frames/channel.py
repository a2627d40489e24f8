"""The way from a frame's transmitter to its receiver: impairments, propagation and noise."""

from collections.abc import Sequence

import keras
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy.channel import AWGN

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor
from zak_sionna.channel.fit import warn_about_channel
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.realization import Realization
from zak_sionna.frames.base import FrameLayer, as_noise, as_samples, batch_size_of
from zak_sionna.frames.config import FrameConfig
from zak_sionna.frames.hardware import as_impairments, linear_gain
from zak_sionna.frames.stage_checks import check_stages
from zak_sionna.frames.stages import Settings, StageError, accepts, within
from zak_sionna.layers.channels import DDChannel
from zak_sionna.layers.impairments.amplifiers import Amplifier, PolynomialAmplifier
from zak_sionna.layers.impairments.base import setting_of
from zak_sionna.layers.impairments.oscillators import Offset, TimingOffset
from zak_sionna.layers.internals import call_scope
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import scaled


@serializable
class FrameChannel(FrameLayer):
    """Channel between :class:`FrameTransmitter` and :class:`FrameReceiver`, for any waveform.

    It applies the transmitter's impairments, every path of the channel, white Gaussian noise, and
    the receiver's impairments. A frame with a preamble arrives at a random time, and with the
    model's ``delay_offset`` and ``doppler_offset``. See :doc:`/frames`.

    Args:
        config: The frame's description. Impairments need its ``oversampling``.
        channel: The channel model, which sets the longest delay. It is not drawn from.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: ``dd_channel`` replaces the :class:`DDChannel` on the :math:`MN` samples.

    Inputs:
        s: The output of :class:`FrameTransmitter`.
        paths: The output of :class:`GeneratePaths` or :meth:`Link.draw_channel`.
        no: The noise variance per carrier; a number or one value a frame.
        pdr_db: Optional. As for the transmitter, since back-off refers to the frame's power.

    Outputs:
        r: The samples, complex ``[batch, num_samples]``, or with the receive antennas or the users
            between. With a preamble they are longer.

    Example:
        >>> config, model = zs.FrameConfig(zs.SinglePilot(zs.DDGrid(18, 18))), zs.VehicularA(1e3)
        >>> zs.FrameChannel(config, model)(np.ones((4, 324)), model(4), 0.1).shape
        TensorShape([4, 324])
    """

    STAGES = ("dd_channel",)

    def __init__(
        self,
        config: FrameConfig,
        channel: object,
        *,
        tx_impairments: Sequence[keras.Layer] = (),
        rx_impairments: Sequence[keras.Layer] = (),
        precision: str | None = None,
        **stages: keras.Layer,
    ) -> None:
        at_tx = as_impairments("tx_impairments", tx_impairments)
        at_rx = as_impairments("rx_impairments", rx_impairments)
        super().__init__(config, channel, at_tx + at_rx, precision, stages)
        self._require_channel("The samples' delays are sized by the paths' model")
        self.tx_impairments, self.rx_impairments, given = at_tx, at_rx, self._given(stages)
        warn_about_channel(self.channel_source)
        self._warn_about_amplifiers(at_tx + at_rx)
        if given and config.is_oversampled:
            raise ValueError(
                "dd_channel has no effect in a link that runs on its waveform: give a layer on "
                "the waveform in rx_impairments, or leave out oversampling and the impairments."
            )
        # No practical filter holds the tails of some pulses.
        self.is_in_time = config.is_oversampled or (bool(self.hardware.cut_off) and not given)
        antennas, own = config.antennas.keywords, {}
        if config.modem.is_on_pulse:
            check_stages(given, config.pilots, config.antennas)
            own = given or {
                "dd_channel": DDChannel(config.grid, "time", precision=self.precision, **antennas)
            }
        self._keep(given, own)

    def _warn_about_amplifiers(self, impairments: Sequence[keras.Layer]) -> None:
        modem = self.config.modem
        for layer in within(Amplifier, *impairments):
            if (needed := (layer.order + 1) // 2) * modem.bandwidth > modem.rate * (1 + 1e-9):
                checks.warn(
                    f"At {modem.rate / modem.bandwidth:.3g} samples a symbol, the distortion of "
                    f"order {layer.order} of {type(layer).__name__} aliases into the band: give "
                    f"oversampling={needed}."
                )
        for stage in impairments:
            if within(PolynomialAmplifier, stage) and not accepts(stage, "nominal_power"):
                checks.warn(
                    f"{stage.name} holds a PolynomialAmplifier, which then ignores its backoff_db: "
                    "list the amplifier itself, or take nominal_power in call and pass it on."
                )

    def call(
        self,
        s: ArrayLike,
        paths: object,
        no: ArrayLike,
        pdr_db: ArrayLike | None = None,
        training: bool | None = None,
    ) -> tf.Tensor:
        config, source = self.config, self.channel_source
        sent = as_samples("s", s, config.antennas.axes[1:], config.num_samples, self.cdtype)
        propagation = Propagation(source, source.admit(paths, batch_size := batch_size_of(sent)))
        with call_scope(self, training):
            noise, settings = as_noise(no, batch_size, self.cdtype), self._settings_at(pdr_db, None)
            return self.propagate(sent, propagation, noise, settings)[0]

    def propagate(
        self, s: tf.Tensor, propagation: Propagation, no: tf.Tensor, settings: Settings
    ) -> tuple[tf.Tensor, Propagation]:
        """A call's output, and the channel with the impairments' offsets and gain in its paths."""
        config, modem, source = self.config, self.config.modem, self.channel_source
        if not self.is_in_time:
            return self.run.at(settings)("dd_channel", s, propagation.dd_filter, no), propagation
        x, tx_gain = self.impair_sent(s if config.is_oversampled else modem.shape(s), settings)
        if (preamble := config.preamble_layout) is not None:
            r = preamble.arriving(preamble.in_time(propagation)(x), source)
        else:
            r = modem.time_channel(propagation)(x, follows=modem.has_isi(source))
        r = tf.ensure_shape(AWGN(precision=self.precision)(r, no), r.shape)
        r, rx_gain = self.impair_received(r, settings)
        if self.tx_impairments or self.rx_impairments:
            impaired = self._with_offsets(propagation.drawn).scaled(tx_gain).scaled(rx_gain)
            propagation = Propagation(propagation.source, impaired)
        return r if config.is_oversampled else modem.match(r), propagation

    def impair_sent(self, x: tf.Tensor, settings: Settings) -> tuple[tf.Tensor, tf.Tensor]:
        """The waveform after ``tx_impairments``, and their linear gain in each frame."""
        return self._through(self.tx_impairments, x, 1, settings)

    def impair_received(self, r: tf.Tensor, settings: Settings) -> tuple[tf.Tensor, tf.Tensor]:
        """Likewise for ``rx_impairments``. Each user of a downlink has its own."""
        antennas = self.config.antennas
        users = antennas.axes[: antennas.is_downlink]
        rows = merge_batch(r, len(users))
        rows, gain = self._through(self.rx_impairments, rows, antennas.num_tx, settings)
        return split_batch(rows, users), split_batch(gain, users)

    def _with_offsets(self, drawn: Realization) -> Realization:
        ends = [(x, False) for x in reversed(self.tx_impairments)]
        for layer, at_receiver in ends + [(x, True) for x in self.rx_impairments]:
            if isinstance(layer, Offset):
                offset = setting_of(layer).tensor(self.rdtype)
                is_delay = isinstance(layer, TimingOffset)
                drawn = drawn.shifted(offset * is_delay, offset * (not is_delay), at_receiver)
        return drawn

    def _through(
        self, stages: Sequence[keras.Layer], x: tf.Tensor, num_senders: int, settings: Settings
    ) -> tuple[tf.Tensor, tf.Tensor]:
        gain, config = tf.ones(tf.shape(x)[:1], x.dtype), self.config
        if not stages:
            return x, gain
        modem, preamble = config.modem, config.preamble_layout
        stated = {
            "sampling_frequency": modem.rate,
            "start_time": float((preamble or modem).times[0]),
            "frame_length": modem.period + (len(preamble.samples) if preamble else 0.0),
            "nominal_power": 1.0,
        }
        nominal = num_senders * config.nominal_power(settings.get("pdr_db"))
        nominal = as_tensor("nominal_power", nominal, x.dtype.real_dtype)
        x = scaled(x, tf.math.rsqrt(nominal))
        for stage in stages:
            before, x = x, _checked(stage, x, self.run.at(settings)(stage, x, **stated))
            if not isinstance(stage, Offset):
                gain *= linear_gain(before, x)
        return scaled(x, tf.sqrt(nominal)), gain


def _checked(stage: keras.Layer, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    if not (tf.is_tensor(y) and y.dtype.is_complex and y.shape.is_compatible_with(x.shape)):
        found = f"{y.dtype.name} of shape {y.shape}" if tf.is_tensor(y) else type(y).__name__
        raise StageError(
            f"The impairment {stage.name} returns {found} for samples of shape {x.shape}: return a "
            'complex sample for each, as a filter with padding="same" does.'
        )
    return tf.ensure_shape(tf.cast(y, x.dtype), x.shape)
