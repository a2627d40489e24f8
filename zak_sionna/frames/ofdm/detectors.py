"""OFDM's detectors: one tap on each resource element, or turbo iterations that cancel the ICI.

Gains are ``[batch, antennas, streams, symbols, subcarriers]``, but for Sionna's blocks, which have
two more axes of size one.
"""

from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm
from sionna.phy.mimo import StreamManagement

from zak_sionna.channel.propagation import Propagation
from zak_sionna.frames.modem import Detector, ReceiverSetup
from zak_sionna.frames.ofdm import ici
from zak_sionna.frames.ofdm.estimation import OFDMPrior, interpolate_streams
from zak_sionna.frames.stages import StageRunner, accepts, with_defaults
from zak_sionna.frames.turbo import Beliefs, Equalize, Equalized, at_frames
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.soft_symbols import measured_variance
from zak_sionna.numerics.tensors import epsilon, pad_axis, power, scaled, swap_axes

if TYPE_CHECKING:
    from zak_sionna.frames.ofdm.modem import OFDMModem

Pair = tuple[tf.Tensor, tf.Tensor]

_RANK_AT_PILOTS = 6  # of Sionna's estimates without interpolation
_LEAST_SNR, _LEAST_VARIANCE = 1e-6, 1e-5
# Between pilots that alias, a whole OFDM symbol is wrong together, so its decisions count for less.
_DOUBT_IF_ALIASED = 0.5
_SURE_SHARE = 1 / 32  # of the points' least squared distance: four standard deviations to an edge


