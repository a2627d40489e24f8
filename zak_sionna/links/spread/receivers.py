"""The turbo receiver of the spread waveforms, and the one-tap receiver behind a precoder."""

from dataclasses import dataclass

import tensorflow as tf

from zak_sionna.dd.expectation_propagation import LEAST_VARIANCE, alternate
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.ofdm.receivers import at_least
from zak_sionna.links.parts import ChannelEstimator, Pair, Receiver
from zak_sionna.links.spread.channel import GridChannel
from zak_sionna.links.spread.frame import SpreadWaveform
from zak_sionna.links.turbo import Beliefs, Pick, TurboLoop
from zak_sionna.numerics.soft_symbols import measured_variance, point_logits
from zak_sionna.numerics.tensors import epsilon, scaled

_LEAST_GAIN, _DOUBTED_SHARE = 1e-6, 0.3


@dataclass
class SpreadReceiver(Receiver):
    """Estimates the channel, and equalizes by ``num_steps`` of expectation propagation.

    A symbol is spread so widely that its error is the mean over the time and band that it takes.
    """

    waveform: SpreadWaveform
    mapping: Mapping
    loop: TurboLoop
    margin: int
    num_steps: int

    def __call__(self, y: tf.Tensor, no: tf.Tensor, estimator: ChannelEstimator) -> Pair:
        all_y, all_no = self.waveform.received(y, self.margin), tf.broadcast_to(no, tf.shape(y)[:1])
        points, fixed = self.mapping.points(), None if estimator.uses_data else estimator(y, no)

        def equalize(so_far: Beliefs, pick: Pick) -> Pair:
            y, no = pick(all_y), pick(all_no)
            h, error = map(pick, fixed) if fixed else estimator(y, no, so_far.soft_symbols(points))
            channel = GridChannel.of(h, self.waveform.layout.num_subcarriers, self.margin, y)
            logits = point_logits(so_far.extrinsic, points.shape[0])

            def linear(mean: tf.Tensor, variance: tf.Tensor) -> Pair:
                return self._linear(channel, y, no + error, mean, variance)

            steps = self.num_steps, self.waveform.frame.pooled
            x_hat, no_eff = alternate(linear, points, logits, so_far[:2], *steps)
            # The estimate's error is that of an average channel, and this frame's may be less.
            sure = 1 - _DOUBTED_SHARE * tf.math.divide_no_nan(error + 0 * no, no + error)
            least = tf.maximum(at_least(no_eff, points) * sure[:, None], epsilon(y.dtype))
            return x_hat, measured_variance(x_hat, least, points)

        return self.loop(all_y, equalize)

    def _linear(
        self,
        channel: GridChannel,
        y: tf.Tensor,
        no: tf.Tensor,
        mean: tf.Tensor,
        variance: tf.Tensor,
    ) -> Pair:
        frame = self.waveform.frame
        # The zero orders the FFTs, as ``after`` does.
        mean += 0 * tf.stop_gradient(channel.gains[:, 0, 0, :1] + y[:, 0, :1])
        noise = no[:, None] / tf.maximum(frame.by_symbol(variance), LEAST_VARIANCE)
        noise += epsilon(y.dtype) ** 2
        change = channel.regularised_inverse(y - channel.apply(frame.grid_of(mean)), noise)
        missed = tf.reduce_mean(1 / (1 + channel.powers() / noise[..., None, None]), [2, 3])
        missed = frame.data_of(frame.spreading.averaged(missed))
        gain = tf.maximum(1 - missed, _LEAST_GAIN)
        x_hat = mean + scaled(frame.data_of(frame.spreading.despread(change)), 1 / gain)
        return x_hat, variance * missed / gain


@dataclass
class Despreading(Receiver):
    """Hands the delay-Doppler frame to a receiver of Zak-OTFS."""

    waveform: SpreadWaveform
    receiver: Receiver

    def __call__(self, y: tf.Tensor, no: tf.Tensor, estimator: ChannelEstimator) -> Pair:
        frames = self.waveform.frame.spreading.despread(self.waveform.received(y, 0))
        return self.receiver(frames, no, estimator)
