"""How a frame is cut into blocks of Sionna's 5G LDPC code."""

import math
from dataclasses import dataclass
from typing import Any

import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from zak_sionna import checks
from zak_sionna.dd.tensors import reshape_last
from zak_sionna.layers.adapter import SionnaLayer

MIN_RATE, MAX_RATE = 1 / 5, 0.95
_MIN_BLOCK = 12


@dataclass(frozen=True)
class Segmentation:
    """``num_blocks`` equal code blocks of ``k`` bits in ``n``, then ``num_filler`` random bits."""

    num_blocks: int
    k: int
    n: int
    num_filler: int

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

    def per_block(self, layer: Any, frame: tf.Tensor, size: int) -> tf.Tensor:
        """Apply ``layer`` to the blocks of ``size`` at the start of ``frame``, and join them."""
        blocks = layer(
            reshape_last(frame[..., : self.num_blocks * size], 1, [self.num_blocks, size])
        )
        return reshape_last(blocks, 2, [self.num_blocks * blocks.shape[-1]])


def ldpc_encoder(code: Segmentation, num_bits_per_symbol: int, precision: str) -> SionnaLayer:
    """Sionna's encoder with the standard's bit interleaver."""
    return SionnaLayer(LDPC5GEncoder, code.k, code.n, num_bits_per_symbol, precision=precision)


def ldpc_decoder(encoder: Any, **options: Any) -> SionnaLayer:
    if not isinstance(code := getattr(encoder, "block", None), LDPC5GEncoder):
        raise TypeError(f"encoder={encoder!r} is not Sionna's LDPC code: give its decoder too.")
    # Sionna's pruning empties the parity-check matrix when there is nothing to prune.
    punctured = code.n_ldpc - (code.k_ldpc - code.k) - 2 * code.z - code.n
    return SionnaLayer(
        LDPC5GDecoder, encoder, prune_pcm=bool(punctured), precision=encoder.precision, **options
    )


def check_code(code: Segmentation, encoder: Any, decoder: Any) -> None:
    """Make sure that Sionna's blocks, where they are used, fit the frame and each other."""
    sender = getattr(encoder, "block", None)
    k, n = getattr(sender, "k", code.k), getattr(sender, "n", code.n)
    if (k, n) != (code.k, code.n):
        raise ValueError(
            f"encoder has (k, n) = ({k}, {n}), but this frame and coderate take blocks of "
            f"({code.k}, {code.n}): make it for those."
        )
    presumed = getattr(getattr(decoder, "block", None), "encoder", None)
    if isinstance(sender, LDPC5GEncoder) and isinstance(presumed, LDPC5GEncoder):
        ours, theirs = ((e.k, e.n, e.num_bits_per_symbol) for e in (sender, presumed))
        if ours != theirs:
            raise ValueError(
                f"decoder was made for LDPC5GEncoder{theirs}, but the link sends with "
                f"LDPC5GEncoder{ours}: make it for that, or give its own as encoder too."
            )
