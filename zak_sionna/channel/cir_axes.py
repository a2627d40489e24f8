"""The axes of Sionna's impulse responses ``(a, tau)``."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor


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
    """The receiving and the transmitting antennas of all devices, from the shape of ``a``."""
    receivers, rx_ant, transmitters, tx_ant = (size or 1 for size in shape[1:5])
    return receivers * rx_ant, transmitters * tx_ant


def own_axes(a: tf.Tensor) -> tuple[int, ...]:
    """The antenna axes of a result that follows ``a``: none for a single pair."""
    return () if (antennas := antennas_in(a.shape)) == (1, 1) else antennas


def by_pair(a: tf.Tensor, tau: tf.Tensor, axes: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
    """Gains ``[batch, *axes, P, steps]`` and delays ``[batch, *axes, P]``."""

    def merged(x: tf.Tensor) -> tf.Tensor:
        sizes = tf.concat([tf.shape(x)[:1], tf.constant(axes, tf.int32), tf.shape(x)[5:]], 0)
        return tf.ensure_shape(tf.reshape(x, sizes), [x.shape[0], *axes, *x.shape[5:]])

    return merged(a), merged(tau)
