"""Making Sionna's 5G LDPC code for a frame, and checking that its other codes fit one."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, LDPCBPDecoder
from sionna.phy.fec.linear import OSDecoder
from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder

from zak_sionna.arguments import checks
from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.stages import StageError
from zak_sionna.layers.adapter import SionnaLayer, block_arguments, new_block
from zak_sionna.layers.internals import with_autograph
from zak_sionna.numerics.randomness import borrowed_generators

_NUM_ITERATIONS = 20  # Sionna's default
_RATE_TOLERANCE = 0.01
_MAX_LLR = 20.0  # where Sionna's LDPC decoder clips
_OF_ANY_LENGTH = (ConvEncoder, TurboEncoder)


def ldpc_encoder(code: Segmentation, num_bits_per_symbol: int, precision: str) -> SionnaLayer:
    """Sionna's encoder with the standard's bit interleaver, and its base graph if that decodes."""
    sizes = code.k, code.n, None if code.num_repeated else num_bits_per_symbol
    encoder = SionnaLayer(LDPC5GEncoder, *sizes, precision=precision)
    if decodes_without_noise(encoder.block):
        return encoder
    return SionnaLayer(LDPC5GEncoder, *sizes, bg="bg1", precision=precision)


def buffer_positions(code: LDPC5GEncoder) -> np.ndarray:
    """The codeword's bits that can be sent: all but the first ``2Z`` and the filler bits."""
    return np.r_[: code.k, code.k_ldpc : code.n_ldpc][2 * code.z :]


def sent_positions(code: LDPC5GEncoder) -> np.ndarray:
    return buffer_positions(code)[: code.n]


def decodes_without_noise(code: LDPC5GEncoder) -> bool:
    """Whether belief propagation finds the ``2Z`` information bits that are never sent.

    An iteration finds each bit that is the only unknown one of a check. Short blocks take the
    second base graph at any rate, and from about 0.9 they may send too few parity bits for that.
    """
    unknown = np.ones(code.n_ldpc)
    unknown[code.k : code.k_ldpc] = unknown[sent_positions(code)] = 0
    for _ in range(_NUM_ITERATIONS):
        unknown[code.pcm.T @ (code.pcm @ unknown == 1) > 0] = 0
    return not unknown[: code.k].any()


def fitted(code: Segmentation, encoder: Any, coderate: float) -> Segmentation:
    """``code``; for an encoder of any length, its longest blocks that fit, termination included."""
    if not (isinstance(encoder, SionnaLayer) and isinstance(encoder.block, _OF_ANY_LENGTH)):
        return code
    rate = encoder.block._coderate_desired
    k = math.floor(code.n * rate + 1e-6)
    while k > 0 and (n := _codeword_length(encoder, k)) > code.n:
        k -= max(math.floor((n - code.n) * rate), 1)
    if k < 1 or not k / code.n - _RATE_TOLERANCE <= coderate <= rate + _RATE_TOLERANCE:
        raise StageError(
            f"encoder has a rate of {rate:.3g} and fits {max(k, 0)} bits into a block of {code.n}, "
            f"but coderate={coderate:g}: give the link coderate={rate:.3g}, or change the encoder."
        )
    return Segmentation(code.num_blocks, k, n, code.num_padding + code.num_blocks * (code.n - n))


def _codeword_length(encoder: SionnaLayer, k: int) -> int:
    """From a trace of a new block, since one that has run keeps the sizes that it saw."""
    with borrowed_generators():
        encode = tf.function(with_autograph(new_block(encoder).__call__), autograph=False)
        return encode.get_concrete_function(tf.TensorSpec([1, k])).structured_outputs.shape[-1]


