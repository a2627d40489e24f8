"""Sionna's LDPC decoder, stopped on each block as soon as that meets its parity checks."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder

from zak_sionna.frames.codes.sionna_codes import sent_positions
from zak_sionna.layers.adapter import SionnaLayer, block_arguments, new_block
from zak_sionna.layers.internals import is_training
from zak_sionna.numerics.loops import until_done
from zak_sionna.numerics.tensors import pad_axis, scatter

# Blocks decoded side by side. With fewer, XLA's logarithms are scalar and ten times as slow.
_WIDTH = 32
_SURE = 4.0


def is_5g_decoder(decoder: Any) -> bool:
    return isinstance(decoder, SionnaLayer) and isinstance(decoder.block, LDPC5GDecoder)


class BeliefPropagation:
    """Decodes blocks ``[count, n]`` as the stage ``decoder`` does.

    Sionna's 5G decoder returns either the information bits or those that were sent. The checks
    need both, so its belief propagation is run on the whole codeword here.

    Args:
        decoder: The stage.
        places: Where in the codeword each input lies. By default they are the encoder's output.

    Attributes:
        stands_in: Whether :meth:`decisions` can take the stage's place.
    """

    def __init__(self, decoder: SionnaLayer, places: np.ndarray | None = None) -> None:
        self._stage, given = decoder.block, block_arguments(decoder)
        is_longer = places is not None and len(places) > self._stage.encoder.n
        whole = {"prune_pcm": False} if is_longer else {}
        self._block = block = new_block(decoder, hard_out=False, return_state=True, **whole)
        # A layered schedule and callbacks have more state than Sionna hands back.
        schedule = given.get("cn_schedule", "flooding")
        self._resumes = isinstance(schedule, str) and schedule == "flooding"
        self._resumes &= not (given.get("v2c_callbacks") or given.get("c2v_callbacks"))
        is_stock = type(decoder) is SionnaLayer and type(block) is LDPC5GDecoder
        gives_bits = given.get("hard_out", True) and given.get("return_infobits", True)
        self.stands_in = is_stock and gives_bits and self._resumes

        encoder, size = block.encoder, block.num_vns
        self._sent = sent_positions(encoder) if places is None else places
        if places is None and encoder.num_bits_per_symbol is not None:
            self._sent = self._sent[encoder.out_int]
        self._is_filler = np.isin(np.arange(size), np.arange(encoder.k, encoder.k_ldpc))
        self._edges = np.sort(block.pcm.nonzero()[1])  # the bit that each message leaves
        checks = block.pcm.tolil().rows
        longest = max(map(len, checks))
        self._checks = np.array([bits + [size] * (longest - len(bits)) for bits in checks], "int32")

    @property
    def llr_max(self) -> float:
        return float(np.asarray(self._stage.llr_max))

    def decisions(self, llr: tf.Tensor) -> tf.Tensor:
        """The information bits."""
        return self._bits(self._decode(llr)[0], llr.dtype)

    def posterior(self, llr: tf.Tensor, num_blocks: int) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """For rows of so many blocks: their LLRs, which rows meet all checks, and their bits."""
        blocks = tf.reshape(llr, [-1, len(self._sent)])
        width = _WIDTH if blocks.shape[0] else tf.minimum(tf.shape(blocks)[0], _WIDTH)
        word, passed = self._decode(blocks, width)
        sent = tf.cast(tf.gather(word, self._sent, axis=-1), llr.dtype)
        sent = tf.where(passed[:, None], self.llr_max * tf.sign(sent), sent)
        bits = tf.reshape(self._bits(word, llr.dtype), [-1, num_blocks * self._block.encoder.k])
        passed = tf.reduce_all(tf.reshape(passed, [-1, num_blocks]), -1)
        return tf.reshape(sent, [-1, llr.shape[1]]), passed, bits

    def _bits(self, word: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        return tf.cast(word[:, : self._block.encoder.k] >= 0, dtype)

    def _decode(self, llr: tf.Tensor, width: Any = _WIDTH) -> tuple[tf.Tensor, tf.Tensor]:
        block, num_iter = self._block, int(np.asarray(self._stage.num_iter))
        with tf.init_scope():
            block.llr_max = self.llr_max
        received = scatter(tf.cast(llr, block.rdtype), self._sent, block.num_vns, -1)
        received = tf.where(self._is_filler, -block.llr_max, received)
        if is_training() or not (self._resumes and num_iter):
            word = LDPCBPDecoder.call(block, received, num_iter=num_iter)[0]
            return word, self._meets_checks(word)

        def step(blocks: tf.Tensor, ages: tf.Tensor, messages: tf.Tensor) -> tuple[Any, ...]:
            own = tf.gather(received, blocks)
            first = tf.gather(tf.transpose(own), self._edges)
            messages = tf.where(tf.equal(ages, 0), first, messages)
            word, messages = LDPCBPDecoder.call(block, own, num_iter=1, msg_v2c=messages)
            passed = self._meets_checks(word)
            return messages, (word, passed), passed

        received = tf.stop_gradient(tf.clip_by_value(received, -block.llr_max, block.llr_max))
        width = len(received) if tf.executing_eagerly() else width
        messages = tf.zeros([block.num_edges, width], block.rdtype)
        ease = tf.reduce_sum(tf.minimum(tf.abs(llr), _SURE), -1)
        return until_done(step, messages, (received, received[:, 0] > 0), width, num_iter, ease)

    def _meets_checks(self, word: tf.Tensor) -> tf.Tensor:
        signs = pad_axis(tf.cast(tf.transpose(word) >= 0, tf.int32), 0, 1)
        parities = tf.bitwise.bitwise_and(tf.reduce_sum(tf.gather(signs, self._checks.T), 0), 1)
        return tf.equal(tf.reduce_sum(parities, 0), 0)
