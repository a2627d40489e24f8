"""OFDM's receivers: one tap on each resource element, or a turbo receiver that cancels ICI."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.links.mapping import Mapping
from zak_sionna.links.ofdm.estimation import OFDMPrior
from zak_sionna.links.ofdm.ici import SoftGrid, cancel, estimate_gains, frequency_modes, time_modes
from zak_sionna.links.parts import ChannelEstimator, Pair, Receiver
from zak_sionna.links.turbo import Beliefs, Pick, TurboLoop
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.soft_symbols import measured_variance
from zak_sionna.numerics.tensors import epsilon, pad_axis, power, safe_sqrt, scaled, swap_axes

_LEAST_SNR, _LEAST_VARIANCE = 1e-6, 1e-5
# Between pilots that alias, a whole OFDM symbol is wrong together, so its decisions count for less.
_DOUBT_IF_ALIASED = 0.5
_SURE_SHARE = 1 / 32  # of the points' least squared distance: four standard deviations to an edge


@dataclass
class Detector(Receiver):
    """The stage ``equalizer`` on each resource element, with the ICI treated as noise."""

    prior: OFDMPrior
    equalizer: Callable[..., Any]
    mapping: Mapping

    def __call__(self, y: tf.Tensor, no: tf.Tensor, estimator: ChannelEstimator) -> Pair:
        no = tf.broadcast_to(no, tf.shape(y)[:1])
        h_hat, err_var = estimator(y, no)
        gain = self.prior.layout.num_streams * tf.reduce_mean(power(h_hat), [1, 2, 3, 4, 5, 6])
        floor = _rounding(h_hat[:, 0, :, 0])
        disturbance = no + floor + self.prior.ici_ratio() * gain
        x_hat, no_eff = self.separate(y, h_hat, err_var, disturbance)
        # This frame's paths may interfere less than the average, so its variance may come down.
        least = no_eff * ((no + floor) / disturbance)[:, None, None]
        return self.measured(merge_batch(x_hat), merge_batch(least))

    def separate(self, y: tf.Tensor, h_hat: tf.Tensor, err_var: Any, no: tf.Tensor) -> Pair:
        x_hat, no_eff = self.equalizer(y, h_hat, err_var, no)
        x_hat, no_eff = (self.prior.layout.deinterleaved(x[:, 0]) for x in (x_hat, no_eff))
        return _erase_nulls(y, tf.cast(x_hat, y.dtype), tf.cast(no_eff, no.dtype))

    def measured(self, x_hat: tf.Tensor, least: tf.Tensor) -> Pair:
        least = tf.maximum(least, epsilon(x_hat.dtype))
        return x_hat, measured_variance(x_hat, least, self.mapping.points())


@dataclass
class DataAidedEstimator(ChannelEstimator):
    """LMMSE over the whole frame, with its slopes. ``data`` is a :class:`SoftGrid`."""

    prior: OFDMPrior
    modes: Any = None
    uses_data = True

    def for_batch(self, true_csi: Any) -> ChannelEstimator:
        """Its modes are worked out once, outside the turbo loop."""
        layout, source = self.prior.layout, self.prior.source
        can_change = source.traits.adjustable_doppler or source.frequency_tolerance is not None
        limit = source.doppler_limit if can_change else source.model.max_doppler
        in_time = time_modes(layout, source.presumed_doppler(), limit)
        modes = in_time, frequency_modes(self.prior.in_frequency), self.prior.ici_ratio()
        return DataAidedEstimator(self.prior, modes)

    def __call__(self, y: tf.Tensor, no: tf.Tensor, data: Any = None) -> Pair:
        in_time, in_frequency, ratio = self.modes
        return estimate_gains(self.prior.layout, in_time, in_frequency, y, data, no, ratio)


@dataclass
class ICICanceller(Receiver):
    """In each turbo iteration it subtracts the ICI and the other streams, as far as known."""

    detector: Detector
    loop: TurboLoop

    def __call__(self, y: tf.Tensor, no: tf.Tensor, estimator: ChannelEstimator) -> Pair:
        detector, layout = self.detector, self.detector.prior.layout
        all_y, all_no = layout.used(y[:, 0]), tf.broadcast_to(no, tf.shape(y)[:1])
        points, shift = detector.mapping.points(), detector.prior.source.presumed_doppler()
        is_aliased = (2 * shift * layout.pilot_interval > 1) & estimator.uses_data
        doubt = 1 + _DOUBT_IF_ALIASED * tf.cast(is_aliased, no.dtype)
        fixed = None if estimator.uses_data else estimator(all_y, all_no)

        def equalize(so_far: Beliefs, pick: Pick) -> Pair:
            y, no = pick(all_y), pick(all_no)
            # An estimate that is fitted to the equalizer's own decisions would confirm them.
            mean, variance = so_far._replace(no_eff=so_far.no_eff * doubt).extrinsic_symbols(points)
            variance = tf.maximum(variance, _LEAST_VARIANCE)
            sent = SoftGrid.of(
                layout, *(split_batch(x, [layout.num_streams]) for x in (mean, variance))
            )
            gains, errors = (
                (swap_axes(pick(fixed[0]), 0, 1), 0.0) if fixed else estimator(y, no, sent)
            )
            rest, disturbance = cancel(layout, y, gains, errors + tf.zeros([1] * 4, no.dtype), sent)
            # What the means miss is data of that variance, and Sionna's equalizer takes unit ones.
            h = scaled(gains[0], safe_sqrt(sent.variance)[:, None])[:, None, :, None]
            err_var = disturbance[:, None, :, None, None] / layout.num_streams
            rest = pad_axis(rest, *layout.guard_carriers, -1)[:, None]
            change, relative = detector.separate(rest, h, err_var, no + _rounding(gains[0]))
            x_hat = mean + scaled(merge_batch(change), tf.sqrt(variance))
            return detector.measured(x_hat, at_least(merge_batch(relative) * variance, points))

        return self.loop(all_y, equalize)


def at_least(expected: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """The residual ICI is overstated. Where no decision is in doubt, the measurement may say so."""
    gaps = power(points[:, None] - points) + tf.eye(points.shape[0], dtype=expected.dtype) * 1e9
    is_sure = tf.reduce_mean(expected, -1, keepdims=True) < _SURE_SHARE * tf.reduce_min(gaps)
    return tf.where(is_sure, expected / 10, expected)


def _rounding(gains: tf.Tensor) -> tf.Tensor:
    """Sionna's equalizer divides by the noise, so each frame gets at least this much."""
    gain = gains.shape[2] * tf.reduce_mean(power(gains), [1, 2, 3, 4])
    return 16 * epsilon(gains.dtype) * gain + np.finfo(np.float32).tiny ** 0.5


def _erase_nulls(y: tf.Tensor, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A zero gain leaves Sionna's equalizer as NaN. Erase that, but not a NaN that ``y`` had."""
    received = tf.reduce_sum(power(y), [1, 2, 3, 4])[:, None, None]
    erased = ~(no_eff < 1 / _LEAST_SNR) & tf.math.is_finite(received)
    most = tf.constant(1 / _LEAST_SNR, no_eff.dtype)
    return tf.where(erased, tf.zeros_like(x_hat), x_hat), tf.where(erased, most, no_eff)
