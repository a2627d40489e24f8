"""The detectors over CP-OFDM: Sionna's on each resource element, or that of every waveform.

Sionna's gains are ``[batch, 1, antennas, 1, streams, symbols, subcarriers]``.
"""

from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm
from sionna.phy.mimo import StreamManagement

from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.frame_model import Pair
from zak_sionna.dd.pilots import Pilots
from zak_sionna.frames.detector import MEASURED, JointDetector
from zak_sionna.frames.modem import Detector, ReceiverSetup
from zak_sionna.frames.ofdm.estimation import OFDMPrior, interpolate_streams
from zak_sionna.frames.ofdm.model import GridModel
from zak_sionna.frames.stage_checks import check_stages
from zak_sionna.frames.stages import StageRunner, with_defaults, within
from zak_sionna.frames.turbo import Beliefs, Equalize, Equalized
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.interfaces import PilotedLayer
from zak_sionna.numerics.batching import broadcast_to, merge_batch
from zak_sionna.numerics.soft_symbols import measured_variance
from zak_sionna.numerics.tensors import epsilon, power, scaled

if TYPE_CHECKING:
    from zak_sionna.frames.ofdm.modem import OFDMModem

_RANK_AT_PILOTS = 6  # of Sionna's estimates without interpolation
_LEAST_SNR, _LEAST_VARIANCE = 1e-6, 1e-5
# Between pilots that alias, a whole OFDM symbol is wrong together, so its decisions count for less.
_DOUBT_IF_ALIASED = 0.5


def detector_for(modem: "OFDMModem", setup: ReceiverSetup) -> Detector:
    pilots, given = modem.config.pilots, setup.given
    ours = {name: x for name, x in given.items() if isinstance(x, PilotedLayer)}
    check_stages(ours, pilots, modem.antennas)
    if isinstance(pilots, Pilots) and setup.is_precoded and setup.num_iter is None:
        return DespreadingDetector(modem, setup)
    if not modem.is_plain:
        return GridDetector(modem, setup)
    is_asked = setup.is_sparse or setup.is_precoded or within(PilotedLayer, *given.values())
    if is_asked or setup.num_iter not in (None, 1):
        if modem.antennas.is_downlink and not setup.is_precoded:
            raise ValueError(
                "The turbo receiver is not supported in a downlink that precodes each subcarrier "
                "alone: leave out num_iter and our estimators, or give precoder=RZFPrecoder(...)."
            )
        return PlainGridDetector(modem, setup)
    return SubcarrierDetector(modem, setup)


