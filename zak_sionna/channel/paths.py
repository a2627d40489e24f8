"""Propagation paths."""

from typing import Any, NamedTuple

import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, require
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.tensors import phasor

MAX_PATHS = 10_000


class DDPaths(NamedTuple):
    r"""Propagation paths of a doubly spread channel, each with a gain, a delay and a Doppler shift.

    .. math::
        y(t) = \sum_i g_i \, x(t - \tau_i) \, e^{j 2 \pi \nu_i (t - \tau_i)}

    The frame is centred on :math:`t = 0`. A path of gain zero is ignored whatever its delay, so
    padding may use Sionna RT's delay of −1.

    Attributes:
        gain: The complex gains :math:`g_i` of ``P`` paths, ``[..., P]``.
        delay: The delays :math:`\tau_i` in seconds, ``[..., P]``.
        doppler: The Doppler shifts :math:`\nu_i` in hertz, ``[..., P]``.
    """

    gain: Any
    delay: Any
    doppler: Any


def as_paths(paths: Any, dtype: tf.DType) -> DDPaths:
    """``paths`` as tensors that broadcast, of at least one axis each."""
    if not (isinstance(paths, tuple | list) and len(paths) == 3):
        raise TypeError(
            f"paths is a {type(paths).__name__} but must be DDPaths(gain, delay, doppler). A path "
            "model gives them when called: VehicularA(max_doppler=1e3)(batch_size)."
        )
    dtypes = (dtype, dtype.real_dtype, dtype.real_dtype)
    parts = [as_tensor(*part) for part in zip(DDPaths._fields, paths, dtypes, strict=True)]
    gain, delay, doppler = (part if part.shape.rank else part[None] for part in parts)
    try:
        shape = tf.broadcast_static_shape(gain.shape, delay.shape)
        shape = tf.broadcast_static_shape(shape, doppler.shape)
    except ValueError:
        raise ValueError(
            f"The paths' gain {gain.shape}, delay {delay.shape} and doppler {doppler.shape} do not "
            "broadcast: give each the shape [..., num_paths]."
        ) from None
    if (shape[-1] or 0) > MAX_PATHS:
        raise ValueError(f"paths has {shape[-1]} paths: keep the strongest {MAX_PATHS} or fewer.")
    return DDPaths(gain, delay, doppler)


def checked_paths(grid: DDGrid, paths: Any, dtype: tf.DType) -> DDPaths:
    """:func:`as_paths`, with padding moved to the origin and values in the wrong unit refused."""
    gain, delay, doppler = as_paths(paths, dtype)

    def within(values: tf.Tensor, limit: float, message: str) -> tf.Tensor:
        padding = tf.equal(gain, 0) & ~(tf.abs(values) <= limit)
        values = tf.where(padding, tf.zeros_like(values), values)
        return require(tf.abs(values) <= limit, values, message)

    too_late = f"delay={{}} s exceeds the frame of {grid.duration:g} s: give seconds, not µs or ns."
    too_fast = f"doppler={{}} Hz exceeds the bandwidth of {grid.bandwidth:g} Hz: give it in hertz."
    return DDPaths(
        gain, within(delay, grid.duration, too_late), within(doppler, grid.bandwidth, too_fast)
    )


def gains_at(paths: DDPaths, times: tf.Tensor) -> tf.Tensor:
    """Sionna's ``aᵢ(t) = gᵢ e^(j2πνᵢ(t − τᵢ))`` as ``[..., P, times]``."""
    gain, delay, doppler = (part[..., None] for part in paths)
    return gain * phasor(doppler * (tf.cast(times, delay.dtype) - delay), gain.dtype)
