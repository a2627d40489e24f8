"""Sionna's OFDM on the channel, the bandwidth and the duration of a Zak-OTFS frame."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import channel as sionna_channel
from sionna.phy import ofdm
from sionna.phy.mimo import StreamManagement

from zak_sionna.arguments import checks
from zak_sionna.channel.admission import source_of
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.dd.grid import DDGrid
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID, Link
from zak_sionna.links.ofdm.estimation import (
    JointLMMSEInterpolator,
    interference_ratio,
    time_covariance,
)
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.numerics.error_variance import measured_variance
from zak_sionna.numerics.tensors import epsilon, phasor, power

# Sionna's discrete-time channel keeps this many samples of each path's sinc on either side.
_SINC_TAIL = 6
_LEAST_SNR = 1e-6


@serializable
class OFDMLink(Link):
    """CP-OFDM from Sionna's blocks, through Sionna's time-domain channel.

    Inter-carrier interference is therefore real. The subcarriers fill the grid's bandwidth,
    and the symbols fill its occupied duration. Under one seed it meets the channels of the Zak
    links. The receiver knows the channel's largest Doppler shift and its power-delay profile. Its
    LLRs allow for inter-carrier interference, and for the error measured on each frame.

    Args:
        grid: The Zak-OTFS grid whose bandwidth and duration the frame takes.
        channel: The channel model, such as :class:`VehicularA`. :class:`Link` lists the kinds.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for 4- to 256-QAM.
        coderate: The rate of the 5G LDPC code, from 1/5 to 0.95, or ``None`` for no code.
        subcarrier_spacing: The subcarriers' distance in hertz, by default the grid's Doppler
            period.
        pilot_spacing: At most this many OFDM symbols and subcarriers lie from one pilot to the
            next, with pilots at the frame's edges. ``(t, 1)`` makes whole pilot symbols.
        cyclic_prefix: The prefix's length in seconds, by default the delay within which 99.9 % of
            the energy arrives.
        guard_band: The share of the occupied bandwidth that is charged as guard band. LTE's is
            the default.
        interpolation: From the least-squares estimates at the pilots: ``"linear"`` or ``"lmmse"``.
        perfect_csi: Give the receiver the true gain of each resource element. The pilots are
            still sent and charged, and the interference remains.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own. They see Sionna's shapes, for
            ``resource_grid``.

    Attributes:
        resource_grid: Sionna's ``ResourceGrid`` of a frame.

    Example:
        >>> link = zs.OFDMLink(subcarrier_spacing=60e3)
        >>> link.resource_grid.num_ofdm_symbols, link.num_data_symbols
        (37, 276)
    """

    STAGES = (*Link.STAGES, "grid_mapper", "modulator", "demodulator", "estimator", "equalizer")
    _DERIVED = ("resource_grid",)

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        subcarrier_spacing: float | None = None,
        pilot_spacing: tuple[int, int] = (2, 6),
        cyclic_prefix: float | None = None,
        guard_band: float = 0.1,
        interpolation: str = "lmmse",
        perfect_csi: bool = False,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        source = source_of(channel, grid)
        powers, delays = profile = source.profile
        layout = OFDMLayout.of(
            grid,
            grid.doppler_period if subcarrier_spacing is None else subcarrier_spacing,
            profile.significant_delay if cyclic_prefix is None else cyclic_prefix,
            pilot_spacing,
        )
        super().__init__(
            grid,
            source,
            layout.num_data_symbols,
            num_bits_per_symbol=num_bits_per_symbol,
            coderate=coderate,
            precision=precision,
            **stages,
        )
        self._layout, self.pilot_spacing = layout, tuple(pilot_spacing)
        self.subcarrier_spacing = layout.spacing
        self.cyclic_prefix = layout.prefix / layout.sampling_frequency
        self._pin("cyclic_prefix")
        self.guard_band = checks.number("guard_band", guard_band, 0, 0.9)
        self.interpolation = checks.choice("interpolation", interpolation, ("linear", "lmmse"))
        self.perfect_csi = checks.flag("perfect_csi", perfect_csi)
        self.resource_grid = resources = layout.resource_grid(self.precision)

        steering = np.exp(-2j * np.pi * np.outer(layout.subcarriers * layout.spacing, delays))
        self._in_frequency = (steering * powers) @ steering.conj().T

        def block(block_type: type, *args: Any) -> Any:
            return lambda: SionnaLayer(block_type, *args, precision=self.precision)

        streams = StreamManagement(np.ones((1, 1), int), 1)
        self.add_stages(
            stages,
            grid_mapper=block(ofdm.ResourceGridMapper, resources),
            modulator=block(ofdm.OFDMModulator, layout.prefix),
            demodulator=block(ofdm.OFDMDemodulator, layout.fft_size, 0, layout.prefix),
            estimator=block(
                ofdm.LSChannelEstimator, resources, "lin" if interpolation == "linear" else None
            ),
            equalizer=block(ofdm.LMMSEEqualizer, resources, streams),
        )
        self._interpolates = interpolation == "lmmse" and stages.get("estimator") is None

    @property
    def time_bandwidth(self) -> float:
        """The time times the bandwidth that a frame occupies, with prefixes and guard band."""
        layout = self._layout
        duration = layout.num_samples / layout.sampling_frequency
        return duration * layout.num_subcarriers * layout.spacing / (1 - self.guard_band)

    def frame_energy(self) -> tf.Tensor:
        """The energy of a frame: data, pilots of a data symbol's energy each, and prefixes."""
        layout = self._layout
        return tf.constant(
            layout.num_subcarriers * layout.num_samples / layout.fft_size, self.rdtype
        )

    def transmit(
        self, symbols: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        no += tf.zeros_like(tf.math.real(symbols[:, 0]))
        run = self.run_stage
        s = run(self.modulator, run(self.grid_mapper, symbols[:, None, None]))
        r, h_time = self._propagate(s, channel, no)
        y = run(self.demodulator, r)
        h_hat, err_var = (
            (self._true_gains(h_time), 0.0) if self.perfect_csi else self._estimate(y, no)
        )
        return self._equalize(y, h_hat, err_var, no)

    def _propagate(
        self, s: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The received samples and the taps that made each, from the first path's arrival on."""
        rate, size = self._layout.sampling_frequency, self._layout.num_samples
        l_min, l_max = -_SINC_TAIL, math.ceil(self.channel.max_delay * rate) + _SINC_TAIL
        l_tot = l_max - l_min + 1
        a, tau = channel.impulse_response((np.arange(size + l_tot - 1) + l_min - size / 2) / rate)
        # Given the gains, Sionna would hold every tap of every path at every time. So it gets each
        # path as a transmitter of unit gain, and a matrix product sums them.
        unit = tf.ones_like(a[:, None, None, :, None, None, :1])
        sincs = sionna_channel.cir_to_time_channel(rate, unit, tau[:, None, :, None], l_min, l_max)
        h_time = tf.matmul(a, sincs[:, 0, 0, :, 0, 0], transpose_a=True)[:, None, None, None, None]
        r = sionna_channel.ApplyTimeChannel(size, l_tot, precision=self.precision)(s, h_time, no)
        # OFDMDemodulator would open its window at l_min, spending the prefix on the sinc's tail.
        frame = slice(-l_min, size - l_min)
        return r[..., frame], h_time[..., frame, :]

    def _true_gains(self, h_time: tf.Tensor) -> tf.Tensor:
        """The frequency response, averaged over each symbol's FFT window."""
        layout, l_tot = self._layout, h_time.shape[-1]
        by_symbol = tf.reshape(
            h_time, [-1, 1, 1, 1, 1, layout.num_symbols, layout.symbol_length, l_tot]
        )
        taps = tf.reduce_mean(by_symbol[..., layout.prefix :, :], -2)
        turns = np.outer(_SINC_TAIL - np.arange(l_tot), layout.subcarriers) / layout.fft_size
        return tf.tensordot(taps, phasor(turns, self.cdtype), 1)

    def _interference_ratio(self) -> tf.Tensor:
        max_doppler, layout = self._parts.channel.current_doppler(), self._layout
        return interference_ratio(max_doppler, layout.spacing, layout.num_subcarriers)

    def _estimate(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        layout, ratio = self._layout, self._interference_ratio()
        mean_interference = self._in_frequency[0, 0].real * ratio / (1 + ratio)
        h_hat, err_var = self.run_stage(self.estimator, y, no + mean_interference)
        if not self._interpolates:
            return h_hat, err_var
        times = np.arange(layout.num_symbols) * layout.symbol_length / layout.sampling_frequency
        draw = self._parts.channel
        in_time = time_covariance(draw.current_doppler(), times, draw.source.doppler_limit)
        interpolate = JointLMMSEInterpolator(
            in_time, self._in_frequency, layout.pilot_symbols, layout.pilot_subcarriers
        )
        h_hat, err_var = interpolate(h_hat, err_var)
        return h_hat, tf.nn.relu(err_var)

    def _equalize(
        self, y: tf.Tensor, h_hat: tf.Tensor, err_var: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        gain = tf.reduce_mean(power(h_hat), [1, 2, 3, 4, 5, 6])
        # Sionna's equalizer divides by the noise and by the gain, so neither may be zero.
        floor = 16 * epsilon(self.cdtype) * gain + np.finfo(np.float32).tiny ** 0.5
        disturbance = no + floor + self._interference_ratio() * gain
        x_hat, no_eff = self.run_stage(self.equalizer, y, h_hat, err_var, disturbance)
        x_hat, no_eff = tf.cast(x_hat[:, 0, 0], self.cdtype), tf.cast(no_eff[:, 0, 0], self.rdtype)
        x_hat, no_eff = _erase_nulls(y, x_hat, no_eff)
        # This frame's paths may interfere less than the average, so its variance may come down.
        least = tf.maximum(no_eff * ((no + floor) / disturbance)[:, None], epsilon(self.cdtype))
        return x_hat, measured_variance(x_hat, least, self._parts.mapping.points())


def _erase_nulls(y: tf.Tensor, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A zero gain leaves Sionna's equalizer as NaN. Erase that, but not a NaN that ``y`` had."""
    received = tf.reduce_sum(power(y), [1, 2, 3, 4])[:, None]
    erased = ~(no_eff < 1 / _LEAST_SNR) & tf.math.is_finite(received)
    most = tf.constant(1 / _LEAST_SNR, no_eff.dtype)
    return tf.where(erased, tf.zeros_like(x_hat), x_hat), tf.where(erased, most, no_eff)
