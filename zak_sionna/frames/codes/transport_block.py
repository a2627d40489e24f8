"""NR's transport block as a frame's code, from Sionna's ``TBEncoder`` and ``TBDecoder``."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any, cast

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import TBDecoder, TBEncoder
from sionna.phy.nr.utils import calculate_tb_size

from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.codes.frame_code import BlockCode, Decoded
from zak_sionna.frames.codes.sionna_codes import ldpc_decoder
from zak_sionna.frames.stages import StageError
from zak_sionna.layers.adapter import SionnaLayer, block_arguments
from zak_sionna.layers.internals import call_scope
from zak_sionna.numerics.tensors import pad_axis, reshape_last

_DECODER_OPTIONS = {"num_bp_iter": "num_iter", "cn_update": "cn_update", "vn_update": "vn_update"}


@dataclass(frozen=True)
class TransportFormat:
    """A transport block on ``num_symbols``, of which ``num_counted`` set its size (TS 38.214)."""

    num_symbols: int
    num_counted: int
    num_layers: int = 1
    n_rnti: int = 1
    n_id: int = 1

    def size(self, num_bits_per_symbol: int, coderate: float) -> int:
        target = int(coderate * self.num_counted * num_bits_per_symbol)
        sizes = num_bits_per_symbol, coderate, target, self.num_symbols * num_bits_per_symbol
        with tf.init_scope():
            return int(calculate_tb_size(*sizes, verbose=False, return_cw_length=False)[0])

    def encoder(self, num_bits_per_symbol: int, coderate: float, precision: str) -> SionnaLayer:
        size = self.size(num_bits_per_symbol, coderate)
        sizes = size, self.num_symbols * num_bits_per_symbol, coderate, num_bits_per_symbol
        try:
            # Sionna prints its warnings about rates near the limit.
            with tf.init_scope(), contextlib.redirect_stdout(None):
                identity = self.num_layers, self.n_rnti, self.n_id
                return SionnaLayer(TBEncoder, *sizes, *identity, precision=precision)
        except (AssertionError, ValueError, tf.errors.InvalidArgumentError) as error:
            raise ValueError(
                f"coderate={coderate:.4g} gives a transport block of {size} bits in {sizes[1]}, "
                "which Sionna's TBEncoder cannot code: give an MCS with a rate from 0.36 to 0.85, "
                f"or transport_block=False. {' '.join(str(error).split())[:120]}"
            ) from None


@functools.cache
def can_code(transport: TransportFormat, num_bits_per_symbol: int, coderate: float) -> bool:
    """``TBEncoder`` does not repeat bits, so it lacks NR's lowest rates."""
    with contextlib.suppress(ValueError):
        return transport.encoder(num_bits_per_symbol, coderate, "single") is not None
    return False


def transport_decoder(encoder: SionnaLayer, like: SionnaLayer | None = None) -> SionnaLayer:
    """On an encoder of its own. A CRC that both shared would be built anew for each, in a graph."""
    options: dict[str, Any] = block_arguments(like) if like else {"precision": encoder.precision}
    with contextlib.redirect_stdout(None):
        options = {**options, "encoder": SionnaLayer(TBEncoder, **block_arguments(encoder))}
    return SionnaLayer(type(like.block) if like else TBDecoder, **options)


def check_block(name: str, stage: keras.Layer, kind: type) -> SionnaLayer:
    if not (isinstance(stage, SionnaLayer) and isinstance(stage.block, kind)):
        raise TypeError(
            f"{name}={stage!r} does not code a transport block: give SionnaLayer({kind.__name__}, "
            "...), or leave out transport_block."
        )
    return stage