class SubcarrierDetector(Detector):
    """Sionna's ``estimator`` and ``equalizer`` on each resource element, with the ICI as noise."""

    def __init__(self, modem: "OFDMModem", setup: ReceiverSetup) -> None:
        self._layout, self._antennas = layout, _ = modem.layout, modem.antennas.at_receiver
        self._prior, precision = OFDMPrior(layout, setup.source), setup.precision
        self._frame = GridModel(modem, setup.source, False)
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

    def response(self, propagation: Propagation) -> tf.Tensor:
        gains = self._frame.response(self._frame.of_paths(propagation))
        return propagation.source.antennas.shown(gains, count=2)

    perfect_csi = response

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        no = tf.broadcast_to(no, tf.shape(y)[:1])
        if h is None:
            h_hat, err_var = self.estimate(run, y, no)
        else:
            h_hat, err_var = self._antennas.pairs("h", h)[:, None, :, None], 0.0

        def equalize(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            x_hat, least = map(merge_batch, self.separate(run, y, h_hat, err_var, no))
            no_eff = measured_variance(x_hat, least, run.settings["points"])
            gains = self._antennas.shown(tf.cast(h_hat[:, 0, :, 0], x_hat.dtype), count=2)
            if not gains.shape.is_compatible_with(shape := [None, *self.h_shape]):
                return Equalized(x_hat, no_eff)
            return Equalized(x_hat, no_eff, tf.ensure_shape(gains, shape))

        return equalize

    def estimate(self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, **soft: tf.Tensor) -> Pair:
        """Estimates that the stage leaves at the pilots are interpolated by LMMSE."""
        layout, shift = self._layout, run.settings["max_doppler"]
        ratio, covariances = self._prior.ici_ratio(shift), self._prior.covariances(shift)
        mean_ici = layout.num_streams * covariances[1][0, 0].real * ratio / (1 + ratio)
        h_hat, err_var = run("estimator", y, no + mean_ici, **soft)
        if h_hat.shape.rank == _RANK_AT_PILOTS:
            return interpolate_streams(layout, *covariances, h_hat, err_var)
        return h_hat, err_var

    def separate(
        self, run: StageRunner, y: tf.Tensor, h_hat: tf.Tensor, err_var: object, no: tf.Tensor
    ) -> Pair:
        """The symbols ``[batch, streams, n]``, and the least that their error's variance can be."""
        gain = self._layout.num_streams * tf.reduce_mean(power(h_hat), [1, 2, 3, 4, 5, 6])
        # Sionna's equalizer divides by the noise, so each frame gets at least its rounding.
        least = no + 16 * epsilon(h_hat.dtype) * gain + np.finfo(np.float32).tiny ** 0.5
        disturbance = least + self._prior.ici_ratio(run.settings["max_doppler"]) * gain
        x_hat, no_eff = (x[:, 0] for x in run("equalizer", y, h_hat, err_var, disturbance))
        x_hat, no_eff = _erase_nulls(y, tf.cast(x_hat, y.dtype), tf.cast(no_eff, no.dtype))
        # This frame's paths may interfere less than the average, so its variance may come down.
        return x_hat, tf.maximum(no_eff * (least / disturbance)[:, None, None], epsilon(y.dtype))


class GridDetector(JointDetector):
    """The receiver of every waveform, between the subcarriers."""

    def __init__(self, modem: "OFDMModem", setup: ReceiverSetup) -> None:
        self._frame = GridModel(modem, setup.source, setup.is_precoded)
        super().__init__(modem.config, setup._replace(num_iter=setup.num_iter or 1), self._frame)
        layout, self._true_err_var = modem.layout, MEASURED
        rows = layout.num_symbols * modem.num_parts
        self.h_shape = *self._antennas.axes, rows, layout.num_subcarriers

    def _solver(self) -> dict[str, object]:
        return {}

    def perfect_csi(self, propagation: Propagation) -> tf.Tensor:
        return self._antennas.shown(self._frame.of_paths(propagation), count=2)

    def response(self, propagation: Propagation) -> tf.Tensor:
        return self._frame.response(self.perfect_csi(propagation))

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        if h is not None and h.shape[1:] == self.h_shape:
            h = self._of_response(h)
        return super().__call__(run, y, no, h)

    def _of_response(self, h: tf.Tensor) -> tf.Tensor:
        raise ValueError(f"h has shape {h.shape}, which cannot hold the ICI: give the paths.")

    def _shown(self, h_hat: object) -> tf.Tensor | None:
        is_ours = isinstance(h_hat, tf.Tensor) and h_hat.shape[-1] == self._frame.num_values
        if not is_ours and super()._shown(h_hat) is None:
            return None
        return self._frame.response(tf.cast(h_hat, self._setup.source.dtype))


class PlainGridDetector(GridDetector):
    """On plain OFDM, a stage that holds none of our layers has the shapes of Sionna's blocks."""

    def __init__(self, modem: "OFDMModem", setup: ReceiverSetup) -> None:
        super().__init__(modem, setup)
        self._alone, self._layout = SubcarrierDetector(modem, setup), modem.layout
        self._padded = modem.padded
        self._foreign = {x for x in self.stages if not within(PilotedLayer, self.stages[x])}

    def _of_response(self, h: tf.Tensor) -> tf.Tensor:
        return self._frame.of_gains(h)

    def _soft_symbols(self, run: StageRunner, so_far: Beliefs) -> Pair:
        is_aliased = 2 * run.settings["max_doppler"] * self._layout.pilot_interval > 1
        doubt = 1 + _DOUBT_IF_ALIASED * tf.cast(is_aliased, so_far.no_eff.dtype)
        return super()._soft_symbols(run, so_far._replace(no_eff=so_far.no_eff * doubt))

    def _estimate(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, **soft: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        if "estimator" not in self._foreign:
            return super()._estimate(run, y, no, **soft)
        gains, err_var = self._alone.estimate(run, y, broadcast_to(no, tf.shape(y)[:1]), **soft)
        h_hat = self._frame.of_gains(tf.cast(gains, y.dtype)[:, 0, :, 0])
        err_var = tf.cast(err_var, no.dtype) + tf.zeros(tf.shape(gains), no.dtype)
        err_var = (
            tf.reduce_mean(err_var, [5, 6], True)[:, 0, :, 0] / h_hat.shape[-2:].num_elements()
        )
        return self._antennas.shown(h_hat, count=2), self._antennas.shown(err_var, count=2)

    def _equalize(
        self, run: StageRunner, y: tf.Tensor, estimate: Pair, no: tf.Tensor, so_far: Beliefs
    ) -> Pair:
        """Sionna's equalizer gets what is left once all that the means explain is cancelled."""
        if "equalizer" not in self._foreign:
            return super()._equalize(run, y, estimate, no, so_far)
        frame, layout, points = self._frame, self._layout, run.settings["points"]
        h_hat = self._antennas.pairs("h_hat", estimate[0])
        mean, variance = (self._antennas.sent("x", x, 1) for x in self._soft_symbols(run, so_far))
        variance = tf.maximum(variance, _LEAST_VARIANCE)
        known = frame.placement.place(mean) + frame.placement.pilot_frames(0 * no)
        y -= self._padded(frame.channel(h_hat).apply(frame.modulate(known)))[:, None]
        # It takes unit symbols. A zero gain at the pilots would make its gradient NaN.
        deviation = tf.sqrt(frame.placement.place(variance) + layout.pilot_mask)
        gains = scaled(frame.response(h_hat), deviation[:, None])[:, None, :, None]
        errors = estimate[1] + tf.zeros_like(estimate[0], no.dtype)
        no += tf.reduce_sum(errors, list(range(1, errors.shape.rank))) / y.shape[2]
        change, relative = self._alone.separate(run, y, gains, 0.0, no)
        x_hat = mean + scaled(change, tf.sqrt(variance))
        return merge_batch(x_hat), merge_batch(
            measured_variance(x_hat, relative * variance, points)
        )


class DespreadingDetector(JointDetector):
    """Hands the despread frame to the paper's one-tap receiver."""

    def __init__(self, modem: "OFDMModem", setup: ReceiverSetup) -> None:
        super().__init__(modem.config, setup, None)
        self._modem, self.is_sized_for_doppler = modem, True

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        frames = self._modem.despread(self._modem.layout.used(y[:, 0]))
        return super().__call__(run, self._antennas.shown(frames), no, h)


def _erase_nulls(y: tf.Tensor, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A zero gain leaves Sionna's equalizer as NaN. Erase that, but not a NaN that ``y`` had."""
    received = tf.reduce_sum(power(y), [1, 2, 3, 4])[:, None, None]
    erased = ~(no_eff < 1 / _LEAST_SNR) & tf.math.is_finite(received)
    most = tf.constant(1 / _LEAST_SNR, no_eff.dtype)
    return tf.where(erased, tf.zeros_like(x_hat), x_hat), tf.where(erased, most, no_eff)
