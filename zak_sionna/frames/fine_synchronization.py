"""The time and the frequency at which a frame's paths lie where its receiver expects them.

The preamble's correlation peaks at the strongest paths of the moment. With a Doppler spread, the
other paths may then lie twice that spread away, outside the prior of the channel estimator.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.channel.likelihood import OffsetLikelihood
from zak_sionna.channel.source import ChannelSource
from zak_sionna.frames.modem import Modem
from zak_sionna.layers.synchronizer import Synchronizer, arrivals

# The offsets that are tried within the resolution of the preamble, and within that of the frame.
_STEPS_IN_PREAMBLE, _STEPS_IN_FRAME = 8, 4
# The search goes this far beyond the channel's spread, in the preamble's resolutions.
_SPARE_DELAY_BINS, _SPARE_LOBES, _MOST_LAGS = 1, 2, 128
# Of a long frame the middle is enough: so many samples, or cycles of the largest offset.
_MOST_SAMPLES, _MOST_CYCLES = 2**15, 32
# Interference at unit gain: hardware leaves the preamble a floor, and data may lie on the pilots.
_ON_PREAMBLE, _ON_PILOTS = 1e-3, 0.5
# A channel of few paths gives fewer independent looks than the likelihood presumes.
_CONFIDENCE = 0.6
# The errors that remain at a low SNR, in bins. A receiver's prior is wider by as much.
_DOPPLER_ERROR, _DELAY_ERROR = 0.1, 0.1


def tolerances(source: ChannelSource) -> tuple[Callable[[tf.Tensor], tf.Tensor], float]:
    """How far beyond the model's spread the paths may then lie, in hertz and in seconds."""

    def in_frequency(shift: tf.Tensor) -> tf.Tensor:
        # Synchronization places only as wide a spread as the link was built for.
        unplaced = tf.nn.relu(shift - source.model.max_doppler)
        widened = tf.sqrt(shift**2 + (_DOPPLER_ERROR / source.grid.duration) ** 2)
        return widened - shift + unplaced

    return in_frequency, _DELAY_ERROR / source.grid.bandwidth


class FineSynchronization:
    """The posterior mean of both, from the preamble and the pilots that follow it by ``lead``."""

    def __init__(self, layer: Synchronizer, source: ChannelSource, modem: Modem, lead: int) -> None:
        self._layer, self._rate = layer, modem.rate
        grid, rate, size = source.grid, modem.rate, len(layer.preamble)
        # The peak may be any path's, or pair one path's up chirp with another's down chirp.
        paired = source.model.max_doppler / grid.bandwidth * size / 2
        farthest = max(source.profile.significant_delay * rate, paired)
        most = min(math.ceil(farthest + _SPARE_DELAY_BINS * rate / grid.bandwidth), _MOST_LAGS)
        self._lags = np.arange(-most, most + 1)
        # A path between two samples is neither of them, and needs some of their neighbours.
        profile = np.convolve(arrivals(source.profile, rate), [0.1, 0.8, 0.1])
        gain = source.profile.mean_gain or 1.0
        profile, on_preamble, on_pilots = gain * profile, gain * _ON_PREAMBLE, gain * _ON_PILOTS
        shift = math.hypot(source.model.max_doppler, _DOPPLER_ERROR / grid.duration) / rate
        reach = shift + _SPARE_LOBES / size
        coarse = _steps_to(reach, 1 / (_STEPS_IN_PREAMBLE * size))
        with tf.init_scope():
            pilots = np.asarray(modem.shape(modem.pilot_samples(source.dtype)))
        cut = max(len(pilots) - int(min(_MOST_SAMPLES, _MOST_CYCLES / reach)), 0) // 2
        pilots, self._lead = pilots[cut : len(pilots) - cut], lead + cut
        duration = min(grid.duration * rate, len(pilots))
        self._offsets = _steps_to(reach, 1 / (_STEPS_IN_FRAME * duration))
        self._between = np.stack([np.interp(self._offsets, coarse, x) for x in np.eye(len(coarse))])
        preamble = layer.preamble * math.sqrt(grid.bandwidth / rate)
        self._of_preamble = OffsetLikelihood(
            preamble, profile, shift, len(self._lags), coarse, on_preamble
        )
        # The pilots are long, so each offset is tried at one lag, and each lag at one offset.
        self._pilots_in_frequency, self._pilots_in_time = (
            OffsetLikelihood(pilots, profile, shift, num_lags, offsets, on_pilots)
            for num_lags, offsets in ((1, self._offsets), (len(self._lags), np.zeros(1)))
        )

    def __call__(
        self, r: tf.Tensor, no: tf.Tensor, start: tf.Tensor, offset: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """From the correlation's peak, as the synchronizer gives it."""
        r = tf.stop_gradient(r if r.shape.rank == 3 else r[:, None])
        no = tf.stop_gradient(no)

        def scores(likelihood: OffsetLikelihood, lag: Any, shift: Any = 0.0) -> tf.Tensor:
            at = start + lag - 1, offset + shift * self._rate
            return tf.cast(likelihood(self._layer.align(r, *at, likelihood.size), no), tf.float64)

        total = scores(self._of_preamble, self._lags[0]) @ self._between
        total += scores(self._pilots_in_frequency, self._lead + self._means(total)[0])
        total += scores(self._pilots_in_time, self._lead + self._lags[0], self._means(total)[1])
        lag, shift = self._means(total)
        return start + lag, offset + shift * self._rate

    def _means(self, scores: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        scores *= _CONFIDENCE
        weights = tf.exp(scores - tf.reduce_logsumexp(scores, [1, 2], keepdims=True))
        values = self._lags[:, None], self._offsets
        lag, offset = (tf.reduce_sum(weights * x, [1, 2]) for x in values)
        return lag, offset


def _steps_to(most: float, step: float) -> np.ndarray:
    count = math.ceil(most / step)
    return step * np.arange(-count, count + 1)
