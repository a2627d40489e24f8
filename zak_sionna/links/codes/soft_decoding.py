"""Sionna's LDPC decoder in a turbo receiver: soft outputs for all bits, and its parity checks."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder

from zak_sionna.layers.adapter import new_block
from zak_sionna.links.codes.blocks import Segmentation
from zak_sionna.links.codes.sionna_codes import sent_positions
from zak_sionna.numerics.tensors import pad_axis, scatter


class SoftDecoder:
    """Decodes as the stage ``decoder`` does, and returns extrinsic LLRs and parity checks.

    Sionna's 5G decoder returns either the information bits or those that were sent. The checks
    need both, so its belief propagation is run on the whole codeword here.
    """

    def __init__(self, code: Segmentation, decoder: Any) -> None:
        if not isinstance(getattr(decoder, "block", None), LDPC5GDecoder):
            raise TypeError(
                f"decoder={decoder!r} gives no soft bits and parity checks to iterate with: use "
                "SionnaLayer(LDPC5GDecoder, ...), or num_iter=1."
            )
        self._code, self._block = code, new_block(decoder, hard_out=False, return_state=False)
        encoder, size = self._block.encoder, self._block.num_vns
        self._sent = sent_positions(encoder)
        if encoder.num_bits_per_symbol is not None:
            self._sent = self._sent[encoder.out_int]
        self._is_filler = np.isin(np.arange(size), np.arange(encoder.k, encoder.k_ldpc))
        checks = self._block.pcm.tolil().rows
        longest = max(map(len, checks))
        self._checks = np.array([bits + [size] * (longest - len(bits)) for bits in checks])

    def __call__(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The extrinsic LLRs of each frame, and whether the frame meets all checks."""
        code, block = self._code, self._block
        surest = tf.cast(block.llr_max, llr.dtype)
        llr = tf.clip_by_value(llr, -surest, surest)  # as the decoder does
        num_coded = code.num_blocks * code.n
        blocks = tf.reshape(llr[:, :num_coded], [-1, code.n])
        word = tf.where(self._is_filler, -surest, scatter(blocks, self._sent, block.num_vns, -1))
        word = tf.cast(LDPCBPDecoder.call(block, tf.cast(word, block.rdtype)), llr.dtype)
        ones = tf.transpose(pad_axis(tf.cast(word >= 0, tf.int32), 0, 1, -1))
        unmet = tf.reduce_sum(tf.reduce_sum(tf.gather(ones, self._checks), 1) % 2, 0)
        passed = tf.reduce_all(tf.reshape(tf.equal(unmet, 0), [-1, code.num_blocks]), -1)
        full = tf.reshape(tf.gather(word, self._sent, axis=-1), [-1, num_coded])
        return pad_axis(full - llr[:, :num_coded], 0, code.num_padding, -1), passed