class OFDMDetector(Detector):
    """The stages ``estimator`` and ``equalizer``, with the ICI treated as noise."""

    def __init__(self, modem: "OFDMModem", setup: ReceiverSetup) -> None:
        self._modem, self._layout, self._given = modem, modem.layout, setup.given
        self._prior, self._antennas = (
            OFDMPrior(modem.layout, setup.source),
            modem.antennas.at_receiver,
        )
        layout, precision = self._layout, setup.precision
        resources = modem.resource_grid(precision)
        streams = StreamManagement(np.ones((1, 1), int), layout.num_streams)
        blocks = {
            "estimator": lambda: SionnaLayer(
                ofdm.LSChannelEstimator, resources, None, precision=precision
            ),
            "equalizer": lambda: SionnaLayer(
                ofdm.LMMSEEqualizer, resources, streams, precision=precision
            ),
        }
        self.stages = with_defaults(setup.given, blocks)
        self.h_shape = *self._antennas.axes, layout.num_symbols, layout.num_subcarriers

    def perfect_csi(self, propagation: Propagation) -> tf.Tensor:
        return self._modem.response(propagation)

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        no, layout = tf.broadcast_to(no, tf.shape(y)[:1]), self._layout
        if h is None:
            h_hat, err_var = self._estimate(run, y, no)
        else:
            h_hat, err_var = self._antennas.pairs("h", h)[:, None, :, None], 0.0

        def equalize(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            gain = layout.num_streams * tf.reduce_mean(power(h_hat), [1, 2, 3, 4, 5, 6])
            gains = h_hat[:, 0, :, 0]
            least = no + _rounding(gains)
            disturbance = least + self._prior.ici_ratio(run.settings["max_doppler"]) * gain
            x_hat, no_eff = self._separate(run, y, h_hat, err_var, disturbance)
            # This frame's paths may interfere less than the average, so its variance may come down.
            no_eff *= (least / disturbance)[:, None, None]
            return self._measured(run, merge_batch(x_hat), merge_batch(no_eff), gains)

        return equalize

    def _estimate(self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, **soft: tf.Tensor) -> Pair:
        """Estimates that the stage leaves at the pilots are interpolated by LMMSE."""
        layout, shift = self._layout, run.settings["max_doppler"]
        ratio, covariances = self._prior.ici_ratio(shift), self._prior.covariances(shift)
        mean_ici = layout.num_streams * covariances[1][0, 0].real * ratio / (1 + ratio)
        h_hat, err_var = run("estimator", y, no + mean_ici, **soft)
        if h_hat.shape.rank == _RANK_AT_PILOTS:
            return interpolate_streams(layout, *covariances, h_hat, err_var)
        return h_hat, err_var

    def _separate(
        self, run: StageRunner, y: tf.Tensor, h_hat: tf.Tensor, err_var: object, no: tf.Tensor
    ) -> Pair:
        equalized = run("equalizer", y, h_hat, err_var, no)
        x_hat, no_eff = (self._layout.deinterleaved(x[:, 0]) for x in equalized)
        return _erase_nulls(y, tf.cast(x_hat, y.dtype), tf.cast(no_eff, no.dtype))

    def _measured(
        self, run: StageRunner, x_hat: tf.Tensor, least: tf.Tensor, gains: tf.Tensor
    ) -> Equalized:
        least = tf.maximum(least, epsilon(x_hat.dtype))
        no_eff = measured_variance(x_hat, least, run.settings["points"])
        h_hat = self._antennas.shown(tf.cast(gains, x_hat.dtype), count=2)
        if not h_hat.shape.is_compatible_with(shape := [None, *self.h_shape]):
            return Equalized(x_hat, no_eff)
        return Equalized(x_hat, no_eff, tf.ensure_shape(h_hat, shape))


class ICICanceller(OFDMDetector):
    """In each turbo iteration it subtracts the ICI and the other streams, as far as known.

    Its own estimate is LMMSE over the whole frame. That of a user's ``estimator`` has no slopes
    within a symbol, so they are taken from the neighbouring symbols.
    """

    def perfect_csi(self, propagation: Propagation) -> tf.Tensor:
        """With the Legendre orders after the batch."""
        return tf.stack([self._modem.gains(propagation, x) for x in range(ici.NUM_ORDERS)], 1)

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        layout, source, shift = self._layout, self._prior.source, run.settings["max_doppler"]
        no, points = tf.broadcast_to(no, tf.shape(y)[:1]), run.settings["points"]
        is_own = h is None and "estimator" not in self._given
        is_data_aided = is_own or (h is None and accepts(run.stages["estimator"], "data_mean"))
        is_aliased = (2 * shift * layout.pilot_interval > 1) & is_data_aided
        doubt = 1 + _DOUBT_IF_ALIASED * tf.cast(is_aliased, no.dtype)
        if is_own:
            can_change = source.traits.adjustable_doppler or source.frequency_tolerance is not None
            limit = source.doppler_limit if can_change else source.model.max_doppler
            modes = (
                ici.time_modes(layout, shift, limit),
                ici.frequency_modes(self._prior.in_frequency),
            )
            ratio = self._prior.ici_ratio(shift)
        elif h is not None:
            has_orders = h.shape.rank == 6
            fixed = h if has_orders else ici.with_slopes(layout, self._antennas.pairs("h", h)), 0.0
        elif not is_data_aided:
            fixed = self._by_stage(run, y, no)

        def equalize(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            whole, own_no = at_frames(frames, y, no)
            # An estimate that is fitted to the equalizer's own decisions would confirm them.
            mean, variance = so_far._replace(no_eff=so_far.no_eff * doubt).extrinsic_symbols(points)
            variance, own_y = tf.maximum(variance, _LEAST_VARIANCE), layout.used(whole[:, 0])
            soft = [split_batch(x, [layout.num_streams]) for x in (mean, variance)]
            sent = ici.SoftGrid.of(layout, *soft)
            if is_own:
                gains, errors = ici.estimate_gains(layout, *modes, own_y, sent, own_no, ratio)
            else:
                if is_data_aided:
                    data_mean, data_var = (self._antennas.shown(x, 1) for x in soft)
                    found = self._by_stage(
                        run, whole, own_no, data_mean=data_mean, data_var=data_var
                    )
                gains, errors = found if is_data_aided else at_frames(frames, *fixed)
                gains, errors = swap_axes(gains, 0, 1), errors + tf.zeros([1] * 4, no.dtype)
            rest, disturbance = ici.cancel(layout, own_y, gains, errors, sent)
            # What the means miss is data of that variance, and Sionna's equalizer takes unit ones.
            # It drops its outputs at the pilots, but a zero gain there would make its gradient NaN.
            deviation = tf.sqrt(sent.variance + layout.pilot_mask)
            h_hat = scaled(gains[0], deviation[:, None])[:, None, :, None]
            err_var = disturbance[:, None, :, None, None] / layout.num_streams
            rest = pad_axis(rest, *layout.guard_carriers, -1)[:, None]
            change, relative = self._separate(
                run, rest, h_hat, err_var, own_no + _rounding(gains[0])
            )
            x_hat = mean + scaled(merge_batch(change), tf.sqrt(variance))
            least = at_least(merge_batch(relative) * variance, points)
            return self._measured(run, x_hat, least, gains[0])

        return equalize

    def _by_stage(self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, **soft: tf.Tensor) -> Pair:
        """The gains with their slopes, and their errors' variance ``[batch, streams, symbols]``."""
        h_hat, err_var = self._estimate(run, y, no, **soft)
        gains = tf.cast(h_hat, y.dtype)[:, 0, :, 0]
        errors = tf.cast(err_var, no.dtype) + tf.zeros(tf.shape(h_hat), no.dtype)
        return ici.with_slopes(self._layout, gains), tf.reduce_mean(errors, [1, 2, 3, 6])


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