class TransportBlockCode(BlockCode):
    """``TBDecoder`` gives no soft bits, so turbo iterations and HARQ run its LDPC decoder alone.

    Its ``encoder`` and ``decoder`` are those of the code blocks.
    """

    has_crc = True

    def __init__(self, size: int, encoder: keras.Layer, decoder: keras.Layer | None) -> None:
        self._stages = check_block("encoder", encoder, TBEncoder), decoder
        self._block = block = encoder.block
        if (block.n, block.num_tx) != (size, 1):
            raise StageError(f"encoder sends {block.n} bits: make it for one frame of {size}.")
        k, n = block.ldpc_encoder.k, block.ldpc_encoder.n
        inner, inner_decoder = SionnaLayer(LDPC5GEncoder, k, n, precision=block.precision), None
        if decoder is not None:
            given = block_arguments(check_block("decoder", decoder, TBDecoder))
            if not _are_alike(block, given["encoder"]):
                raise StageError(
                    "decoder was made for another TBEncoder than the link's: make it for the "
                    "encoder of this link, or give its own as encoder too."
                )
            options = {new: given[old] for old, new in _DECODER_OPTIONS.items() if old in given}
            inner_decoder = ldpc_decoder(inner, **options)
            if given["encoder"] is block:
                self._stages = encoder, transport_decoder(encoder, decoder)
        rows = block_arguments(encoder)["num_bits_per_symbol"]
        blocks = Segmentation(int(block.num_cbs), k, n, 0, num_rows=rows)
        super().__init__(blocks, k / n, inner, inner_decoder)
        self.size = self.num_sent = size
        self.num_information_bits, self.lengths = block.k, [*block.cw_lengths]
        self.scrambling, self._order = _scrambling(block), np.asarray(block.output_perm_inv)
        crc_length = block.cb_crc_encoder.crc_length if block.cb_crc_encoder else 0
        self._payload = np.arange(blocks.num_blocks * k).reshape(-1, k)[:, : k - crc_length].ravel()

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(_run(self._stages[0], bits), [bits.shape[0], self.size])

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        bits, _ = _run(cast(SionnaLayer, self._stages[1]), llr)
        return tf.ensure_shape(bits, [llr.shape[0], self.num_information_bits])

    def code_blocks(self, bits: tf.Tensor) -> tf.Tensor:
        block, count = self._block, self.blocks.num_blocks
        bits = block.tb_crc_encoder(pad_axis(bits, 0, block.k_padding, -1))
        if block.cb_crc_encoder is None:
            return bits
        bits = block.cb_crc_encoder(reshape_last(bits, 1, [count, len(self._payload) // count]))
        return reshape_last(bits, 2, [count * self.blocks.k])

    def codewords(self, llr: tf.Tensor) -> tf.Tensor:
        """The shorter blocks end in bits that were not sent."""
        llr = pad_axis(llr * (1 - 2 * self.scrambling), 0, len(self._order) - self.size, -1)
        return tf.gather(llr, self._order, axis=-1)

    def checked(self, decoded: Decoded) -> Decoded:
        bits = tf.gather(decoded.bits, self._payload[: self.num_information_bits], axis=-1)
        meets_crc = tf.reduce_all(tf.equal(self.code_blocks(bits), decoded.bits), -1)
        return Decoded(decoded.posterior, meets_crc, bits)

    def _as_sent(self, words: tf.Tensor, llr: tf.Tensor) -> tf.Tensor:
        sent = tf.gather(words, np.argsort(self._order)[: self.size], axis=-1)
        return sent * (1 - 2 * self.scrambling)


def _run(stage: SionnaLayer, x: tf.Tensor) -> Any:
    """The scrambler keeps its last sequence. One of a graph could not be sent to a worker."""
    with call_scope(stage):
        result = stage(x)
    if not tf.executing_eagerly():
        _scrambling(block_arguments(stage).get("encoder", stage.block))
    return result


def _scrambling(encoder: TBEncoder) -> np.ndarray:
    with tf.init_scope():
        zeros = tf.zeros([1, 1, encoder.n], encoder.rdtype)
        return np.asarray(zeros if encoder.scrambler is None else encoder.scrambler(zeros))[0, 0]


def _are_alike(first: TBEncoder, second: TBEncoder) -> bool:
    return first.k == second.k and all(
        np.array_equal(of(first), of(second)) for of in (lambda x: x.output_perm_inv, _scrambling)
    )
