"""Theorem 1 with weights to learn, for a transmitter whose knowledge is noisy."""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import centred, delay_rows
from zak_sionna.dd.grid import DDGrid, DDSupport
from zak_sionna.layers.precoders import DDPrecoder
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import align_leading, broadcast_leading
from zak_sionna.numerics.tensors import as_complex, power, scaled


@serializable
class LearnedPrecoder(DDPrecoder):
    r"""A :class:`DDPrecoder` that learns how far to trust noisy knowledge of the channel.

    It designs its filter for these taps and this noise variance in place of those given:

    .. math::
        h' = W \circ (U h V), \qquad N_0' = e^\alpha N_0 + |\beta| \, \|h\|^2.

    Here :math:`U` and :math:`V` mix neighbouring taps, which a pulse correlates, and :math:`W`
    shrinks those that are mostly error. Untrained it equals :class:`DDPrecoder`, whose arguments,
    inputs and outputs it shares. Its filter always has unit energy.

    Attributes:
        delay_mixing: The matrix :math:`U`, which mixes delay rows.
        doppler_mixing: The matrix :math:`V`, which mixes Doppler columns.
        tap_weights: The factor on each tap, :math:`W`.
        log_noise_scale: The logarithm :math:`\alpha` of the factor on the noise variance.
        error_share: The share :math:`\beta` of the channel's energy that counts as noise.
    """

    def __init__(
        self,
        grid: DDGrid,
        support: DDSupport,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs |= {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant}
        super().__init__(grid, support, precision=precision, **kwargs)
        rows, columns = len(support.delays), 2 * support.l_max + 1
        self.delay_mixing = self._add_weight_at("delay_mixing", np.eye(rows))
        self.doppler_mixing = self._add_weight_at("doppler_mixing", np.eye(columns))
        self.tap_weights = self._add_weight_at("tap_weights", np.ones((rows, columns)))
        self.log_noise_scale = self._add_weight_at("log_noise_scale", 0.0)
        self.error_share = self._add_weight_at("error_share", 0.0)
        self.built = True

    def _design(self, h: tf.Tensor, no: tf.Tensor, l_max: tf.Tensor | None) -> tf.Tensor:
        taps = delay_rows(h, self.support)
        energy = tf.reduce_mean(tf.reduce_sum(power(taps), [-2, -1]), [-2, -1])
        # Unlike tf.abs, this has a slope at the start, where β is zero.
        share = tf.where(self.error_share >= 0, self.error_share, -self.error_share)
        no = tf.exp(self.log_noise_scale) * align_leading("no", no, energy.shape.rank)
        broadcast_leading(h=(taps, 4), no=(no, 0))
        mixed = as_complex(self.delay_mixing) @ taps @ as_complex(self.doppler_mixing)
        weighted = centred(scaled(mixed, self.tap_weights), self.support)
        return super()._design(weighted, no + share * energy, l_max)