def ldpc_decoder(encoder: Any, kind: type = LDPC5GDecoder, **options: Any) -> SionnaLayer:
    if not isinstance(code := getattr(encoder, "block", None), LDPC5GEncoder):
        raise TypeError(f"encoder={encoder!r} is not Sionna's LDPC code: give its decoder too.")
    # Sionna's pruning empties the parity-check matrix when there is nothing to prune.
    punctured = code.n_ldpc - (code.k_ldpc - code.k) - 2 * code.z - code.n
    own: dict[str, Any] = {"prune_pcm": bool(punctured) and options.get("prune_pcm", True)}
    return SionnaLayer(kind, encoder, **{"precision": encoder.precision} | options | own)


def ldpc_like(encoder: Any, decoder: Any, usual: SionnaLayer) -> dict[str, SionnaLayer]:
    """The 5G code for the blocks of the encoder ``usual``, with the settings of these stages."""
    if encoder.block.num_bits_per_symbol is None:  # the user has left out the bit interleaver
        arguments = {**block_arguments(usual)}
        arguments["num_bits_per_symbol"] = None
        usual = SionnaLayer(LDPC5GEncoder, **arguments)
    options = {name: x for name, x in block_arguments(decoder).items() if name != "encoder"}
    return {"encoder": usual, "decoder": ldpc_decoder(usual, type(decoder.block), **options)}


def within_range_of(decoder: Any, llr: tf.Tensor) -> tf.Tensor:
    """Sionna's BCJR exponentiates its LLRs, and at a high SNR would overflow into wrong bits."""
    if isinstance(decoder, SionnaLayer) and isinstance(decoder.block, BCJRDecoder | TurboDecoder):
        return tf.clip_by_value(llr, -_MAX_LLR, _MAX_LLR)
    return llr


def check_code(code: Segmentation, encoder: Any, decoder: Any) -> None:
    """Make sure that Sionna's blocks, where they are used, fit the frame and each other."""
    sender = getattr(encoder, "block", None)
    if isinstance(sender, _OF_ANY_LENGTH):
        return
    k, n = getattr(sender, "k", None) or code.k, getattr(sender, "n", None) or code.n
    if (k, n) != (code.k, code.n):
        raise StageError(
            f"encoder has (k, n) = ({k}, {n}), but this frame and coderate take blocks of "
            f"({code.k}, {code.n}): make it for those."
        )
    if isinstance(sender, LDPC5GEncoder) and not decodes_without_noise(sender):
        checks.warn(
            f"encoder sends too few parity bits at (k, n) = ({k}, {n}) to be decoded in "
            f'{_NUM_ITERATIONS} iterations, even without noise: give it bg="bg1".'
        )
    presumed = getattr(getattr(decoder, "block", None), "encoder", None)
    if isinstance(sender, LDPC5GEncoder) and isinstance(presumed, LDPC5GEncoder):
        shown = 3 if sender._bg == presumed._bg else 4
        ours, theirs = (
            (e.k, e.n, e.num_bits_per_symbol, e._bg)[:shown] for e in (sender, presumed)
        )
        if ours != theirs:
            raise ValueError(
                f"decoder was made for LDPC5GEncoder{theirs}, but the link sends with "
                f"LDPC5GEncoder{ours}: make it for that, or give its own as encoder too."
            )


def codeword_reader(code: Segmentation, encoder: Any, decoder: Any) -> np.ndarray | None:
    """``[n, k]``, for a decoder that returns codewords: one times this, modulo 2, is its bits."""
    if not (isinstance(decoder, SionnaLayer) and type(decoder.block) in (OSDecoder, LDPCBPDecoder)):
        return None
    k, n = code.k, code.n
    generator = np.reshape(encoder(tf.eye(k)[:, None]), (k, n))
    # Gauss-Jordan elimination over GF(2); the appended identity records the row operations.
    rows, pivots = np.hstack([generator, np.eye(k)]).astype(bool), []
    for index, row in enumerate(rows):
        if not row[:n].any():
            raise ValueError(
                "encoder's generator matrix has dependent rows: give one of full rank."
            )
        pivots.append(row.argmax())
        rows[rows[:, pivots[-1]] & (np.arange(k) != index)] ^= row
    reader = np.zeros((n, k), np.uint8)
    reader[pivots] = rows[:, n:]
    return reader
