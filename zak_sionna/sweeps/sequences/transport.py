"""Transport blocks: their CRC, what each transmission sends of them, and their decoding."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.crc import CRCEncoder

from zak_sionna.frames.codes.harq import SoftCombining, has_redundancy_versions
from zak_sionna.links.base import Link
from zak_sionna.sweeps.counter import inference
from zak_sionna.sweeps.sequences.steps import Step

SHORT_CRC, _LONGEST_WITH_SHORT_CRC = 16, 3824
_VERSIONS = np.array([0, 2, 3, 1], np.float32)
_BITS_AT_A_TIME, _BLOCKS_AT_A_TIME = 2**18, 32


class TransportCode:
    """The code of one MCS. A row is one stream's transport block, and fills one frame.

    Attributes:
        num_payload_bits: The information bits, less the CRC unless the link's code has its own.
        size: That of a word and of a soft buffer.
    """

    def __init__(self, link: Link, is_incremental: bool, is_short: bool) -> None:
        self._link, self._is_short, count = link, is_short, link.num_information_bits
        self._plain = link.coded_modulation.code
        self._code = link.coded_modulation.code_for(0 if is_incremental else None)
        self._crc, self.num_payload_bits, self.size = None, count, self._code.size
        if not self._plain.has_crc:
            is_long = count - SHORT_CRC > _LONGEST_WITH_SHORT_CRC
            self._crc = CRCEncoder("CRC24A" if is_long else "CRC16", precision=link.precision)
            self.num_payload_bits -= self._crc.crc_length
        self._stock: list[tuple[np.ndarray, np.ndarray]] = []
        self._decoders: dict[tuple[bool, bool], Callable[..., list[np.ndarray]]] = {}

    def start(self) -> None:
        """Before a run, whose draws must not depend on an earlier one."""
        self._stock.clear()

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Random blocks with their CRC, and their words. Encoding many at once is faster."""
        if len(self._stock) < count:
            shape = max(count, _BITS_AT_A_TIME // self.size), self.num_payload_bits
            with inference(self._link):
                bits = tf.cast(config.np_rng.integers(2, size=shape), self._link.rdtype)
                bits = bits if self._crc is None else self._crc(bits)
                self._stock += zip(
                    np.asarray(bits) > 0, np.asarray(self._code.encode(bits)), strict=True
                )
        bits, words = zip(*(self._stock.pop() for _ in range(count)), strict=True)
        return np.array(bits), np.array(words)

    def frames(self, words: np.ndarray, num_sent: np.ndarray) -> np.ndarray:
        """The coded bits of each row's next transmission."""
        return np.asarray(self._code.sent(tf.constant(words), tf.constant(_VERSIONS[num_sent % 4])))

    def prior(self, soft: np.ndarray, num_sent: np.ndarray) -> np.ndarray:
        """What the soft buffers know of those bits."""
        if not num_sent.any():
            return np.zeros((len(soft), self._plain.size), soft.dtype)
        versions = tf.constant(_VERSIONS[num_sent % 4])
        return np.asarray(SoftCombining(self._code, tf.constant(soft), versions).prior)

    def needs_whole_buffer(self, num_sent: int) -> bool:
        """A first transmission is the link's own word, whose decoder is smaller."""
        return self._code is not self._plain and bool(num_sent or self._plain.blocks.num_repeated)

    def decoding(
        self, llr: np.ndarray, soft: np.ndarray, num_sent: np.ndarray
    ) -> Callable[[], list[np.ndarray]]:
        """A function that is traced already, so that any thread may call it.

        It gives the bits, which meet their CRC, the extrinsic LLRs, and the new soft buffers. With
        link adaptation, most MCSs have only a few blocks in a frame. A plain graph of just their
        number is then as fast as XLA's fixed width, and takes a tenth of the time to set up.
        """
        arrays, num_blocks = (llr, soft, _VERSIONS[num_sent % 4]), self._plain.blocks.num_blocks
        is_few = self._is_short or len(llr) * num_blocks <= _BLOCKS_AT_A_TIME // 2
        key = self.needs_whole_buffer(num_sent[0]), is_few and has_redundancy_versions(self._plain)
        if key not in self._decoders:
            decode = functools.partial(self._decode, key[0])
            width = None if key[1] else max(_BLOCKS_AT_A_TIME // num_blocks, 1)
            self._decoders[key] = step = Step(decode, self._link, width, self._is_short)
            step.trace(*arrays)
        return functools.partial(self._decoders[key], *arrays)

    def _decode(
        self, is_whole: bool, llr: tf.Tensor, soft: tf.Tensor, version: tf.Tensor
    ) -> list[tf.Tensor]:
        combining = used = SoftCombining(self._code, soft, version)
        if self._code is not self._plain and not is_whole:
            used = SoftCombining(self._plain, tf.zeros_like(llr), version)
        extrinsic, ack, bits = used.decode_softly(llr)
        if self._crc is not None:
            ack = tf.reduce_all(tf.equal(self._crc(bits[:, : self.num_payload_bits]), bits), -1)
        return [bits > 0, ack, extrinsic, combining.combined(llr)]
