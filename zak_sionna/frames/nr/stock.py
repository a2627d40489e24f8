"""Sionna's ``PUSCHReceiver`` in the time domain, as the stages ``demodulator`` and ``receiver``."""

import tensorflow as tf
from sionna.phy.channel import time_lag_discrete_time_channel
from sionna.phy.nr import PUSCHReceiver, PUSCHTransmitter
from sionna.phy.ofdm import OFDMDemodulator

from zak_sionna.arguments.pusch import Settings, pusch_config_of
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.layers.base import Layer
from zak_sionna.layers.internals import with_autograph
from zak_sionna.numerics.tensors import pad_axis


class StockDemodulator(Layer):
    """Behind Sionna's ``TimeChannel``, each FFT window opens at ``l_min``, before the first path.

    That takes six of Sionna's samples from the prefix, which is all of it on a few PRBs.
    """

    def __init__(self, layout: OFDMLayout, precision: str | None) -> None:
        super().__init__(precision)
        l_min, _ = time_lag_discrete_time_channel(layout.num_subcarriers * layout.spacing)
        self._early = -int(l_min) * layout.fft_size // layout.num_subcarriers
        self._block = OFDMDemodulator(layout.fft_size, -self._early, layout.prefix, self.precision)
        self.built = True

    def call(self, r: tf.Tensor) -> tf.Tensor:
        return self._block(pad_axis(r[..., : -self._early], self._early, 0, -1))


class StockReceiver(Layer):
    """Up to the ``TBDecoder``, which the link runs, since HARQ may come before it."""

    def __init__(self, settings: Settings, precision: str | None) -> None:
        super().__init__(precision)
        transmitter = PUSCHTransmitter(pusch_config_of(settings), precision=self.precision)
        self._size = transmitter.resource_grid.fft_size
        self._block = PUSCHReceiver(transmitter, tb_decoder=_undecoded, precision=self.precision)
        self.built = True

    def call(self, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        first = y.shape[-1] // 2 - self._size // 2
        return with_autograph(self._block.__call__)(y[..., first : first + self._size], no)[:, 0]


def _undecoded(llr: tf.Tensor) -> tuple[tf.Tensor, None]:
    return llr, None
