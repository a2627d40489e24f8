"""Transport blocks: their CRC, what each transmission sends of them, and their soft buffer."""

import numpy as np
import tensorflow as tf
from scipy import sparse
from sionna.phy import config
from sionna.phy.fec.crc import CRCDecoder, CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource

from zak_sionna.links.base import Link
from zak_sionna.links.codes.circular_buffer import CircularBuffer
from zak_sionna.links.codes.early_stopping import is_5g_decoder
from zak_sionna.links.parts import parts_of
from zak_sionna.sweeps.counter import inference
from zak_sionna.sweeps.sequences.decoders import Decoder, LDPCDecoder

SHORT_CRC, _LONGEST_WITH_SHORT_CRC = 16, 3824
_VERSIONS = (0, 2, 3, 1)
_BITS_AT_A_TIME = 2**18


def has_redundancy_versions(link: Link) -> bool:
    """Whether its stages are Sionna's 5G LDPC code, and nothing of the user's around it."""
    is_5g = isinstance(getattr(link.encoder, "block", None), LDPC5GEncoder)
    return is_5g and is_5g_decoder(link.decoder)


class TransportCode:
    """The code of one MCS. A row is one stream's transport block, and fills one frame.

    Attributes:
        num_payload_bits: The information bits, less the CRC.
        size: That of a soft buffer: the whole circular buffer of each code block for incremental
            redundancy, and otherwise what one transmission holds.
    """

    def __init__(self, link: Link, is_incremental: bool, is_short: bool) -> None:
        self._link, self._blocks = link, parts_of(link).code.blocks
        blocks, count = self._blocks, link.num_information_bits
        is_long = count - SHORT_CRC > _LONGEST_WITH_SHORT_CRC
        # Sionna's CRC builds itself anew for each length, so the check has an encoder of its own.
        self._crc, checking = (
            CRCEncoder("CRC24A" if is_long else "CRC16", precision=link.precision) for _ in range(2)
        )
        self.num_payload_bits = count - self._crc.crc_length
        self._check = CRCDecoder(checking, precision=link.precision)
        self._check(tf.zeros([1, count], link.rdtype))  # built in a graph, it would serve only that
        self._frame_size = link.num_data_symbols * link.num_bits_per_symbol
        self._buffer, self.size, self.llr_max = None, self._frame_size, np.inf
        self._sent = [np.arange(self.size)]
        if has_redundancy_versions(link):
            code = link.encoder.block
            self._buffer = buffer = CircularBuffer(code, is_incremental)
            self.size = blocks.num_blocks * len(buffer.places)
            self.llr_max = float(np.asarray(link.decoder.block.llr_max))
            starts = len(buffer.places) * np.arange(blocks.num_blocks)[:, None]
            sizes = blocks.n + blocks.num_repeated, code.num_bits_per_symbol or blocks.num_rows
            versions = _VERSIONS if is_incremental else (0,)
            self._sent = [np.ravel(starts + buffer.selection(v, *sizes)) for v in versions]
        self._adders = [
            sparse.csr_array((np.ones(len(x), "f"), (x, range(len(x)))), (self.size, len(x)))
            for x in self._sent
        ]
        self._used = len(self._sent[0])
        self._stock: list[tuple[np.ndarray, np.ndarray]] = []
        self._decoders: dict[bool, Decoder] = {}
        self._is_short = is_short

    def decoder(self, transmission: int) -> Decoder:
        """That of a first transmission leaves out the parity bits that are yet to be sent."""
        is_whole = transmission > 0 and len(self._sent) > 1
        if is_whole not in self._decoders:
            settings = self._link, self._check, self._is_short
            if self._buffer is None:
                self._decoders[is_whole] = Decoder(*settings)
            else:
                count = None if is_whole else self._used // self._blocks.num_blocks
                self._decoders[is_whole] = LDPCDecoder(*settings, self._buffer.places[:count])
        return self._decoders[is_whole]

    def start(self) -> None:
        """Before a run, whose draws must not depend on an earlier one."""
        self._stock.clear()

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Random blocks with their CRC, and their coded bits. Encoding many at once is faster."""
        if len(self._stock) < count:
            shape = max(count, _BITS_AT_A_TIME // self.size), self.num_payload_bits
            with inference(self._link):
                bits = self._crc(tf.cast(config.np_rng.integers(2, size=shape), self._link.rdtype))
                self._stock += zip(np.asarray(bits) > 0, self._encode(bits), strict=True)
        bits, words = zip(*(self._stock.pop() for _ in range(count)), strict=True)
        return np.array(bits), np.array(words)

    def sent(self, buffer: np.ndarray, transmission: int) -> np.ndarray:
        """What a transmission, counted from 0, holds of a buffer. Any padding gets zeros."""
        places = self._sent[transmission % len(self._sent)]
        frame = np.zeros((len(buffer), self._frame_size), buffer.dtype)
        frame[:, : len(places)] = buffer[:, places]
        return frame

    def frame(self, words: np.ndarray, transmission: int) -> np.ndarray:
        bits, used = self.sent(words, transmission), self._used
        if used < self._frame_size:
            bits[:, used:] = config.np_rng.integers(2, size=bits[:, used:].shape)
        return bits

    def received(self, llr: np.ndarray, transmission: int) -> np.ndarray:
        """What a frame's LLRs add to the soft buffer."""
        adder = self._adders[transmission % len(self._adders)]
        return (adder @ llr[:, : adder.shape[1]].T).T

    def extrinsic(self, posterior: np.ndarray, llr: np.ndarray, transmission: int) -> np.ndarray:
        """What the code and the earlier transmissions say of a frame's bits."""
        return self.sent(posterior, transmission) - llr * (np.arange(llr.shape[1]) < self._used)

    def _encode(self, bits: tf.Tensor) -> np.ndarray:
        if self._buffer is None:
            source = BinarySource(self._link.precision)
            return np.asarray(parts_of(self._link).code.encode(bits, source)) > 0
        return self._buffer.encode(np.reshape(bits, (-1, self._blocks.k))).reshape(len(bits), -1)
