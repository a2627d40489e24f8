"""A frame's code, on rows of bits or log-likelihood ratios (LLRs)."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.codes.early_stopping import BeliefPropagation, is_5g_decoder
from zak_sionna.frames.codes.sionna_codes import (
    check_code,
    codeword_reader,
    fitted,
    within_range_of,
)
from zak_sionna.layers.internals import call_scope, is_training
from zak_sionna.numerics.tensors import pad_axis


class Decoded(NamedTuple):
    """The LLRs after decoding, which rows meet all parity checks, and the information bits."""

    posterior: tf.Tensor
    passed: tf.Tensor
    bits: tf.Tensor


class Code(Protocol):
    """What a receiver asks of a code. ``prior`` is what is known of the bits beforehand."""

    prior: tf.Tensor | None

    def feedback(self, llr: tf.Tensor, rows: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
        """The extrinsic LLRs, and which are done, for these ``rows`` of the batch or for all."""

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """Hard decisions on the information bits."""


class FrameCode:
    """No code at all, and the base of the codes.

    Attributes:
        size: The bits of a frame, and of its soft buffer.
        num_sent: Those before its padding.
        llr_max: Where the decoder clips its input.
        scrambling: The sequence that is added to the bits that are sent.
        has_crc: Whether ``passed`` is the verdict of a CRC beside the information bits.
        is_soft: Whether it gives soft bits and parity checks to iterate with.
    """

    prior = None
    llr_max = math.inf
    scrambling: np.ndarray | float = 0.0
    has_crc = is_soft = False

    def __init__(self, blocks: Segmentation) -> None:
        self.blocks, self.num_sent = blocks, blocks.num_sent
        self.size = blocks.num_sent + blocks.num_padding
        self.num_information_bits = blocks.num_blocks * blocks.k

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        return bits

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        return tf.cast(llr > 0, llr.dtype)

    def decode_softly(self, llr: tf.Tensor) -> Decoded:
        """A decoder without soft outputs adds nothing to the LLRs."""
        return Decoded(llr, tf.zeros_like(llr[:, 0], tf.bool), self.decode(llr))

    def feedback(self, llr: tf.Tensor, rows: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
        llr = tf.clip_by_value(llr, -self.llr_max, self.llr_max)
        posterior, passed, _ = self.decode_softly(llr)
        return posterior - llr, passed

    def sent(
        self, buffer: tf.Tensor, version: tf.Tensor, padding: tf.Tensor | None = None
    ) -> tf.Tensor:
        """What a transmission holds of a buffer: in Chase combining, all of it."""
        return buffer

    def received(self, llr: tf.Tensor, version: tf.Tensor) -> tf.Tensor:
        """What a transmission's LLRs add to the soft buffer."""
        return llr

    def padded(self, coded_bits: tf.Tensor) -> tf.Tensor:
        """With the fixed pseudo-random bits that fill the frame."""
        padding = np.random.RandomState(0).randint(2, size=self.blocks.num_padding)
        filled = pad_axis(coded_bits, 0, len(padding), -1)
        return filled + np.pad(padding, (self.num_sent, 0)) if len(padding) else coded_bits


class BlockCode(FrameCode):
    """The stages ``encoder`` and ``decoder``, on each block of a frame.

    Attributes:
        lengths: The bits that are sent of each block.
    """

    def __init__(
        self, blocks: Segmentation, coderate: float, encoder: keras.Layer, decoder: keras.Layer
    ) -> None:
        super().__init__(fitted(blocks, encoder, coderate))
        check_code(self.blocks, encoder, decoder)
        self.encoder, self.decoder = encoder, decoder
        self._reader = codeword_reader(self.blocks, encoder, decoder)
        self._ldpc = BeliefPropagation(decoder) if is_5g_decoder(decoder) else None
        self.llr_max, self.is_soft = (
            self._ldpc.llr_max if self._ldpc else math.inf,
            bool(self._ldpc),
        )
        self.lengths = [self.blocks.n + self.blocks.num_repeated] * blocks.num_blocks

    def code_blocks(self, bits: tf.Tensor) -> tf.Tensor:
        """From the information bits to the encoder's inputs, in a row."""
        return bits

    def codewords(self, llr: tf.Tensor) -> tf.Tensor:
        """From a frame's LLRs to the decoder's inputs, in a row."""
        return self.blocks.combined(llr)

    def checked(self, decoded: Decoded) -> Decoded:
        """With the information bits in place of the code blocks."""
        return decoded

    def _as_sent(self, words: tf.Tensor, llr: tf.Tensor) -> tf.Tensor:
        return tf.concat([self.blocks.repeated(words), llr[:, self.num_sent :]], 1)

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        blocks = self.blocks
        with call_scope(self.encoder):
            codewords = blocks.per_block(self.encoder, bits, blocks.k, blocks.n)
        return self.padded(blocks.repeated(codewords))

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        blocks = self.blocks
        return blocks.per_block(self._decode_blocks, self.codewords(llr), blocks.n, blocks.k)

    def decode_softly(self, llr: tf.Tensor) -> Decoded:
        if self._ldpc is None:
            return super().decode_softly(llr)
        words, *others = self._ldpc.posterior(self.codewords(llr), self.blocks.num_blocks)
        return self.checked(Decoded(self._as_sent(words, llr), *others))

    def _decode_blocks(self, llr: tf.Tensor) -> tf.Tensor:
        if self._ldpc is not None and self._ldpc.stands_in and not is_training():
            bits = self._ldpc.decisions(tf.reshape(llr, [-1, self.blocks.n]))
            bits = tf.reshape(bits, tf.concat([tf.shape(llr)[:-1], [self.blocks.k]], 0))
            return tf.ensure_shape(bits, [*llr.shape[:-1], self.blocks.k])
        with call_scope(self.decoder):
            bits = self.decoder(within_range_of(self.decoder, llr))
        bits = tf.nest.flatten(bits)[0]  # a CRC's verdict or the decoder's state may follow
        return bits if self._reader is None else bits @ tf.constant(self._reader, bits.dtype) % 2


class SwitchedCode:
    """One of several codes for the same frame, by an ``index`` that a compiled link can follow.

    Its information bits are as many as the frame's coded ones, and each code takes the first.
    """

    prior = None

    def __init__(self, codes: Sequence[FrameCode], index: tf.Tensor) -> None:
        self._codes, self._index = codes, index

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        return self._switch(lambda code: code.encode(bits[:, : code.num_information_bits]))

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """With zeros after the information bits."""
        return self._switch(
            lambda code: pad_axis(code.decode(llr), 0, code.size - code.num_information_bits, -1)
        )

    def feedback(self, llr: tf.Tensor, rows: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
        return self._switch(lambda code: code.feedback(llr, rows))

    def _switch(self, apply: Callable[[FrameCode], Any]) -> Any:
        if len(self._codes) == 1:
            return apply(self._codes[0])
        return tf.switch_case(self._index, [functools.partial(apply, x) for x in self._codes])


def information_bits(code: Code, llr: tf.Tensor) -> tf.Tensor:
    """Those of a row with a NaN LLR are NaN, never a guess."""
    bits, is_broken = code.decode(llr), tf.reduce_any(tf.math.is_nan(llr), -1, keepdims=True)
    return tf.where(is_broken, tf.constant(np.nan, bits.dtype), bits)
