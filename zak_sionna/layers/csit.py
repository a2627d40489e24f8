"""Models of the channel state information at the transmitter (CSIT)."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from sionna.phy.utils import complex_normal

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array, as_tensor, as_variance
from zak_sionna.dd.estimation import read_mask, read_off
from zak_sionna.dd.filters import centred, delay_rows, restrict
from zak_sionna.dd.grid import (
    DDGrid,
    DDSupport,
    as_support,
    check_grid,
    check_support,
    over_doppler_period,
)
from zak_sionna.dd.pilots import SinglePilot
from zak_sionna.dd.prediction import predict_taps
from zak_sionna.dd.prior import jakes_shifts, num_jakes_shifts
from zak_sionna.layers.base import Layer
from zak_sionna.layers.channels import DDChannel
from zak_sionna.layers.interfaces import CSIT
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import align_leading, batch_last
from zak_sionna.numerics.tensors import cos_pi, pad_axis, power, safe_sqrt, scaled

MAX_UPLINK_FRAMES = 32
_MAX_SPAN = 256
_MAX_SHIFTS = 32
Estimate: TypeAlias = tf.Tensor | tuple[tf.Tensor, tf.Tensor]


@serializable
class ChannelPredictor(Layer):
    """Channel predictor: it extrapolates from past pilot-only frames by a sum-of-sinusoids fit.

    It fits a few Doppler shifts, shared by all delay taps, to the taps read off in each frame,
    and advances their phases to the time of the frame to be sent. It is not in the paper.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        support: The channel's support, whose delays are the taps to predict. Doppler shifts are
            sought over a whole period.
        frame_times: The centre of each received frame, in seconds from that of the frame to
            predict: negative and increasing.
        pilot_energy: The energy of the pilot at ``(M // 2, N // 2)`` in each frame. By default
            :math:`MN`, that of a frame of data.
        num_shifts: The maximum number of Doppler shifts to fit.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: The received frames, complex ``[..., num_frames, M, N]``.
        no: Their noise variance per carrier; a number or one value for each group of frames.
        return_err_var: Optional. Whether to return ``err_var`` too.

    Outputs:
        h: The predicted filter, complex ``[..., 2K+1, 2L+1]``.
        err_var: The expected energy of its error, one value a frame. Add it to a precoder's ``no``.

    Example:
        >>> grid, support = zs.DDGrid(18, 18), zs.DDSupport(-2, 4, 2)
        >>> predictor = zs.ChannelPredictor(grid, support, [-2e-3, -1e-3], num_shifts=1)
        >>> y = np.zeros((2, 18, 18))
        >>> y[:, 9, 9] = 0.5 * 18  # the pilot, twice through a gain of 0.5
        >>> round(float(abs(predictor(y, 1e-6)[4, 9])), 2)
        0.5
    """

    def __init__(
        self,
        grid: DDGrid,
        support: DDSupport,
        frame_times: Sequence[float],
        *,
        pilot_energy: float | None = None,
        num_shifts: int = 8,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid, self.support = check_grid(grid), check_support(grid, support)
        earliest = -_MAX_SPAN * grid.duration
        times = [checks.number("frame_times", t, earliest, 0, "seconds") for t in frame_times]
        if not 1 <= len(times) <= MAX_UPLINK_FRAMES or np.any(np.diff(times) <= 0):
            raise ValueError(
                f"frame_times={times} is not valid: give 1 to {MAX_UPLINK_FRAMES}, increasing."
            )
        self.frame_times = tuple(times)
        energy = grid.num_carriers if pilot_energy is None else pilot_energy
        self.pilot_energy = checks.number("pilot_energy", energy, 1e-30)
        self.num_shifts = checks.integer("num_shifts", num_shifts, 1, _MAX_SHIFTS)

    def call(self, y: Any, no: Any, return_err_var: bool = False) -> Estimate:
        grid, n = self.grid, self.grid.num_doppler_bins
        shape = [len(self.frame_times), *grid.shape]
        y = as_array("y", y, shape, "frames by delay by Doppler", self.cdtype)
        window = over_doppler_period(grid, self.support.k_min, self.support.k_max)
        image = read_off(SinglePilot(grid), window, y, tf.constant(self.pilot_energy, self.rdtype))
        no = as_variance("no", no, self.cdtype)
        (taps, y, no), restore = batch_last(
            y=(delay_rows(image, window)[..., :n], 3), frames=(y, 3), no=(no, 0)
        )
        taps, y = (tf.transpose(x, [3, 0, 1, 2]) for x in (taps, y))
        times, noise = np.array(self.frame_times) / grid.duration, no / self.pilot_energy
        rows, err_var = predict_taps(grid, times, self.num_shifts, taps, noise, window.delays)
        h = centred(pad_axis(restore(tf.transpose(rows, [1, 2, 0])), 0, 1 - n % 2, -1), window)
        if not return_err_var:
            return h
        return h, restore(err_var + _energy_outside(grid, window, y, no) / self.pilot_energy)


def _energy_outside(grid: DDGrid, window: DDSupport, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """What the pilot of frames ``[..., frames, M, N]`` brings to the rows that are not read."""
    read = (SinglePilot(grid).position[0] + window.delays) % grid.num_delay_bins
    is_outside = tf.constant(~np.isin(np.c_[: grid.num_delay_bins], read), no.dtype)
    excess = tf.reduce_mean(power(y), -3) - no[..., None, None]
    return tf.nn.relu(tf.reduce_sum(excess * is_outside, [-2, -1]))


@serializable
class NoisyCSIT(CSIT):
    r"""Imperfect channel state information at the transmitter (CSIT), with Gaussian errors.

    Each tap in the support :math:`S` gets an independent Gaussian error of the same variance:

    .. math::
        \hat h[k, l] = h[k, l] + e[k, l], \qquad
        E \, |e[k, l]|^2 = \frac{\mathrm{NMSE}}{|S|} \sum_{(k', l') \in S} |h[k', l']|^2.

    Args:
        support: The taps that the transmitter knows.
        nmse_db: The normalised mean squared error in dB: the errors' total mean energy over the
            energy of those taps, in each frame.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Attributes:
        frame_times: ``(0.0,)``: it sees the channel of the frame itself.

    Inputs:
        h: The true channel, complex ``[..., 1, 2K+1, 2L+1]``.
        no: Unused.
        return_err_var: Optional. Whether to return ``err_var`` too.

    Outputs:
        h_known: The noisy taps, in the smallest centred filter that holds ``support``.
        err_var: The expected energy of its error with the taps outside ``support``, one value a
            frame. Add it to a precoder's ``no``.

    Example:
        >>> link = zs.PrecodedLink(csit=zs.NoisyCSIT(zs.DDSupport(-2, 4, 2), nmse_db=-10.0))
        >>> link.csit(np.ones((8, 1, 19, 19))).shape
        TensorShape([8, 9, 5])
    """

    frame_times = (0.0,)

    def __init__(
        self, support: DDSupport, nmse_db: float, *, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision, **kwargs)
        self.support = as_support(support)
        self.nmse_db = checks.number("nmse_db", nmse_db, -300, 100, "dB")

    def call(self, h: Any, no: Any = None, return_err_var: bool = False) -> Estimate:
        whole, nmse = self._true_filters(h)[..., 0, :, :], 10 ** (self.nmse_db / 10)
        h = restrict(whole, self.support)
        num_taps = len(self.support.delays) * (2 * self.support.l_max + 1)
        energy, total = (tf.reduce_sum(power(x), [-2, -1]) for x in (h, whole))
        unit = tf.ensure_shape(complex_normal(tf.shape(h), precision=self.precision), h.shape)
        error = scaled(unit, safe_sqrt(energy * nmse / num_taps)[..., None, None])
        h += restrict(error, self.support)
        return (h, nmse * energy + tf.nn.relu(total - energy)) if return_err_var else h


@serializable
class UplinkCSIT(CSIT):
    """Channel state information at the transmitter (CSIT) from time-division duplex reciprocity.

    The base station estimates the channel from noisy uplink pilot frames. The uplink has the
    downlink's channel and noise variance. Only the received frames reach the estimator. It is not
    in the paper.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        support: The channel's support, whose delays are the taps to estimate.
        predict: Use a :class:`ChannelPredictor`. Otherwise the last frame's estimate is used as
            it is, and only that frame is sent.
        num_frames: The number of uplink frames, back to back.
        lead_time: From the centre of the last uplink frame to that of the downlink frame, in
            seconds. By default, and at least, ``grid.occupied_duration``.
        energy_db: The energy of an uplink frame over that of :math:`MN` data symbols, in dB.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Attributes:
        frame_times: The centre of each uplink frame, in seconds from that of the downlink frame.

    Inputs:
        h: The true filters at ``frame_times``, complex ``[..., frames, 2K+1, 2L+1]``.
        no: The noise variance per carrier; a number or one value a downlink frame.
        return_err_var: Optional. Whether to return ``err_var`` too.
        max_doppler: Optional. In hertz. Without prediction, ``err_var`` then counts how much a
            Jakes spectrum has aged the estimate.

    Outputs:
        h_known: The estimate for the downlink frame, complex ``[..., 2K'+1, 2L'+1]``.
        err_var: The expected energy of its error, one value a frame. Add it to a precoder's ``no``.

    Example:
        >>> csit = zs.UplinkCSIT(zs.DDGrid(18, 18), zs.DDSupport(-2, 4, 2), num_frames=3)
        >>> [round(1e3 * time, 2) for time in csit.frame_times], csit.overhead
        ([-2.16, -1.44, -0.72], 0.75)
    """

    _DERIVED = ("frame_times",)

    def __init__(
        self,
        grid: DDGrid,
        support: DDSupport,
        *,
        predict: bool = True,
        num_frames: int = 4,
        lead_time: float | None = None,
        energy_db: float = 0.0,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid, self.support = check_grid(grid), check_support(grid, support)
        self.predict = checks.flag("predict", predict)
        self.num_frames = checks.integer("num_frames", num_frames, 1, MAX_UPLINK_FRAMES)
        frame = grid.occupied_duration
        lead_time = frame if lead_time is None else lead_time
        self.lead_time = checks.number(
            "lead_time", lead_time, 0.9999 * frame, 64 * frame, "seconds"
        )
        self.energy_db = checks.number("energy_db", energy_db, -100, 100, "dB")
        ago = np.arange(self.num_frames if predict else 1)[::-1]
        self.frame_times = tuple((-self.lead_time - frame * ago).tolist())
        self._energy = grid.num_carriers * 10 ** (self.energy_db / 10)
        self._channel = DDChannel(grid, precision=self.precision)
        if predict:
            self._predictor = ChannelPredictor(
                grid, support, self.frame_times, pilot_energy=self._energy, precision=self.precision
            )

    @property
    def overhead(self) -> float:
        """The uplink pilots' share of the air time, if each downlink frame needs its own."""
        return len(self.frame_times) / (len(self.frame_times) + 1)

    def build(self, *shapes: Any, **named_shapes: Any) -> None:
        """Nothing to build, but without this Keras warns of the inner layers on loading."""

    def call(
        self, h: Any, no: Any, return_err_var: bool = False, max_doppler: Any = 0.0
    ) -> Estimate:
        h = self._true_filters(h)
        no = align_leading("no", as_variance("no", no, self.cdtype), h.shape.rank - 3)
        pilots, energy = SinglePilot(self.grid), tf.constant(self._energy, self.rdtype)
        pilot = tf.constant(pilots.pilot, self.cdtype)
        y = self._channel(scaled(pilot, tf.sqrt(energy)[..., None, None, None]), h, no)
        if self.predict:
            return self._predictor(y, no, return_err_var=return_err_var)
        window = over_doppler_period(self.grid, self.support.k_min, self.support.k_max)
        h = read_off(pilots, window, y[..., -1, :, :], energy)
        if not return_err_var:
            return h
        in_noise = no * int(read_mask(self.grid, window).sum())
        err_var = (in_noise + _energy_outside(self.grid, window, y, no)) / energy
        count = num_jakes_shifts(self.grid.doppler_period / 2, self.lead_time)
        shifts = jakes_shifts(as_tensor("max_doppler", max_doppler, self.rdtype), count)
        correlation = tf.reduce_mean(cos_pi(2 * self.lead_time * shifts))
        # The receiver's pilot measures a common factor, so only the uncorrelated part is an error.
        return h, err_var + (1 - correlation**2) * tf.reduce_sum(power(h), [-2, -1])
