"""What a link's ``send`` returns."""

from typing import NamedTuple

import tensorflow as tf


class Transmission(NamedTuple):
    r"""A batch of frames at each step from bits to LLRs.

    With several users or streams, each attribute has their axis after the batch.

    Attributes:
        bits: The information bits, ``[batch, num_information_bits]``.
        coded_bits: The encoder's output, ``[batch, num_data_symbols · num_bits_per_symbol]``.
        symbols: The data symbols sent, complex ``[batch, num_data_symbols]``.
        x_hat: The equalized symbols, shaped alike; ``None`` if the link has a ``receiver`` stage.
        no_eff: The variance of their error, shaped alike, or ``None`` likewise.
        llr: The log-likelihood ratios :math:`\log(p(1) / p(0))` of the coded bits.
        h: The true channel, for :func:`nmse_db`. In Zak-OTFS it is the delay-Doppler filter
            ``[batch, 2K+1, 2L+1]``, and over CP-OFDM the mean gain of each resource element,
            ``[batch, symbols, subcarriers]``. An uplink has both antenna axes after the batch.
            After a precoder it is the gain that each user sees, in Zak-OTFS one tap. It is ``None``
            if the link synchronizes, since the receiver's lock then shifts the channel.
        h_hat: The receiver's last estimate of it, shaped alike. Both are ``None`` if the link has
            a ``receiver`` stage or a ``transmit`` of its own.
    """

    bits: tf.Tensor
    coded_bits: tf.Tensor
    symbols: tf.Tensor
    x_hat: tf.Tensor
    no_eff: tf.Tensor
    llr: tf.Tensor
    h: tf.Tensor | None = None
    h_hat: tf.Tensor | None = None
