"""The turbo receiver of the spread waveforms, and the one-tap receiver behind a precoder."""

from typing import TYPE_CHECKING

import tensorflow as tf

from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.expectation_propagation import LEAST_VARIANCE, alternate
from zak_sionna.dd.pilots import check_pilots
from zak_sionna.frames.modem import Detector, ReceiverSetup
from zak_sionna.frames.ofdm.detectors import Pair, at_least
from zak_sionna.frames.spread.channel import GridChannel
from zak_sionna.frames.spread.estimation import SpreadEstimator
from zak_sionna.frames.stages import StageRunner
from zak_sionna.frames.turbo import Beliefs, Equalize, Equalized, at_frames, equalizer_steps
from zak_sionna.frames.zak import ZakDetector
from zak_sionna.numerics.soft_symbols import measured_variance, point_logits
from zak_sionna.numerics.tensors import epsilon, scaled

if TYPE_CHECKING:
    from zak_sionna.frames.spread.modem import SpreadModem

_LEAST_GAIN, _DOUBTED_SHARE = 1e-6, 0.3


class SpreadDetector(Detector):
    """Estimates the channel, and equalizes by expectation propagation.

    A symbol is spread so widely that its error is the mean over the time and band that it takes.
    """

    is_sized_for_doppler = True

    def __init__(self, modem: "SpreadModem", setup: ReceiverSetup) -> None:
        self._modem, self._estimator = modem, SpreadEstimator(modem, setup.source)
        self._num_steps = equalizer_steps(modem.config.coderate is not None)
        self.stages, self.h_shape = {}, (modem.layout.num_symbols, modem.layout.num_subcarriers)

    def perfect_csi(self, propagation: Propagation) -> tf.Tensor:
        return self._modem.by_path(propagation)

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        if h is not None and h.shape.rank != 4:
            raise ValueError(f"h has shape {h.shape}, which cannot hold the ICI: give the paths.")
        margin, points, size = self._estimator.margin, run.settings["points"], self.h_shape[1]
        y, no = self._modem.received(y, margin), tf.broadcast_to(no, tf.shape(y)[:1])

        def equalize(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            (own_y, own_no, packed), error = at_frames(frames, y, no, h), 0.0
            if h is None:
                packed, error = self._estimator(run, own_y, own_no, *so_far.soft_symbols(points))
            channel = GridChannel.of(packed, size, margin, own_y)
            logits = point_logits(so_far.extrinsic, points.shape[0])

            def linear(mean: tf.Tensor, variance: tf.Tensor) -> Pair:
                return self._linear(run, channel, own_y, own_no + error, mean, variance)

            steps = self._num_steps, self._modem.frame.pooled
            x_hat, no_eff = alternate(linear, points, logits, so_far[:2], *steps)
            # The estimate's error is that of an average channel, and this frame's may be less.
            sure = 1 - _DOUBTED_SHARE * tf.math.divide_no_nan(error + 0 * own_no, own_no + error)
            least = tf.maximum(at_least(no_eff, points) * sure[:, None], epsilon(y.dtype))
            h_hat = tf.reduce_mean(channel.gains, -1) @ channel.responses[:, 0]
            h_hat = tf.ensure_shape(h_hat, [None, *self.h_shape])
            return Equalized(x_hat, measured_variance(x_hat, least, points), h_hat)

        return equalize

    def _linear(
        self,
        run: StageRunner,
        channel: GridChannel,
        y: tf.Tensor,
        no: tf.Tensor,
        mean: tf.Tensor,
        variance: tf.Tensor,
    ) -> Pair:
        frame = self._modem.frame
        # The zero orders the FFTs, as ``after`` does.
        mean += 0 * tf.stop_gradient(channel.gains[:, 0, 0, :1] + y[:, 0, :1])
        noise = no[:, None] / tf.maximum(frame.by_symbol(variance), LEAST_VARIANCE)
        noise += epsilon(y.dtype) ** 2
        change = channel.regularised_inverse(y - channel.apply(frame.grid_of(mean, run)), noise)
        missed = tf.reduce_mean(1 / (1 + channel.powers() / noise[..., None, None]), [2, 3])
        missed = frame.data_of(frame.spreading.averaged(missed))
        gain = tf.maximum(1 - missed, _LEAST_GAIN)
        x_hat = mean + scaled(frame.data_of(frame.spreading.despread(change)), 1 / gain)
        return x_hat, variance * missed / gain


class DespreadingDetector(ZakDetector):
    """Hands the delay-Doppler frame to the one-tap receiver of Zak-OTFS."""

    def __init__(self, modem: "SpreadModem", setup: ReceiverSetup) -> None:
        super().__init__(check_pilots(modem.config.pilots), modem.antennas, setup)
        self._modem, self.is_sized_for_doppler = modem, True

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        frames = self._modem.frame.spreading.despread(self._modem.received(y, 0))
        return super().__call__(run, frames, no, h)
