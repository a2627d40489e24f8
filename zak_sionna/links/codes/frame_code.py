"""What a code offers a link."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, require
from zak_sionna.layers.internals import call_scope, is_training
from zak_sionna.links.codes.blocks import Segmentation
from zak_sionna.links.codes.early_stopping import BeliefPropagation, is_5g_decoder
from zak_sionna.links.codes.sionna_codes import check_code, codeword_reader, fitted, within_range_of
from zak_sionna.numerics.tensors import pad_axis

BitSource = Callable[[Any], tf.Tensor]


def checked_bits(bits: Any, shape: Sequence[Any], dtype: tf.DType) -> tf.Tensor:
    """A caller's information bits, as numbers or booleans."""
    if (bits.dtype == tf.bool) if tf.is_tensor(bits) else np.asarray(bits).dtype == bool:
        bits = tf.cast(bits, dtype)
    bits, wanted = as_tensor("bits", bits, dtype), tf.TensorShape(shape)
    if not bits.shape.is_compatible_with(wanted):
        raise ValueError(
            f"bits has shape {bits.shape} but must be {wanted}: give num_information_bits for each "
            "frame, and for each user or stream."
        )
    is_bit = tf.equal(bits, 0) | tf.equal(bits, 1)
    return require(is_bit, tf.ensure_shape(bits, wanted), "bits holds {}: give only 0 and 1.")


class FrameCode(abc.ABC):
    """Takes a frame's information bits to the bits of its symbols, and their LLRs back.

    Attributes:
        stops_turbo_iterations: Whether the receiver stops on a frame that meets the parity checks.
    """

    stops_turbo_iterations = False

    def __init__(self, blocks: Segmentation) -> None:
        self.blocks = blocks

    @property
    def num_information_bits(self) -> int:
        return self.blocks.num_blocks * self.blocks.k

    @abc.abstractmethod
    def encode(self, bits: tf.Tensor, source: BitSource) -> tf.Tensor:
        """``source`` draws the random padding bits at the end of the frame."""

    @abc.abstractmethod
    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """Hard decisions on the information bits."""

    def feedback(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """For a turbo receiver: the extrinsic LLRs, and which frames meet all parity checks."""
        return tf.zeros_like(llr), tf.zeros_like(llr[:, 0], tf.bool)


class NoCode(FrameCode):
    def encode(self, bits: tf.Tensor, source: BitSource) -> tf.Tensor:
        return bits

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        return tf.cast(llr > 0, llr.dtype)


class BlockCode(FrameCode):
    """The stages ``encoder`` and ``decoder``, on each block of a frame."""

    def __init__(self, blocks: Segmentation, coderate: float, encoder: Any, decoder: Any) -> None:
        super().__init__(fitted(blocks, encoder, coderate))
        check_code(self.blocks, encoder, decoder)
        self._encoder, self._decoder = encoder, decoder
        self._reader = codeword_reader(self.blocks, encoder, decoder)
        self._ldpc: Any = BeliefPropagation(decoder) if is_5g_decoder(decoder) else None

    def encode(self, bits: tf.Tensor, source: BitSource) -> tf.Tensor:
        blocks = self.blocks
        with call_scope(self._encoder):
            coded = blocks.per_block(self._encoder, bits, blocks.k, blocks.n)
        padding = source(tf.concat([tf.shape(bits)[:-1], [blocks.num_padding]], 0))
        padding = tf.ensure_shape(padding, [*bits.shape[:-1], blocks.num_padding])
        return tf.concat([blocks.repeated(coded), padding], -1)

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        blocks = self.blocks
        return blocks.per_block(self._decode_blocks, blocks.combined(llr), blocks.n, blocks.k)

    def feedback(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        blocks, surest = self.blocks, self._ldpc.llr_max
        llr = tf.clip_by_value(llr, -surest, surest)  # as the decoder does
        full, passed, _ = self._ldpc.posterior(tf.reshape(blocks.combined(llr), [-1, blocks.n]))
        full = blocks.repeated(tf.reshape(full, [-1, blocks.num_blocks * blocks.n]))
        extrinsic = pad_axis(full - llr[:, : full.shape[1]], 0, blocks.num_padding, -1)
        return extrinsic, tf.reduce_all(tf.reshape(passed, [-1, blocks.num_blocks]), -1)

    def _decode_blocks(self, llr: tf.Tensor) -> tf.Tensor:
        if self._ldpc is not None and self._ldpc.stands_in and not is_training():
            bits = self._ldpc.decisions(tf.reshape(llr, [-1, self.blocks.n]))
            bits = tf.reshape(bits, tf.concat([tf.shape(llr)[:-1], [self.blocks.k]], 0))
            return tf.ensure_shape(bits, [*llr.shape[:-1], self.blocks.k])
        with call_scope(self._decoder):
            bits = self._decoder(within_range_of(self._decoder, llr))
        bits = tf.nest.flatten(bits)[0]  # a CRC's verdict or the decoder's state may follow
        return bits if self._reader is None else bits @ tf.constant(self._reader, bits.dtype) % 2


class SwitchedCode(FrameCode):
    """One of several codes for the same frame, by an ``index`` that a compiled link can follow.

    It takes as many bits as the frame has coded ones. Each code reads its information bits from the
    start, and its padding from the end.
    """

    def __init__(self, codes: Sequence[FrameCode], size: int, index: tf.Tensor) -> None:
        super().__init__(Segmentation(1, size, size, 0))
        self._codes, self._index = codes, index

    def encode(self, bits: tf.Tensor, source: BitSource | None = None) -> tf.Tensor:
        def encode(code: FrameCode) -> tf.Tensor:
            padding = bits[:, self.blocks.n - code.blocks.num_padding :]
            return code.encode(bits[:, : code.num_information_bits], lambda _: padding)

        return self._switch(encode)

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """With zeros after the information bits."""
        size = self.blocks.k
        return self._switch(lambda x: pad_axis(x.decode(llr), 0, size - x.num_information_bits, -1))

    def feedback(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self._switch(lambda code: code.feedback(llr))

    def _switch(self, apply: Callable[[FrameCode], Any]) -> Any:
        if len(self._codes) == 1:
            return apply(self._codes[0])
        return tf.switch_case(self._index, [functools.partial(apply, x) for x in self._codes])
