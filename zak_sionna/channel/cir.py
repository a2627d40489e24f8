"""Sionna's channel impulse responses ``(a, tau)``: their axes, and their DD filters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor, without_autograph, working_dtype
from zak_sionna.channel.sampled import SampledRealization
from zak_sionna.channel.windows import check_half_widths
from zak_sionna.dd.grid import DDGrid, check_grid


@without_autograph
def cir_to_dd_channel(
    grid: DDGrid,
    a: Any,
    tau: Any,
    sampling_frequency: float,
    half_widths: tuple[int, int] | None = None,
    *,
    start_time: float | None = None,
    precision: str | None = None,
) -> tf.Tensor:
    """Convert a channel impulse response (CIR) from Sionna to the effective delay-Doppler filter.

    It is the counterpart of Sionna's ``cir_to_ofdm_channel``. Each path's gain is written as a sum
    of fixed Doppler shifts over the frame, and these paths go through the formula of
    :func:`effective_channel`, with its warnings.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        a: The paths' gains over time, complex ``[batch, num_rx, num_rx_ant, num_tx, num_tx_ant, P,
            num_time_steps]``. The steps must cover the frame, ``grid.occupied_duration`` for RRC,
            or be a single one for a static channel.
        tau: Delays in seconds, ``[batch, num_rx, num_tx, P]``, or with the antennas' axes too.
        sampling_frequency: The rate of the time steps in hertz. Doppler shifts may reach a quarter
            of it or half the Doppler period, whichever is lower.
        half_widths: The filter's reach ``(K, L)``, as for :func:`effective_channel`.
        start_time: The time of the first step, in seconds from the centre of the frame. By
            default the frame lies in the middle of the steps.
        precision: As for :func:`twisted_convolution`.

    Returns:
        The filter, complex ``[batch, 2K+1, 2L+1]``. With more than one pair of antennas, it is
        ``[batch, num_rx · num_rx_ant, num_tx · num_tx_ant, 2K+1, 2L+1]``.

    Example:
        >>> from sionna.phy.channel.tr38901 import TDL
        >>> a, tau = TDL("A", 300e-9, 3.5e9, min_speed=30.0)(8, 48, 60e3)
        >>> zs.cir_to_dd_channel(zs.DDGrid(18, 18), a, tau, 60e3, (12, 12)).shape
        TensorShape([8, 25, 25])
    """
    half_widths = check_half_widths(check_grid(grid), half_widths)
    rate = checks.number("sampling_frequency", sampling_frequency, 1e-9, unit="hertz")
    a, tau = checked_cir((a, tau), working_dtype(precision, a))
    gains, delay = by_pair(a, tau, own_axes(a))
    if start_time is None:
        start_time = -(gains.shape[-1] - 1) / (2 * rate)
    start_time = checks.number("start_time", start_time, unit="seconds")
    limit = min(grid.doppler_period / 2, rate / 4)
    channel = SampledRealization.of(grid, gains, delay, rate, start_time, limit)
    channel.warn(half_widths)
    return channel.filters(half_widths, np.zeros(1))[..., 0, :, :]


def checked_cir(cir: Sequence[Any], dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
    """``a`` as Sionna shapes it, and a delay for each of its paths between any two antennas."""
    a, tau = as_tensor("a", cir[0], dtype), as_tensor("tau", cir[1], dtype.real_dtype)
    if a.shape.rank != 7 or tau.shape.rank not in (4, 6) or a.shape[-1] is None:
        raise ValueError(
            f"a has shape {a.shape} and tau {tau.shape}: give Sionna's [batch, num_rx, num_rx_ant, "
            "num_tx, num_tx_ant, num_paths, num_time_steps] and [batch, num_rx, num_tx, num_paths]."
        )
    tau = tau if tau.shape.rank == 6 else tau[:, :, None, :, None]
    return a, tau + tf.zeros_like(a[..., 0], tau.dtype)


def antennas_in(shape: Sequence[int | None]) -> tuple[int, int]:
    """The receive and the transmit antennas of all devices, from the shape of ``a``."""
    receivers, rx_ant, transmitters, tx_ant = (size or 1 for size in shape[1:5])
    return receivers * rx_ant, transmitters * tx_ant


def own_axes(a: tf.Tensor) -> tuple[int, ...]:
    """The antenna axes of a result that follows ``a``: none for a single pair."""
    return () if (antennas := antennas_in(a.shape)) == (1, 1) else antennas


def from_time_on(time: tf.Tensor, num_steps: int, rate: Any) -> tf.Tensor:
    """A sampling frequency that makes Sionna's models begin at ``time``, after one step to drop.

    They always begin at zero, and take step ``i`` at ``i / sampling_frequency``. This gives each
    step a frequency of its own.
    """
    steps = tf.range(num_steps + 1, dtype=tf.float64)
    return tf.maximum(steps, 1) / (time + (steps + 1) / rate)


def by_pair(a: tf.Tensor, tau: tf.Tensor, axes: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
    """Gains ``[batch, *axes, P, steps]`` and delays ``[batch, *axes, P]``."""

    def merged(x: tf.Tensor) -> tf.Tensor:
        sizes = tf.concat([tf.shape(x)[:1], tf.constant(axes, tf.int32), tf.shape(x)[5:]], 0)
        return tf.ensure_shape(tf.reshape(x, sizes), [x.shape[0], *axes, *x.shape[5:]])

    return merged(a), merged(tau)
