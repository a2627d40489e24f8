"""Sionna's OFDM on the channel, the bandwidth and the duration of a Zak-OTFS frame."""

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm
from sionna.phy.mimo import StreamManagement

from zak_sionna.arguments import checks
from zak_sionna.channel.admission import source_of
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.terminals import Terminals
from zak_sionna.channel.windows import window_for
from zak_sionna.dd.filters import resize
from zak_sionna.dd.grid import DDGrid
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.ep_equalizer import MAX_ITERATIONS
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID, Link
from zak_sionna.links.knowledge import as_csit, known_filters
from zak_sionna.links.ofdm.doppler import NUM_ORDERS, time_modes
from zak_sionna.links.ofdm.downlink import gains_of_filter, precode, precoded_covariances
from zak_sionna.links.ofdm.estimation import (
    interference_ratio,
    interpolate_streams,
    time_covariance,
)
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.links.ofdm.propagation import TimeChannel
from zak_sionna.links.ofdm.soft_receiver import SoftGrid, cancel, estimate_gains, frequency_modes
from zak_sionna.links.passes import Beliefs, Passes
from zak_sionna.numerics.batching import fold, repeat_frames, unfold
from zak_sionna.numerics.error_variance import measured_variance
from zak_sionna.numerics.tensors import epsilon, pad_axis, power, safe_sqrt, scaled

