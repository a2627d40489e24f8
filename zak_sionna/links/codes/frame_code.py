"""What a code offers a link."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, require
from zak_sionna.layers.internals import call_scope
from zak_sionna.links.codes.blocks import Segmentation
from zak_sionna.links.codes.sionna_codes import check_code, codeword_reader, fitted, within_range_of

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

    def encode(self, bits: tf.Tensor, source: BitSource) -> tf.Tensor:
        blocks = self.blocks
        with call_scope(self._encoder):
            coded = blocks.per_block(self._encoder, bits, blocks.k, blocks.n)
        padding = source(tf.concat([tf.shape(bits)[:-1], [blocks.num_padding]], 0))
        padding = tf.ensure_shape(padding, [*bits.shape[:-1], blocks.num_padding])
        return tf.concat([coded, padding], -1)

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        return self.blocks.per_block(self._decode_blocks, llr, self.blocks.n, self.blocks.k)

    def _decode_blocks(self, llr: tf.Tensor) -> tf.Tensor:
        with call_scope(self._decoder):
            bits = self._decoder(within_range_of(self._decoder, llr))
        bits = tf.nest.flatten(bits)[0]  # a CRC's verdict or the decoder's state may follow
        return bits if self._reader is None else bits @ tf.constant(self._reader, bits.dtype) % 2
