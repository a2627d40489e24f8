"""The channel on an oversampled waveform. All waveforms share it."""

import math

import numpy as np
import tensorflow as tf

from zak_sionna.channel.realization import Realization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.numerics.convolution import DELAY_TAIL, convolve, delay_taps
from zak_sionna.numerics.tensors import as_complex, sinc


class TimeChannel:
    """``r(t) = Σᵢ aᵢ(t) x(t − τᵢ)`` at evenly spaced ``times``, path by path.

    Sionna's ``ApplyTimeChannel`` would hold every tap at every sample, and on a slot of real size
    there are many more taps than paths. With ``lags``, a delay is a sinc that is cut off at those,
    as in Sionna's ``TimeChannel``.

    Attributes:
        gains: ``aᵢ(t)``, as ``[batch, receive antennas, transmit antennas, paths, times]``.
        taps: Each path's delay as a filter, with ``lags`` in place of the times.
    """

    def __init__(
        self,
        source: ChannelSource,
        channel: Realization,
        times: np.ndarray,
        rate: float,
        earliest: float = 0.0,
        lags: range | None = None,
    ) -> None:
        first, last = source.delay_range
        usual = range(
            math.floor(first * rate) - DELAY_TAIL + 1, math.ceil(last * rate) + DELAY_TAIL
        )
        self.lags = np.array(lags or usual)
        a, tau = channel.response_over(times, earliest)
        axes, self._antennas = (-1, *source.antennas.shape, tf.shape(a)[-2]), source.antennas
        self.gains = tf.reshape(a, [*axes, len(times)])
        delays = tf.reshape(tf.broadcast_to(tau, tf.shape(a)[:-1]), axes)
        self.taps = (
            delay_taps(delays * rate, self.lags)
            if lags is None
            else as_complex(sinc(tf.constant(self.lags, delays.dtype) - rate * delays[..., None]))
        )

    def __call__(self, x: tf.Tensor, follows: bool = False) -> tf.Tensor:
        """From ``[batch, samples]``, with an axis of antennas between them if the link has any.

        If it ``follows`` another frame, that one's delayed paths interfere with it.
        """
        x = self._antennas.sent("x", x, 1)[:, None, :, None]
        x = tf.tile(x, [1, self._antennas.num_rx, 1, 1, 1])  # a graph broadcasts five axes at most
        lead = min(int(self.lags[-1]), x.shape[-1]) * follows
        stream = tf.concat([mirrored(x[..., :lead]), x], -1) if follows else x
        delayed = convolve(stream, self.taps, int(self.lags[0]))
        r = tf.reduce_sum(self.gains * (delayed[..., lead:] if follows else delayed), [2, 3])
        r = tf.ensure_shape(r, [x.shape[0], self._antennas.num_rx, x.shape[-1]])
        return self._antennas.shown(r, 1)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        """The channel's matched filter, for ``[batch, samples]`` between two single antennas."""
        turned = tf.math.conj(self.gains[:, 0, 0]) * r[:, None]
        taps = tf.math.conj(tf.reverse(self.taps[:, 0, 0], [-1]))
        return tf.reduce_sum(convolve(turned, taps, -int(self.lags[-1])), 1)


def mirrored(x: tf.Tensor) -> tf.Tensor:
    """A stand-in for the frame before or after: it has the same spectrum, and is uncorrelated."""
    return 1j * tf.math.conj(tf.reverse(x, [-1]))
