"""Drawing the channel, and applying it as a DD filter or as paths on the waveform."""

import math
from dataclasses import astuple
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.utils import complex_normal

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.arguments.casting import as_array, as_variance, require
from zak_sionna.channel.fit import warn_about_channel
from zak_sionna.channel.paths import DDPaths, checked_paths, gains_at
from zak_sionna.channel.realization import Realization
from zak_sionna.channel.sampled import SampledPaths, SampledRealization, as_sampled_paths
from zak_sionna.channel.source import model_of, source_of
from zak_sionna.dd.filters import as_filter, filter_samples, mix_samples
from zak_sionna.dd.grid import DDGrid, as_frame, check_grid
from zak_sionna.dd.noise import covariance_power
from zak_sionna.dd.pulse_shaping import MAX_OVERSAMPLING, PulseShaper
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.layers.base import Layer
from zak_sionna.layers.modulation import SampledLayer
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.tensors import safe_sqrt, scaled

_DOPPLER_BINS, _SLOWEST_DOPPLER = 64, 1.0


def _white_noise(layer: Layer, like: tf.Tensor, no: Any) -> tf.Tensor:
    """Noise for the samples ``like``, drawn afresh for each frame that ``no`` has a value for."""
    (like, no), restore = batch_last(x=(like, 1), no=(as_variance("no", no, layer.cdtype), 0))
    unit = complex_normal(tf.shape(like), precision=layer.precision)
    return restore(scaled(tf.ensure_shape(unit, like.shape), safe_sqrt(no)))


class ChannelGenerator(Layer):
    """Base of the layers that draw a channel for each frame."""

    def _set_source(self, channel: Any, grid: DDGrid, antennas: Antennas) -> None:
        self.num_rx_ant, self.num_tx_ant, self.num_users = astuple(antennas)
        self._source = source_of(channel, grid, antennas, self.precision)
        self.channel = self._source.model
        self._pin("channel")

    def _draw(self, like: Any) -> Realization:
        if (like := tf.convert_to_tensor(like)).shape.rank == 0:
            raise ValueError(
                f"like has shape {like.shape}: give a tensor with a row for each frame, such as "
                "the bits, and not a batch size."
            )
        return self._source.draw(like.shape[0] or tf.shape(like)[0])


