"""Hybrid automatic repeat request (HARQ): redundancy versions, and the soft buffer."""

import functools

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy.fec.ldpc import LDPC5GEncoder

from zak_sionna.arguments.casting import as_tensor, require
from zak_sionna.frames.codes.early_stopping import BeliefPropagation, is_5g_decoder
from zak_sionna.frames.codes.frame_code import BlockCode, Decoded, FrameCode
from zak_sionna.frames.codes.sionna_codes import buffer_positions
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.tensors import pad_axis

# Where redundancy versions 0 to 3 start, in multiples of the lifting size: table 5.4.2.1-2.
_STARTS = {"bg1": (0, 17, 33, 56), "bg2": (0, 13, 25, 43)}
_CORE_ROWS = 4


def has_redundancy_versions(code: FrameCode) -> bool:
    """Whether its stages are Sionna's 5G LDPC code, and nothing of the user's around it."""
    return (
        isinstance(code, BlockCode)
        and isinstance(getattr(code.encoder, "block", None), LDPC5GEncoder)
        and (code.decoder is None or is_5g_decoder(code.decoder))
    )


def as_versions(given: ArrayLike | None, like: tf.Tensor, num_streams: int) -> tf.Tensor:
    """A redundancy version for each row of ``like``, from one for all frames or one for each."""
    version = as_tensor("redundancy_version", 0 if given is None else given, tf.float32)
    is_valid = tf.reduce_any(tf.equal(version[..., None], [0.0, 1, 2, 3]), -1)
    version = require(is_valid, version, "redundancy_version={} is not valid: give 0, 1, 2 or 3.")
    version = align_leading("redundancy_version", version, 2)
    return tf.reshape(version + tf.zeros([tf.shape(like)[0] // num_streams, num_streams]), [-1])


class CircularBuffer(FrameCode):
    """The rate matching of TS 38.212, section 5.4.2, for incremental redundancy.

    Its words and soft buffers hold all the bits that can be sent of each block's codeword.
    """

    def __init__(self, code: FrameCode) -> None:
        if not (isinstance(code, BlockCode) and has_redundancy_versions(code)):
            raise ValueError(
                "Only Sionna's 5G LDPC code has redundancy versions: use that code, or leave out "
                "redundancy_version for Chase combining."
            )
        super().__init__(blocks := code.blocks)
        self._code, self.num_sent, self.has_crc = code, code.num_sent, code.has_crc
        self.num_information_bits = code.num_information_bits
        self._ldpc, self._decoder, self.llr_max = code.encoder.block, code.decoder, code.llr_max
        ldpc, self._places = self._ldpc, buffer_positions(self._ldpc)
        self.size = blocks.num_blocks * (size := len(self._places))
        starts = np.searchsorted(self._places, (2 + np.c_[[*_STARTS[ldpc._bg]]]) * ldpc.z)
        rows = ldpc.num_bits_per_symbol or blocks.num_rows  # of the bit interleaver
        orders = (np.arange(length).reshape(rows, -1).T.ravel() for length in code.lengths)
        # [versions, bits sent]: each bit's place in the buffer
        self._selections = np.hstack([(starts + x) % size + size * i for i, x in enumerate(orders)])

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        """Sionna's encoder stops at a rate of 1/3 or 1/5, before the buffer ends.

        But each parity bit behind the first ``4Z`` is a sum of those and the information bits.
        """
        ldpc, (core_encoder, checks) = self._ldpc, self._extension
        blocks = tf.reshape(self._code.code_blocks(bits), [-1, ldpc.k])
        parity = core_encoder(blocks)[:, -_CORE_ROWS * ldpc.z :]
        core = tf.concat([pad_axis(blocks, 0, ldpc.k_ldpc - ldpc.k, -1), parity], 1)
        extension = tf.reduce_sum(tf.gather(pad_axis(tf.transpose(core), 0, 1), checks), 1) % 2
        word = tf.concat([core, tf.transpose(extension)], 1)
        return tf.reshape(tf.gather(word, self._places, axis=1), [-1, self.size])

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        return self.decode_softly(llr).bits

    def decode_softly(self, llr: tf.Tensor) -> Decoded:
        decoded = self._belief_propagation.posterior(llr, self.blocks.num_blocks)
        return self._code.checked(Decoded(*decoded))

    def sent(
        self, buffer: tf.Tensor, version: tf.Tensor, padding: tf.Tensor | None = None
    ) -> tf.Tensor:
        """Of bits, or of LLRs if the frame ``padding`` gives those of its fixed bits."""
        places, is_broken = self._selected(version)
        sent = tf.gather(buffer, places, batch_dims=1) + tf.cast(is_broken, buffer.dtype)
        if padding is None:
            return self.padded(tf.abs(sent - self._code.scrambling))
        return tf.concat([sent * (1 - 2 * self._code.scrambling), padding[:, self.num_sent :]], 1)

    def received(self, llr: tf.Tensor, version: tf.Tensor) -> tf.Tensor:
        (places, is_broken), count = self._selected(version), tf.shape(llr)[0]
        llr = llr[:, : self.num_sent] * (1 - 2 * self._code.scrambling)
        llr += tf.cast(is_broken, llr.dtype)
        places += self.size * tf.range(count)[:, None]
        total = tf.math.unsorted_segment_sum(llr, places, count * self.size)
        return tf.ensure_shape(tf.reshape(total, [-1, self.size]), [llr.shape[0], self.size])

    def _selected(self, version: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The places of each row's bits, and NaN for a version that XLA could not refuse."""
        table = tf.constant(self._selections, tf.int32)
        return tf.gather(table, tf.cast(version, tf.int32) % 4), 0 * version[:, None]

    @functools.cached_property
    def _extension(self) -> tuple[LDPC5GEncoder, np.ndarray]:
        """The encoder of the core parity bits, and the core bits that each later one sums."""
        ldpc, first = self._ldpc, _CORE_ROWS * self._ldpc.z
        with tf.init_scope():
            sizes = ldpc.k, ldpc.k + 2 * ldpc.z
            core = LDPC5GEncoder(*sizes, bg=ldpc._bg, precision=ldpc.precision)
        checks = ldpc.pcm[first:, : (size := ldpc.k_ldpc + first)].tolil().rows
        longest = max(map(len, checks))
        return core, np.array([bits + [size] * (longest - len(bits)) for bits in checks])

    @functools.cached_property
    def _belief_propagation(self) -> BeliefPropagation:
        with tf.init_scope():
            return BeliefPropagation(self._decoder, self._places)


class SoftCombining:
    """A code as the receiver has it for one transmission, with the LLRs of the earlier ones."""

    def __init__(self, code: FrameCode, soft_buffer: tf.Tensor, version: tf.Tensor) -> None:
        self._code, self._soft_buffer, self._version = code, soft_buffer, version
        padding = pad_axis(soft_buffer[:, :0], 0, code.num_sent + code.blocks.num_padding, 1)
        self.prior: tf.Tensor | None = code.sent(soft_buffer, version, padding)

    def combined(self, llr: tf.Tensor, rows: tf.Tensor | None = None) -> tf.Tensor:
        """The soft buffer with this transmission."""
        soft, version = self._at(rows)
        return soft + self._code.received(self._clipped(llr), version)

    def decode_softly(self, llr: tf.Tensor, rows: tf.Tensor | None = None) -> Decoded:
        """With this transmission's extrinsic LLRs in place of the posterior."""
        decoded, llr = self._code.decode_softly(self.combined(llr, rows)), self._clipped(llr)
        posterior = self._code.sent(decoded.posterior, self._at(rows)[1], llr)
        return decoded._replace(posterior=posterior - llr)

    def feedback(self, llr: tf.Tensor, rows: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
        return self.decode_softly(llr, rows)[:2]

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        return self._code.decode(self.combined(llr))

    def _clipped(self, llr: tf.Tensor) -> tf.Tensor:
        return tf.clip_by_value(llr, -self._code.llr_max, self._code.llr_max)

    def _at(self, rows: tf.Tensor | None) -> list[tf.Tensor]:
        own = self._soft_buffer, self._version
        return [x if rows is None else tf.gather(x, rows) for x in own]