_LEAST_SNR, _LEAST_VARIANCE = 1e-6, 1e-5
# Between pilots that alias, a whole OFDM symbol is wrong together, so its decisions count for less.
_DOUBT_IF_ALIASED = 0.5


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
        num_rx_ant: Optional. The receiving antennas of an uplink, as in :class:`IterativeLink`.
        num_tx_ant: Optional. With ``num_rx_ant``, antennas that each send a stream. Without it, a
            base station's, which precode as in :class:`PrecodedLink`.
        num_users: Optional. The users of that base station.
        csit: What that base station knows, as in :class:`PrecodedLink`.
        num_iter: The most passes of the receiver, as in :class:`IterativeLink`. From the second
            on, the decoder's soft symbols aid the estimate, and their interference is cancelled.
        pilot_boost_db: The power of a pilot over that of a data symbol. It is charged.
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
    _ADDED = ("num_rx_ant", "num_tx_ant", "num_users", "csit", "num_iter", "pilot_boost_db")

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
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        num_users: int | None = None,
        csit: Any = "perfect",
        num_iter: int = 1,
        pilot_boost_db: float = 0.0,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        terminals = Terminals(num_rx_ant, num_tx_ant, num_users)
        source = source_of(channel, grid, terminals)
        powers, delays = profile = source.profile
        layout = OFDMLayout.of(
            grid,
            grid.doppler_period if subcarrier_spacing is None else subcarrier_spacing,
            profile.significant_delay if cyclic_prefix is None else cyclic_prefix,
            pilot_spacing,
            1 if terminals.is_downlink else terminals.num_streams,
        )
        pilot_boost_db = checks.number("pilot_boost_db", pilot_boost_db, -30, 30, "dB")
        layout = replace(layout, pilot_power=10 ** (pilot_boost_db / 10))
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
        self.num_rx_ant, self.num_tx_ant, self.num_users = num_rx_ant, num_tx_ant, num_users
        self.csit = as_csit(csit, source, precision=self.precision)
        if self.csit is not None:
            if not terminals.is_downlink:
                raise ValueError(
                    f"csit={csit!r} has no effect, since only a downlink is precoded: give "
                    "num_tx_ant without num_rx_ant, or leave it out."
                )
            self._parts.channel.earliest = min(self.csit.frame_times)
        self.resource_grid = resources = layout.resource_grid(self.precision)

        steering = np.exp(-2j * np.pi * np.outer(layout.subcarriers * layout.spacing, delays))
        self._in_frequency = (steering * powers) @ steering.conj().T

        def block(block_type: type, *args: Any) -> Any:
            return lambda: SionnaLayer(block_type, *args, precision=self.precision)

        streams = StreamManagement(np.ones((1, 1), int), layout.num_streams)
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
        self.num_iter = checks.integer("num_iter", num_iter, 1, MAX_ITERATIONS)
        self.pilot_boost_db, self._passes = pilot_boost_db, Passes(self, self.num_iter)
        if num_iter > 1 and terminals.is_downlink:
            raise ValueError(
                f"num_iter={num_iter} is not supported in a downlink, whose users know neither the "
                "others' symbols nor the channel before precoding: leave it out."
            )
        if num_iter > 1 and not self._interpolates:
            raise ValueError(
                f"num_iter={num_iter} estimates the channel by LMMSE in each pass: leave out "
                'interpolation="linear" and estimator, or num_iter.'
            )

    def _warn_about_doppler(self, max_doppler: float) -> None:
        if not self.perfect_csi and "estimator" not in self._parts.stages.given:
            delay = self._parts.channel.source.profile.significant_delay
            self._layout.warn_about_aliasing(delay, max_doppler)

    @property
    def time_bandwidth(self) -> float:
        """The time times the bandwidth that a frame occupies, with prefixes and guard band."""
        layout = self._layout
        duration = layout.num_samples / layout.sampling_frequency
        return duration * layout.num_subcarriers * layout.spacing / (1 - self.guard_band)

    def frame_energy(self) -> tf.Tensor:
        """One stream's energy: data, pilots and prefixes."""
        layout = self._layout
        energy = layout.num_subcarriers * layout.num_samples / layout.fft_size
        return tf.constant(energy * layout.mean_power, self.rdtype)

    def transmit(
        self, symbols: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        run, layout, parts = self.run_stage, self._layout, self._parts
        no += tf.zeros_like(unfold(symbols, [parts.terminals.num_streams])[:, 0, 0], no.dtype)
        time_channel = TimeChannel(layout, parts.channel.source, channel)
        gains = time_channel.gains() if self.perfect_csi or parts.terminals.is_downlink else None
        x = run(self.grid_mapper, unfold(symbols, [1, layout.num_streams]))
        if parts.terminals.is_downlink:
            x, gains = self._precode(x, gains, channel, no)
        r = time_channel(run(self.modulator, x), no)
        if parts.terminals.is_downlink:
            r = fold(r, 2)[:, None, None]
            no = repeat_frames(no, [parts.antennas.num_rx], r)
        y = tf.cast(run(self.demodulator, r), self.cdtype)  # Sionna's FFT has config.precision
        if self.num_iter > 1:
            return self._iterate(symbols, layout.used(y[:, 0]), time_channel, no)
        h_hat, err_var = (gains, 0.0) if self.perfect_csi else self._estimate(y, no)
        return self._equalize(y, h_hat, err_var, no)

    def _precode(
        self, x: tf.Tensor, gains: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The antennas' resource grids, and each user's gains as those of a link of its own."""
        known = true = gains[:, 0, :, 0]
        if self.csit is not None:
            # A filter wraps around in time and OFDM's frame is longer, so only the error is taken.
            source = self._parts.channel.source
            half_widths = window_for(self.grid, self.channel.max_delay, source.doppler_limit)
            h_known = known_filters(self._parts, self.csit, channel, half_widths, no)
            h = channel.filters(half_widths, np.zeros(1))[..., 0, :, :]
            known += gains_of_filter(self.grid, self._layout, resize(h_known, half_widths) - h)
        users = unfold(x[:, 0, 0], [self._parts.antennas.num_rx])
        x, gains = precode(self._layout, users, known, true, no)
        return x[:, None], fold(gains)[:, None, None, None, None]

    def _interference_ratio(self) -> tf.Tensor:
        max_doppler, layout = self._parts.channel.current_doppler(), self._layout
        ratio = interference_ratio(max_doppler, layout.spacing, layout.num_subcarriers)
        return ratio * layout.mean_power

    def _iterate(
        self, symbols: tf.Tensor, y: tf.Tensor, time_channel: TimeChannel, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        layout, draw, points = self._layout, self._parts.channel, self._parts.mapping.points()
        in_time = time_modes(layout, draw.current_doppler(), draw.largest_doppler)
        in_frequency, ratio = frequency_modes(self._in_frequency), self._interference_ratio()
        is_aliased = (2 * draw.current_doppler() * layout.pilot_interval > 1) & (
            not self.perfect_csi
        )
        doubt = 1 + _DOUBT_IF_ALIASED * tf.cast(is_aliased, self.rdtype)
        if self.perfect_csi:
            true = tf.stack([time_channel.gains(p)[:, 0, :, 0] for p in range(NUM_ORDERS)])

        def equalize(so_far: Beliefs) -> tuple[tf.Tensor, tf.Tensor]:
            # An estimate that is fitted to the equalizer's own decisions would confirm them.
            doubted = so_far._replace(no_eff=so_far.no_eff * doubt)
            mean, variance = doubted.extrinsic_symbols(points)
            variance = tf.maximum(variance, _LEAST_VARIANCE)
            sent = SoftGrid.of(layout, *(unfold(x, [layout.num_streams]) for x in (mean, variance)))
            if self.perfect_csi:
                gains, errors = true, tf.zeros([1, 1, 1, 1], self.rdtype)
            else:
                gains, errors = estimate_gains(layout, in_time, in_frequency, y, sent, no, ratio)
            rest, disturbance = cancel(layout, y, gains, errors, sent)
            # What the means miss is data of that variance, and Sionna's equalizer takes unit ones.
            h = scaled(gains[0], safe_sqrt(sent.variance)[:, None])[:, None, :, None]
            err_var = disturbance[:, None, :, None, None] / layout.num_streams
            rest = pad_axis(rest, *layout.guard_carriers, -1)[:, None]
            change, relative = self._separate(rest, h, err_var, no + _rounding(gains[0]))
            x_hat = mean + scaled(fold(change), tf.sqrt(variance))
            return self._measured(x_hat, fold(relative) * variance)

        return self._passes.run(self, symbols, equalize, [self.equalizer])

    def _estimate(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        layout, ratio = self._layout, self._interference_ratio()
        times = np.arange(layout.num_symbols) * layout.symbol_length / layout.sampling_frequency
        draw, in_frequency = self._parts.channel, self._in_frequency
        in_time = time_covariance(draw.current_doppler(), times, draw.source.doppler_limit)
        if self._parts.terminals.is_downlink:
            in_time, in_frequency = precoded_covariances(
                self._parts.antennas, in_time, in_frequency
            )
        mean_interference = layout.num_streams * in_frequency[0, 0].real * ratio / (1 + ratio)
        h_hat, err_var = self.run_stage(self.estimator, y, no + mean_interference)
        if not self._interpolates:
            return h_hat, err_var
        return interpolate_streams(layout, in_time, in_frequency, h_hat, err_var)

    def _equalize(
        self, y: tf.Tensor, h_hat: tf.Tensor, err_var: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        gain = self._layout.num_streams * tf.reduce_mean(power(h_hat), [1, 2, 3, 4, 5, 6])
        floor = _rounding(h_hat[:, 0, :, 0])
        disturbance = no + floor + self._interference_ratio() * gain
        x_hat, no_eff = self._separate(y, h_hat, err_var, disturbance)
        # This frame's paths may interfere less than the average, so its variance may come down.
        least = no_eff * ((no + floor) / disturbance)[:, None, None]
        return self._measured(fold(x_hat), fold(least))

    def _separate(
        self, y: tf.Tensor, h_hat: tf.Tensor, err_var: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        x_hat, no_eff = self.run_stage(self.equalizer, y, h_hat, err_var, no)
        x_hat, no_eff = tf.cast(x_hat[:, 0], self.cdtype), tf.cast(no_eff[:, 0], self.rdtype)
        return _erase_nulls(y, x_hat, no_eff)

    def _measured(self, x_hat: tf.Tensor, least: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        least = tf.maximum(least, epsilon(self.cdtype))
        return x_hat, measured_variance(x_hat, least, self._parts.mapping.points())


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