@serializable
class GeneratePaths(ChannelGenerator):
    """Channel generator: it draws the propagation paths of each frame from any channel model.

    Every call draws anew, so a functional ``keras.Model`` trains on new channels in every step.
    One draw serves every grid and waveform.

    Args:
        channel: Any channel model that a :class:`Link` takes.
        duration: Optional. The seconds, centred on the frame, for which the gains of a Sionna model
            are drawn. They are at least 32 periods of the maximum Doppler shift.
        num_rx_ant: Optional. The receive antennas of an uplink.
        num_tx_ant: Optional. The transmit antennas.
        num_users: Optional. The users of a downlink, in place of ``num_rx_ant``.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        like: Any tensor ``[batch, ...]``, such as the bits. Only its batch size is used.

    Outputs:
        paths: For :class:`WaveformChannel`, :class:`FrameChannel`, :func:`effective_channel` and
            :meth:`Link.send`. A path model gives :class:`DDPaths`. A Sionna model such as TDL or
            CDL gives a tuple that begins with its sampled gains and its delays.

    Example:
        >>> paths = zs.GeneratePaths(zs.VehicularA(1e3))(np.zeros(4))
        >>> paths.gain.shape
        TensorShape([4, 6])
    """

    def __init__(
        self,
        channel: Any,
        duration: float | None = None,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        num_users: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        antennas = Antennas(num_rx_ant, num_tx_ant, num_users)
        model = model_of(channel, antennas)
        # A frame of this grid lasts as long as the draw, and its Doppler period holds the model.
        period = 2 * max(model.max_doppler, _SLOWEST_DOPPLER)
        self.duration = duration and checks.number("duration", duration, 0, 1e3 / period, "seconds")
        bins = max(math.ceil((duration or 0) * period), _DOPPLER_BINS)
        self._set_source(model, DDGrid(2, 2, period), antennas)  # which surveys the model quickly
        self._source = self._source.changed(grid=DDGrid(2, bins, period))

    def call(self, like: Any) -> DDPaths | SampledPaths:
        drawn = self._draw(like)
        if not isinstance(drawn, SampledRealization):
            return drawn.tensors
        if drawn.gains.shape[-1] == 1:
            return DDPaths(drawn.gains[..., 0], drawn.delay, tf.zeros_like(drawn.delay))
        ones = tf.ones(tf.shape(like)[:1], self.rdtype)
        rate, shift = drawn.rate * ones, self.channel.max_doppler * ones
        return SampledPaths(drawn.gains, drawn.delay, rate, shift)


@serializable
class GenerateDDChannel(ChannelGenerator):
    """Channel generator: it draws a delay-Doppler channel filter for each frame.

    It is the counterpart of Sionna's ``GenerateOFDMChannel``, and draws as a link does. Every call
    draws anew, so a functional ``keras.Model`` trains on new channels in every step.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        channel: Any channel model that a :class:`Link` takes.
        num_rx_ant: Optional. The receive antennas of an uplink.
        num_tx_ant: Optional. The transmit antennas.
        num_users: Optional. The users of a downlink, in place of ``num_rx_ant``.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        like: Any tensor ``[batch, ...]``, such as the bits. Only its batch size is used.

    Outputs:
        h: The filters, complex ``[batch, 2K+1, 2L+1]``, or with both antenna axes after the batch.

    Example:
        >>> import keras
        >>> bits = keras.Input((323,))
        >>> zs.GenerateDDChannel(zs.DDGrid(18, 18), zs.VehicularA(1e3))(bits).shape
        (None, 23, 37)
    """

    def __init__(
        self,
        grid: DDGrid,
        channel: Any,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        num_users: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid = grid
        self._set_source(channel, grid, Antennas(num_rx_ant, num_tx_ant, num_users))
        warn_about_channel(self._source)

    def call(self, like: Any) -> tf.Tensor:
        return self._draw(like).filters(self._source.half_widths, np.zeros(1))[..., 0, :, :]


@serializable
class DDChannel(Layer):
    r"""Delay-Doppler (DD) channel: twisted convolution with a channel filter, plus Gaussian noise.

    .. math::
        y = h \ast_\sigma x + n

    Every tap of :math:`h` takes part in the :func:`twisted_convolution`. The noise is that after
    the matched filter: white for the RRC and sinc pulses, and coloured for the Gaussian ones.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section II-B.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        domain: ``"dd"`` for frames, ``"time"`` for the MN samples of :class:`ZakModulator`.
        num_rx_ant: Optional. The receive antennas, an axis before what is received.
        num_tx_ant: Optional. The transmit antennas, an axis before what is sent. With either, ``h``
            is ``[..., num_rx_ant, num_tx_ant, 2K+1, 2L+1]``.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: What is sent, complex ``[..., M, N]``, or ``[..., MN]`` in the time domain.
        h: The channel, complex ``[..., 2K+1, 2L+1]``, from :func:`effective_channel`.
        no: Optional. The noise variance per carrier; a number or one value a frame.

    Outputs:
        y: What is received, in the domain and shape of ``x``.

    Example:
        >>> channel, x = zs.DDChannel(zs.DDGrid(18, 18)), np.zeros((100, 18, 18))
        >>> round(float(np.var(channel(x, [[1]], 0.5))), 1)
        0.5
    """

    def __init__(
        self,
        grid: DDGrid,
        domain: str = "dd",
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._set_antennas(num_rx_ant, num_tx_ant)
        self.grid = check_grid(grid)
        self.domain = checks.choice("domain", domain, ("dd", "time"))

    def call(self, x: Any, h: Any, no: Any = None) -> tf.Tensor:
        grid, antennas = self.grid, self._antennas
        if self.domain == "dd":
            s = inverse_zak(grid, antennas.sent("x", as_frame(grid, "x", x, self.cdtype)))
        else:
            s = as_array("x", x, [grid.num_carriers], 'MN samples for domain="time"', self.cdtype)
            s = antennas.sent("x", s, 1)
        h = antennas.pairs("h", as_filter("h", h, self.cdtype))
        r = antennas.shown(mix_samples(grid, h, s), 1)
        if no is not None:
            noise = _white_noise(self, r, no)
            if not grid.pulse.orthonormal:
                colour = tf.constant(covariance_power(grid, 0.5), self.cdtype)
                noise = filter_samples(grid, colour, noise)
            r += noise
        return zak(grid, r) if self.domain == "dd" else r


@serializable
class WaveformChannel(SampledLayer):
    r"""Doubly spread multipath channel on the oversampled waveform, plus white Gaussian noise.

    With gains :math:`g_i`, delays :math:`\tau_i` and Doppler shifts :math:`\nu_i`,

    .. math::
        r(t) = \sum_i g_i \, x(t - \tau_i) \, e^{j 2 \pi \nu_i (t - \tau_i)} + n(t).

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, equation (1).

    Args:
        grid: The delay-Doppler grid, with its pulse.
        oversampling: The modulator's oversampling factor, at least 2.
        num_rx_ant: Optional. As for :class:`DDChannel`.
        num_tx_ant: Optional. With either, the paths broadcast to
            ``[..., num_rx_ant, num_tx_ant, P]``.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The waveform, complex ``[..., num_samples]``, from :class:`ZakModulator`.
        paths: :class:`DDPaths`, each part ``[..., P]``, or any output of :class:`GeneratePaths`.
            Delays may reach one delay period.
        no: Optional. The noise variance per carrier; a number or one value a frame.

    Outputs:
        r: The received waveform, complex ``[..., num_samples]``, at the same ``sample_times``.

    Example:
        >>> grid, x = zs.DDGrid(18, 18), np.ones((18, 18))
        >>> paths = zs.DDPaths(gain=[0.5], delay=[0.0], doppler=[0.0])
        >>> r = zs.WaveformChannel(grid, 4)(zs.ZakModulator(grid, 4)(x), paths)
        >>> np.allclose(zs.ZakDemodulator(grid, 4)(r), 0.5, atol=1e-3)
        True
    """

    def __init__(
        self,
        grid: DDGrid,
        oversampling: int = 4,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        checks.integer("oversampling", oversampling, 2, MAX_OVERSAMPLING)
        if "pulse_span" in kwargs:
            raise TypeError("WaveformChannel has no argument pulse_span: give it to the modulator.")
        super().__init__(grid, oversampling, precision=precision, **kwargs)
        self._set_antennas(num_rx_ant, num_tx_ant)

    def call(self, x: Any, paths: Any, no: Any = None) -> tf.Tensor:
        waveform = PulseShaper(self.grid, self.oversampling)
        if sampled := as_sampled_paths(paths, self.cdtype):
            gains, delay = sampled.gains_at(waveform.sample_times), sampled.delay
        else:
            paths = checked_paths(self.grid, paths, self.cdtype)
            gains, delay = gains_at(paths, tf.constant(waveform.sample_times)), paths.delay
        message = (
            f"delay={{}} s would push the frame out of its samples, which leave room for "
            f"{waveform.room:g} s: lower doppler_period, or use DDChannel."
        )
        delay = require(tf.abs(delay) <= waveform.room, delay, message)
        antennas = self._antennas
        gains = antennas.pairs("paths.gain", gains)  # [..., rx, tx, P, num_samples]
        delay = delay if antennas.has_axes else delay[..., None, None, :]
        x = antennas.sent("x", self._samples("x", x), 1)[..., None, :, :]
        r = antennas.shown(tf.reduce_sum(gains * waveform.delayed(x, delay), [-3, -2]), 1)
        return r if no is None else r + _white_noise(self, r, no)
