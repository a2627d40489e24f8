"""How a frame is cut into code blocks, of sizes that Sionna's 5G LDPC code takes."""

import math
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.numerics.tensors import reshape_last

MIN_RATE, MAX_RATE = 1 / 5, 0.95
_MIN_BLOCK = 12


class BlockSizeError(ValueError):
    """An encoder or decoder does not fit the blocks of a frame."""


@dataclass(frozen=True)
class Segmentation:
    """``num_blocks`` equal code blocks of ``k`` bits in ``n``, then ``num_padding`` random bits."""

    num_blocks: int
    k: int
    n: int
    num_padding: int

    @classmethod
    def of(
        cls, num_symbols: int, num_bits_per_symbol: int, coderate: float | None
    ) -> "Segmentation":
        """The fewest blocks that Sionna's encoder takes; one block of ``k = n`` if uncoded."""
        total = num_symbols * num_bits_per_symbol
        if coderate is None:
            return cls(1, total, total, 0)
        coderate = checks.number("coderate", coderate, MIN_RATE, MAX_RATE)
        # Below rate 1/3 only the second base graph, with its shorter blocks, exists.
        longest = 8448 if coderate >= 1 / 3 else 3824
        num_blocks = math.ceil(total * coderate / longest)
        n = num_symbols // num_blocks * num_bits_per_symbol
        least = math.ceil(n / 3) if coderate >= 1 / 3 else math.ceil(n / 5)
        k = min(max(round(n * coderate), least), math.floor(n * MAX_RATE))
        if k < _MIN_BLOCK:
            raise ValueError(
                f"coderate={coderate:g} leaves {k} information bits in a frame of {total}, and the "
                f"LDPC code needs {_MIN_BLOCK}: use a larger grid, more bits a symbol, or no code."
            )
        return cls(num_blocks, k, n, total - num_blocks * n)

    def per_block(self, layer: Any, frame: tf.Tensor, size: int, new_size: int) -> tf.Tensor:
        """Apply ``layer`` to the blocks of ``size`` at the start of ``frame``, and join them."""
        blocks = reshape_last(frame[..., : self.num_blocks * size], 1, [self.num_blocks, size])
        blocks = layer(blocks)
        if blocks.shape[-1] not in (None, new_size):
            raise BlockSizeError(
                f"The encoder or decoder makes {blocks.shape[-1]} bits of {size}, but "
                f"this frame and coderate take blocks of ({self.k}, {self.n}): make it for those."
            )
        return reshape_last(blocks, 2, [self.num_blocks * new_size])
