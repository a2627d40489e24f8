"""How a frame is cut into code blocks, of sizes that Sionna's 5G LDPC code takes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.frames.stages import StageError
from zak_sionna.layers.constellation import check_bits_per_symbol
from zak_sionna.numerics.tensors import pad_axis, reshape_last

MIN_RATE, MAX_RATE = 0.02, 0.95
MIN_BLOCK = 12
_MOST_REDUNDANCY = 5  # Sionna's encoder stops at a rate of 1/5


class TooFewBitsError(ValueError):
    """A frame at this rate is shorter than the shortest LDPC code."""


def information_per_symbol(num_bits_per_symbol: int, coderate: float | None) -> float:
    rate = 1 if coderate is None else checks.number("coderate", coderate, MIN_RATE, MAX_RATE)
    return check_bits_per_symbol(num_bits_per_symbol) * rate


@dataclass(frozen=True)
class Segmentation:
    """``num_blocks`` equal code blocks of ``k`` bits in ``n``, then ``num_padding`` fixed bits.

    Below a rate of 1/5, each block is repeated from its start for ``num_repeated`` more bits, and
    then interleaved over ``num_rows``, as in TS 38.212.
    """

    num_blocks: int
    k: int
    n: int
    num_padding: int
    num_repeated: int = 0
    num_rows: int = 1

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
        least = max(
            (math.ceil(n / x) for x in (3, _MOST_REDUNDANCY) if coderate >= 1 / x), default=0
        )
        k = min(max(round(n * coderate), least), math.floor(n * MAX_RATE))
        if k < MIN_BLOCK:
            raise TooFewBitsError(
                f"coderate={coderate:g} leaves {k} information bits in a frame of {total}, and the "
                f"LDPC code needs {MIN_BLOCK}: use a larger grid, more bits a symbol, or no code."
            )
        padding, repeated = total - num_blocks * n, max(n - _MOST_REDUNDANCY * k, 0)
        rows = num_bits_per_symbol if repeated else 1
        return cls(num_blocks, k, n - repeated, padding, repeated, rows)

    @property
    def num_sent(self) -> int:
        """The bits of a frame before its padding."""
        return self.num_blocks * (self.n + self.num_repeated)

    @property
    def _sources(self) -> np.ndarray:
        """For each bit sent of a block, its place in the codeword."""
        return np.arange(self.n + self.num_repeated).reshape(self.num_rows, -1).T.ravel() % self.n

    def repeated(self, codewords: tf.Tensor) -> tf.Tensor:
        """The bits sent of a frame's codewords, or anything else that each bit has."""
        if not self.num_repeated:
            return codewords
        sources = self._sources
        return self.per_block(
            lambda x: tf.gather(x, sources, axis=-1), codewords, self.n, len(sources)
        )

    def combined(self, llr: tf.Tensor) -> tf.Tensor:
        """The LLRs of a frame's codewords: those of a bit's repetitions add up."""
        if not self.num_repeated:
            return llr[..., : self.num_blocks * self.n]
        size = self.n + self.num_repeated
        in_order = np.arange(size).reshape(-1, self.num_rows).T.ravel()

        def add_up(x: tf.Tensor) -> tf.Tensor:
            x = pad_axis(tf.gather(x, in_order, axis=-1), 0, -size % self.n, -1)
            return tf.reduce_sum(reshape_last(x, 1, [x.shape[-1] // self.n, self.n]), -2)

        return self.per_block(add_up, llr, size, self.n)

    def per_block(self, layer: Any, frame: tf.Tensor, size: int, new_size: int) -> tf.Tensor:
        """Apply ``layer`` to the blocks of ``size`` at the start of ``frame``, and join them."""
        blocks = reshape_last(frame[..., : self.num_blocks * size], 1, [self.num_blocks, size])
        blocks = layer(blocks)
        if blocks.shape[-1] not in (None, new_size):
            raise StageError(
                f"The encoder or decoder makes {blocks.shape[-1]} bits of {size}, but "
                f"this frame and coderate take blocks of ({self.k}, {self.n}): make it for those."
            )
        return reshape_last(blocks, 2, [self.num_blocks * new_size])
